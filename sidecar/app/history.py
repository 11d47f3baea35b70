"""Reading the log."""

import logging
import threading
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any, TextIO

from sidecar.app.base import Base, ModelRef, scope_of, table_name
from sidecar.app.twins import in_thread_twin, iterator_twin, pulled
from sidecar.database.runners import in_thread
from sidecar.database.sessions import Connection, Progress, no_progress
from sidecar.history.blame import Blame, blame
from sidecar.history.states import as_of, doubts
from sidecar.log import follow
from sidecar.log.events import CrudEvent
from sidecar.log.export import export
from sidecar.log.points import Point
from sidecar.log.reading import read_event
from sidecar.log.store import EventStore, Selection


class History(Base):
    def events(
        self,
        model: ModelRef | None = None,
        key: Any = ...,
        *,
        user: str | None = None,
        type: str | None = None,
        since: Point | None = None,
        until: Point | None = None,
        requests_only: bool = False,
        newest_first: bool = False,
        limit: int | None = None,
        source: EventStore | None = None,
        connection: str | None = None,
    ) -> Iterator[CrudEvent]:
        """Streams the events of the whole log, a table or a row, as they stood when it began."""
        name, key = scope_of(model, key)
        selection = Selection(
            model=name,
            key=None if key is ... else key,
            user=user,
            type=type,
            since=since,
            until=until,
            requests_only=requests_only,
            newest_first=newest_first,
            limit=limit,
        )
        return (self._chosen(model, connection).store if source is None else source).read(selection)

    def event(self, event_id: int, *, connection: str | None = None) -> CrudEvent:
        with self._database(connection) as opened:
            return read_event(opened, event_id)

    def as_of(
        self,
        model: ModelRef,
        key: Any = ...,
        *,
        at: Point,
        partial: bool = False,
        connection: str | None = None,
    ) -> Iterator[dict[str, Any]]:
        """Streams the table's rows, or the one row if it existed, as they were just after `at`.

        A row with a suppressed write is an error, unless `partial` leaves it out.
        """
        with self._chosen(model, connection).pool.connection() as opened:
            _warn_of_problems(opened, table_name(model))
            yield from as_of(opened, table_name(model), scope_of(model, key)[1], at=at, partial=partial)

    def blame(
        self, model: ModelRef, key: Any, *, at: Point | None = None, connection: str | None = None
    ) -> dict[str, Blame]:
        """For each column of the row, the event that last changed it."""
        with self._chosen(model, connection).pool.connection() as opened:
            _warn_of_problems(opened, table_name(model))
            return blame(opened, table_name(model), key, at=at)

    def export(
        self,
        to: TextIO | Path | str | EventStore,
        *,
        progress: Progress = no_progress,
        connection: str | None = None,
    ) -> int:
        """Writes the whole log, as JSON Lines or into a store. Returns the number of events."""
        with self._database(connection) as opened:
            return export(opened, to, progress=progress)

    def follow(
        self,
        name: str,
        *,
        wait: bool = True,
        stop: threading.Event | None = None,
        connection: str | None = None,
    ) -> Iterator[CrudEvent]:
        """Gives consumer `name` every committed event at least once. Unless `wait`, it ends when idle."""
        with self._database(connection) as opened:
            yield from follow.follow(opened, name, wait=wait, stop=stop)

    def follow_async(
        self, name: str, *, wait: bool = True, connection: str | None = None
    ) -> AsyncIterator[CrudEvent]:
        stop = threading.Event()
        # One at a time: asking for the next event is what acknowledges the last.
        return pulled(self.follow(name, wait=wait, stop=stop, connection=connection), 1, stop.set)

    def relay(
        self,
        name: str,
        store: EventStore,
        *,
        wait: bool = True,
        stop: threading.Event | None = None,
        connection: str | None = None,
    ) -> int:
        """Follows the log into a store. Returns the number of events passed on."""
        with self._database(connection) as opened:
            return follow.relay(opened, name, store, wait=wait, stop=stop)

    async def relay_async(
        self, name: str, store: EventStore, *, wait: bool = True, connection: str | None = None
    ) -> int:
        stop = threading.Event()
        return await in_thread(
            lambda: self.relay(name, store, wait=wait, stop=stop, connection=connection), interrupt=stop.set
        )

    events_async = iterator_twin(events)
    event_async = in_thread_twin(event)
    as_of_async = iterator_twin(as_of)
    blame_async = in_thread_twin(blame)
    export_async = in_thread_twin(export)


def _warn_of_problems(connection: Connection, table: str) -> None:
    for doubt in doubts(connection, table):
        logging.getLogger("sidecar").warning("Warning: %s", doubt)
