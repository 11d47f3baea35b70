"""One attempt at a recorded request: the live pipeline, pointed at the sandbox, and what it touched there."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import psycopg
from psycopg.sql import Composable

from sidecar.catalog.images import split_image
from sidecar.catalog.tables import Table
from sidecar.database.failures import translate
from sidecar.database.pool import BORROWED
from sidecar.database.steps import RunUserSql, Send, Steps
from sidecar.database.wire import Reply, Statement
from sidecar.errors import ReplayError
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.plan import Plan, Texts, make_plan, plan_write
from sidecar.pipeline.writes import send_plan
from sidecar.replay.matching import Run
from sidecar.replay.planning import Planner, own_change
from sidecar.replay.records import (
    Change,
    Effects,
    EventAt,
)
from sidecar.replay.requests import RecordedRequest, ReplayCall, Stands
from sidecar.replay.sandbox import NeedsSetUp, Offers, Sandbox
from sidecar.replay.scope import spells_names, written_columns
from sidecar.replay.triggers import ANY, CAUSED_BY_COPIES, INSERT, Reach
from sidecar.replay.workspace import Workspace

_SERVERS_TROUBLE = ("53", "57", "58", "XX")


@dataclass
class Job:
    """An event to run in the sandbox, with what it takes to run it once more."""

    event: EventAt
    request: RecordedRequest | None
    """None for the event that holds what a transaction's deferred triggers wrote."""
    same_rows: bool
    committing: bool
    earlier: Sequence["Job"] = ()
    """The events of its transaction whose deferred triggers fire at its end."""
    rows: Sequence[Change] | None = None
    """The rows to which a Delete is confined."""
    offers: Offers = field(default_factory=dict)
    effects: Effects = field(default_factory=dict)
    read: set[int] = field(default_factory=set)


class Attempts:
    """Sends requests to the sandbox. Each attempt is rolled back, so a request can be tried many times."""

    def __init__(self, work: Workspace, planner: Planner) -> None:
        self._work, self._planner = work, planner

    def run(self, job: Job, first: str = "", *, repeat: bool = False) -> Run:
        """Runs the job once, after the SQL in `first`. Its error is returned in the Run, and not raised."""
        work, sandbox = self._work, self._work.sandbox
        assert sandbox is not None
        call = _SandboxCall(work, sandbox)
        try:
            with sandbox.running(first):
                for step in (*job.earlier, job):
                    settings = dict(step.request.settings) if step.request else {}
                    sandbox.enter(step.event.record.id, settings, step.offers, repeat=repeat)
                    if step.request:
                        call.runner.run(self._steps(call, step.request, step.rows))
                with call.noting():
                    journal = sandbox.leave(committing=job.committing)
        except NeedsSetUp as need:
            sandbox.rewritten(*need.args)
            return self.run(job, first, repeat=repeat)
        except Exception as error:
            if work.connection.broken:
                raise
            return Run([], call.reach, error, call.errors)
        early = {
            c.table for c, _ in journal if job.event.record.id <= work.scope.layouts[c.table].since_event
        }
        journal = [step for step in journal if step[0].table not in early]
        return Run(
            journal, call.reach, None, call.errors, early, managed=call.managed, concurrent=call.concurrent
        )

    def _steps(
        self, call: "_SandboxCall", request: RecordedRequest, rows: Sequence[Change] | None
    ) -> Steps[None]:
        binding, rebuilder = request.binding, self._work.rebuilder
        planned = not binding.has_handler and (request.own or binding.operation == "Delete")
        if planned and request.texts is None:  # Its filters use the tables.
            request = RecordedRequest(request.record, request.context, binding, request.own, request.settings)
            self._planner.plan(call, request)
            self._planner.compare(request, plan_again=False)
        state = RequestState(call, binding.declaration, None) if planned else rebuilder.state(call, request)  # type: ignore[arg-type]
        state.binding = binding
        try:
            if not planned and rebuilder.has_filters(request.context):
                yield from call.admit(state)
            if binding.has_handler:
                yield from call.run_handler(state)
            else:
                for plan in self._plans(request, rows) if planned else plan_write(state, binding)[:1]:
                    yield from send_plan(state, binding, plan)
        finally:
            state.end()
            call.concurrent |= state.concurrent

    def _plans(self, request: RecordedRequest, rows: Sequence[Change] | None) -> Iterator[Plan]:
        """A plain request finds its row by the recorded key, and its version and scope are the record's."""
        table, deletion = request.binding.table, request.deletion
        if deletion and rows is None:
            assigned = dict(deletion.cells[: len(deletion.shape.assigned)]) | request.values
            tests = [test for test in deletion.conditions if test[0] != request.binding.version]
            yield make_plan(deletion.shape.kind, {}, assigned, tests, deletion.shape.version)
            return
        for change in rows or () if deletion else filter(None, [own_change(request)]):
            cells = dict(zip(table.stored, split_image(change.old or change.new or "()"), strict=True))
            key = [(name, "null" if cells[name] is None else "eq", cells[name]) for name in table.key]
            if change.new is None:
                yield make_plan("delete", {}, {}, key)
            elif change.old is None:
                yield make_plan("insert", self.values(request, change)[0], {}, [])
            else:
                yield make_plan("update", {}, self.values(request, change)[0], key)

    def values(self, request: RecordedRequest, change: Change) -> tuple[Texts, set[int]]:
        """What a plain request writes to a row, and the positions in that which are only the record's."""
        work, table, values = self._work, request.binding.table, self._planner.values_for(request, change)
        if change.old is None:
            cells, shaped = split_image(change.new or "()"), work.routines.on(table.id, INSERT)
            age = work.reader.timing(request.record.id).age if shaped else None
            for name in sorted({*written_columns(table)} - {*values, *request.dropped, *table.masked}):
                if not shaped or work.routines.keeps_default(table, name, age):
                    values[name] = cells[table.positions[name]]
        return values, {table.positions[name] for name in values.keys() - request.values.keys()}

    def failure(self, request: RecordedRequest | None, today: Run) -> Exception:
        """Whether today's code refuses the event, or merely cannot run here."""
        assert today.error is not None
        if isinstance(today.error, Stands) or not today.server_errors:
            return today.error
        ours = (error for error in today.server_errors if (error.sqlstate or "").startswith(CAUSED_BY_COPIES))
        cause = next(ours, today.server_errors[-1])
        failure = translate(cause, redact=any(table.masked for table in self._work.tables.values()))
        state, message = cause.sqlstate or "", str(failure).rstrip(".")
        if state.startswith(_SERVERS_TROUBLE):
            return failure
        if state.startswith(CAUSED_BY_COPIES):
            return Stands(
                "cannot run on copies of the tables", f"cannot run on copies of the tables ({message})"
            )
        if uncertain_names(request, today.reach) or (state == "23505" and "nextval()" in today.reach.words):
            return Stands("fails without the writer's session, secrets or sequence values")
        if state == "P0001":
            return ReplayError(f"a trigger refuses today's row: {message}")
        return ReplayError(message) if today.error is cause else today.error


