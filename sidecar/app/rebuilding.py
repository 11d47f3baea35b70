"""Verify, replay and revert."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sidecar.app.base import Base, ModelRef, scope_of, table_name
from sidecar.app.twins import in_thread_twin
from sidecar.database.sessions import Progress, no_progress
from sidecar.errors import InvalidRequest
from sidecar.log.events import CrudEvent, Point
from sidecar.log.jsonl import JsonLinesStore
from sidecar.log.store import EventStore
from sidecar.pipeline.engine import Database
from sidecar.replay import operations
from sidecar.replay.report import Report
from sidecar.replay.revert import Revert
from sidecar.replay.workspace import Code
from sidecar.requests.rules import User


class Rebuilding(Base):
    def verify(
        self,
        *models: ModelRef,
        replay: bool = False,
        anchor: str | None = None,
        allow_other_tables: bool = False,
        progress: Progress = no_progress,
        connection: str | None = None,
    ) -> Report:
        """Check that the tables hold exactly what the log says. It changes nothing, and writers can go on.

        Args:
            *models: The models or table names to check. All tracked tables, if none is given.
            replay: Also take the requests through today's code, and compare what that would have made.
            anchor: A hash from `seal`, which the log must still hold.
            allow_other_tables: With `replay`, let a request write a table that it did not write then.
            progress: Called with the stage, how much of it is done, and its total if that is known.
            connection: The name of the database, in an app that has several.

        Returns:
            A report whose `ok` is False if a row differs, or a table, trigger or seal has a problem.

        Raises:
            ReplayError: With `replay`, today's code refuses some events. Its `refusals` has them all.
            InvalidRequest: The tables are in different databases.
            Forbidden: The role may not read every row, or make the temporary tables that `replay` needs.
        """
        databases = {self._chosen(model, connection) for model in models} or {self._chosen(None, connection)}
        if len(databases) > 1:
            raise InvalidRequest("These tables are in different databases. Verify each database by itself.")
        database = databases.pop()
        code = Code(self._engine, database.name) if replay else None
        with database.pool.connection() as opened:
            return operations.verify(
                opened,
                [table_name(model) for model in models] or None,
                code,
                anchor,
                progress,
                allow_other_tables,
            )

    def replay(
        self,
        model: ModelRef | None = None,
        key: Any = ...,
        *,
        until: Point | None = None,
        since: Point | None = None,
        keep: Iterable[CrudEvent | int] = (),
        new_keys: bool = False,
        requests_only: bool = False,
        images: bool = False,
        into: str | None = None,
        source: EventStore | Path | str | None = None,
        dry_run: bool = False,
        allow_other_tables: bool = False,
        user: User | None = None,
        progress: Progress = no_progress,
        connection: str | None = None,
    ) -> Report:
        """Rebuild a row, a table or everything as today's code would have made it, all or nothing.

        The change is recorded as one Replay event. It stores `until`, `requests_only`, `since`, `keep` and
        `new_keys`, and later replays honour them. Writers of the tables in scope wait until it ends.

        Args:
            model: The model or table name to rebuild. All tracked tables, if none is given.
            key: The key of the one row to rebuild, a tuple if it is composite.
            until: An event's id or a time. Later events are left out, which undoes them.
            since: An event's id or a time. Earlier requests are not run, and their images stand.
            keep: Events, or their ids, whose images stand whatever today's code makes of them.
            new_keys: Let today's code insert rows that the record lacks, with unused keys.
            requests_only: Leave out everything that plain SQL wrote.
            images: Run no code, and use the recorded rows alone.
            into: The DSN of another database that has the empty tables. The log is copied there too.
            source: An exported file or another store to take the log from.
            dry_run: Only report what would change.
            allow_other_tables: Let a request write a table that it did not write then.
            user: Whom the Replay event names.
            progress: Called with the stage, how much of it is done, and its total if that is known.
            connection: The name of the database, in an app that has several.

        Returns:
            The rows that changed or would, how many events took each route, and notes on each recorded
            value that was kept where today's code might have given another.

        Raises:
            ReplayError: Today's code or the database refuses an event or the rows, or a table has drifted.
                After a dry run, its `refusals` has every event that is refused.
            NotFound: There is no such table or event.
            Conflict: Other transactions kept the tables locked.
        """
        table, key = scope_of(model, key)
        database = self._chosen(model, connection)
        code = Code(self._engine, database.name, images)
        job = operations.Replay(
            table=table,
            key=key,
            code=None if images and not requests_only else code,
            until=until,
            since=since,
            keep=[event.id if isinstance(event, CrudEvent) else event for event in keep],
            new_keys=new_keys,
            other_tables=allow_other_tables,
            requests_only=requests_only,
            dry_run=dry_run,
            user=user,
            progress=progress,
        )
        if source is not None:
            store = JsonLinesStore(source) if isinstance(source, str | Path) else source
            return operations.replay_from(job, store, database.pool if into is None else into)
        with database.pool.connection() as opened:
            return job.run(opened) if into is None else operations.replay_into(job, opened, into)

    def replay_event(
        self,
        event: CrudEvent | int,
        *,
        allow_other_tables: bool = False,
        user: User | None = None,
        connection: str | None = None,
    ) -> Report:
        """Run one recorded event against the live rows, with its original keys, user and clock.

        A Create puts its row back as it was made. Any other request applies to its rows as they are now.

        Args:
            event: A request or an Sql event, or its id.
            allow_other_tables: Let the request write a table that it did not write then.
            user: Whom the Replay event names.
            connection: The name of the database, in an app that has several.

        Returns:
            The rows that changed, and the id of the Replay event if any did.

        Raises:
            ReplayError: Today's code refuses it, its row is gone, or it is from before a baseline.
            InvalidRequest: It is one of Sidecar's own events.
            NotFound: There is no such event in this database.
        """
        database, event_id = self._home_of(event, connection)
        with database.pool.connection() as opened:
            code = Code(self._engine, database.name)
            return operations.replay_event(opened, event_id, code, allow_other_tables, user)

    def revert(
        self,
        event: CrudEvent | int,
        *,
        transaction: bool = False,
        dry_run: bool = False,
        user: User | None = None,
        connection: str | None = None,
    ) -> Report:
        """Undo what one event did, keep all that came after it, and record that as a Revert event.

        Args:
            event: The event, or its id.
            transaction: Undo every event of its transaction.
            dry_run: Only report what would change.
            user: Whom the Revert event names.
            connection: The name of the database, in an app that has several.

        Returns:
            The rows that changed or would, and the id of the Revert event.

        Raises:
            Conflict: A later event changed the same cells, an old value is not in the log, or the database
                refuses the rows. The message names the cause.
            InvalidRequest: It is a Baseline or an Erase.
            NotFound: There is no such event in this database.
            ReplayError: A table that it wrote has drifted.
        """
        database, event_id = self._home_of(event, connection)
        with database.pool.connection() as opened:
            return Revert(opened, self._engine, event_id, transaction).run(dry_run=dry_run, user=user)

    verify_async = in_thread_twin(verify)
    replay_async = in_thread_twin(replay)
    replay_event_async = in_thread_twin(replay_event)
    revert_async = in_thread_twin(revert)

    def _home_of(self, event: CrudEvent | int, connection: str | None) -> tuple[Database, int]:
        """Ids repeat between databases, so an event must be found to be this database's own."""
        if not isinstance(event, CrudEvent):
            return self._chosen(None, connection), event
        database = self._chosen(event.model, connection)
        with database.pool.connection() as opened:
            operations.check_identity(opened, event)
        return database, event.id
