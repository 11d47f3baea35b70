"""Erasure: removing some columns of one row from the whole log, while the seals stay valid.

It traces the row through its keys, finds each column through renames and drift, and blanks the cells.
redaction.py decides what goes from the events' bodies. For a sealed event, the Erase event keeps the
hash of each removed value, and the value's salt is destroyed.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import psycopg

from sidecar.catalog.images import MASKED, join_image, split_image
from sidecar.catalog.tables import quote
from sidecar.database.cursors import streamed
from sidecar.database.sessions import Actor, Connection, attribute, run, transaction
from sidecar.errors import Conflict, InvalidRequest, NotFound, SetupError
from sidecar.evidence.encoding import Part, Removal, Salts, change_part, commitments, event_part
from sidecar.evidence.members import scalars, split_members
from sidecar.evidence.redaction import ErasedValues, EventFields, Relevance, redact
from sidecar.evidence.seals import check_ready
from sidecar.log.keys import recorded_keys
from sidecar.log.layouts import Layout, LoggedTable, logged_table, read_layouts
from sidecar.log.lineage import Lineage, Step, trace
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
MOST_LISTED = 100


@dataclass(frozen=True)
class Erasure:
    """What `App.erase` did, or would do.

    Attributes:
        event_id: The Erase event. None in a dry run.
        events: How many events lost something.
        images: How many row images did.
        kept: The values that the live row has in these columns. They stay, in the log too unless masked.
        elsewhere: Up to 100 events in which the same text remains, as another row's or another column's.
    """

    event_id: int | None
    events: int
    images: int
    kept: dict[str, str] = field(default_factory=dict)
    elsewhere: tuple[int, ...] = ()


def erase(
    connection: Connection,
    table: str,
    key: object,
    columns: Sequence[str],
    *,
    user: Actor | None = None,
    dry_run: bool = False,
) -> Erasure:
    """Erase the columns in one transaction, which a dry run rolls back."""
    if isinstance(columns, str) or not columns:
        raise InvalidRequest('Name the columns to erase in a list, such as ["email"].')
    if key is None or key is ...:
        raise InvalidRequest("Erase works on one row. Give its key.")
    check_ready(connection)
    with transaction(connection), connection.transaction() as attempt:
        run(connection, SQL["lock"])
        row = _ErasedRow(connection, table, key, list(dict.fromkeys(columns)))
        accounts, images = {}, 0
        for rewrite in row.rewrites():
            accounts[rewrite.event_id] = _store(connection, rewrite)
            images += sum((was.old != now.old) + (was.new != now.new) for was, now in rewrite.changes)
        result = Erasure(None, len(accounts), images, row.kept, _leftovers(connection, row.values))
        if dry_run:
            raise psycopg.Rollback(attempt)
        attribute(connection, user)
        return replace(result, event_id=_record(connection, row, accounts))
    return result


def _record(connection: Connection, row: "_ErasedRow", accounts: dict[int, Any]) -> int:
    sealed = {event_id: account for event_id, account in accounts.items() if account}
    context = {
        "columns": [target.name for target in row.targets],
        "events": list(accounts),
        "removed": sealed,
    }
    given = (row.table.id, row.lineage.key, json.dumps(context, ensure_ascii=False))
    erase_id: int = run(connection, SQL["add_event"], *given).fetchall()[0][0]
    _point_to_account(connection, erase_id, sealed)
    if run(connection, SQL["has_statistics"]).rowcount:
        run(connection, SQL["renew_statistics"])
    return erase_id


def _leftovers(connection: Connection, values: ErasedValues) -> tuple[int, ...]:
    found: set[int] = set()
    with streamed(connection, SQL["leftovers"], values.wide_patterns()) as rows:
        for event_id, texts, images in rows:
            cells = [cell for image in images if image for cell in split_image(image)]
            if any(map(values.in_json, texts)) or any(map(values.in_text, cells)):
                found.add(event_id)
            if len(found) == MOST_LISTED:
                break
    return tuple(sorted(found))


class _ErasedColumn(NamedTuple):
    """A column to erase."""

    name: str
    ids: set[int]
    names: set[str]
    """All that it has been called."""
    live_name: str | None


class _StoredChange(NamedTuple):
    """One recorded change of the row, as it stands in sidecar.change."""

    event_id: int
    ctid: str
    layout_id: int
    old: str | None
    new: str | None
    drifted: list[str] | None
    erased: list[str]


class _Rewrite(NamedTuple):
    """One event's fields and changes, each before and after."""

    event_id: int
    fields: tuple[EventFields, EventFields]
    changes: list[tuple[_StoredChange, _StoredChange]]


