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
    # An erased cell may have changed. Its value must not come back from an archive that still has it.
    erased = change.erased or ()
    return join_image(
        [kept if old == new and n not in erased else new for n, (kept, old, new) in enumerate(cells)]
    )


def as_recorded(change: Change, before: str | None) -> str | None:
    return change.new


class Folder:
    def __init__(self, scope: Scope, survey: Survey, states: States, asides: Asides) -> None:
        self.states, self.asides = states, asides
        self.watcher: Watcher | None = None
        self._tables, self._survey, self._sharing_tables = scope.every_table, survey, scope.sharing_keys
        self._crowds: dict[Row, list[_Pair]] = {}
        """The rows that share a key with the one that its state stands for."""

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
        sharing = {} if again or record.type == "Replay" else self._sharers(rows)
        carried: dict[chains.Version, deque[_Pair]] = defaultdict(deque)
        started: set[Row] = set()
        for row, image in first:
            state = rows[row]
            if sharing.get(row):
                pair = next((pair for pair in sharing[row] if pair[1] == image), sharing[row][0])
                sharing[row].remove(pair)
                carried[row, image].append(pair)
            elif row not in started:  # Else a write that was not recorded came between two that were.
                before[row] = state.built if state else image
                carried[row, image].append((before[row], state.folded if state else image))
            started.add(row)
        fold = as_recorded if record.type == "Replay" and not again else from_images
        for change in changes:
            built, folded = (None, None) if change.old is None else _take(carried, change.source, change.old)
            built = self._built(record, change, outcome, built, folded)
            if change.new is not None:
                folded = change.new if change.target in self._survey.unlogged else fold(change, folded)
                carried[change.target, change.new].append((built, folded))
        after: dict[Row, list[_Pair]] = {row: sharing.get(row, []) for row in rows}
        for (row, _), pairs in carried.items():
            after[row] += pairs
        for row in sharing:
            if len(after[row]) > 1:
                self._crowds[row] = after[row][:-1]
        return {row: (before[row], *(pairs[-1] if pairs else (None, None))) for row, pairs in after.items()}

    def _built(
        self, record: Record, change: Change, outcome: Outcome | None, built: str | None, folded: str | None
    ) -> str | None:
        if change.target in self._survey.unlogged:
            return change.new
        if outcome is None or self.asides.holding(change.target, record.id, record.type):
            return from_images(change, built)
        if change.old_key is not None and self.asides.holding(change.source, record.id, record.type):
            built = folded  # Only its earlier key was rewound.
        return outcome(change, built)

    def _sharers(self, rows: Mapping[Row, State | None]) -> dict[Row, list[_Pair]]:
        """The rows now under each key that several can have at once."""
        return {
            row: self._crowds.pop(row, []) + ([] if state.folded is None else [(state.built, state.folded)])
            for row, state in rows.items()
            if state and row[0] in self._sharing_tables
        }

    def shared_keys(self) -> set[Row]:
        """Those that several rows still have. A deferred constraint has been checked by now."""
        return {row for row in self._crowds if not self._tables[row[0]].unique_key}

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
        self._crowds = {row: pairs for row, pairs in self._crowds.items() if row[0] != table}
        for key, state in self.states.of_table(table):
            if state.built is not None or state.folded is not None:
                self._settle(record, (table, key), state.built, None, None)


def _take(carried: Mapping[chains.Version, deque[_Pair]], row: Row, image: str) -> _Pair:
    exact = carried.get((row, image))
    versions = exact or next((found for (of, _), found in carried.items() if of == row and found), None)
    return versions.popleft() if versions else (image, image)
