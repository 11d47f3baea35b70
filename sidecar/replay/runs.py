"""The second route, *Runs*: a request goes through the live pipeline, and PostgreSQL does the rest.

A request that reaches nothing but its own rows runs on copies of those alone. Any other runs in the sandbox.
`matching.py` then puts back what came from a sequence, the clock or chance. A run that still departs from
its record is believed only if `reads.py` finds that it saw what the event saw.
"""

import json
from collections import defaultdict
from functools import cached_property, partial
from itertools import count

import psycopg

from sidecar.catalog.images import join_image, split_image
from sidecar.catalog.tables import Table
from sidecar.database.sessions import run
from sidecar.errors import ReplayError
from sidecar.replay.attempts import Attempts, Job, uncertain_names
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
from sidecar.replay.requests import RecordedRequest, Stands
from sidecar.replay.sandbox import Offers
from sidecar.replay.spill import Row, Spool
from sidecar.replay.standing import Standing
from sidecar.replay.triggers import CAUSED_BY_COPIES, INSERT, UPDATE
from sidecar.replay.workspace import Workspace
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


class Runs:
    """Runs requests, and puts their effects on the built rows."""

    def __init__(self, work: Workspace, planner: Planner, standing: Standing) -> None:
        self._work, self._planner, self._standing, self._matcher = work, planner, standing, Matcher(work)
        self._attempts = Attempts(work, planner)
        self.new_rows: Spool[tuple[int, int, str]] = Spool(tuple)
        """The event, table and key of each row that got a new key."""
        self._transactions: dict[int, list[Job] | None] = {}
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
        job = Job(event, request, same_rows, committing=last == record.id)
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
        values, given = self._attempts.values(request, change)
        image = with_values(table, before or recorded, values)

        def attempt(repeat: bool = True) -> Run:
            reach, rows = partial(work.routines.fired, table.id), [(record.id, before, image)]
            try:
                (new,) = work.rewriter.probe(table, rows, values, dict(request.settings), repeat=repeat)
            except psycopg.DatabaseError as error:
                raise self._attempts.failure(request, Run([], reach, error, [error])) from None
            if new is None and before is None:
                raise ReplayError(f"a trigger on {table.name} skips today's row")
            today = Run([(change._replace(old=before, new=new or before), set())], reach)
            today.uncertain, today.given[change.target] = uncertain_names(request, today.reach), given
            return today

        if request.dropped or work.routines.on(table.id, UPDATE if before else INSERT):
            effects: Effects = {change.target: (change.old, recorded)}
            effects = self._matcher.settle(record, attempt(repeat=False), effects, attempt, new_keys=False)[0]
            image = effects[change.target][1] or ""
        if before is None:
            self._check_key(table, recorded, image)
        return with_cells(image, from_images(change, before) or "", uncompared_positions(table, False))

    def _work_out(self, job: Job, recorded: Effects) -> Effects:
        event, record, request, matcher = job.event, job.event.record, job.request, self._matcher
        inserts: dict[int, list[Change]] = defaultdict(list)
        for change in record.changes:
            inserts[change.table] += [change] if change.old is None and change.key is not None else []
        added = self._added_to(record)
        job.offers = matcher.first_offers(inserts, added)
        today = self._attempts.run(job)
        job.read = self._work.routines.tracked(today.reach.read) if self._standing.kept else set()
        if not today.error and today.effects == recorded:
            return recorded
        if request and (rows := self._rows_in_reach(request, today)) is not None:
            job.rows = rows
            today = self._attempts.run(job)
        while self._left_off(job, today, recorded):
            today = self._attempts.run(job)
        if not today.error and (order := _recorded_order(record, today)):
            # A statement takes rows in the order in which they lie, and a trigger may care.
            self._sandbox.lay_out({row: today.effects[row][0] for row in order})
            today = self._attempts.run(job)
        spare: Offers = {}
        for tries in count():
            if today.error or not (offers := matcher.pair(record, today, inserts, added, job.offers, spare)):
                break
            if tries == 4:
                raise Stands("inserts rows that cannot be matched with the recorded ones")
            job.offers = offers
            today = self._attempts.run(job)
        repeats: list[Run] = []

        def again() -> Run:
            attempt, plain = (
                partial(self._attempts.run, job, repeat=True),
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
                raise self._attempts.failure(request, today)
            if any((error.sqlstate or "").startswith(CAUSED_BY_COPIES) for error in today.server_errors):
                raise Stands("caught an error that the copies of the tables may have caused")
            today.uncertain = uncertain_names(request, today.reach)
            self._check_allowed(job, today)
            new_keys = not event.again and record.id < self._work.choices.new_keys_until
            own = own_change(request) if request and not request.binding.has_handler else None
            made = [c.new for c, _ in today.journal if own and not own.old and not c.nested and c.old is None]
            if request and own and made and request.texts is not None:
                today.given.setdefault(own.target, set()).update(self._attempts.values(request, own)[1])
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
            self._reads.check_commits(event, today, recorded, partial(self._attempts.run, job))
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

    def _fold(self, job: Job, recorded: Effects) -> None:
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

    def _left_off(self, job: Job, today: Run, recorded: Effects) -> bool:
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

    def _check_allowed(self, job: Job, today: Run) -> None:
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


def _recorded_order(record: Record, today: Run) -> list[Row]:
    """The rows that were updated or deleted both then and today, if today takes them in another order."""
    then = {c.source: None for c in record.changes if c.old is not None and not c.nested}
    now = {c.source: None for c, _ in today.journal if c.old is not None and not c.nested}
    orders = [
        sorted((row for row in one if row in other and today.effects[row][0]), key=lambda row: row[0])
        for one, other in ((then, now), (now, then))
    ]
    return orders[0] if orders[0] != orders[1] else []
