"""Runs the app's own code for one event, in the workspace."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import psycopg
from psycopg.sql import Composable

from sidecar.catalog.tables import Table
from sidecar.database.pool import BORROWED
from sidecar.database.sessions import Connection
from sidecar.database.steps import RunUserSql, Send, Steps
from sidecar.database.wire import Reply, Statement
from sidecar.errors import ReplayError
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.plan import plan_write
from sidecar.pipeline.writes import send_plan
from sidecar.replay.deriving import Note
from sidecar.replay.records import Change, Reader, Record
from sidecar.replay.rerunning import ReplayCall, Rerunner
from sidecar.replay.scopes import Scope
from sidecar.replay.triggers import Triggers
from sidecar.replay.workspace import Workspace
from sidecar.requests.recording import Json

T = TypeVar("T")


class NotRerunnable(Exception):
    """The event is sound, but the workspace cannot show its code what it saw. Its images stand."""


class WorkspaceCall(ReplayCall):
    def __init__(self, rerunner: Rerunner, connection: Connection, workspace: Workspace) -> None:
        super().__init__(rerunner.engine, rerunner.runner, rerunner.database)
        self._connection, self._workspace = connection, workspace
        self.failure: tuple[psycopg.Error, str] | None = None
        """Kept here too, since the app's code may catch it."""
        self.managed: dict[int, set[str]] = {}
        """By table, the columns that Sidecar filled for the requests that ran."""

    def copy_of(self, table: Table) -> str | None:
        if table.id not in self._workspace.names:
            raise NotRerunnable(f"uses {table.name}, which has drifted")
        return self._workspace.names[table.id]

    def rewritten(self, sql: str) -> str:
        return self._workspace.rewritten(sql)

    def send(self, ctx: RequestState, statements: Sequence[Statement]) -> Steps[list[Reply]]:
        if ctx.binding is not None:
            self.managed.setdefault(ctx.binding.table.id, set()).update(ctx.binding.managed)
        with self._noting(statements[0].text):
            replies: list[Reply] = yield Send(BORROWED, statements)
        return replies

    def user_sql(self, ctx: RequestState, query: Any, params: Any) -> Steps[Reply]:
        text = query.as_string(self._connection) if isinstance(query, Composable) else query
        text = self._workspace.rewritten(text.decode() if isinstance(text, bytes) else text)
        with self._noting(text):
            reply: Reply = yield RunUserSql(BORROWED, text, params)
        return reply

    @contextmanager
    def _noting(self, sql: str) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            self.failure = self.failure or (error, sql)
            raise


class Handlers:
    def __init__(
        self,
        connection: Connection,
        scope: Scope,
        rerunner: Rerunner,
        reader: Reader,
        triggers: Triggers,
        blind_until: Mapping[int, int],
        note: Note,
    ) -> None:
        """`blind_until`: by table, the last event at which the log cannot show all that the table held."""
        self.workspace = Workspace(connection, scope.every_table, triggers)
        self._connection, self._tables, self._rerunner = connection, scope.every_table, rerunner
        self._reader, self._triggers, self._blind_until, self._note = reader, triggers, blind_until, note
        self.managed: dict[int, set[str]] = {}

    def changes_today(self, record: Record, context: Json, binding: Binding) -> list[Change]:
        def write(call: WorkspaceCall) -> list[Change]:
            ctx = self._rerunner.restored(call, record, context, binding)
            self._rerunner.runner.run(_written(call, ctx, binding, self._rerunner.has_filters(context)))
            self.managed = call.managed
            return self.workspace.journal()

        return self.run(record, context, write)

    def run(self, record: Record, context: Json, work: Callable[[WorkspaceCall], T]) -> T:
        began = self._reader.times(record)[1]
        while True:
            call = WorkspaceCall(self._rerunner, self._connection, self.workspace)
            try:
                with self.workspace.session(record.changes, began, context.get("settings", {})):
                    outcome = work(call)
                    if call.failure is None:
                        return outcome
            except Exception:
                if call.failure is None or not _is_ours(call.failure[0]):
                    raise
            assert call.failure is not None
            self._get_past(*call.failure)

    def checked(self, record: Record, at: int, work: Callable[[], T]) -> T:
        """Runs `work` again, and makes sure that all it read was as it stood at the event."""
        before = self.workspace.scans()
        try:
            outcome = work()
        except Exception:
            self._check_reads(record, at, before)
            raise
        self._check_reads(record, at, before)
        return outcome

    def _get_past(self, error: psycopg.Error, sql: str) -> None:
        if error.sqlstate == "SC001":
            raise ReplayError(error.diag.message_primary)
        if error.sqlstate != "25006" and not _is_ours(error):
            raise ReplayError(f"its code went on after this error: {error.diag.message_primary}")
        if error.sqlstate != "25006" or not (
            self._triggers.retire_culprit(error) or self.workspace.add_sinks(sql)
        ):
            raise NotRerunnable(f"reaches outside the tracked tables ({error.diag.message_primary})")

    def _check_reads(self, record: Record, at: int, before: Mapping[str, int]) -> None:
        read: Collection[str] = [
            name for name, count in self.workspace.scans().items() if count > before.get(name, 0)
        ]
        tracked = {str(table.oid) for table in self._tables.values()}
        for source in read:
            number, _, name = source.partition(" ")
            if not name and at <= self._blind_until.get(int(number), 0):
                raise NotRerunnable(f"reads {self._tables[int(number)].name}, of which the log lacks a part")
            if name and number in tracked:
                raise NotRerunnable(f"reads today's {name} through a view, function or partition")
            if name and number not in tracked:
                self._note(f"{record.request_type} reads {name}, which is not tracked, as it is today")


def _written(call: WorkspaceCall, ctx: RequestState, binding: Binding, filtered: bool) -> Steps[None]:
    if filtered:
        yield from call.admit(ctx)
    if binding.has_handler:
        yield from call.run_handler(ctx)
    else:
        yield from send_plan(ctx, binding, plan_write(ctx, binding)[0])


def _is_ours(error: psycopg.Error) -> bool:
    """Whether the workspace is to blame: it is read-only, and its constraints have other names."""
    return error.sqlstate in ("25006", "42704", "SC001")
