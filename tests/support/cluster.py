"""Throwaway clusters, for the suite itself and for fault, standby and restore tests."""

import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from sidecar import embedded
from sidecar.embedded.server import Server
from tests.support import require

SETTINGS = {"fsync": "off", "wal_level": "logical", "max_connections": "200", "timezone": "UTC"}


def find_bin(major):
    """The programs of a PostgreSQL version, embedded (16, 18) or Debian's; None if it is not installed."""
    package = embedded.binaries().parents[1]
    bundled = {16: package / "pginstall" / "bin", 18: embedded.binaries()}
    folder = bundled.get(major, Path(f"/usr/lib/postgresql/{major}/bin"))
    return folder if (folder / "postgres").exists() else None


def require_bin(major):
    folder = find_bin(major)
    require(folder, f"PostgreSQL {major} is not installed (apt-get install postgresql-{major})")
    return folder


class Cluster:
    """A cluster that `with` starts, and afterwards deletes. Its `dsn` survives restarts.

    Keywords are server settings. With fsync off, commits still survive `kill`, as the kernel has them.
    """

    def __init__(self, bin_dir=None, **settings):
        self.bin_dir = Path(bin_dir or embedded.binaries())
        self.folder = Path(tempfile.mkdtemp(prefix="sidecar-test-"))
        self._server = Server(self.folder, self.bin_dir, SETTINGS | settings)
        self.data = self._server.data
        self.log = self._server.log

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.destroy()
            raise
        return self

    def __exit__(self, *_):
        self.destroy()

    @property
    def dsn(self):
        return self._server.dsn

    @property
    def pid(self):
        return self._server.pid

    def start(self):
        self._server.start()

    def stop(self):
        self._server.stop()

    def restart(self):
        self.stop()
        self.start()

    def kill(self):
        """SIGKILL the server and its children. `start` then recovers from the crash."""
        postmaster = psutil.Process(self.pid)
        postmaster.suspend()  # So that it starts no child while we list them.
        for process in [*postmaster.children(recursive=True), postmaster]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.stop()  # Waits until the last is gone.

    def standby(self, **settings):
        """A streaming standby of this cluster, not yet started: `with primary.standby() as replica`."""
        replica = Cluster(self.bin_dir, **self._server.settings | settings)
        backup = [self.bin_dir / "pg_basebackup", "--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
        subprocess.run([*backup, "-d", self.dsn, "-D", replica.data], check=True)
        return replica

    def destroy(self):
        self.stop()
        self._server.remove_runtime()
        shutil.rmtree(self.folder)
