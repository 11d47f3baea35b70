"""The third route, *Stands*: an event's images are used, and a note names what might have been otherwise.

Images already hold what triggers and cascades did, so none of that is done again for the rows that they have.
"""

from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress

import psycopg

from sidecar.catalog.tables import Table
from sidecar.database.sessions import run
from sidecar.log.events import REQUEST_EVENTS
from sidecar.replay.choices import pinned
from sidecar.replay.comparison import uncompared_positions
from sidecar.replay.folding import as_recorded, from_images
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
from sidecar.replay.report import Notes
from sidecar.replay.requests import Stands, claimed_columns, own_changes
from sidecar.replay.spill import Row
from sidecar.replay.triggers import UPDATE
from sidecar.replay.workspace import Workspace


class Standing:
    """Applies events from their images, and notes what was not worked out."""

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._erased_rows: set[Row] = set()
        self._with_triggers = {
            table for table, triggers in work.routines.triggers.items() if not all(t.stamp for t in triggers)
        }
        self._newer_triggers: dict[int, bool | None] = {}
        """Whether a table's triggers have changed since plain SQL first fired them, if that is known."""
        self.kept: set[int] = set()
        """The tables with a cell that is as recorded, and might have been otherwise."""
        self._if_changed = Notes()
        """These are worth saying only if today's code has changed something, or a trigger has."""

    def stand(self, event: EventAt, why: Stands | None) -> None:
        """`why` is None for an event that is no request."""
        work, record = self._work, event.record
        kind = record.request_type or ("Plain SQL" if record.type == "Sql" else record.type)
        if why and why.noted:
            cells = {name for c in record.changes for name in _written_cells(work.tables[c.table], c)}
            text = f"{kind} {why.detail}, so its images were used"
            work.notes.add(record.id, text, cells, group=f"{kind} {why.reason}")
            self.kept.update(change.table for change in record.changes)
        if record.type == "Sql" and not work.code.images and (self._with_triggers or work.diverged):
            self._note_plain_sql(record)
        if work.folder.idle:
            return
        own, wrote = [], set[str]()
        if work.code.images and record.type in REQUEST_EVENTS:
            own, wrote = own_changes(record, record.table or 0), claimed_columns(work.reader.whole(record))

        def outcome(change: Change, before: str | None) -> str | None:
            if change.old is not None and change.new is not None and before != change.old:
                if before is None and change in own:
                    work.notes.add(record.id, f"{kind} changes a row that is not there, so it was left out")
                elif change.table in work.diverged:
                    text = f"{kind} wrote to rows that are now otherwise, and its recorded values were kept"
                    work.notes.add(record.id, text, _written_cells(work.tables[change.table], change))
                    self.kept.add(change.table)
            return self.rederived(record, change, before, wrote if change in own else ())

        cascaded = self._cascades(record) if work.unsettled and not event.again else {}
        work.folder.take(event, outcome)
        for row, (old, new) in cascaded.items():
            work.folder.put(record, row, old, new)

    def rederived(
        self, record: Record, change: Change, before: str | None, written: Collection[str] = ()
    ) -> str | None:
        """A change from its images, on a row that may have diverged. It set `written`, changed or not.

        The statement is not known, so a local trigger is believed only about the cells that it gets right
        when given the recorded row.
        """
        table, after = self._work.tables[change.table], from_images(change, before)
        if after is None or change.old is None or change.new is None or before == change.old:
            return after
        positions = changed_positions(change.old, change.new)
        positions |= {n for name, n in table.positions.items() if name in written}
        after = with_cells(after, change.new, positions)
        if any(t.before_row and t.local and not t.stamp for t in self._work.routines.on(table.id, UPDATE)):
            rows = [(record.id, change.old, change.new), (record.id, before, after)]
            with suppress(psycopg.DatabaseError):
                then, today = self._work.rewriter.probe(table, rows, [table.stored[n] for n in positions])
                if then and today:
                    wrong = changed_positions(then, change.new) | uncompared_positions(
                        table, with_masked=False
                    )
                    return with_cells(today, after, wrong)
        return after

    def follow_kept(self, record: Record, read: set[int], effects: Effects) -> None:
        """Notes what a run wrote, if it read a table in which something was kept."""
        for (table, key), (old, new) in effects.items() if read & self.kept else ():
            cells = _written_cells(self._work.tables[table], Change(table, key, None, old, new, False))
            self._if_changed.add(
                record.id, "Worked out from tables in which a recorded value was kept", cells
            )
            self.kept.add(table)

    def later_notes(self) -> list[str]:
        return (
            self._if_changed.sentences() if self._work.diverged or any(self._newer_triggers.values()) else []
        )

    def mind_erasures(self, record: Record) -> None:
        """A later replay may have written back what these images have lost, and then its own must stand."""
        erased = '"erased"' in (record.context or "") and "erased" in self._work.rebuilder.context_of(record)
        for change in record.changes:
            if erased or change.erased:
                self._erased_rows.update((change.source, change.target))

    def pass_replay(self, record: Record, streamed: Collection[int]) -> EventAt | None:
        """An earlier replay pins nothing: today's code is asked afresh, unless what it ran is gone.

        If it was a `replay_event`, this gives the event that is to run again here.
        """
        work, context = self._work, self._work.choices.contexts.get(record.id, {})
        reran, excluded = context.get("reran"), context.get("set_aside", {})
        original = work.reader.one(reran, streamed) if reran else None
        parts: dict[bool, list[Change]] = {True: [], False: []}
        for change in record.changes:
            layout = work.scope.layouts[change.table]
            gone = pinned(record.id, excluded, layout) or bool(reran and reran <= layout.since_event)
            parts[gone or bool(change.erased) or change.target in self._erased_rows].append(change)
        work.folder.fold(record._replace(changes=parts[True]), as_recorded)
        outcome = self._what_code_changed if work.code.images and not (reran or excluded) else None
        work.folder.fold(record._replace(changes=parts[False]), outcome, follow=original is not None)
        return (
            EventAt(original, record, {c.target for c in parts[False]}) if original and parts[False] else None
        )

    def _note_plain_sql(self, record: Record) -> None:
        """Its statement is not recorded, so it may have read anything, and its triggers cannot run again."""
        work, routines = self._work, self._work.routines
        written = {change.table: change for change in record.changes}
        cells = {table: _written_cells(work.tables[table], change) for table, change in written.items()}
        first = record.changes[0]
        by_hand = len(record.changes) == 1 and first.old and first.new and first.table not in work.diverged
        if work.diverged and not by_hand and not work.folder.exclusions.exclude_all(record):
            text = "Plain SQL may have read rows that are now otherwise, and these are as recorded"
            work.notes.add(record.id, text, [name for names in cells.values() for name in names])
        firing = written.keys() & self._with_triggers
        for table in firing - self._newer_triggers.keys():
            age = work.reader.timing(record.id).age
            self._newer_triggers[table] = None if age is None else routines.fired(table).changed_since(age)
        fired = routines.tracked({oid for table in firing for oid in routines.fired(table).written})
        orphaned = {
            table for table, change in written.items() if change.nested
        } - fired  # Its trigger has gone.
        unchanged = not orphaned and all(self._newer_triggers[table] is False for table in firing)
        if not unchanged or (firing and work.diverged and work.diverged & routines.connected(firing)):
            text = "Triggers were not run again for plain SQL, so these are as recorded"
            for table in firing | fired | orphaned:
                every = cell_names(work.tables[table], range(len(work.tables[table].stored)))
                # A trigger that has changed may set any column.
                self._if_changed.add(record.id, text, cells.get(table, every) if unchanged else every)
                self.kept.add(table)

    def _what_code_changed(self, change: Change, before: str | None) -> str | None:
        """With no code to ask, a plain replay counts for the cells in which it departed from the images."""
        state = self._work.folder.states.get(change.target)
        built, folded = (state.built, state.folded) if state else (before, change.old)
        return built if folded == change.new else from_images(change._replace(old=folded), built)

    def _cascades(self, record: Record) -> Effects:
        """What an event's deletes and changes of key do to rows that today's code has put under them."""
        work, recorded, gone = self._work, net_effects(record.changes), defaultdict(list)
        parents = {parent for _, parent, acts in work.routines.references if acts} & work.unsettled
        for row in (
            change.source for change in record.changes if change.new is None and change.key is not None
        ):
            old, new = recorded[row]
            if new is None and not work.folder.exclusions.excluding(row, record.id, record.type):
                gone[row[0]].append(row[1])
                if work.is_constrained(row[0], old, work.folder.built(row, old) or old):
                    text = "An event that stands deleted rows which are now otherwise, perhaps by a cascade"
                    table = work.tables[row[0]]
                    work.notes.add(record.id, text, cell_names(table, range(len(table.stored))))
        sandbox = work.sandbox
        if sandbox is None:
            return {}
        parents &= sandbox.tables.keys()
        steps = [sandbox.deleting(table, keys) for table, keys in gone.items() if table in parents]
        moved = (c for c in record.changes if c.old_key is not None and c.table in parents)
        steps += [
            sandbox.rekeying(c) for c in moved if not work.folder.exclusions.pending(c.source, record.id)
        ]
        if steps:
            sandbox.catch_up(record.id, as_built=True)
            with (
                suppress(psycopg.IntegrityError, psycopg.DataError),
                sandbox.running("SET CONSTRAINTS ALL DEFERRED"),
            ):
                sandbox.enter(record.id, {}, {}, "journal")
                run(work.connection, "; ".join(steps))
                effects = net_effects([change for change, _ in sandbox.leave(committing=False)])
                return {row: effect for row, effect in effects.items() if row not in recorded}
        return {}


def _written_cells(table: Table, change: Change) -> list[str]:
    positions = changed_positions(change.old, change.new) if change.new else set(range(len(table.stored)))
    return cell_names(table, positions - uncompared_positions(table, with_masked=False))
