"""Following one row back in time, through changes of key and of layout."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from sidecar.database.sessions import run
from sidecar.errors import InvalidRequest, NotFound
from sidecar.history.past import Cells, Hidden, Past, Version, read_cells, streamed
from sidecar.log.layouts import read_layouts
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


@dataclass(frozen=True)
class Step:
    """One event's net effect on the row."""

    event_id: int
    is_baseline: bool
    before: Cells | None
    """None if the row's history begins here."""
    after: Cells
    masked_changed: frozenset[int]
    reinserted: bool = False
    """Recorded as a delete and an insert, which do not say whether a masked value changed."""


@dataclass(frozen=True)
class _Change:
    event_id: int
    is_baseline: bool
    position: int
    key: str
    old_key: str | None
    old: Cells | None
    new: Cells | None
    masked_changed: frozenset[int]


def steps_back(past: Past, version: Version) -> Generator[Step, None, None]:
    """Newest first, from the event that wrote `version` to the one with which the row's history begins."""
    origin: tuple[Past, Version] | None = (past, version)
    while origin:
        with closing(_Walk(*origin)) as walk:
            origin = None
            while step := walk.step_back():
                if step.is_baseline and (origin := _before_baseline(walk.past, step)):
                    step = Step(step.event_id, True, origin[1].cells, step.after, frozenset())
                yield step
                if step.before is None or origin:
                    break


class _Walk:
    """The part of the way that lies in one layout."""

    def __init__(self, past: Past, version: Version) -> None:
        self.past = past
        self._key = version.key
        self._cells = version.cells
        self._events = _events_of_key(past, version.key, version.event_id)

    def close(self) -> None:
        self._events.close()

    def step_back(self) -> Step | None:
        for changes in self._events:
            if last := self._writer(changes):
                return self._trace(last, changes)
        return None

    def _writer(self, changes: list[_Change]) -> _Change | None:
        """The change of this event that left the row as we have it. None if the event was about another."""
        if exact := self._arrival(changes, self._cells, set()):
            return exact
        held = self.past.written_versions(self._key, changes[0].event_id)
        held = [version for version in held if version.cells == self._cells] or held
        written = {(version.event_id, version.position) for version in held}
        return next((change for change in changes if (change.event_id, change.position) in written), None)

    def _arrival(self, changes: list[_Change], cells: Cells, used: set[int]) -> _Change | None:
        return next(
            (c for c in changes if c.key == self._key and c.new == cells and c.position not in used), None
        )

    def _trace(self, last: _Change, changes: list[_Change]) -> Step:
        """An event's changes can be listed in any order, so each is found by the image that it wrote."""
        used: set[int] = set()
        masked: set[int] = set()
        change: _Change | None = last
        before: Cells | None = None
        reinserted = False
        while change:
            used.add(change.position)
            masked |= change.masked_changed
            before, moved = change.old, change.old_key
            if before is None and (departure := self._departure(change)):
                before, reinserted = departure.old, True
                moved = None if departure.key == self._key else departure.key
            if moved is not None:
                self.close()
                self._key, self._events = moved, _events_of_key(self.past, moved, last.event_id)
                changes = next(self._events)
            change = None if before is None else self._arrival(changes, before, used)
            # `SET id = id + 1` gives the old key to a neighbour, which may look just the same.
            if change and moved is not None and before in self._held_before(last.event_id):
                change = None
        if before is None and any(other.new is None for other in changes):
            # Deleted and inserted again, which is also how a row moves between partitions.
            before, reinserted = next(iter(self._held_before(last.event_id)), None), True
        self._cells = before or {}
        return Step(last.event_id, last.is_baseline, before, last.new or {}, frozenset(masked), reinserted)

    def _departure(self, insert: _Change) -> _Change | None:
        """The other half, if this insert ends a move between partitions."""
        layout = self.past.table.layout
        given = layout.table_id, layout.id, insert.event_id, insert.position
        for key, position in run(self.past.connection, SQL["moved_from"], *given).fetchall():
            with closing(_events_of_key(self.past, key, insert.event_id)) as events:
                return next(change for change in next(events) if change.position == position)
        return None

    def _held_before(self, event_id: int) -> list[Cells]:
        return [version.cells for version in self.past.written_versions(self._key, event_id - 1)]


def _events_of_key(past: Past, key: str, last_event: int) -> Generator[list[_Change], None, None]:
    layout = past.table.layout
    with closing(
        streamed(past.connection, SQL["changes"], layout.table_id, layout.id, key, last_event)
    ) as rows:
        for _, group in groupby(rows, lambda row: row[0]):
            yield [_read_change(past, row) for row in group]


def _read_change(past: Past, row: tuple[Any, ...]) -> _Change:
    event_id, is_baseline, position, key, old_key, old, new, masked, drifted, erased, erased_from_new = row
    columns = past.image_columns(drifted)
    before = old and read_cells(columns, old, erased)
    after = new and read_cells(columns, new, erased_from_new)
    masked_ids = (
        frozenset(column.id for column in columns if column.name in masked) if masked else frozenset()
    )
    return _Change(event_id, is_baseline, position, key, old_key, before, after, masked_ids)


def _before_baseline(past: Past, baseline: Step) -> tuple[Past, Version] | None:
    """The row as the layout before had it, if the log runs on unbroken from there."""
    connection = past.connection
    found = run(connection, SQL["unbroken_predecessor"], past.table.layout.id).fetchone()
    if found is None:
        return None
    layout = read_layouts(connection)[found[0]]
    parts = [baseline.after.get(layout.column_ids[layout.columns.index(name)]) for name in layout.key]
    if any(isinstance(part, Hidden) for part in parts):
        return None
    try:
        earlier = Past(connection, past.table, layout.id, baseline.event_id)
        versions = list(earlier.versions(earlier.model_id(parts)))
    except (NotFound, InvalidRequest):
        return None
    return (earlier, versions[0]) if len(versions) == 1 else None
