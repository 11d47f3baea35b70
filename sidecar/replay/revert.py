"""Undoes an event, or its whole transaction, as a new Revert event."""

from collections.abc import Iterator
from functools import cached_property
from itertools import groupby, islice
from typing import Any, NamedTuple

import psycopg

from sidecar.catalog.images import Cells, join_image, split_image
from sidecar.catalog.tables import Table
from sidecar.database.cursors import streamed
from sidecar.database.sessions import Actor, Connection, attribute, no_progress, run, snapshot
from sidecar.errors import Conflict, InvalidRequest, ReplayError
from sidecar.log.reading import missing_event, pruned_until
from sidecar.pipeline.engine import Engine
from sidecar.replay.applying import Applier
from sidecar.replay.comparison import Findings
from sidecar.replay.masks import masking_notes
from sidecar.replay.operations import why_out_of_reach
from sidecar.replay.records import Change, changed_positions, net_effects
from sidecar.replay.report import Report
from sidecar.replay.rewriting import Rewriter
from sidecar.replay.scope import live_images, locked_scope
from sidecar.replay.triggers import ANY, UPDATE, Routines
from sidecar.requests.declaration import table_of
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


class _Half(NamedTuple):
    """A change, as one key saw it."""

    key: str
    event: int
    old: str | None
    new: str | None
    nested: bool
    masked_changed: list[str] | None
    erased: list[str] | None
    unlogged: bool


class _Net(NamedTuple):
    """An event's whole effect on one key."""

    old: str | None
    new: str | None


