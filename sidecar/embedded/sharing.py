"""One server for several processes: the first in starts it, and the last out stops it."""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sidecar.embedded.locks import is_held, locked
from sidecar.embedded.server import Server
from sidecar.errors import SetupError


@contextmanager
def shared(server: Server) -> Iterator[str]:
    door, users = server.folder / "door.lock", server.folder / "users.lock"

    def leave(seat: int) -> None:
        if not door.exists():
            return  # The folder was deleted; PostgreSQL notices that and stops by itself.
        with locked(door):
            fcntl.flock(seat, fcntl.LOCK_UN)
            if not is_held(users):
                server.stop()
                server.remove_runtime()

    with ExitStack() as stack:
        try:
            server.make_folder()
            with locked(door):
                stack.callback(leave, stack.enter_context(locked(users, fcntl.LOCK_SH)))
                server.start()
        except OSError as error:
            raise SetupError(f"Cannot run the embedded database in {server.folder}: {error}") from error
        yield server.dsn
