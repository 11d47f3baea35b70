"""One PostgreSQL cluster in a folder: making, starting, stopping and sharing it between processes.

Processes agree through file locks. The kernel frees those when their holder dies, so none can go stale.
"""

import fcntl
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sidecar.embedded import account
from sidecar.errors import SetupError

_PORT = 5432  # Only part of the socket's name.
_TIMEOUT_SECONDS = 120
_SSL_REQUEST = struct.pack("!ihh", 8, 1234, 5679)
_LOCALE = "C.UTF-8" if sys.platform == "linux" else "en_US.UTF-8"


@contextmanager
def shared(server: "EmbeddedServer") -> Iterator[str]:
    """Yield the DSN of `server`. The first process in starts it, and the last one out stops it."""
    start_stop_lock, users = server.folder / "door.lock", server.folder / "users.lock"

    def leave(users_lock: int) -> None:
        if not start_stop_lock.exists():
            return  # The folder was deleted; PostgreSQL notices that and stops by itself.
        with _locked(start_stop_lock):
            fcntl.flock(users_lock, fcntl.LOCK_UN)
            if not _is_held(users):
                server.stop()
                server.remove_runtime()

    with ExitStack() as stack:
        try:
            server.make_folder()
            with _locked(start_stop_lock):
                stack.callback(leave, stack.enter_context(_locked(users, fcntl.LOCK_SH)))
                server.start()
        except OSError as error:
            raise SetupError(f"Cannot run the embedded database in {server.folder}: {error}") from error
        yield server.dsn