class _ErasedRow:
    """A row's history, and which of the values in it must go."""

    def __init__(self, connection: Connection, table: str, key: object, names: list[str]) -> None:
        self._connection = connection
        self.table = logged_table(connection, table)
        self._layouts = sorted(read_layouts(connection).values(), key=lambda layout: layout.id)
        layouts = [layout for layout in self._layouts if layout.table_id == self.table.id]
        self._columns = _ColumnHistory(connection, self.table, layouts)
        self.targets = [self._columns.target(name) for name in names]
        self.lineage = trace(connection, self.table, layouts, key)
        while True:  # Locking the row may have had to wait for a writer of it.
            live_key, known = self.lineage.live_key, self.lineage
            self._live = self._columns.lock_live_cells(live_key, self.targets)
            self.lineage = trace(connection, self.table, layouts, key)
            if self.lineage.live_key == live_key and (self._live or self.lineage == known):
                break
        self.changes = _read_changes(connection, layouts, self.lineage.steps)
        self.kept = {name: cell for name, cell in self._live.items() if cell}
        for target in filter(self._columns.is_masked, self.targets):
            if self._live.pop(target.name, None):  # The log has no need of a masked value.
                self.kept[target.name] = MASKED
        self.values = ErasedValues(cell for target in self.targets for cell in self._values_to_erase(target))

    def _values_to_erase(self, target: _ErasedColumn) -> set[str]:
        self._columns.check_not_key(target, self.changes)
        live, recorded = self._live.get(target.name), list(self._recorded(target))
        erasing = {cell for cell in recorded if cell and cell != live}
        # Only a value that took the place of the row's first one can be a stand-in.
        if live and ((recorded and recorded[0] == live) or ErasedValues(erasing).in_text(live)):
            raise Conflict(
                f"The live row {self.lineage.live_key} of {self.table.name} still holds the value of "
                f"{target.name}, so the log must keep it. Delete the row, or set {target.name} to NULL or "
                "to a stand-in such as 'erased', and then erase."
            )
        return erasing

    def _recorded(self, target: _ErasedColumn) -> Iterator[str | None]:
        """The column's values, oldest first, with None for those erased before."""
        for change in self.changes:
            if not target.names.isdisjoint(change.erased):
                yield None
            indexes = self._columns.indexes(change, target)
            for cells in map(split_image, filter(None, (change.old, change.new))):
                yield from (cells[index] for index in indexes if cells[index] not in (None, "", MASKED))

    def rewrites(self) -> Iterator[_Rewrite]:
        by_event: dict[int, list[_StoredChange]] = defaultdict(list)
        for change in self.changes:
            by_event[change.event_id].append(change)
        spans = [[span[part] for span in self.lineage.spans] for part in range(3)]
        own = {*by_event, *self._ids("naming", *spans, self.table.layout.key)}
        if not own:
            raise NotFound(
                f"The log has no row {self.lineage.key} of {self.table.name}. If its events were pruned, "
                "they are in an archive, which erase does not reach."
            )
        ids = sorted(own | self._ids("filtering", self.values.like_patterns()))
        with streamed(self._connection, SQL["events"], ids) as rows:
            for event_id, event_type, table_id, *texts in rows:
                fields = EventFields(*texts)
                pairs = [(change, self._blanked(change)) for change in by_event[event_id]]
                relevance = self._relevance(event_type, table_id, fields, pairs, event_id in own)
                pairs = [(was, now) for was, now in pairs if was != now]
                after = redact(fields, relevance, [name for _, now in pairs for name in now.erased])
                if after != fields or pairs:
                    yield _Rewrite(event_id, (fields, after), pairs)

    def _ids(self, query: str, *params: object) -> set[int]:
        return {row[0] for row in run(self._connection, SQL[query], self.table.id, *params)}

    def _blanked(self, change: _StoredChange) -> _StoredChange:
        images = [split_image(image) if image else None for image in (change.old, change.new)]
        erased = list(change.erased)
        for target in self.targets:
            for index in self._columns.indexes(change, target):
                for cells in filter(None, images):
                    if cells[index] not in (None, MASKED, self._live.get(target.name)):
                        cells[index] = None
                        erased.append(self._columns.names_in(change)[index])
        if erased == change.erased:
            return change
        old, new = (join_image(cells) if cells else None for cells in images)
        return change._replace(old=old, new=new, erased=list(dict.fromkeys(erased)))

    def _relevance(
        self,
        kind: str,
        table_id: int | None,
        fields: EventFields,
        pairs: list[tuple[_StoredChange, _StoredChange]],
        own: bool,
    ) -> Relevance:
        ours = table_id == self.table.id
        erasing = {name for target in self.targets for name in target.names}
        if ours:
            others = self._columns.of_table() - erasing
        else:
            others = {
                name for layout in self._layouts if layout.table_id == table_id for name in layout.columns
            }
        relevance = Relevance(self.values, others, own=own)
        if not own:
            return relevance
        relevance.staying = {c for _, now in pairs for c in split_image(now.new or now.old or "") if c}
        relevance.may_derive = ours and (kind == "Delete" or not pairs)
        wrote = {
            name for m in split_members(fields.context) if m.name == "wrote" for name in scalars(m.value)
        }
        for target in self.targets:
            written = [cells for was, _ in pairs for cells in self._written(was, target)]
            live = self._live.get(target.name)
            if ours and (
                kind == "Delete" or live is None or not written or any(n != live for _, n in written)
            ):
                relevance.names |= target.names
            for old, new in written:
                if new not in (None, MASKED, live) and (old != new or (ours and target.names & wrote)):
                    relevance.may_derive = True
        return relevance

    def _written(self, change: _StoredChange, target: _ErasedColumn) -> list[tuple[str | None, str | None]]:
        if change.new is None:
            return []
        old, new = split_image(change.old) if change.old else None, split_image(change.new)
        return [(old[p] if old else None, new[p]) for p in self._columns.indexes(change, target)]


