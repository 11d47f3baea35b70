"""Lineage: which recorded changes are those of one row, under all the keys that it has had.

The log stores keys, not rows. A row can change its key, take another's, share one for a while, or move to
another partition, and an event may list its changes in any order. But a change's old image is the new image
of the row's change before it. `Lineage` pairs them so, one key at a time and only for the keys that it meets.
Blame, erase and the replay of one row all follow rows by it.
"""

import json
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice, pairwise
from typing import NamedTuple

from sidecar.database.cursors import streamed
from sidecar.database.sessions import Connection, run
from sidecar.errors import InvalidRequest
from sidecar.log.keys import keys_by_layout, recorded_keys
from sidecar.log.layouts import Layout, LoggedTable
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_LAST_ID = 2**63 - 1
_STEPS_PER_QUERY = 5000


class Step(NamedTuple):
    """One recorded change of a row, without its images."""

    event_id: int
    position: int
    ctid: str
    event_type: str
    layout_id: int
    nested: bool
    key: str
    old_key: str | None
    inserts: bool
    deletes: bool

    @property
    def source_key(self) -> str:
        """The key that the row had before."""
        return self.key if self.old_key is None else self.old_key


class Images(NamedTuple):
    """What a step recorded, in the columns of sidecar.change."""

    old: str | None
    new: str | None
    drifted: str | None
    masked_changed: list[str]
    erased: list[str]
    erased_from_new: list[str] | None

    @property
    def columns(self) -> list[str] | None:
        """The images' columns, if they were not the layout's."""
        return _drifted_columns(self.drifted)


class _Change(NamedTuple):
    step: Step
    old: str | None
    new: str | None
    drifted: str | None


