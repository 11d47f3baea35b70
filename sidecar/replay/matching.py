"""What a run wrote, matched with its record.

The run decides which rows are written and what they hold. The record supplies what came from a sequence, the
clock or chance. A value is known to be such because it comes out otherwise when the run is repeated.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cached_property
from time import monotonic

import psycopg

from sidecar.catalog.images import Cells, join_image, split_image
from sidecar.catalog.tables import Table
from sidecar.database.sessions import run
from sidecar.errors import ReplayError
from sidecar.replay.comparison import uncompared_positions
from sidecar.replay.planning import CHANCE
from sidecar.replay.records import Change, Effects, Record, cell_names, changed_positions, net_effects
from sidecar.replay.requests import Stands
from sidecar.replay.sandbox import Offers
from sidecar.replay.spill import Row
from sidecar.replay.triggers import ANY, MOVING_CLOCKS, Reach
from sidecar.replay.workspace import Workspace

JournalEntry = tuple[Change, set[int]]
"""A change, with the positions that were left to their defaults."""
Inserts = Mapping[int, Sequence[Change]]
"""By table, in order."""
_TRUSTED = 20
"""After so many like outcomes for a column, a run is not repeated for its sake."""
_UNCERTAIN = "depends on the writer's session, a rule or a partition's own trigger"
_MOST_COMPARED = 40_000


@dataclass
class Run:
    """One run of an event."""

    journal: list[JournalEntry]
    find_reach: Callable[[], Reach]
    error: Exception | None = None
    """What ended it, if anything did."""
    server_errors: Sequence[psycopg.Error] = ()
    """All of them, since the app's code may catch some."""
    too_early: Collection[int] = ()
    """The tables that it wrote although their baselines are later. The journal leaves them out."""
    uncertain: Collection[str] = ()
    """The columns that it may have filled from what a replay cannot give it."""
    managed: Mapping[int, Collection[str]] = field(default_factory=dict)
    """By table, the columns that Sidecar fills."""
    given: dict[Row, set[int]] = field(default_factory=dict)
    """The positions that were given their recorded values, which triggers had then already worked on."""
    concurrent: bool = False
    reset: dict[Row, set[int]] = field(default_factory=dict)
    """The positions that an update set to a default which comes from the record."""
    partners: dict[Row, Change] = field(default_factory=dict)
    """For each inserted row, the recorded insert that it stands for."""
    drew: dict[Row, set[int]] = field(default_factory=dict)
    """The positions at which a row beyond the record took a new value from a sequence or chance."""

    @cached_property
    def reach(self) -> Reach:
        """All that it may have touched, triggers included."""
        return self.find_reach()

    @cached_property
    def effects(self) -> Effects:
        return net_effects([change for change, _ in self.journal])


