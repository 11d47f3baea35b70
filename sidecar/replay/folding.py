"""The rows that a replay builds, event by event.

Each row has two versions: as *built*, by today's code and the replay's choices, and as *folded* from the
images alone. Only the rows in which those differ are kept, so memory does not grow with the log.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping

from sidecar.catalog.images import join_image, split_image
from sidecar.replay.choices import Exclusions
from sidecar.replay.comparison import Survey
from sidecar.replay.records import Change, Effects, EventAt, Record, Version, first_versions, in_order
from sidecar.replay.scope import Scope
from sidecar.replay.spill import Row, State, States

Outcome = Callable[[Change, str | None], str | None]
"""Given a recorded change and the row as built so far, the row after it."""
Watcher = Callable[[Row, str | None, str | None, int | None], None]
"""Told a row as built and as folded, and the replay that excludes its latest change, if any."""
_Pair = tuple[str | None, str | None]
"""A row as built, and as folded."""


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
    """Applies events to the built and the folded rows."""

    def __init__(self, scope: Scope, survey: Survey, states: States, exclusions: Exclusions) -> None:
        self.states, self.exclusions = states, exclusions
        self.watcher: Watcher | None = None
        self._tables, self._survey, self._sharing_tables = scope.every_table, survey, scope.sharing_keys
        self._duplicates: dict[Row, list[_Pair]] = {}
        """The rows that share a key with the one that its state stands for."""

    @property
    def idle(self) -> bool:
        """Whether an event that agrees with its record leaves nothing to be done."""
        return not (self.states or self.exclusions or self.watcher)

    def built(self, row: Row, otherwise: str | None) -> str | None:
        """The row as built so far. `otherwise` is its recorded image."""
        state = self.states.get(row)
        return state.built if state else otherwise

    def fold(self, record: Record, outcome: Outcome | None, *, follow: bool = False) -> None:
        """With no `outcome`, the built rows stay as they are. `follow` keeps a state for each of its rows."""
        for part in _split_at_truncates(record.changes):
            if isinstance(part, int):
                self._empty(record, part)
                continue
            # `outcome` may give up on the event, so nothing is settled until it has seen every row.
            for found in [self._outcomes(record, group, outcome) for group in _groups(part)]:
                for row, (before, built, folded) in found.items():
                    self._settle(record, row, before, before if outcome is None else built, folded, follow)

    def agree(self, record: Record, effects: Effects) -> None:
        """Folds an event from its images, given what they add up to."""
        if self.exclusions or not self.watcher or any(map(self.states.get, effects)) or self._sharing_tables:
            return self.fold(record, from_images)
        for row, (_, new) in effects.items():
            self.watcher(row, new, new, None)
        return None

    def take(self, event: EventAt, outcome: Outcome) -> None:
        """Folds an event. If it runs again, only the built rows change, and they must have states."""
        if not event.again:
            return self.fold(event.record, outcome)
        changes = [change for change in event.record.changes if change.key is not None]
        for found in [self._outcomes(event.at, group, outcome, again=True) for group in _groups(changes)]:
            for row, (before, built, _) in found.items():
                if event.rows is None or row in event.rows:
                    self.put(event.at, row, before, built)
        return None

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
            first = first_versions(changes, known.get)
            changes = list(in_order(changes, first))
        before = {row: state.built if state else None for row, state in rows.items()}
        sharing = {} if again or record.type == "Replay" else self._sharing_key(rows)
        carried: dict[Version, deque[_Pair]] = defaultdict(deque)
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
                self._duplicates[row] = after[row][:-1]
        return {row: (before[row], *(pairs[-1] if pairs else (None, None))) for row, pairs in after.items()}

    def _built(
        self, record: Record, change: Change, outcome: Outcome | None, built: str | None, folded: str | None
    ) -> str | None:
        if change.target in self._survey.unlogged:
            return change.new
        if outcome is None or self.exclusions.excluding(change.target, record.id, record.type):
            return from_images(change, built)
        if change.old_key is not None and self.exclusions.excluding(change.source, record.id, record.type):
            built = folded  # Only its earlier key was rewound.
        return outcome(change, built)

    def _sharing_key(self, rows: Mapping[Row, State | None]) -> dict[Row, list[_Pair]]:
        """The rows now under each key that several can have at once."""
        return {
            row: self._duplicates.pop(row, [])
            + ([] if state.folded is None else [(state.built, state.folded)])
            for row, state in rows.items()
            if state and row[0] in self._sharing_tables
        }

    def shared_keys(self) -> set[Row]:
        """Those that several rows still have. A deferred constraint has been checked by now."""
        return {row for row in self._duplicates if not self._tables[row[0]].unique_key}

    def _settle(
        self,
        record: Record,
        row: Row,
        before: str | None,
        built: str | None,
        folded: str | None,
        follow: bool = False,
    ) -> None:
        excluded_by = self.exclusions.excluding(row, record.id, record.type) if self.exclusions else None
        if row in self._survey.unlogged:
            built, excluded_by = folded, None
        elif excluded_by:
            built = before
        if self.watcher:
            self.watcher(row, built, folded, excluded_by)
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
        self._duplicates = {row: pairs for row, pairs in self._duplicates.items() if row[0] != table}
        for key, state in self.states.of_table(table):
            if state.built is not None or state.folded is not None:
                self._settle(record, (table, key), state.built, None, None)


def _take(carried: Mapping[Version, deque[_Pair]], row: Row, image: str) -> _Pair:
    exact = carried.get((row, image))
    versions = exact or next((found for (of, _), found in carried.items() if of == row and found), None)
    return versions.popleft() if versions else (image, image)


def _split_at_truncates(changes: list[Change]) -> Iterator[list[Change] | int]:
    """Runs of changes, and between them the id of each table that was emptied."""
    start = 0
    for position, change in enumerate(changes):
        if change.key is None:
            yield changes[start:position]
            yield change.table
            start = position + 1
    yield changes[start:]


def _groups(changes: list[Change]) -> Iterator[list[Change]]:
    """Each change that is alone on its row, then all the others together."""
    if len(changes) == 1:
        yield changes
        return
    uses = Counter(row for change in changes for row in {change.source, change.target})
    shared = []
    for change in changes:
        if uses[change.source] == uses[change.target] == 1:
            yield [change]
        else:
            shared.append(change)
    if shared:
        yield shared
