"""The second route, *Runs*: a request goes through the live pipeline, and PostgreSQL does the rest.

A request that reaches nothing but its own rows runs on copies of those alone. Any other runs in the sandbox.
`matching.py` then puts back what came from a sequence, the clock or chance. A run that still departs from
its record is believed only if `reads.py` finds that it saw what the event saw.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import count
from typing import Any

import psycopg
from psycopg.sql import Composable

from sidecar.catalog.images import join_image, split_image
from sidecar.catalog.tables import Table
from sidecar.database.failures import translate
from sidecar.database.pool import BORROWED
from sidecar.database.sessions import run
from sidecar.database.steps import RunUserSql, Send, Steps
from sidecar.database.wire import Reply, Statement
from sidecar.errors import ReplayError
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.plan import Plan, Texts, make_plan, plan_write
from sidecar.pipeline.writes import send_plan
from sidecar.replay.comparison import uncompared_positions
from sidecar.replay.folding import from_images
from sidecar.replay.matching import Inserts, Matcher, Run
from sidecar.replay.planning import Planner, own_change, with_values
from sidecar.replay.reads import ReadCheck
from sidecar.replay.records import (
    Change,
    Effects,
    EventAt,
    Record,
    cell_names,
    changed_positions,
    net_effects,
    with_cells,
)
from sidecar.replay.requests import RecordedRequest, ReplayCall, Stands
from sidecar.replay.sandbox import NeedsSetUp, Offers, Sandbox
from sidecar.replay.scope import spells_names, written_columns
from sidecar.replay.spill import Row, Spool
from sidecar.replay.standing import Standing
from sidecar.replay.triggers import ANY, CAUSED_BY_COPIES, INSERT, UPDATE, Reach
from sidecar.replay.workspace import Workspace
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_SERVERS_TROUBLE = ("53", "57", "58", "XX")


@dataclass
class _Job:
    """An event to run in the sandbox, with what it takes to run it once more."""

    event: EventAt
    request: RecordedRequest | None
    """None for the event that holds what a transaction's deferred triggers wrote."""
    same_rows: bool
    committing: bool
    earlier: Sequence["_Job"] = ()
    """The events of its transaction whose deferred triggers fire at its end."""
    rows: Sequence[Change] | None = None
    """The rows to which a Delete is confined."""
    offers: Offers = field(default_factory=dict)
    effects: Effects = field(default_factory=dict)
    read: set[int] = field(default_factory=set)