def _read_changes(connection: Connection, layouts: list[Layout], steps: list[Step]) -> list[_StoredChange]:
    return [
        _StoredChange(step.event_id, step.ctid, step.layout_id, one.old, one.new, one.columns, one.erased)
        for step, one in Lineage(connection, layouts).with_images(steps)
    ]


class _ColumnHistory:
    """Finds a column in a table's images, through renames, drops and drift."""

    def __init__(self, connection: Connection, table: LoggedTable, layouts: list[Layout]) -> None:
        self._connection, self._table, self._layouts = connection, table, layouts
        live: tuple[Any, ...] = run(connection, SQL["live"], table.id).fetchone() or (None, [], [], None)
        self._relation, self._live_names, successors, self._key_sql = live
        self._today: dict[int, str | None] = dict(zip(table.layout.column_ids, successors, strict=False))
        self._positions = {layout.id: index for index, layout in enumerate(layouts)}

    def target(self, name: str) -> _ErasedColumn:
        ids = {i for layout in self._layouts for i, known in _named(layout) if known == name}
        if name in self._live_names:
            # A column that once had this name, and lives on under another, is not meant.
            ids = {i for i in ids if not self._today.get(i)} | {
                i for i, n in self._today.items() if n == name
            }
        elif (
            not ids and (name,) not in run(self._connection, SQL["drifted_names"], self._table.id).fetchall()
        ):
            known = ", ".join(self._live_names or self._table.layout.columns)
            raise NotFound(f"Table {self._table.name} has never had a column {name}. It has: {known}.")
        live = name if name in self._live_names else next(filter(None, map(self._today.get, ids)), None)
        names = {known for layout in self._layouts for i, known in _named(layout) if i in ids}
        return _ErasedColumn(name, ids, names | {name, live or name}, live)

    def is_masked(self, target: _ErasedColumn) -> bool:
        layout = self._table.layout
        names = {name for i, name in _named(layout) if i in target.ids}
        return bool(names) and names <= set(layout.masked)

    def check_not_key(self, target: _ErasedColumn, changes: list[_StoredChange]) -> None:
        used = {self._table.layout.id, *(change.layout_id for change in changes)}
        for layout in reversed(self._layouts):
            if layout.id in used and any(i in target.ids and n in layout.key for i, n in _named(layout)):
                tense = "is" if layout.id == self._table.layout.id else "was"
                raise InvalidRequest(
                    f"Column {target.name} {tense} part of the key of {self._table.name}, and a key cannot "
                    "be erased: the log finds rows by it. Only `sidecar prune` takes a key out of the log, "
                    "once the row has gone or has another key."
                )

    def names_in(self, change: _StoredChange) -> list[str]:
        return change.drifted or self._layouts[self._positions[change.layout_id]].columns

    def indexes(self, change: _StoredChange, target: _ErasedColumn) -> list[int]:
        position = self._positions[change.layout_id]
        layout = self._layouts[position]
        if not change.drifted:
            return [index for index, i in enumerate(layout.column_ids) if i in target.ids]
        ids = self._drifted_ids(change.drifted, layout, self._layouts[position + 1 : position + 2])
        return [
            index
            for index, (i, name) in enumerate(zip(ids, change.drifted, strict=True))
            if i in target.ids or name == target.name or (i is None and name in target.names)
        ]

    def _drifted_ids(self, names: list[str], layout: Layout, following: list[Layout]) -> list[int | None]:
        later = dict(_named(following[0])) if following else self._today
        known = {name: i for i, name in later.items()} | {name: i for i, name in _named(layout)}
        ids = [known.get(name) for name in names]
        # A name that came and went between two baselines stands where its column does.
        missing = [i for i in layout.column_ids if i not in ids]
        if len(missing) > ids.count(None) and any(map(later.get, missing)):
            missing = [i for i in missing if later.get(i)]  # The others had been dropped by then.
        unnamed = iter(missing)
        return [next(unnamed, None) if i is None else i for i in ids]

    def of_table(self) -> set[str]:
        return {*self._live_names, *(name for layout in self._layouts for name in layout.columns)}

    def lock_live_cells(self, key: str | None, targets: Sequence[_ErasedColumn]) -> dict[str, str | None]:
        """What the live row holds, which then cannot change until the transaction ends."""
        live = {target.name: target.live_name for target in targets if target.live_name}
        if key is None or not live:
            return {}
        if not all(
            self._today.get(i) for i, name in _named(self._table.layout) if name in self._table.layout.key
        ):
            raise SetupError(f"Table {self._table.name} has lost a key column. Run `sidecar baseline` first.")
        cells = ", ".join(f"t.{quote(name)}" for name in live.values())
        # A change of the key's type may have respelled it since the row's last event.
        keys = [key]
        with suppress(InvalidRequest):
            keys += recorded_keys(self._connection, self._table, key)
        query = SQL["live_row"].format(cells=cells, table=self._relation, key=self._key_sql)
        row = run(self._connection, query, keys).fetchone()
        return dict(zip(live, split_image(row[0]), strict=True)) if row else {}