class Matcher:
    """Takes from the record what a run cannot work out. It learns, by request type, which columns vary."""

    def __init__(self, work: Workspace) -> None:
        self._routines, self._tables = work.routines, work.tables
        self._reader, self._notes = work.reader, work.notes
        self._outcomes: dict[tuple[str | None, int, int], Counter[bool]] = defaultdict(Counter)
        """By request type, table and position, how often it was unsteady (True) and steady."""
        self._volatile: dict[int, set[int]] = {}
        self._began, now = run(work.connection, "SELECT now(), clock_timestamp()").fetchall()[0]
        self._clock = max(now, datetime.now(UTC)) - timedelta(seconds=monotonic() - 1)

    def first_offers(self, inserts: Inserts, added: Inserts) -> Offers:
        """On the guess that today's code inserts the same rows in the same order."""
        changes = {table: [*inserts.get(table, ()), *added.get(table, ())] for table in {*inserts, *added}}
        return {table: list(map(self._offer, found)) for table, found in changes.items() if found}

    def pair(
        self, record: Record, today: Run, inserts: Inserts, added: Inserts, offered: Offers, spare: Offers
    ) -> Offers | None:
        """Pairs the inserted rows with the recorded ones, and gives new offers unless they have their keys.

        `added` are the rows that earlier replays added to this event. `spare` collects the values that rows
        beyond all those have drawn, so that they stay the same from one run to the next.
        """
        by_table: dict[int, list[JournalEntry]] = defaultdict(list)
        for change, defaulted in today.journal:
            if change.old is None:
                by_table[change.table].append((change, defaulted))
            elif reset := defaulted & self._volatile_positions(change.table):
                today.reset[change.target] = reset & changed_positions(change.old, change.new)
        wanted: Offers = defaultdict(list)
        right = True
        for table_id, rows in by_table.items():
            table, volatile = self._tables[table_id], self._volatile_positions(table_id)
            before: list[dict[int, str | None]] = [*offered.get(table_id, ()), *[{}] * len(rows)]
            for (change, defaulted), offer in zip(rows, before, strict=False):
                if drawn := defaulted & volatile - offer.keys():
                    spare.setdefault(table_id, []).append({n: self._offer(change)[n] for n in drawn})
            found = self._partners(record, table, dict(enumerate(rows)), inserts.get(table_id, ()))
            rest, others = {k: row for k, row in enumerate(rows) if k not in found}, added.get(table_id, ())
            later = self._partners(record, table, rest, others)
            unused = iter(spare.get(table_id, ()))
            for k, (change, defaulted) in enumerate(rows):
                if partner := found.get(k) or later.get(k):
                    offer, got = self._offer(partner), before[k]
                    if k in found:
                        offer |= self._kept_defaults(record, change, partner, defaulted - volatile, got)
                    today.partners[change.target] = partner
                    today.given[change.target] = defaulted & offer.keys()
                else:
                    offer, got = (
                        next(unused, {}) if defaulted & volatile else {},
                        before[k] | self._offer(change),
                    )
                    if drawn := {n for n in defaulted & volatile if not _is_time(table, n)}:
                        today.drew[change.target] = drawn
                right &= all(offer.get(n, ()) == got.get(n, ()) for n in defaulted)
                wanted[table_id].append(offer)
        offered |= wanted if right else {}
        return None if right else wanted

    def settle(
        self, record: Record, today: Run, recorded: Effects, again: Callable[[], Run], *, new_keys: bool
    ) -> tuple[Effects, list[Row]]:
        """The event's effects under today's code, and the new rows whose values a later replay will need."""
        rows = {row: split_image(new) for row, (_, new) in today.effects.items() if new is not None}
        sources: dict[Row, Cells] = {}
        open_cells = [(row, -1) for row in today.effects.keys() ^ recorded.keys()]
        open_cells += [(row, -1) for row, (_, new) in recorded.items() if (row in rows) != bool(new)]
        for row, cells in rows.items():
            partner = today.partners.get(row)
            old, new = recorded.get(partner.target if partner else row, (None, None))
            if source := new or (partner and partner.new):
                sources[row] = split_image(source)
            changed = changed_positions(old, new)
            for n in changed | changed_positions(*today.effects[row]):
                if not self._is_settled(record, today, row, n, cells, sources.get(row), n in changed):
                    open_cells.append((row, n))
        unsteady = self._unsteady(record, today, open_cells, again)
        new_rows, recorded_for = dict.fromkeys(self._new_rows(today, new_keys)), {}
        for row, n in sorted(unsteady, key=lambda cell: cell[0] not in sources):
            table, cells = self._tables[row[0]], rows[row]
            if row in sources:
                recorded_for[cells[n]] = cells[n] = sources[row][n]
                if table.columns[table.stored[n]].base_type != "uuid":
                    self._notes.add(record.id, CHANCE, cell_names(table, [n]))
            elif cells[n] in recorded_for and table.stored[n] not in table.key:  # It refers to such a key.
                cells[n] = recorded_for[cells[n]]
            elif new_keys and today.effects[row][0] is None:
                new_rows[row] = None
            else:
                raise Stands("writes values from the clock or chance into rows that it did not record")
        effects: Effects = {row: (old, None) for row, (old, new) in today.effects.items() if old and not new}
        for row, cells in rows.items():  # One whose key was chance now has its partner's.
            partner, table = today.partners.get(row), self._tables[row[0]]
            keys = (table.positions[name] for name in table.key)
            renamed = partner.target if partner and all(cells[n] == sources[row][n] for n in keys) else row
            effects[renamed] = today.effects[row][0], join_image(cells)
        if ANY in today.uncertain and effects.keys() != recorded.keys():
            raise Stands(_UNCERTAIN)
        return effects, list(new_rows)

    def _is_clock(self, table: Table, position: int, cell: str | None) -> bool:
        """Whether the cell holds a time at which this replay has been running."""
        time = _time(table, position, cell)
        return time is not None and self._began <= time <= self._clock + timedelta(seconds=monotonic())

    def _is_settled(
        self, record: Record, today: Run, row: Row, n: int, cells: Cells, source: Cells | None, changed: bool
    ) -> bool:
        """Takes a cell from the record where it is known, without another run, that it must be."""
        table, name = self._tables[row[0]], self._tables[row[0]].stored[n]
        if source is not None and cells[n] == source[n]:
            return True
        kept, time = None, _time(table, n, cells[n])
        moving = time is not None and not today.reach.words.isdisjoint(MOVING_CLOCKS)
        if self._is_clock(table, n, cells[n]) or (moving and time == self._reader.timing(record.id).began):
            timing, then = self._reader.timing(record.id), _time(table, n, source[n] if source else None)
            if then is None and name in table.key:
                return False
            if then is None or not changed:
                cells[n] = _spelled(timing.began, table, n)
                return True
            if not timing.began - timedelta(minutes=1) <= then <= timing.written + timedelta(minutes=1):
                if moving:
                    return False
                kept = CHANCE
        elif n in today.reset.get(row, ()):
            if source is None:
                raise Stands("sets a cell to a new default in a row that it did not record")
        elif n in uncompared_positions(table, with_masked=False) or (
            changed and name in today.managed.get(table.id, ())
        ):
            pass
        elif name in today.uncertain or ANY in today.uncertain:
            if source is None:
                raise Stands(_UNCERTAIN)
            kept = "Kept as recorded, as the event used the writer's session, a secret, a rule or a partition"
        elif n in today.given.get(row, ()):
            kept = "Kept as recorded, since what a trigger was given as the default is not known"
        else:
            return n in today.drew.get(row, ())
        if source is not None:
            cells[n] = source[n]
        if kept:
            self._notes.add(record.id, kept, cell_names(table, [n]))
        return True

    def _unsteady(
        self, record: Record, today: Run, cells: Collection[tuple[Row, int]], again: Callable[[], Run]
    ) -> set[tuple[Row, int]]:
        """Those of these cells that chance or the clock decides. Position -1 is the row's existence."""
        seen = {cell: self._outcomes[record.request_type, cell[0][0], cell[1]] for cell in cells}
        trusted = (
            len(outcomes) == 1
            and outcomes.total() >= _TRUSTED
            and (outcomes[True] or n < 0 or _is_figure(self._tables[row[0]], n))
            for (row, n), outcomes in seen.items()
        )
        if all(trusted):
            return {cell for cell, outcomes in seen.items() if outcomes[True]}
        varied: set[tuple[Row, int]] = set()
        for _ in range(1 if all(seen.values()) else 4):  # A coin may well fall the same way twice.
            if (differing := variation(today, again())) is None:
                raise Stands("writes other rows each time that it runs")
            varied |= differing
        found = set()
        for (row, n), outcomes in seen.items():
            table = self._tables[row[0]]
            if n >= 0 and (
                (row, n) in varied or (outcomes[True] and table.columns[table.stored[n]].base_type != "uuid")
            ):
                found.add((row, n))
        for cell, outcomes in seen.items():
            outcomes[cell in found] += 1
        return found

    def _new_rows(self, today: Run, allowed: bool) -> list[Row]:
        for row, positions in () if allowed else today.drew.items():
            raise ReplayError(
                "today's code inserts a row more than the event did, and the record has no "
                f"{cell_names(self._tables[row[0]], sorted(positions))[0]} for it. "
                "If that is meant, pass --new-keys (new_keys=True)"
            )
        return list(today.drew)

    def _volatile_positions(self, table_id: int) -> set[int]:
        if table_id not in self._volatile:
            table = self._tables[table_id]
            names = [name for name in table.stored if name not in table.masked]
            found = {
                table.positions[name] for name in names if self._routines.is_volatile(table.columns[name])
            }
            self._volatile[table_id] = found
        return self._volatile[table_id]

    def _offer(self, change: Change) -> dict[int, str | None]:
        cells = split_image(change.new or "()")
        return {n: cells[n] for n in self._volatile_positions(change.table)}

    def _kept_defaults(
        self, record: Record, change: Change, partner: Change, defaulted: set[int], before: Collection[int]
    ) -> dict[int, str | None]:
        """The log does not say whether a handler left a column to its default then too."""
        table, cells = self._tables[change.table], split_image(partner.new or "()")
        differing = (changed_positions(change.new, partner.new) | set(before)) & defaulted
        kept = {
            n: cells[n]
            for n in differing - uncompared_positions(table, with_masked=False)
            if self._routines.keeps_default(table, table.stored[n], self._reader.timing(record.id).age)
        }
        if noted := cell_names(table, kept.keys() & set(before)):
            self._notes.add(record.id, "Kept as recorded, being left to a default that may be newer", noted)
        return kept

    def _partners(
        self, record: Record, table: Table, rows: dict[int, JournalEntry], recorded: Sequence[Change]
    ) -> dict[int, Change]:
        """By the key where the code gave one, and else by the columns whose values the two sides share."""
        keys = {table.positions[name] for name in table.key}
        left, found = dict(enumerate(recorded)), {}
        by_key = {change.key: m for m, change in left.items()}
        for n, (change, defaulted) in rows.items():
            if not keys & defaulted and by_key.get(change.key) in left:
                found[n] = left.pop(by_key[change.key])
        ours = {n: split_image(change.new or "()") for n, (change, _) in rows.items() if n not in found}
        theirs = {m: split_image(change.new or "()") for m, change in left.items()}
        if len(ours) + len(theirs) > 2 and ours and theirs:
            drawn = self._volatile_positions(table.id) & {
                n for _, defaulted in rows.values() for n in defaulted
            }
            pairs, sure = _alike(table, ours, theirs, set(range(len(table.stored))) - drawn)
            if not sure:
                text = "Rows were added or left out, and which of the rest keeps which key is a guess"
                self._notes.add(record.id, text, cell_names(table, keys))
        else:
            pairs = dict(zip(ours, theirs, strict=False))
        return found | {n: left[m] for n, m in pairs.items()}