class Runs:
    """Runs requests, and puts their effects on the built rows."""

    def __init__(self, work: Workspace, planner: Planner, standing: Standing) -> None:
        self._work, self._planner, self._standing, self._matcher = work, planner, standing, Matcher(work)
        self.new_rows: Spool[tuple[int, int, str]] = Spool(tuple)
        """The event, table and key of each row that got a new key."""
        self._transactions: dict[int, list[_Job] | None] = {}
        """By the id of its last event, each that is open. None once one of its events has not run."""
        if work.sandbox:
            self._sandbox, self._reads = work.sandbox, ReadCheck(work, work.sandbox)

    def locally(self, event: EventAt, request: RecordedRequest, *, same_rows: bool) -> bool | None:
        """Takes a request that needs only its own rows. False if it agrees, None if it needs the sandbox."""
        work, folder, table, at = self._work, self._work.folder, request.binding.table, event.at
        images: dict[Change, str | None] = {}
        for own in request.own if request.deletion else request.own[:1]:
            change = own if request.deletion else own_change(request) or own
            before = folder.built(change.source, change.old)
            if change.new is None or folder.exclusions.excluding(change.target, at.id, at.type):
                continue
            if change.old is not None and before is None:
                if not folder.exclusions.recorded(change.source, at.id):  # Else --images has left it out.
                    if request.binding.operation in ("Save", "Delete") and not same_rows:
                        return None
                    raise ReplayError(f"it changes {table.name} {change.key}, which is not there by then")
                images[own] = None
            elif request.agrees and change.old in (None, before):
                images[own] = change.new
            else:
                images[own] = self._alone(request, change, None if change.old is None else before)
                if (
                    not same_rows
                    and not work.scope.keys
                    and work.is_constrained(table.id, own.new, images[own])
                ):
                    return None
        diverges = any(image != change.new for change, image in images.items())
        if diverges or not folder.idle:
            rederived = partial(self._standing.rederived, event.record)
            folder.take(event, lambda c, before: images[c] if c in images else rederived(c, before))
            work.diverged |= {table.id} if diverges and not event.again else set()
        self.passed_over(event.record)
        return diverges or not request.agrees

    def in_sandbox(self, event: EventAt, request: RecordedRequest | None, *, same_rows: bool) -> None:
        """`same_rows` keeps a plain request to the rows that it had."""
        folder, sandbox, record = self._work.folder, self._sandbox, event.record
        first, last = record.transaction if record.transaction and not event.again else (record.id, record.id)
        own = (
            own_change(request) if request and request.binding.operation == "Save" and not same_rows else None
        )
        if request and own and (folder.built(own.source, own.old) is None) != (own.old is None):
            request.own, request.texts = [], None  # It inserts where it updated, or the other way round.
        job = _Job(event, request, same_rows, committing=last == record.id)
        job.rows = request.own if request and same_rows else None
        if first != last and job.committing and sandbox.deferred_triggers:
            job.earlier = self._transactions.pop(last, None) or ()
            job.committing = bool(job.earlier)
        recorded = {row: pair for row, pair in net_effects(record.changes).items() if pair != (None, None)}
        as_built = not folder.exclusions or all(
            folder.exclusions.pending(r, event.at.id) for r in record.rows
        )
        # Each row to be shown otherwise meanwhile, and afterwards. An insert that runs out of order, or
        # after a delete that is left out, takes the place of the row with its key.
        shown: Effects = {}
        for row, (old, new) in recorded.items() if event.again or (same_rows and as_built) else ():
            shown |= {row: (None, folder.built(row, new if event.again else None))} if old is None else {}
        for row, (old, new) in (pair for earlier in job.earlier for pair in earlier.effects.items()):
            shown[row] = shown.get(row, [old])[0], new
        try:
            for row, (meanwhile, _) in shown.items():
                sandbox.show(row, meanwhile)
            sandbox.catch_up(event.at.id, as_built=as_built, unknown=self._reads.unknown(event))
            job.effects = self._work_out(job, recorded)
        finally:
            for row, (_, afterwards) in shown.items():
                sandbox.show(row, afterwards)
        if last == record.id and not job.committing and job.effects != recorded:
            raise Stands("ends a transaction whose deferred triggers cannot all run again")
        if last != record.id and sandbox.deferred_triggers:
            jobs = self._transactions.setdefault(last, [] if first == record.id else None)
            (jobs if jobs is not None else []).append(job)
        self._standing.follow_kept(record, job.read, job.effects)
        self._fold(job, recorded)

    def awaits(self, event: EventAt) -> bool:
        """Whether this event holds what deferred triggers wrote for requests that have just run."""
        changes = event.record.changes
        return bool(self._transactions.get(event.record.id)) and all(change.nested for change in changes)

    def passed_over(self, record: Record) -> None:
        """An event did not run in the sandbox, so the deferred triggers of its transaction cannot."""
        if record.transaction:
            self._transactions[record.transaction[1]] = None
            self._transactions.pop(record.id, None)

    def _alone(self, request: RecordedRequest, change: Change, before: str | None) -> str:
        """One of a request's rows, once it has written that row and the local triggers have acted."""
        work, table, record, recorded = self._work, request.binding.table, request.record, change.new or ""
        values, given = self._values(request, change)
        image = with_values(table, before or recorded, values)

        def attempt(repeat: bool = True) -> Run:
            reach, rows = partial(work.routines.fired, table.id), [(record.id, before, image)]
            try:
                (new,) = work.rewriter.probe(table, rows, values, dict(request.settings), repeat=repeat)
            except psycopg.DatabaseError as error:
                raise self._failure(request, Run([], reach, error, [error])) from None
            if new is None and before is None:
                raise ReplayError(f"a trigger on {table.name} skips today's row")
            today = Run([(change._replace(old=before, new=new or before), set())], reach)
            today.uncertain, today.given[change.target] = _uncertain(request, today.reach), given
            return today

        if request.dropped or work.routines.on(table.id, UPDATE if before else INSERT):
            effects: Effects = {change.target: (change.old, recorded)}
            effects = self._matcher.settle(record, attempt(repeat=False), effects, attempt, new_keys=False)[0]
            image = effects[change.target][1] or ""
        if before is None:
            self._check_key(table, recorded, image)
        return with_cells(image, from_images(change, before) or "", uncompared_positions(table, False))

    def _work_out(self, job: _Job, recorded: Effects) -> Effects:
        event, record, request, matcher = job.event, job.event.record, job.request, self._matcher
        inserts: dict[int, list[Change]] = defaultdict(list)
        for change in record.changes:
            inserts[change.table] += [change] if change.old is None and change.key is not None else []
        added = self._added_to(record)
        job.offers = matcher.first_offers(inserts, added)
        today = self._attempt(job)
        job.read = self._work.routines.tracked(today.reach.read) if self._standing.kept else set()
        if not today.error and today.effects == recorded:
            return recorded
        if request and (rows := self._rows_in_reach(request, today)) is not None:
            job.rows = rows
            today = self._attempt(job)
        while self._left_off(job, today, recorded):
            today = self._attempt(job)
        if not today.error and (order := _recorded_order(record, today)):
            # A statement takes rows in the order in which they lie, and a trigger may care.
            self._sandbox.lay_out({row: today.effects[row][0] for row in order})
            today = self._attempt(job)
        spare: Offers = {}
        for tries in count():
            if today.error or not (offers := matcher.pair(record, today, inserts, added, job.offers, spare)):
                break
            if tries == 4:
                raise Stands("inserts rows that cannot be matched with the recorded ones")
            job.offers = offers
            today = self._attempt(job)
        repeats: list[Run] = []

        def again() -> Run:
            attempt, plain = (
                partial(self._attempt, job, repeat=True),
                bool(request and request.texts is not None),
            )
            check = partial(
                self._reads.check, event, today, own_rows_only=plain and not today.reach.relations
            )
            repeats.append(attempt() if repeats else check(attempt))
            if repeats[-1].error and not today.error:
                raise Stands("fails on some runs and not on others")
            return repeats[-1]

        try:
            if today.error:
                raise self._failure(request, today)
            if any((error.sqlstate or "").startswith(CAUSED_BY_COPIES) for error in today.server_errors):
                raise Stands("caught an error that the copies of the tables may have caused")
            today.uncertain = _uncertain(request, today.reach)
            self._check_allowed(job, today)
            new_keys = not event.again and record.id < self._work.choices.new_keys_until
            own = own_change(request) if request and not request.binding.has_handler else None
            made = [c.new for c, _ in today.journal if own and not own.old and not c.nested and c.old is None]
            if request and own and made and request.texts is not None:
                today.given.setdefault(own.target, set()).update(self._values(request, own)[1])
            effects, new_rows = matcher.settle(record, today, recorded, again, new_keys=new_keys)
            if own and made and own.target not in effects:
                self._check_key(self._work.tables[own.table], own.new or "", made[-1] or "")
        except Exception as error:
            if not repeats and not isinstance(error, Stands):
                again()  # It is not refused if it did not see what it saw then.
            raise
        effects |= self._by_event_filters(record, today, recorded)
        if effects != recorded:
            if not repeats and not self._reads.is_needless(event, today):
                again()
            self._reads.check_commits(event, today, recorded, partial(self._attempt, job))
            self._check_writes(
                event, today, [row for row in effects.keys() - recorded.keys() if effects[row][0]]
            )
        for row in filter(self._work.scope.__contains__, new_rows):
            self.new_rows.append((record.id, *row))
        return effects

    def _rows_in_reach(self, request: RecordedRequest, today: Run) -> list[Change] | None:
        """The rows that a Delete is to be confined to, if it took some that it could not see when it ran.

        The same filter takes a further row only if what it tests has diverged. Any other was not committed.
        """
        if not request.deletion or not self._planner.same_filter(request, surely=False):
            return None
        table, then = request.binding.table, {change.source for change in request.own}
        tested = {table.positions.get(column) for column, _, _ in request.deletion.conditions}

        def diverged(row: Row) -> bool:
            state = self._work.folder.states.get(row)
            return bool(state and (not state.built or tested & changed_positions(state.folded, state.built)))

        taken = [change for change, _ in today.journal if not change.nested and change.table == table.id]
        meant = [change for change in taken if change.source in then or diverged(change.source)]
        return meant if len(meant) < len(taken) and all(map(diverged, then - today.effects.keys())) else None

    def _attempt(self, job: _Job, first: str = "", *, repeat: bool = False) -> Run:
        work, sandbox = self._work, self._sandbox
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
            return self._attempt(job, first, repeat=repeat)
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
                yield make_plan("insert", self._values(request, change)[0], {}, [])
            else:
                yield make_plan("update", {}, self._values(request, change)[0], key)

    def _values(self, request: RecordedRequest, change: Change) -> tuple[Texts, set[int]]:
        """What a plain request writes to a row, and the positions in that which are only the record's."""
        work, table, values = self._work, request.binding.table, self._planner.values_for(request, change)
        if change.old is None:
            cells, shaped = split_image(change.new or "()"), work.routines.on(table.id, INSERT)
            age = work.reader.timing(request.record.id).age if shaped else None
            for name in sorted({*written_columns(table)} - {*values, *request.dropped, *table.masked}):
                if not shaped or work.routines.keeps_default(table, name, age):
                    values[name] = cells[table.positions[name]]
        return values, {table.positions[name] for name in values.keys() - request.values.keys()}

    def _fold(self, job: _Job, recorded: Effects) -> None:
        """Puts a run's effects on the built rows, which the sandbox may have shown as others saw them."""
        work, folder, (record, at, only), request = self._work, self._work.folder, job.event, job.request
        if job.effects == recorded and not job.event.again:
            folder.agree(record, recorded)
            return
        built = {row: folder.built(row, recorded.get(row, job.effects.get(row))[0]) for row in job.effects}  # type: ignore[index]
        if not job.event.again:
            folder.fold(record, None)
        own = {change.target for change in request.own} if request else set()
        for row, (old, new) in job.effects.items():
            image = from_images(Change(*row, None, old, new, False), built[row])
            if request and row in own and image and new and built[row] != old:
                image = with_cells(image, new, [request.binding.table.positions[c] for c in request.values])
            if only is None or row in only:
                folder.put(at, row, built[row], image)
        for row in () if job.event.again else job.effects.keys() | recorded.keys():
            then = recorded[row][1] if row in recorded else job.effects[row][0]
            if (image := folder.built(row, then)) != then:
                work.diverged.add(row[0])
                if not job.same_rows and work.is_constrained(row[0], then, image):
                    work.unsettle(row[0])
        if request and request.deletion and own != {row for row in job.effects if row[0] == record.table}:
            name = request.binding.table.name
            work.notes.add(record.id, f"{record.request_type} matches other rows of {name} than it did")

    def _failure(self, request: RecordedRequest | None, today: Run) -> Exception:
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
        if _uncertain(request, today.reach) or (state == "23505" and "nextval()" in today.reach.words):
            return Stands("fails without the writer's session, secrets or sequence values")
        if state == "P0001":
            return ReplayError(f"a trigger refuses today's row: {message}")
        return ReplayError(message) if today.error is cause else today.error

    def _left_off(self, job: _Job, today: Run, recorded: Effects) -> bool:
        """Takes off a constraint that the recorded rows break through no fault of today's code."""
        inserts = [sum(old is None for old, _ in effects.values()) for effects in (today.effects, recorded)]
        skipped = not today.error and inserts[0] < inserts[1]  # As ON CONFLICT DO NOTHING would.
        if not skipped and not any(
            isinstance(error, psycopg.IntegrityError) for error in today.server_errors
        ):
            return False
        found = self._sandbox.broken_by({row: new for row, (_, new) in recorded.items()})
        if found is None or (found.deferred and not job.committing):
            return False
        age = self._work.reader.timing(job.event.record.id).age
        if {found.table, found.parent} & self._work.unsettled and (age is None or found.age > age):
            return False
        self._sandbox.take_off(found)
        return True

    def _check_key(self, table: Table, recorded: str, image: str) -> None:
        then, today = split_image(recorded), split_image(image)
        for n in (table.positions[name] for name in table.key):
            if today[n] != then[n]:
                raise ReplayError(
                    f"today's code gives the key column {table.stored[n]} the value {today[n]}, "
                    f"and a replay keeps the original {then[n]}"
                )

    def _check_allowed(self, job: _Job, today: Run) -> None:
        record, tables = job.event.record, self._work.tables
        direct = [change for change, _ in today.journal if not change.nested]
        for table in {change.table for change in direct} - {change.table for change in record.changes}:
            if not self._work.choices.may_write(table, record.id):
                raise ReplayError(
                    f"today's code would write {tables[table].name}, which the event did not. "
                    "If that is meant, pass --allow-other-tables (allow_other_tables=True)"
                )

    def _check_writes(self, event: EventAt, today: Run, unrecorded: list[tuple[int, str]]) -> None:
        work, record = self._work, event.record
        if today.concurrent:
            raise Stands("wrote from tasks or threads")
        for table in today.too_early:
            raise Stands(f"writes {work.tables[table].name}, whose baseline is later")
        # No lock stops a row from coming to match a filter that has already been applied.
        if unrecorded and not event.again:
            for (other,) in run(
                work.connection, SQL["raced"], record.id, *map(list, zip(*unrecorded, strict=True))
            ):
                text = "would now write a row that {} wrote while it ran"
                raise Stands(text.format("another event"), text.format(f"event {other}"))
        written = {change.table for change, _ in today.journal}
        removed = {change.table for change, _ in today.journal if change.new is None or change.old_key}
        for found in (found for found in self._sandbox.constraints if not found.on):
            if found.parent in removed:
                raise Stands(f"needs the foreign key {found.name}, which the earlier rows do not meet")
            if found.table in written and (found.breaches or found.parent is None):
                name = f"{work.tables[found.table].name}'s constraint {found.name}"
                work.notes.add(record.id, f"Earlier rows break {name}, so today's code ran without it")

    def _by_event_filters(self, record: Record, today: Run, recorded: Effects) -> Effects:
        """Event filters do not run again. What they wrote comes last, in tables of their own."""
        written, kept = {change.table for change, _ in today.journal}, {}
        for change in reversed(record.changes if self._work.code.engine.event_filters else ()):
            if change.table in written or change.table == record.table or not change.new:
                break
            kept[change.target] = recorded.get(change.target, (None, None))
            names = cell_names(self._work.tables[change.table], changed_positions(change.old, change.new))
            self._work.notes.add(record.id, "Kept as recorded, since an event filter may write them", names)
        return kept

    def _added_to(self, record: Record) -> Inserts:
        """The rows that earlier replays added to this event. One that has gone since has only its key."""
        added: dict[int, list[Change]] = defaultdict(list)
        if record.id < self._work.choices.new_keys_until and self._any_added:
            for table_id, key, image in run(self._work.connection, SQL["added_to"], record.id):
                if table := self._sandbox.tables.get(table_id):
                    parts = dict(
                        zip(table.key, map(str, json.loads(key)) if table.key[1:] else [key], strict=True)
                    )
                    image = image or join_image(map(parts.get, table.stored))
                    added[table_id].append(Change(table_id, key, None, None, image, False))
        return added

    @cached_property
    def _any_added(self) -> bool:
        return run(self._work.connection, SQL["added_rows"]).rowcount > 0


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


def _recorded_order(record: Record, today: Run) -> list[Row]:
    """The rows that were updated or deleted both then and today, if today takes them in another order."""
    then = {c.source: None for c in record.changes if c.old is not None and not c.nested}
    now = {c.source: None for c, _ in today.journal if c.old is not None and not c.nested}
    orders = [
        sorted((row for row in one if row in other and today.effects[row][0]), key=lambda row: row[0])
        for one, other in ((then, now), (now, then))
    ]
    return orders[0] if orders[0] != orders[1] else []


def _uncertain(request: RecordedRequest | None, reach: Reach) -> set[str]:
    """A plain request is not given its masked cells, so a trigger cannot work out what it did from them."""
    masked = request.binding.table.masked if request and not request.binding.has_handler else ()
    if request and masked and reach.words & {*masked, ANY}:
        return reach.uncertain | reach.words - request.values.keys() - {ANY}
    return reach.uncertain