class _SandboxCall(ReplayCall):
    """The pipeline's way to the sandbox for one run. It keeps what it takes to tell what the run touched."""

    def __init__(self, work: Workspace, sandbox: Sandbox) -> None:
        super().__init__(work.code.engine, work.rebuilder.runner, work.rebuilder.database)
        self._work, self._sandbox, self.concurrent = work, sandbox, False
        self.errors: list[psycopg.Error] = []
        self.managed: dict[int, set[str]] = defaultdict(set)
        self._texts: set[tuple[str, bool]] = set()
        self._nested: set[str] = set()
        self._fetched: set[str] = set()
        self._read: set[int] = set()

    def copy_of(self, table: Table) -> str | None:
        if table.id not in self._sandbox.names:
            raise Stands(f"uses {table.name}, which has drifted")
        return self._sandbox.names[table.id]

    def rewritten(self, sql: str, placeholders: bool = False) -> str:
        self._texts.add((sql, placeholders))
        return self._sandbox.rewritten(sql, placeholders)

    def send(self, state: RequestState, statements: Sequence[Statement]) -> Steps[list[Reply]]:
        text, binding = statements[0].text, state.binding or self._database.known_binding(state.declaration)
        if binding and not text.startswith("SELECT"):
            self.managed[binding.table.id] |= binding.managed
        if state.parent:
            self._nested.add(text)
            self._read.update([binding.table.oid] if binding and not text.startswith("INSERT") else ())
            self._fetched.update(binding.reader.columns.values() if binding and binding.reader.model else ANY)
        with self.noting():
            replies: list[Reply] = yield Send(BORROWED, list(map(self._sandbox.prepared, statements)))
        return replies

    def user_sql(self, state: RequestState, query: Any, params: Any) -> Steps[Reply]:
        text = query.as_string(self._work.connection) if isinstance(query, Composable) else query
        text = self.rewritten(text.decode() if isinstance(text, bytes) else text, params is not None)
        with self.noting():
            reply: Reply = yield RunUserSql(BORROWED, text, params)
        return reply

    def reach(self) -> Reach:
        routines, reach = self._work.routines, Reach(words=set(self._fetched), read=set(self._read))
        for text in self._texts:
            reach.add(routines.reach(*text))
        for nested in map(routines.reach, self._nested):  # Its `*` is only the columns of its model.
            reach.add(Reach(words=nested.words - {ANY}, tested=nested.tested))
        for table in routines.tracked(reach.written) | self.managed.keys():
            reach.add(routines.fired(table))
            columns = self._work.tables[table].columns.values()  # A regclass would name a copy.
            reach.uncertain |= {column.name for column in columns if spells_names(column)}
        return reach

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            self.errors.append(error)
            raise


def uncertain_names(request: RecordedRequest | None, reach: Reach) -> set[str]:
    """A plain request is not given its masked cells, so a trigger cannot work out what it did from them."""
    masked = request.binding.table.masked if request and not request.binding.has_handler else ()
    if request and masked and reach.words & {*masked, ANY}:
        return reach.uncertain | reach.words - request.values.keys() - {ANY}
    return reach.uncertain
