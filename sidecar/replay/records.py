"""The log as a replay reads it: each event with its row changes, and what they add up to for each row.

The log's order of changes within an event can differ from the true one: a trigger that writes a row again is
recorded before the statement that fired it, and one statement can swap two keys. An image is always made
before it is replaced, and that gives the order back.
"""

import json
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from sidecar.catalog.images import join_image, split_image
from sidecar.catalog.tables import Table
from sidecar.database.cursors import pages
from sidecar.database.sessions import Connection, run
from sidecar.log.layouts import Layout
from sidecar.replay.spill import Row
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_MOST_CHANGES = 5000
MOST_FOR_A_RUN = 100_000
"""A plain request with more changes comes in parts, marked `divided` in their context, and stands."""
_new = tuple.__new__

Version = tuple[Row, str]
"""A row with one of its images."""
Effects = dict[Row, tuple[str | None, str | None]]
"""Each row that an event wrote, before and after it."""


class Change(NamedTuple):
    """One row's images before and after one write."""

    table: int
    key: str
    """None, despite its type, when the change empties the table."""
    old_key: str | None
    old: str | None
    new: str | None
    nested: bool
    erased: frozenset[int] | None = None
    """The positions that `erase` has blanked in either image."""

    @property
    def source(self) -> Row:
        return self.table, self.key if self.old_key is None else self.old_key

    @property
    def target(self) -> Row:
        return self.table, self.key


class Record(NamedTuple):
    """An event, with its changes to the tables that are being read."""

    id: int
    type: str
    table: int | None
    key: str | None
    request_type: str | None
    version: int | None
    body: str | None
    """None if it is large. `whole` fetches it."""
    context: str | None
    user_id: str | None
    user_name: str | None
    remote_ip: str | None
    transaction: list[int] | None
    """The first and last event of its transaction, if there are several and the reader was asked."""
    changes: list[Change]

    @property
    def rows(self) -> list[Row]:
        return [row for c in self.changes if c.key is not None for row in {c.source, c.target}]


class EventAt(NamedTuple):
    """An event, and the point at which it is taken: itself, or a `replay_event` that runs it again."""

    record: Record
    at: Record
    rows: Collection[Row] | None = None
    """If it runs again, the only rows that it may change."""

    @property
    def again(self) -> bool:
        return self.at.id != self.record.id


Pages = Generator[list[Record], None, None]
"""It holds a cursor, so close it."""


class Timing(NamedTuple):
    """When an event was written, and by which role."""

    written: datetime
    began: datetime
    """Its transaction's `now()`."""
    age: int | None
    """In transactions, to compare with the age of a catalog row. None if the log has been restored since."""
    db_user: str


class Reader:
    """Reads the changes of each table's current layout."""

    def __init__(self, connection: Connection, layouts: Mapping[int, Layout]) -> None:
        self._connection, self._layouts = connection, layouts
        self._timing: tuple[int, Timing] | None = None

    def of_tables(
        self, tables: Collection[int], *, idle_too: bool = False, transactions: bool = False
    ) -> Pages:
        """`idle_too` takes in these tables' requests that changed none of them."""
        params = [self._layout_ids(tables), *[list(tables)] * idle_too]
        return self._pages(*params, idle_too=idle_too, transactions=transactions)

    def of_rows(self, rows: Collection[Row]) -> Pages:
        tables, keys = [table for table, _ in rows], [key for _, key in rows]
        return self._pages(self._layout_ids(set(tables)), tables, keys, only=SQL["of_rows"])

    def one(self, event_id: int, tables: Collection[int]) -> Record | None:
        found = self._pages(self._layout_ids(tables), event_id, only="AND e.id = $2::bigint")
        parts = [part for page in found for part in page]
        return parts[0]._replace(changes=[c for part in parts for c in part.changes]) if parts else None

    def whole(self, record: Record) -> Record:
        if record.body is not None:
            return record
        body, context = run(self._connection, SQL["large"], record.id).fetchall()[0]
        return record._replace(body=body, context=context)

    def timing(self, event_id: int) -> Timing:
        if self._timing is None or self._timing[0] != event_id:
            self._timing = event_id, Timing(*run(self._connection, SQL["timing"], event_id).fetchall()[0])
        return self._timing[1]

    def _layout_ids(self, tables: Collection[int]) -> list[int]:
        return [self._layouts[table].id for table in tables]

    def _pages(
        self, *params: object, only: str = "", idle_too: bool = False, transactions: bool = False
    ) -> Pages:
        """A very large event comes as several records, unless it must be whole."""
        query = SQL["records"].format(
            join="LEFT JOIN" if idle_too else "JOIN",
            only=only,
            where=SQL["idle_too"] if idle_too else "",
            events=SQL["with_transactions"] if transactions else "sidecar.event",
            transaction="e.transaction" if transactions else "NULL",
        )
        record: Record | None = None
        changes: list[Change] = []
        current, whole = None, None
        with pages(self._connection, query, *params) as found:
            for page in found:
                done = []
                for row in page:
                    change = self._unusual(row) if row[18] or row[19] else _new(Change, row[12:19])
                    if row[0] != current:
                        current, whole = row[0], None
                    elif len(changes) < _MOST_CHANGES or (
                        whole := self._indivisible(row[0]) if whole is None else whole
                    ):
                        changes.append(change)
                        continue
                    if whole is False and record and record.request_type:
                        row = (*row[:6], "{}", '{"divided": true}', *row[8:])
                        record = record._replace(body=row[6], context=row[7])
                    if record is not None:
                        done.append(record)
                    changes = [] if row[12] is None else [change]
                    record = _new(Record, (*row[:12], changes))
                yield done
        if record is not None:
            yield [record]

    def _indivisible(self, event_id: int) -> bool:
        return bool(run(self._connection, SQL["indivisible"], event_id, MOST_FOR_A_RUN).fetchall()[0][0])

    def _unusual(self, row: tuple[Any, ...]) -> Change:
        """It lost cells to `erase`, or the table had other columns for a while and has its old ones again."""
        names = self._layouts[row[12]].columns
        erased = frozenset(position for position, name in enumerate(names) if name in (row[18] or ()))
        change = Change._make((*row[12:18], erased))
        if not row[19]:
            return change
        columns = json.loads(row[19])

        def projected(image: str | None) -> str | None:
            if image is None:
                return None
            cells = dict(zip(columns, split_image(image), strict=True))
            return join_image(cells.get(name) for name in names)

        return change._replace(old=projected(change.old), new=projected(change.new))