class Lineage:
    """Follows rows through layouts of one table that have the same key. Use it in one transaction.

    It keeps the steps of each key that it has met, but reads their images only when asked.
    """

    def __init__(self, connection: Connection, layouts: Sequence[Layout], through: int = _LAST_ID) -> None:
        self._connection, self._through = connection, through
        self._table_id, self._layouts = layouts[0].table_id, {layout.id: layout for layout in layouts}
        self._partitioned = run(connection, SQL["partitioned"], self._table_id).fetchall()[0][0]
        self._steps: dict[str, list[Step]] = {}
        self._earlier: dict[Step, Step] = {}
        self._later: dict[Step, Step] = {}
        self._presumed: set[Step] = set()
        """The inserts that may or may not be of the row that they are paired with."""
        self._other_halves: dict[Step, tuple[str, int]] = {}
        """For half of a move between partitions: the other half's key and position."""

    def rows(self, *keys: str) -> list[list[Step]]:
        """Return the steps of each row that has had one of these keys, under any key, oldest first.

        In doubt two steps count as one row's. The rows are in the order in which they came.
        """
        rows: list[list[Step]] = []
        seen: set[Step] = set()
        for step in sorted(step for key in keys for step in self._steps_of(key)):
            if step not in seen:
                earlier = list(self._walk(step, back=True))
                rows.append([*reversed(earlier[1:]), *self._walk(step, back=False)])
                seen.update(rows[-1])
        return rows

    def steps_back(self, key: str, event_id: int, position: int) -> Iterator[Step]:
        """Give this change and those before it, newest first, as far as they are certainly the same row's."""
        start = next(s for s in self._steps_of(key) if (s.event_id, s.position) == (event_id, position))
        for step in self._walk(start, back=True):
            yield step
            if step in self._presumed:
                return

    def earlier_keys(self, keys: Iterable[str]) -> set[str]:
        """Return these keys, the keys from which any row came to one of them, and so on."""
        found = set(keys)
        pending = list(found)
        while pending:
            for step in self._steps_of(pending.pop()):
                moved = self._other_halves.get(step) if step.inserts else None
                source = moved[0] if moved else step.source_key
                if source not in found:
                    found.add(source)
                    pending.append(source)
        return found

    def with_images(self, steps: Iterable[Step]) -> Iterator[tuple[Step, Images]]:
        """Give each step with its images, which are read a few at a time."""
        rest, size = iter(steps), 16
        while batch := list(islice(rest, size)):
            given = [step.ctid for step in batch], [step.event_id for step in batch]
            images = [Images(*row) for row in run(self._connection, SQL["images"], *given)]
            yield from zip(batch, images, strict=True)
            widest = max(len(one.old or "") + len(one.new or "") for one in images)
            size = max(1, min(4 * size, _STEPS_PER_QUERY, 4_000_000 // (widest + 1)))

    def _walk(self, start: Step, *, back: bool) -> Iterator[Step]:
        step: Step | None = start
        seen = set()
        while step and step not in seen:  # Only an edited log could lead in a circle.
            seen.add(step)
            yield step
            self._steps_of(step.source_key if back else step.key)
            if step in self._other_halves and step.inserts == back:
                key, position = self._other_halves[step]
                half = step.event_id, position
                step = next((s for s in self._steps_of(key) if (s.event_id, s.position) == half), None)
            else:
                step = (self._earlier if back else self._later).get(step)

    def _steps_of(self, key: str) -> list[Step]:
        """Read a key's changes, and pair each that found a row under it with the one that left it there."""
        if key not in self._steps:
            steps = self._steps[key] = []
            held: list[_Change] = []
            given = self._table_id, list(self._layouts), key, self._through
            with streamed(self._connection, SQL["changes"], *given) as rows:
                read = (_Change(Step._make((*r[:8], r[8] is None, r[9] is None)), *r[8:]) for r in rows)
                for _, group in groupby(read, lambda change: change.step.event_id):
                    changes = list(group)
                    steps += [change.step for change in changes]
                    held = self._pair_event(key, held, changes)
        return self._steps[key]

    def _pair_event(self, key: str, held: list[_Change], changes: list[_Change]) -> list[_Change]:
        """Pair one event's changes. `held` left the rows that had the key before; return the same after."""
        first = changes[0].step
        if (
            len(held) == len(changes) == 1
            and not first.inserts
            and not first.deletes
            and first.old_key is None
        ):
            self._pair(held[0].step, first)
            return changes
        if first.event_type == "Baseline" or (
            first.event_type == "Replay" and len(changes) == 1 and first.inserts
        ):
            return self._take_over(held, changes)
        if self._partitioned and any(change.step.inserts or change.step.deletes for change in changes):
            self._note_moves(key, changes)
        trails = _Trails(key, self._layouts, held, changes).all
        for trail in trails:
            for earlier, later in pairwise(trail):
                self._pair(earlier.step, later.step)
        # Deleted and inserted again, which is also how a row that keeps its key moves between partitions.
        deleted = [trail[-1].step for trail in trails[: len(held)] if trail[-1].step.deletes]
        inserted = [trail[0].step for trail in trails[len(held) :] if trail[0].step.inserts]
        unmoved = (
            [step for step in steps if step not in self._other_halves] for steps in (deleted, inserted)
        )
        for delete, insert in zip(*unmoved, strict=False):
            self._pair(delete, insert)
        return [trail[-1] for trail in trails if _stays(trail[-1], key)]

    def _take_over(self, held: list[_Change], changes: list[_Change]) -> list[_Change]:
        """A Baseline, or a Replay that restores a lost row, inserts rows that the log may have already."""
        held = list(held)
        # Those with the very same image choose first.
        images = {change.new for change in held}
        for change in sorted(changes, key=lambda change: change.new not in images)[: len(held)]:
            earlier = next((other for other in held if other.new == change.new), held[-1])
            held.remove(earlier)
            self._pair(earlier.step, change.step)
            self._presumed.add(change.step)
        return changes

    def _note_moves(self, key: str, changes: list[_Change]) -> None:
        steps = {change.step.position: change.step for change in changes}
        given = self._table_id, changes[0].step.event_id, key
        for old_key, deleted, new_key, inserted, certain in run(self._connection, SQL["moves"], *given):
            if deleted in steps:
                self._other_halves[steps[deleted]] = new_key, inserted
            if inserted in steps:
                self._other_halves[steps[inserted]] = old_key, deleted
                if not certain:
                    self._presumed.add(steps[inserted])

    def _pair(self, earlier: Step, later: Step) -> None:
        self._earlier[later], self._later[earlier] = earlier, later


class _Trails:
    """One event's changes under one key, sorted into a list for each row, in the order of the writes.

    The first lists are those of the rows that had the key before, and begin with the change that left them.
    """

    def __init__(
        self, key: str, layouts: dict[int, Layout], held: list[_Change], changes: list[_Change]
    ) -> None:
        self._key, self._layouts = key, layouts
        self._waiting: dict[str | None, deque[_Change]] = defaultdict(deque)
        """The changes that found a row under the key, by their old image."""
        arrivals = []
        # A trigger's write to a row is recorded before the statement that fired it.
        for change in sorted(changes, key=lambda change: change.step.nested):
            if change.step.inserts or change.step.source_key != key:
                arrivals.append(change)
            else:
                self._waiting[change.old].append(change)
        self.all = [[change, *self._follow(change)] for change in held]
        for trail in self.all:
            # `SET id = id + 1` brings a neighbour to the key, which may look just like the row that leaves.
            if arrivals and len(trail) == 1:
                trail += self._follow_loosely(trail[0])
        self.all += [[change, *self._follow(change)] for change in arrivals]
        self._add_detours()
        self._add_rest(len(held))

    def _follow(self, change: _Change) -> list[_Change]:
        """Take the changes that go on from this one's new image."""
        trail = []
        while _stays(change, self._key) and self._waiting.get(change.new):
            trail.append(change := self._waiting[change.new].popleft())
        return trail

    def _follow_loosely(self, change: _Change) -> list[_Change]:
        """The same, where the row's columns or its ignored cells have changed in between."""
        for waiting in self._waiting.values():
            if waiting and not self._differences(change, waiting[0]):
                first = waiting.popleft()
                return [first, *self._follow(first)]
        return []

    def _add_detours(self) -> None:
        """Fit in the runs of changes that end with the image from which they began."""
        for trail in self.all:
            for index in reversed(range(len(trail))):
                detour = self._follow(trail[index])
                if detour and _stays(detour[-1], self._key) and detour[-1].new == trail[index].new:
                    trail[index + 1 : index + 1] = detour
                else:
                    for change in reversed(detour):
                        self._waiting[change.old].appendleft(change)

    def _add_rest(self, held: int) -> None:
        """What is left follows a write that the log did not see, and goes to the row that is most like it."""
        rest = [change for waiting in self._waiting.values() for change in waiting]
        made = {change.new for change in rest if _stays(change, self._key) and change.new != change.old}
        for old in [change.old for change in sorted(rest, key=lambda change: change.old in made)]:
            if self._waiting[old]:
                first = self._waiting[old].popleft()
                rows = [t for t in (*reversed(self.all[:held]), *self.all[held:]) if _stays(t[-1], self._key)]
                if not rows:
                    self.all.append([])
                elif len(rows) > 1:
                    rows.sort(key=lambda trail: self._differences(trail[-1], first))
                (rows[0] if rows else self.all[-1]).extend([first, *self._follow(first)])

    def _differences(self, earlier: _Change, later: _Change) -> int:
        """Count the cells that the later change found otherwise than the earlier one left them."""
        layout = self._layouts[later.step.layout_id]
        left = self._layouts[earlier.step.layout_id].cells(
            earlier.new or "", _drifted_columns(earlier.drifted)
        )
        found = layout.cells(later.old or "", _drifted_columns(later.drifted))
        return sum(left[name] != found[name] for name in left.keys() & found.keys() - set(layout.ignored))


def _stays(change: _Change, key: str) -> bool:
    return change.step.key == key and not change.step.deletes


def _drifted_columns(drifted: str | None) -> list[str] | None:
    return json.loads(drifted)["columns"] if drifted else None


class RowHistory(NamedTuple):
    """All that the log has of the row with some key, in any layout."""

    key: str
    """The key that was asked for, as the log last spelled it."""
    steps: list[Step]
    live_key: str | None
    """Where the row is now, if it is anywhere."""
    spans: list[tuple[str, int | None, int | None]]
    """Each key, with the first and last events between which it meant this row."""


def trace(connection: Connection, table: LoggedTable, layouts: list[Layout], key: object) -> RowHistory:
    """Find every row that has had the key, except one that lives on elsewhere after another took it.

    `layouts` are the table's, oldest first. A baseline can change which columns are the key, so each era
    of one key is searched by the cells of the oldest image found so far.
    """
    eras = [list(era) for _, era in groupby(layouts, lambda layout: layout.key_columns)]
    keys = _keys_in(connection, table, eras[-1], key)
    found = _trace_era(Lineage(connection, eras[-1]), keys) if keys else RowHistory("", [], None, [])
    for era in reversed(eras[:-1]):
        if era_keys := _keys_before(connection, table, layouts, era, key, found.steps):
            earlier = _trace_era(Lineage(connection, era), era_keys)
            name = found.key if found.steps or (keys and not earlier.steps) else earlier.key
            found = found._replace(key=name, steps=earlier.steps + found.steps)
    if not found.steps and not keys:
        recorded_keys(connection, table, key, live=False)  # Raises, saying why it is no key.
    return found


def _trace_era(lineage: Lineage, keys: list[str]) -> RowHistory:
    rows = lineage.rows(*keys)
    # Where no constraint forbids it, several spellings can be live at once. Then the one given is meant.
    # A row that the log never saw inserted is no rival: a change of the key's type has respelled it.
    living = [row for row in rows if row[-1].key in keys and not row[-1].deletes]
    rivals = [row[-1].key for row in living if row[0].inserts]
    meant = keys[:1] if keys[0] in rivals else rivals[-1:]
    chosen = [row for row in rows if row[-1].deletes or row[-1].key in (meant if row[0].inserts else keys)]
    if rows and not any(row[-1].key in keys for row in chosen) and not rows[-1][-1].deletes:
        chosen.append(rows[-1])
    key = next((step.key for row in chosen[::-1] for step in row[::-1] if step.key in keys), keys[0])
    spans: list[tuple[str, int | None, int | None]] = [(text, None, None) for text in keys]
    for row in chosen:
        had = [(row[0].source_key, row[0].event_id), *((step.key, step.event_id) for step in row)]
        arrivals = [next(stay) for _, stay in groupby(had, lambda pair: pair[0])]
        departures = [*(event_id for _, event_id in arrivals[1:]), None]
        spans += [(*arrival, last) for arrival, last in zip(arrivals, departures, strict=True)]
    live_key = next((row[-1].key for row in reversed(chosen) if not row[-1].deletes), key)
    return RowHistory(key, sorted({step for row in chosen for step in row}), live_key, spans)


def _keys_in(connection: Connection, table: LoggedTable, era: list[Layout], key: object) -> list[str]:
    try:
        found = keys_by_layout(connection, replace(table, layout=era[-1]), key)
    except InvalidRequest:
        return []
    return list(dict.fromkeys(text for layout in reversed(era) for text in found[layout.id]))


def _keys_before(
    connection: Connection,
    table: LoggedTable,
    layouts: list[Layout],
    era: list[Layout],
    key: object,
    later: list[Step],
) -> list[str]:
    """Find the row's key in an earlier era from its oldest image so far, or else from the key given."""
    if not later:
        return _keys_in(connection, table, era, key)
    layout = next(layout for layout in layouts if layout.id == later[0].layout_id)
    _, images = next(Lineage(connection, [layout]).with_images(later[:1]))
    cells = {} if images.drifted else layout.cells(images.old or images.new or "")
    by_id = {i: cells.get(name) for i, name in zip(layout.column_ids, layout.columns, strict=True)}
    ids = [column_id for column_id, _ in era[-1].key_columns]
    keys = _keys_in(connection, table, era, [by_id.get(column_id) for column_id in ids])
    same_columns = ids == [column_id for column_id, _ in layout.key_columns]
    if same_columns and later[0].source_key in _keys_in(connection, table, [layout], key):
        keys += _keys_in(connection, table, era, key)  # An integer refuses the 7.0 that it became.
    return list(dict.fromkeys(keys))
