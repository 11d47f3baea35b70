"""Throwaway clusters from testing.postgresql, for the suite and for fault, standby and restore tests."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil
from psycopg import pq
from testing.postgresql import Postgresql

from sidecar.embedded import account, programs
from tests.support import require

SETTINGS = {"fsync": "off", "wal_level": "logical", "max_connections": "200", "timezone": "UTC"}
LOCALE = "C.UTF-8" if sys.platform == "linux" else "en_US.UTF-8"
PORT = 5432  # Only part of the socket's name.
TIMEOUT_SECONDS = 120

find_bin = cache(programs.find)


def require_bin(major):
    folder = find_bin(major)
    require(folder, f"PostgreSQL {major} is not installed (make postgres SIDECAR_POSTGRES={major})")
    return folder


class Cluster:
    """A cluster that `with` starts, and afterwards deletes. Its `dsn` survives restarts.

    Keywords are server settings. With fsync off, commits still survive `kill`, as the kernel has them.
    """

    def __init__(self, bin_dir=None, **settings):
        self.bin_dir = Path(bin_dir or programs.choose())
        self.settings = SETTINGS | settings
        self.folder = account.make_runtime("sidecar-test-")
        self.data = self.folder / "data"
        self.log = self.folder / f"{SocketPostgresql.__name__}.log"
        self._server = None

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
        return self._server.conninfo

    @property
    def pid(self):
        return self._server.server_pid

    def start(self):
        self._server = self._server or self._create()
        self._server.start()

    def stop(self):
        if self._server:
            self._server.terminate()

    def restart(self):
        self.stop()
        self.start()

    def kill(self):
        """SIGKILL the server and its children. `start` then recovers from the crash."""
        postmaster = psutil.Process(self.pid)
        postmaster.suspend()  # So that it starts no child while we list them.
        processes = [*postmaster.children(recursive=True), postmaster]
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        for process in processes:  # A new server refuses to start while one holds the shared memory.
            with suppress(psutil.NoSuchProcess):
                while process.status() != psutil.STATUS_ZOMBIE:
                    time.sleep(0.005)
        self.stop()

    def standby(self, **settings):
        """A streaming standby of this cluster, not yet started: `with primary.standby() as replica`."""
        replica = Cluster(self.bin_dir, **self.settings | settings)
        backup = [self.bin_dir / "pg_basebackup", "--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
        subprocess.run([*backup, "-d", self.dsn, "-D", replica.data], check=True)
        return replica

    def destroy(self):
        self.stop()
        shutil.rmtree(self.folder)

    def _create(self):
        for name in Postgresql.subdirectories:
            (self.folder / name).mkdir(mode=0o700, exist_ok=True)
            for path in (self.folder / name, *(self.folder / name).rglob("*")):
                account.hand_over(path)
        bin_dir = account.reachable_programs(self.bin_dir, self.folder)
        settings = [f"--{name}={value}" for name, value in self.settings.items()]
        server = SocketPostgresql(
            auto_start=0,
            base_dir=str(self.folder),
            port=PORT,
            boot_timeout=TIMEOUT_SECONDS,
            initdb=self._wrap(bin_dir / "initdb"),
            initdb_args=f"--username=postgres --auth=trust --encoding=UTF8 --locale={LOCALE} --no-sync",
            postgres=self._wrap(bin_dir / "postgres", *settings),
            postgres_args="--listen_addresses=",
        )
        server.setup()
        return server

    def _wrap(self, program, *arguments):
        """A script that runs `program` as the server's user, since PostgreSQL refuses to run as root."""
        launcher = [sys.executable, "-I", "-S", Path(__file__).with_name("exec_as.py"), *account.server_ids()]
        script = self.folder / program.name
        script.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, [*launcher, program, *arguments]))} "$@"\n')
        script.chmod(0o700)
        return str(script)


class SocketPostgresql(Postgresql):
    """Reached by a private socket. On the usual TCP port, any local user could log in as the superuser."""

    DEFAULT_KILL_TIMEOUT = TIMEOUT_SECONDS

    @property
    def conninfo(self):
        conninfo = f"host={self.base_dir}/tmp port={PORT} user=postgres dbname=postgres"
        # An address from the environment would win over the socket.
        return f"{conninfo} hostaddr=''" if {"PGHOSTADDR", "PGSERVICE"} & os.environ.keys() else conninfo

    def is_server_available(self):
        return pq.PGconn.ping(self.conninfo.encode()) == pq.Ping.OK

    def poststart(self):
        """Make no `test` database: each test makes its own, and a standby could not."""