def net_effects(changes: Sequence[Change]) -> Effects:
    """What the changes of one event did to each row, taken together."""
    changes = [change for change in changes if change.key is not None]
    effects: Effects = {}
    for table, key, old_key, old, new, _, _ in changes:  # Mostly they are in their true order.
        earlier = effects.get((table, key))
        if old_key is not None or (earlier and (earlier[1] != old or earlier[0] == new)):
            break
        effects[table, key] = earlier[0] if earlier else old, new
    else:
        return effects
    effects = {row: (None, None) for change in changes for row in (change.source, change.target)}
    replaced = Counter((c.source, c.old) for c in changes) - Counter((c.target, c.new) for c in changes)
    for row, image in first_versions(changes, lambda row: None):
        effects[row] = effects[row][0] or image, None if (row, image) in replaced else image
    for row, image in _last_versions(changes).items():
        effects[row] = effects[row][0], image
    return effects


def first_versions(changes: Sequence[Change], existed: Callable[[Row], bool | None]) -> list[Version]:
    """What was there before the event. `existed` settles a row that ends as it began, if it knows."""
    olds = Counter((c.source, c.old) for c in changes if c.old is not None)
    versions = list((olds - Counter((c.target, c.new) for c in changes if c.new is not None)).elements())
    settled = {row for row, _ in versions}
    entered: set[Row] = set()
    ending = _last_versions(changes)
    for change in sorted(changes, key=lambda change: change.nested):
        row = change.source
        if change.old is not None and row not in settled and row not in ending:
            settled.add(row)
            known = existed(row)
            if row not in entered if known is None else known:
                versions.append((row, change.old))
        if change.old is None or change.old_key is not None:
            entered.add(change.target)
    return versions


def _last_versions(changes: Sequence[Change]) -> dict[Row, str]:
    """What the event left that was not there before."""
    news = Counter((c.target, c.new) for c in changes if c.new is not None)
    return dict((news - Counter((c.source, c.old) for c in changes if c.old is not None)).elements())


def in_order(changes: Sequence[Change], first: Sequence[Version]) -> Iterator[Change]:
    present = Counter(first)
    waiting: dict[Version, deque[Change]] = defaultdict(deque)
    for change in changes:
        ready: Change | None = change
        if change.old is not None:
            if not present[change.source, change.old]:
                waiting[change.source, change.old].append(change)
                continue
            present[change.source, change.old] -= 1
        while ready is not None:
            yield ready
            if ready.new is None:
                break
            made = (ready.target, ready.new)
            ready = waiting[made].popleft() if waiting.get(made) else None
            present[made] += ready is None
    # What is left can only be a detour that ends where it began, and so changes nothing.


def changed_positions(old: str | None, new: str | None) -> set[int]:
    if new is None:
        return set()
    before = None if old is None else split_image(old)
    return {
        position
        for position, cell in enumerate(split_image(new))
        if before is None or before[position] != cell
    }


def with_cells(image: str, source: str, positions: Collection[int]) -> str:
    """The image, with the cells that another has at these positions."""
    pairs = enumerate(zip(split_image(image), split_image(source), strict=True))
    return join_image(other if n in positions else cell for n, (cell, other) in pairs) if positions else image


def cell_names(table: Table, positions: Iterable[int]) -> list[str]:
    """As a note spells them."""
    return [f"{table.name}.{table.stored[position]}" for position in positions]
