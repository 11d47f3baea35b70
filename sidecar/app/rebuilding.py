"""Verify, replay and revert."""

from pathlib import Path
from typing import Any

from sidecar.app.base import Base, ModelRef, scope_of, table_name
from sidecar.app.twins import in_thread_twin
from sidecar.database.sessions import Progress, no_progress
from sidecar.errors import InvalidRequest
from sidecar.log.events import CrudEvent
from sidecar.log.jsonl import JsonLinesStore
from sidecar.log.points import Point
from sidecar.log.store import EventStore
from sidecar.pipeline.databases import Database
from sidecar.replay import operations
from sidecar.replay.report import Report
from sidecar.replay.restoring import replay_from, replay_into
from sidecar.replay.reverting import Revert
from sidecar.replay.running import Code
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
        """Compares the tables with their images, and if `replay` with what today's code builds."""
        databases = {self._chosen(model, connection) for model in models} or {self._chosen(None, connection)}
        if len(databases) > 1:
            raise InvalidRequest("These tables are in different databases. Verify each database by itself.")
        database = databases.pop()
        code = Code(self._engine, database.name, allow_other_tables) if replay else None
        with database.pool.connection() as opened:
            return operations.verify(
                opened, [table_name(model) for model in models] or None, code, anchor, progress
            )

    def replay(
        self,
        model: ModelRef | None = None,
        key: Any = ...,
        *,
        until: Point | None = None,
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
        """Rebuilds a row, a table or everything from the log, through today's code unless `images`.

        `into` is the DSN of another database that has the empty tables. `source` is an exported log.
        """
        table, key = scope_of(model, key)
        database = self._chosen(model, connection)
        code = Code(self._engine, database.name, allow_other_tables, images)
        job = operations.Replay(
            table=table,
            key=key,
            code=None if images and not requests_only else code,
            until=until,
            requests_only=requests_only,
            dry_run=dry_run,
            user=user,
            progress=progress,
        )
        if source is not None:
            store = JsonLinesStore(source) if isinstance(source, str | Path) else source
            return replay_from(job, store, database.pool if into is None else into)
        with database.pool.connection() as opened:
            return job.run(opened) if into is None else replay_into(job, opened, into)

    def replay_event(
        self,
        event: CrudEvent | int,
        *,
        allow_other_tables: bool = False,
        user: User | None = None,
        connection: str | None = None,
    ) -> Report:
        """Runs one recorded request against the live tables, with its original keys, user and clock."""
        database, event_id = self._home_of(event, connection)
        with database.pool.connection() as opened:
            code = Code(self._engine, database.name, allow_other_tables)
            return operations.replay_event(opened, event_id, code, user)

    def revert(
        self,
        event: CrudEvent | int,
        *,
        transaction: bool = False,
        dry_run: bool = False,
        user: User | None = None,
        connection: str | None = None,
    ) -> Report:
        """Undoes an event, or its whole `transaction`, as a new Revert event, or raises Conflict."""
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
