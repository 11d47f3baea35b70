"""The log in a PostgreSQL database, as an EventStore."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager

import psycopg

from sidecar.database.failures import translated, unreachable
from sidecar.database.sessions import Connection, snapshot
from sidecar.log.events import CrudEvent
from sidecar.log.loading import append_events
from sidecar.log.manifest import read_manifest
from sidecar.log.reading import read_entries, read_events
from sidecar.log.store import Selection

Connect = Callable[[], AbstractContextManager[Connection]]


class PostgresStore:
    def __init__(self, database: str | Connect) -> None:
        """`database` is a DSN, or a function that lends an autocommit connection."""
        self._database = database

    @contextmanager
    def _connection(self) -> Iterator[Connection]:
        try:
            opened = (
                psycopg.connect(self._database, autocommit=True, prepare_threshold=None)
                if isinstance(self._database, str)
                else self._database()
            )
        except psycopg.Error as error:
            raise unreachable(error) from None
        with translated(), opened as connection:
            yield connection

    def read(self, selection: Selection) -> Iterator[CrudEvent]:
        with self._connection() as connection:
            if selection != Selection():
                yield from read_events(connection, selection)
                return
            # The whole log brings its manifest, so any store that it is appended to can be rebuilt from.
            with snapshot(connection), closing(read_entries(connection, selection)) as entries:
                for entry in read_manifest(connection).riding(entries):
                    yield entry.whole()

    def append(self, events: Iterable[CrudEvent]) -> None:
        """Keeps a copy of one log, for reading and replay. It writes no table but the log's own."""
        with self._connection() as connection:
            append_events(connection, events)
