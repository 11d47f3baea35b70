"""The methods of `App` that read the log: events, past rows, exports and consumers."""

import logging
import threading
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any, TextIO

from sidecar.app.base import Base, ModelRef, scope_of, table_name
from sidecar.app.twins import in_thread_twin, iterator_twin, pulled
from sidecar.database.concurrency import in_thread
from sidecar.database.sessions import Connection, Progress, no_progress
from sidecar.history.blame import Blame, blame
from sidecar.history.past import as_of, doubts
from sidecar.log import follow
from sidecar.log.events import CrudEvent, Point
from sidecar.log.export import export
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
        """Stream the events of the whole log, a table or a row, as they stood when the stream began.

        It holds a connection until it is used up or closed.

        Args:
            model: A model, or a table's name. Events then hold only their changes to that table.
            key: A row's key, as a tuple if it is composite.
            user: Only the events of the app's user with this id or name.
            type: Only this event type, such as Patch or Sql, or this request type.
            since: The first event's id, or the earliest time.
            until: The last event's id, or the latest time.
            requests_only: Leave out plain SQL, baselines and the other events that are not requests.
            newest_first: Give the highest id first.
            limit: The most events to give.
            source: A store to read in place of the database, such as an export.
            connection: The name of the database, in an app with several.

        Raises:
            NotFound: The log has no such table.
            InvalidRequest: The key does not fit the table's, or a time has no zone.
        """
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
        """Return one event, with every row that it changed.

        Args:
            event_id: Its id.
            connection: The name of the database, in an app with several.

        Raises:
            NotFound: There is no such event, or it was pruned.
        """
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
        """Stream a table's rows, or the one row if it existed, as they were at a point in the history.

        Each row is a dict with the columns of that time. A value that the log does not hold is
        `[masked]`, `[ignored]`, `[erased]` or `[unknown]`.

        Args:
            model: A model, or a table's name.
            key: A row's key, as a tuple if it is composite. Leave it out for the whole table.
            at: An event's id, meaning just after that event, or a time with a zone.
            partial: Leave out the rows with a suppressed write, which are otherwise an error.
            connection: The name of the database, in an app with several.

        Raises:
            NotFound: The log has no such table or event, or does not know the rows at that point.
            InvalidRequest: The key does not fit the table's, or the time has no zone.
        """
        with self._chosen(model, connection).pool.connection() as opened:
            _warn_of_problems(opened, table_name(model))
            yield from as_of(opened, table_name(model), scope_of(model, key)[1], at=at, partial=partial)

    def blame(
        self, model: ModelRef, key: Any, *, at: Point | None = None, connection: str | None = None
    ) -> dict[str, Blame]:
        """Return each column of a row, with the event that last changed it.

        Args:
            model: A model, or a table's name.
            key: A row's key, as a tuple if it is composite.
            at: An event's id or a time with a zone. The default is now.
            connection: The name of the database, in an app with several.

        Raises:
            NotFound: The row did not exist at that point, or the log does not know it.
            Conflict: Several rows had the key.
            InvalidRequest: The key does not fit the table's, or the time has no zone.
        """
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
        """Write the whole log, as of one moment, as JSON Lines or into a store.

        Args:
            to: A path, an open text file, or a store. A path is replaced only once the new file is whole.
            progress: Called with the stage, how much of it is done, and its total or None.
            connection: The name of the database, in an app with several.

        Returns:
            The number of events written. A store gets only those that it lacks.

        Raises:
            Conflict: The store holds another log.
            SidecarError: The file cannot be written.
        """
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
        """Stream every committed event at least once, going on from where this consumer stopped.

        An event counts as done when the next is asked for. Each row's events come in order.

        Args:
            name: The consumer's name, under which its position is stored.
            wait: Wait for more events. If False, end once caught up.
            stop: Set it, from any thread, to end the call.
            connection: The name of the database, in an app with several.

        Raises:
            Conflict: Another process follows under the same name.
            SetupError: The database is a standby, or a copy of a log.
        """
        with self._database(connection) as opened:
            yield from follow.follow(opened, name, wait=wait, stop=stop)

    def follow_async(
        self, name: str, *, wait: bool = True, connection: str | None = None
    ) -> AsyncIterator[CrudEvent]:
        """Stream the same events as `follow`, to `async for`. Cancel the task to stop it.

        Args:
            name: The consumer's name, under which its position is stored.
            wait: Wait for more events. If False, end once caught up.
            connection: The name of the database, in an app with several.

        Raises:
            Conflict: Another process follows under the same name.
            SetupError: The database is a standby, or a copy of a log.
        """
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
        """Follow the log into a store, from which the tables can later be rebuilt.

        Args:
            name: The consumer's name, under which its position is stored.
            store: Where the events go. It gets each of them once.
            wait: Wait for more events. If False, end once caught up.
            stop: Set it, from any thread, to end the call.
            connection: The name of the database, in an app with several.

        Returns:
            The number of events passed on.

        Raises:
            Conflict: The store holds another log, or another process follows under the same name.
            SetupError: The database is a standby, or a copy of a log.
        """
        with self._database(connection) as opened:
            return follow.relay(opened, name, store, wait=wait, stop=stop)

    async def relay_async(
        self, name: str, store: EventStore, *, wait: bool = True, connection: str | None = None
    ) -> int:
        """Do what `relay` does, in a thread. Cancel the task to stop it.

        Args:
            name: The consumer's name, under which its position is stored.
            store: Where the events go. It gets each of them once.
            wait: Wait for more events. If False, end once caught up.
            connection: The name of the database, in an app with several.

        Returns:
            The number of events passed on.

        Raises:
            Conflict: The store holds another log, or another process follows under the same name.
            SetupError: The database is a standby, or a copy of a log.
        """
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
