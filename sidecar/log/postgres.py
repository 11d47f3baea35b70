"""The log in a PostgreSQL database, as an EventStore."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager

import psycopg

from sidecar.database.failures import translated, unreachable
from sidecar.database.sessions import Connection
from sidecar.log.events import CrudEvent
from sidecar.log.loading import append_events
from sidecar.log.reading import read_events
from sidecar.log.store import Selection

Connect = Callable[[], AbstractContextManager[Connection]]


class PostgresStore:
    def __init__(self, database: str | Connect) -> None:
        """`database` is a DSN, or a function that lends an autocommit connection."""
        self._database = database

    @contextmanager
    def connection(self) -> Iterator[Connection]:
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
        with self.connection() as connection:
            yield from read_events(connection, selection)

    def append(self, events: Iterable[CrudEvent]) -> None:
        """Keeps a copy of one log, for reading and replay. It writes no table but the log's own."""
        with self.connection() as connection:
            append_events(connection, events)
