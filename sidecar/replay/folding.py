"""Folds events into rows. Only the rows that depart from the record are kept, as `State`s."""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Mapping
from typing import Protocol

from sidecar.catalog.images import join_image, split_image
from sidecar.replay import chains
from sidecar.replay.asides import Asides
from sidecar.replay.records import Change, Record
from sidecar.replay.scopes import Scope
from sidecar.replay.spill import Row, State, States
from sidecar.replay.survey import Survey

Outcome = Callable[[Change, str | None], str | None]
"""Given a recorded change and the row as built so far, the row after it."""
Mend = Callable[[Row, str | None, str | None], str | None]
"""Given a row as built before and after an event's changes, it has the last word."""
_Pair = tuple[str | None, str | None]
"""A row as built, and as folded."""


class Watcher(Protocol):
    def saw(self, row: Row, built: str | None, folded: str | None, held_by: int | None) -> None: ...


def from_images(change: Change, before: str | None) -> str | None:
    """An update sets only the cells that it changed, and does nothing to a row that is not there."""
    if change.old is None or change.new is None or before == change.old:
        return change.new
    if before is None:
        return None
    cells = zip(split_image(before), split_image(change.old), split_image(change.new), strict=True)
    return join_image([kept if old == new else new for kept, old, new in cells])


def as_recorded(change: Change, before: str | None) -> str | None:
    return change.new


class Folder:
    def __init__(self, scope: Scope, survey: Survey, states: States, asides: Asides) -> None:
        self.states, self.asides = states, asides
        self.watcher: Watcher | None = None
        self._tables, self._survey = scope.every_table, survey

    @property
    def idle(self) -> bool:
        """Whether an event that agrees with its record leaves nothing to be done."""
        return not (self.states or self.asides or self.watcher)

    def is_aside(self, record: Record) -> bool:
        """For all of its rows."""
        rows = [row for change in record.changes for row in (change.source, change.target)]
        return bool(rows) and all(self.asides.holding(row, record.id, record.type) for row in rows)

    def fold(
        self, record: Record, outcome: Outcome | None, mend: Mend | None = None, *, follow: bool = False
    ) -> None:
        """With no `outcome`, the built rows stay as they are. `follow` keeps a state for each of its rows."""
        for part in chains.split_at_truncates(record.changes):
            if isinstance(part, int):
                self._empty(record, part)
                continue
            found = [
                self._outcomes(record, group, outcome) for group in (chains.groups(part) if part else ())
            ]
            # `mend` may give up on the event, so nothing is settled until it has seen every row.
            settled = [
                (
                    row,
                    before,
                    before if outcome is None else mend(row, before, built) if mend else built,
                    folded,
                )
                for outcomes in found
                for row, (before, built, folded) in outcomes.items()
            ]
            for row, before, built, folded in settled:
                self._settle(record, row, before, built, folded, follow)

    def refold(
        self,
        at: Record,
        record: Record,
        rows: Collection[Row] | None,
        outcome: Outcome,
        mend: Mend | None = None,
    ) -> None:
        """Runs `record` again at a later event, for these of its rows. They must have states."""
        changes = [change for change in record.changes if change.key is not None]
        settled = [
            (row, before, mend(row, before, built) if mend else built)
            for group in (chains.groups(changes) if changes else ())
            for row, (before, built, _) in self._outcomes(at, group, outcome, again=True).items()
            if rows is None or row in rows
        ]
        for row, before, built in settled:
            self.put(at, row, before, built)

    def put(self, record: Record, row: Row, before: str | None, built: str | None) -> None:
        """Changes a built row where the record has no change. `before` is the row, unless it is followed."""
        state = self.states.get(row)
        self._settle(record, row, state.built if state else before, built, state.folded if state else before)

    def _outcomes(
        self, record: Record, changes: list[Change], outcome: Outcome | None, again: bool = False
    ) -> Mapping[Row, tuple[str | None, str | None, str | None]]:
        """For each row: as built before, as built after, and as folded after."""
        rows = {row: self.states.get(row) for change in changes for row in (change.source, change.target)}
        if len(changes) == 1:
            first = [] if changes[0].old is None else [(changes[0].source, changes[0].old)]
        else:
            known = {row: state.folded is not None for row, state in rows.items() if state and not again}
            first = chains.first_versions(changes, known.get)
            changes = list(chains.in_order(changes, first))
        before = {row: state.built if state else None for row, state in rows.items()}
        carried: dict[chains.Version, deque[_Pair]] = defaultdict(deque)
        left: set[Row] = set()
        for row, image in first:
            if row in left:
                continue  # A write that was not recorded came between two that were.
            left.add(row)
            state = rows[row]
            before[row] = state.built if state else image
            carried[row, image].append((before[row], state.folded if state else image))
        fold = as_recorded if record.type == "Replay" and not again else from_images
        for change in changes:
            built, folded = (None, None) if change.old is None else _take(carried, change.source, change.old)
            if change.target in self._survey.unlogged:
                built = folded = change.new
            else:
                skipped = outcome is None or self.asides.holding(change.target, record.id, record.type)
                built = from_images(change, built) if skipped or outcome is None else outcome(change, built)
                folded = fold(change, folded)
            if change.new is not None:
                carried[change.target, change.new].append((built, folded))
        after = {row: (before[row], None, None) for row in rows}
        result: dict[Row, tuple[str | None, str | None, str | None]] = dict(after)
        for (row, _), versions in carried.items():
            for built, folded in versions:
                state = rows[row]
                doubled = result[row] is not after[row] or (row not in left and state and state.folded)
                if doubled and not again and record.type != "Replay" and not self._tables[row[0]].unique_key:
                    self._survey.shared_keys.add(row)
                result[row] = (before[row], built, folded)
        return result

    def _settle(
        self,
        record: Record,
        row: Row,
        before: str | None,
        built: str | None,
        folded: str | None,
        follow: bool = False,
    ) -> None:
        held_by = self.asides.holding(row, record.id, record.type) if self.asides else None
        if row in self._survey.unlogged:
            built, held_by = folded, None
        elif held_by:
            built = before
        if self.watcher:
            self.watcher.saw(row, built, folded, held_by)
        state = self.states.get(row)
        follow = follow or bool(state and state.broken)
        if built == folded and not follow:
            if state:
                self.states.drop(row)
            return
        event = None if built == folded else (state and state.event) or record.id
        self.states.put(row, State(built, folded, event, follow))

    def _empty(self, record: Record, table: int) -> None:
        """The rows that the TRUNCATE saw were recorded one by one, so only followed rows can remain."""
        for key, state in self.states.of_table(table):
            if state.built is not None or state.folded is not None:
                self._settle(record, (table, key), state.built, None, None)


def _take(carried: Mapping[chains.Version, deque[_Pair]], row: Row, image: str) -> _Pair:
    exact = carried.get((row, image))
    versions = exact or next((found for (of, _), found in carried.items() if of == row and found), None)
    return versions.popleft() if versions else (image, image)