class Revert:
    """One revert: it finds the rows to undo, checks that nothing has overtaken them, and applies them."""

    def __init__(
        self, connection: Connection, engine: Engine, event_id: int, whole_transaction: bool
    ) -> None:
        self._connection, self._engine, self._event_id = connection, engine, event_id
        self._whole_transaction = whole_transaction
        self._stamps: dict[int, set[int]] = {}
        """By table, the positions that its triggers have been seen to stamp."""
        self._erased: set[tuple[str, str]] = set()
        """The tables and columns in which an erasure hides whether the event changed a cell."""

    def run(self, *, dry_run: bool, user: Actor | None) -> Report:
        connection = self._connection
        with snapshot(connection):  # The names must be spelled as they will be under the lock.
            self._targets, names = self._find_targets()
        if not names:
            return Report(
                len(self._targets), applied=not dry_run, notes=[f"Event {self._event_id} changed no row."]
            )
        with locked_scope(connection, names, writing=not dry_run) as scope:
            scope.refuse_drift()
            if self._find_targets() != (self._targets, names):
                raise Conflict(f"The log changed under event {self._event_id}. Try again.")
            self._undone, self._tables = self._undone_since(), scope.every_table
            findings = Findings(scope.tables)
            report = Report(len(self._targets), differences=findings.differences)
            with connection.transaction(force_rollback=True):
                for table in scope.tables.values():
                    for key, halves, live in self._histories(table):
                        findings.add(
                            table.id, key, self._undo(table, halves, live), live, live, self._event_id
                        )
                        report.rows += 1
            report.notes += [
                f"{column} of {name} has been erased in some of these rows. "
                "There it is left as it is, though the event may have changed it."
                for name, column in sorted(self._erased)
            ]
            try:
                report.notes += masking_notes(connection, findings, self._targets)
                if not dry_run:
                    attribute(connection, user)
                    Applier(connection, findings, report, no_progress).apply(
                        "Revert", {"reverted": self._targets}
                    )
            except ReplayError as error:
                raise Conflict(f"Event {self._event_id} cannot be reverted. {error.args[0]}") from None
        return report

    def _find_targets(self) -> tuple[list[int], list[str]]:
        """The events to undo, and the tables that they wrote."""
        found = run(self._connection, SQL["targets"], self._event_id, self._whole_transaction).fetchall()
        if not found or self._event_id == pruned_until(self._connection):
            raise missing_event(self._connection, self._event_id)
        for event, kind, _, current, split in found:
            if kind in ("Baseline", "Erase"):
                raise InvalidRequest(f"Event {event} is a {kind}, which cannot be reverted.")
            if not current:
                raise Conflict(why_out_of_reach(self._connection, event))
            if split and self._whole_transaction:
                raise Conflict(f"Part of the transaction of event {event} has been pruned.")
        return [row[0] for row in found], sorted({name for row in found for name in row[2] or ()})

    def _undone_since(self) -> set[int]:
        """Later events that have been reverted, and their Reverts: together they changed nothing."""
        undone: set[int] = set()
        for event, reverted in run(self._connection, SQL["later_reverts"], self._targets[0]):
            if event not in undone and event not in self._targets and min(reverted) > self._targets[-1]:
                undone |= {event, *reverted}
        return undone

    def _histories(self, table: Table) -> Iterator[tuple[str, list[_Half], str | None]]:
        """Each row that is to be undone, with all its changes since, and as it is now."""
        with streamed(self._connection, SQL["halves"], table.id, table.layout_id, self._targets) as halves:
            rows = (
                (key, list(group)) for key, group in groupby(map(_Half._make, halves), lambda half: half.key)
            )
            while chunk := list(islice(rows, 2000)):
                found = live_images(self._connection, table, [key for key, _ in chunk])
                live = dict(found)
                if len(live) < len(found):
                    raise Conflict(
                        f"Several rows of {table.name} share a key, so a revert cannot tell them apart."
                    )
                yield from ((key, history, live.get(key)) for key, history in chunk)

    def _undo(self, table: Table, halves: list[_Half], live: str | None) -> str | None:
        row = f"{table.name} {halves[0].key}"
        ours = [half for half in halves if half.event in self._targets]
        effects = [
            (event, _net(table, list(group))) for event, group in groupby(halves, lambda half: half.event)
        ]
        old, new = _net(table, ours)
        self._check_known(table, row, halves, old, new)
        if old == new:
            return live
        loose = {table.positions[c] for c in table.stored if table.columns[c].generated or c in table.ignored}
        wanted = (
            changed_positions(old, new) - loose if old is not None else set(range(len(table.stored))) - loose
        )
        overtaken: set[int] = set()
        for event, net in effects:
            if event not in self._targets and event not in self._undone and net.old != net.new:
                if net.old is None or net.new is None:
                    raise self._blocked(
                        f"event {event} has {'deleted' if net.old else 'inserted'} {row} since"
                    )
                clashing = wanted & changed_positions(net.old, net.new)
                overtaken |= clashing
                for position in sorted(clashing - self._automatic(table, net, clashing)):
                    raise self._blocked(f"event {event} has changed {table.stored[position]} of {row} since")
        if (live is None) != (new is None) or (wanted - overtaken) & changed_positions(live, new):
            raise self._blocked(f"{row} is not as the log has it. Run `sidecar verify`")
        if old is None or live is None:
            return old
        return join_image(self._restored(table, split_image(old), split_image(live), wanted, overtaken))

    def _check_known(
        self, table: Table, row: str, halves: list[_Half], old: str | None, new: str | None
    ) -> None:
        ours = [half for half in halves if half.event in self._targets]
        # A cell that was erased from our new image was erased from the next change too.
        after = [half for half in halves if half.event > ours[-1].event]
        lost_after = {c for half in after if half.event == after[0].event for c in half.erased or ()}
        if ours[0].unlogged:
            raise self._blocked(f"{row} has had a write that was not recorded")
        for half in ours if old is not None else ():
            for column in half.masked_changed or ():
                raise self._blocked(
                    f"it changed the masked {column} of {row}, whose old value is not in the log"
                )
            for column in half.erased or ():
                if (
                    new is None
                    or column not in lost_after
                    or table.positions[column] in changed_positions(old, new)
                ):
                    raise self._blocked(f"{column} of {row} has been erased")
                self._erased.add((table.name, column))

    def _restored(
        self, table: Table, old: Cells, live: Cells, wanted: set[int], overtaken: set[int]
    ) -> Cells:
        cells = [
            old[position] if position in wanted - overtaken else cell for position, cell in enumerate(live)
        ]
        if version := self._model_rules(table).get("version_column"):
            # Going back to an old number would let a stale request through.
            position = table.positions[version]
            cells[position] = str(int(live[position] or 0) + 1) if position in wanted else live[position]
        derived = overtaken - self._stamps.get(table.id, set()) - self._managed(table)
        if derived and (again := self._probe(table, live, cells, wanted - overtaken)):
            cells = [again[position] if position in derived else cell for position, cell in enumerate(cells)]
        return cells

    def _automatic(self, table: Table, later: _Net, clashing: set[int]) -> set[int]:
        """Of the cells that a later event changed too, those that a trigger or Sidecar set for it."""
        stamps = self._stamps.setdefault(table.id, set())
        known = self._managed(table) | stamps
        if clashing <= known or not table.has_row_triggers or later.old is None or later.new is None:
            return known
        old, new, changed = (
            split_image(later.old),
            split_image(later.new),
            changed_positions(later.old, later.new),
        )
        again = self._probe(table, old, new, changed)
        for trigger in self._rewriter.routines.on(table.id, UPDATE):
            if trigger.before_row and (again is None or trigger.reach.written or not trigger.copyable):
                stamps |= {n for n in changed if trigger.reach.assigned & {ANY, table.stored[n]}}
        stamps |= {n for n in changed if again and again[n] != new[n] and table.stored[n] not in table.masked}
        derived = set()
        for position in clashing - known - stamps:
            again = self._probe(table, old, new, changed - {position})
            derived |= {position} if again and again[position] == new[position] else set()
        return known | stamps | derived

    def _probe(self, table: Table, old: Cells, new: Cells, assigned: set[int]) -> Cells | None:
        """What the BEFORE triggers make of an update now. None if they refuse or skip it."""
        rows, names = [(None, join_image(old), join_image(new))], [table.stored[n] for n in assigned]
        try:
            (image,) = self._rewriter.probe(table, rows, names, reading=True)
        except psycopg.DatabaseError:
            return None
        return None if image is None else split_image(image)

    @cached_property
    def _rewriter(self) -> Rewriter:
        return Rewriter(Routines(self._connection, self._tables))

    def _model_rules(self, table: Table) -> Any:
        names = (table.name, f"{table.schema}.{table.relname}")
        return next((m.__sidecar_options__ for m in self._engine.models if table_of(m) in names), {})

    def _managed(self, table: Table) -> set[int]:
        rules = self._model_rules(table)
        audit = rules.get("audit")
        names = [rules.get("version_column"), *((audit.modified_at, audit.modified_by) if audit else ())]
        return {table.positions[name] for name in names if name}

    def _blocked(self, reason: str) -> Conflict:
        return Conflict(f"Event {self._event_id} cannot be reverted: {reason}. Nothing was changed.")


def _net(table: Table, halves: list[_Half]) -> _Net:
    changes = [Change(table.id, half.key, None, half.old, half.new, half.nested) for half in halves]
    return _Net(*net_effects(changes)[table.id, halves[0].key])