def _named(layout: Layout) -> list[tuple[int, str]]:
    return list(zip(layout.column_ids, layout.columns, strict=True))


def _store(connection: Connection, rewrite: _Rewrite) -> dict[str, Any] | None:
    """Write the event back. If it is sealed, return the account of it for the Erase event."""
    account = _forget_salts(connection, rewrite)
    for _, after in rewrite.changes:
        run(connection, SQL["update_change"], after.ctid, after.old, after.new, after.erased)
    run(connection, SQL["update_event"], rewrite.event_id, *rewrite.fields[1])
    return account


def _point_to_account(connection: Connection, erase_id: int, event_ids: Collection[int]) -> None:
    run(connection, SQL["accounted"], erase_id, list(event_ids))


def _forget_salts(connection: Connection, rewrite: _Rewrite) -> dict[str, Any] | None:
    record = run(connection, SQL["record"], rewrite.event_id).fetchone()
    if record is None:
        return None
    ctids = [before.ctid for before, _ in rewrite.changes]
    rows = run(connection, SQL["part_numbers"], rewrite.event_id, ctids).fetchall()
    numbers, count = {ctid: number for ctid, number, _ in rows}, rows[0][2] if rows else 1
    parts = {0: (event_part("", *rewrite.fields[0]), event_part("", *rewrite.fields[1]))}
    parts |= {numbers[before.ctid]: (_part(before), _part(after)) for before, after in rewrite.changes}
    salts = Salts(*record)
    account = {str(number): _remove(salts, number, count, *pair)._asdict() for number, pair in parts.items()}
    run(connection, SQL["salts"], rewrite.event_id, json.dumps(salts.kept))
    return account


def _part(change: _StoredChange) -> Part:
    mark = json.dumps(change.erased, ensure_ascii=False) if change.erased else None
    return change_part("", mark, change.old, change.new)


def _remove(salts: Salts, number: int, parts: int, before: Part, after: Part) -> Removal:
    committed = commitments(before.cells, salts.of_cells(number, len(before.cells)))
    pairs = enumerate(zip(before.cells, after.cells, strict=True))
    gone = [index for index, (was, now) in pairs if was != now]
    for index in gone:
        salts.forget(number, parts, index, len(before.cells))
    return Removal(before.mark, after.mark, {str(index): committed[index].hex() for index in gone})