def variation(one: Run, other: Run) -> set[tuple[Row, int]] | None:
    """The cells in which two runs differ. None if they do not even write the same rows, but for new keys."""
    steps = [
        [(c.table, c.new is None, run.effects[c.source][0] and c.source) for c, _ in run.journal]
        for run in (one, other)
    ]
    if steps[0] != steps[1]:
        return None
    twins = {a.target: b.target for (a, _), (b, _) in zip(one.journal, other.journal, strict=True)}
    return {
        (row, n)
        for row, twin in twins.items()
        for n in changed_positions(one.effects[row][1], other.effects[twin][1])
    }


def _alike(
    table: Table, ours: dict[int, Cells], theirs: dict[int, Cells], positions: set[int]
) -> tuple[dict[int, int], bool]:
    """Pairs rows, and says whether that left no choice that matters.

    A column tells rows apart if all the values of the shorter side are on the longer one, and so are not
    what the fix changed. Text counts double, since numbers such as a line's position shift.
    """
    few, many = sorted((ours.values(), theirs.values()), key=len)
    telling = [n for n in positions if not Counter(row[n] for row in few) - Counter(row[n] for row in many)]
    waiting: dict[tuple[str | None, ...], list[int]] = defaultdict(list)
    for m in reversed(theirs):
        waiting[tuple(theirs[m][n] for n in telling)].append(m)
    marks = {k: tuple(cells[n] for n in telling) for k, cells in ours.items()}
    counts = Counter(marks.values())
    sure = len(few) == len(many) or all(len(waiting.get(mark, ())) in (0, n) for mark, n in counts.items())
    pairs = {k: waiting[mark].pop() for k, mark in marks.items() if waiting.get(mark)}
    rest, left = [k for k in ours if k not in pairs], sorted(m for found in waiting.values() for m in found)
    if len(rest) * len(left) > _MOST_COMPARED:
        return pairs | dict(zip(rest, left, strict=False)), False
    weights = {n: 1 + (table.columns[table.stored[n]].category == "S") for n in telling}
    scores = sorted(
        (-sum(weight for n, weight in weights.items() if ours[k][n] == theirs[m][n]), abs(k - m), k, m)
        for k in rest
        for m in left
    )
    taken: set[int] = set()
    for _, _, k, m in scores:
        if k not in pairs and m not in taken:
            pairs[k] = m
            taken.add(m)
            sure &= len(few) == len(many) and k == m
    return pairs, sure


def _is_figure(table: Table, position: int) -> bool:
    """Other columns may hold a token, which must not be overwritten because earlier values were steady."""
    return table.columns[table.stored[position]].category in "NBE"


def _is_time(table: Table, position: int) -> bool:
    return table.columns[table.stored[position]].base_type in ("timestamptz", "timestamp")


def _time(table: Table, position: int, cell: str | None) -> datetime | None:
    if cell is not None and _is_time(table, position):
        with suppress(ValueError):
            time = datetime.fromisoformat(cell)
            return time if time.tzinfo else time.replace(tzinfo=UTC)
    return None


def _spelled(time: datetime, table: Table, position: int) -> str:
    """As an image does."""
    column = table.columns[table.stored[position]]
    digits = int(column.type[10]) if column.type.startswith("timestamp(") else 6
    text = f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S.%f}"[: 20 + digits].rstrip("0").removesuffix(".")
    return text + "+00" * (column.base_type == "timestamptz")