class EmbeddedServer:
    """The cluster in `folder`, for one caller at a time. `shared` sees to that between processes."""

    def __init__(self, folder: Path, programs: Path, settings: Mapping[str, str] | None = None) -> None:
        self.folder = folder.resolve()
        self.programs = programs
        self.settings = dict(settings or {})
        self.data = self.folder / "data"
        self.log = self.folder / "server.log"
        # Every process of the server inherits this lock. Unlike a process id, it cannot outlive them.
        self._alive = self.folder / "server.lock"
        self._started_pid = self.folder / "server.pid"
        self._runtime_link = self.folder / "runtime"

    @property
    def dsn(self) -> str:
        dsn = f"host={self._socket.parent} port={_PORT} user=postgres dbname=postgres"
        # An address from the environment would win over our socket.
        return f"{dsn} hostaddr=''" if {"PGHOSTADDR", "PGSERVICE"} & os.environ.keys() else dsn

    @property
    def pid(self) -> int:
        return int(self._pid_file()[0])

    def is_running(self) -> bool:
        return _is_held(self._alive)

    def make_folder(self) -> None:
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        try:
            self.folder.mkdir(mode=0o711)
        except FileExistsError:
            return
        (self.folder / ".gitignore").write_text("*\n")

    def start(self) -> None:
        """Return once the server takes connections, having made and started the cluster if need be."""
        self._settle()  # A killed command may have left a server that is starting, or stopping.
        if self.is_running() and not self._socket.exists():
            self.stop()  # Someone emptied the temporary folder.
        if self.is_running():
            return
        programs = account.reachable_programs(self.programs, self._prepare_runtime())
        self.log.write_bytes(b"")
        self.log.chmod(0o600)
        if not self.data.exists():
            self._create(programs)
        self._claim_data()
        self._launch(programs)
        self._settle()
        if not self.is_running():
            raise self._failure("did not start")

    def stop(self) -> None:
        self._settle()  # Never signal a dead server: its process id may be someone else's by now.
        if self.is_running():
            os.kill(self.pid, signal.SIGINT)
            self._wait("stop", lambda: not self.is_running())

    def remove_runtime(self) -> None:
        """Delete the temporary folder. Until then, the DSN stays the same from one start to the next."""
        if runtime := self._own_runtime():
            shutil.rmtree(runtime)
        self._runtime_link.unlink(missing_ok=True)

    @property
    def _socket(self) -> Path:
        return self._runtime_link.readlink() / "socket" / f".s.PGSQL.{_PORT}"

    @property
    def _runtime_prefix(self) -> str:
        # A copy of the folder has another inode, so it never takes over the original's socket.
        return f"sidecar-{self.folder.stat().st_ino:x}-"

    def _own_runtime(self) -> Path | None:
        try:
            runtime = self._runtime_link.readlink()
            is_ours = runtime.lstat().st_uid == os.geteuid()
        except FileNotFoundError:
            return None
        return runtime if is_ours and runtime.name.startswith(self._runtime_prefix) else None

    def _prepare_runtime(self) -> Path:
        runtime = self._own_runtime()
        if runtime is None:
            runtime = account.make_runtime(self._runtime_prefix)
            self._runtime_link.unlink(missing_ok=True)
            self._runtime_link.symlink_to(runtime)
        _make_server_folder(self._socket.parent)
        return runtime

    def _create(self, programs: Path) -> None:
        # Built under another name, so that an interruption leaves no half-made cluster.
        draft = self.folder / "data.new"
        _make_server_folder(draft)
        options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", f"--locale={_LOCALE}"]
        if self.settings.get("fsync") == "off":
            options.append("--no-sync")
        if self._spawn(programs / "initdb", draft, options).wait():
            raise self._failure("could not be made")
        draft.rename(self.data)

    def _claim_data(self) -> None:
        owner = self.data.stat().st_uid
        if owner == 0 and account.is_root():  # As `cp -r` leaves it.
            for path in (*self.data.rglob("*"), self.data):
                account.hand_over(path)
        elif owner != account.server_ids()[0]:
            raise SetupError(f"The database in {self.folder} belongs to user {owner}. Run this as that user.")

    def _launch(self, programs: Path) -> None:
        # Our last server is gone, but PostgreSQL would refuse to start if its process id were in use again.
        if self._is_our_pid_file():
            (self.data / "postmaster.pid").unlink()
        settings = {
            **self.settings,
            "listen_addresses": "",
            "port": _PORT,
            "unix_socket_directories": self._socket.parent,
        }
        options = [f"--{name}={value}" for name, value in settings.items()]
        process = self._spawn(programs / "postgres", self.data, options)
        threading.Thread(target=process.wait, daemon=True).start()  # Leaves no zombie.
        self._started_pid.write_text(str(process.pid))

    def _spawn(self, program: Path, data: Path, options: list[str]) -> "subprocess.Popen[bytes]":
        with (
            _locked(self._alive) as alive,
            account.inherited_path(data) as (name, descriptor),
            self.log.open("ab") as log,
        ):
            return subprocess.Popen(
                [program, "-D", name, *options],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=(alive, descriptor),
                start_new_session=True,  # Ctrl-C in one terminal must not stop it under another.
                **account.process_options(),
            )

    def _pid_file(self) -> list[str]:
        try:
            return (self.data / "postmaster.pid").read_text(errors="replace").splitlines()
        except FileNotFoundError:
            return []

    def _is_ready(self) -> bool:
        lines = self._pid_file()
        if not lines or lines[-1].strip() not in ("ready", "standby"):
            return False
        return _answers(self._socket) if self._socket.exists() else self._is_our_pid_file()

    def _is_our_pid_file(self) -> bool:
        return self._started_pid.exists() and self._pid_file()[:1] == [self._started_pid.read_text()]

    def _settle(self) -> None:
        self._wait("start or stop", lambda: not self.is_running() or self._is_ready())

    def _wait(self, action: str, is_done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while not is_done():
            if time.monotonic() > deadline:
                raise self._failure(f"did not {action} within {_TIMEOUT_SECONDS} seconds")
            time.sleep(0.005)

    def _failure(self, what: str) -> SetupError:
        tail = "\n".join(self.log.read_text(errors="replace").splitlines()[-8:])
        return SetupError(f"The embedded database in {self.folder} {what}. Its log ends:\n{tail}")


def _make_server_folder(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(mode=0o700)
    account.hand_over(folder)


def _answers(path: Path) -> bool:
    """A dying server still accepts connections, so ask the one thing that needs no login."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(5)
        try:
            probe.connect(str(path))
            probe.sendall(_SSL_REQUEST)
            return bool(probe.recv(1))
        except OSError:
            return False


@contextmanager
def _locked(path: Path, mode: int = fcntl.LOCK_EX) -> Iterator[int]:
    """Hold a lock. A child process that is given the descriptor goes on holding it afterwards."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        fcntl.flock(descriptor, mode)
        yield descriptor
    finally:
        os.close(descriptor)


def _is_held(path: Path) -> bool:
    try:
        with _locked(path, fcntl.LOCK_EX | fcntl.LOCK_NB):
            return False
    except BlockingIOError:
        return True
