"""The one PostgreSQL server of a run."""

import itertools
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from sidecar.embedded import programs
from sidecar.embedded.server import EmbeddedServer

# Room enough that no checkpoint falls into one contender's turn. The rest is as initdb leaves it.
SETTINGS = {"fsync": "on", "shared_buffers": "512MB", "max_wal_size": "8GB", "checkpoint_timeout": "1h"}


def ask(dsn: str, statement: str) -> Any:
    """Runs a statement, and gives its first value if it has one."""
    with psycopg.connect(dsn, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall()[0][0] if cursor.description else None


class Server:
    def __init__(self, dsn: str, folder: Path) -> None:
        self.dsn, self.folder = dsn, folder
        self._numbers = itertools.count()

    @contextmanager
    def database(self, copy_of: str | None = None) -> Iterator[str]:
        """The DSN of a new database: empty, or a copy of one that nobody is connected to."""
        name = f"bench_{next(self._numbers)}"
        template = conninfo_to_dict(copy_of)["dbname"] if copy_of else "template0"
        ask(self.dsn, f"CREATE DATABASE {name} TEMPLATE {template} STRATEGY file_copy")
        try:
            yield make_conninfo(self.dsn, dbname=name)
        finally:
            ask(self.dsn, f"DROP DATABASE {name} WITH (FORCE)")

    @contextmanager
    def commits(self, *, durable: bool) -> Iterator[None]:
        """Set for the whole server, so that it holds for every contender however it connects."""
        self._set_commits("on" if durable else "off")
        try:
            yield
        finally:
            self._set_commits("on")

    def _set_commits(self, value: str) -> None:
        ask(self.dsn, f"ALTER SYSTEM SET synchronous_commit = {value}")
        ask(self.dsn, "SELECT pg_reload_conf()")
        # The server signals its open sessions before it takes another connection.
        while ask(self.dsn, "SHOW synchronous_commit") != value:
            time.sleep(0.01)


def settle(dsn: str) -> None:
    """Does now what autovacuum and the checkpointer would otherwise do in someone's turn."""
    ask(dsn, "VACUUM ANALYZE")
    ask(dsn, "CHECKPOINT")


@contextmanager
def running() -> Iterator[Server]:
    with tempfile.TemporaryDirectory(prefix="sidecar-bench-") as folder:
        cluster = EmbeddedServer(Path(folder), programs.choose(), SETTINGS)
        try:
            cluster.start()
            yield Server(cluster.dsn, Path(folder))
        finally:
            cluster.stop()
            cluster.remove_runtime()
