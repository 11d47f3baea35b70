"""Reading events from the log's own tables, in one snapshot and in bounded memory.

The whole log or a table is read in pages by id, and a row's history by the indexes on its key. Values
go into the statements as quoted literals, because each must be planned for its own bounds.
"""

import json
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from datetime import datetime
from typing import Any
from weakref import WeakSet

from psycopg.sql import SQL as Text
from psycopg.sql import Composable, Composed, Literal

from sidecar.catalog.images import split_image
from sidecar.database.cursors import streamed
from sidecar.database.sessions import Connection, run, snapshot
from sidecar.database.sql_ascii import has_raw_bytes, to_bytes
from sidecar.errors import InvalidRequest, NotFound, SidecarError
from sidecar.log.events import (
    REQUEST_EVENTS,
    ChangeRecord,
    CrudEvent,
    EventRecord,
    Point,
    RowChange,
    parse_json,
)
from sidecar.log.keys import keys_by_layout
from sidecar.log.layouts import LoggedTable, logged_table, logged_tables, read_layouts
from sidecar.log.store import Entry, Selection
from sidecar.sqlfile import statements_beside

SQL = {name: Text(text) for name, text in statements_beside(__file__).items()}

FIRST_PAGE, LARGEST_PAGE = 64, 1000
PAGE_BYTES = 2_000_000
INLINE_CHANGES = 50
"""An event with more is read by a cursor of its own."""
SMALL_TABLE = 5000
"""With fewer changes, listing a table's events beats asking each event whether it touched the table."""

Row = Sequence[Any]
Columns = Mapping[int, Sequence[str]]
"""Each layout's columns, by its id."""


def read_events(connection: Connection, selection: Selection) -> Generator[CrudEvent, None, None]:
    """Stream the selected events. The connection stays in a transaction until this ends or is closed."""
    with closing(read_entries(connection, selection)) as entries:
        for entry in entries:
            yield entry.whole(selection.max_changes)


def read_event(connection: Connection, event_id: int, *, max_changes: int | None = None) -> CrudEvent:
    """Return one event, or raise `NotFound`."""
    found = list(read_events(connection, Selection(since=event_id, until=event_id, max_changes=max_changes)))
    if not found:
        raise missing_event(connection, event_id)
    return found[0]


def read_entries(
    connection: Connection, selection: Selection, ids: Sequence[int] | None = None, *, sealed: bool = False
) -> Generator[Entry, None, None]:
    """Stream the selected events with their changes apart, and only those in `ids` if it is given.

    With `max_changes`, an entry holds at least one change over that number if its event does.
    `sealed` adds each event's part in the seals, for an export.
    """
    with snapshot(connection), closing(_EventReader(connection, selection, ids)) as reader:
        reader.parts["sealed"] = SQL["sealed"] if sealed else Text("NULL")
        for row in reader.row_history() if selection.key is not None else reader.pages():
            yield reader.entry(row)


def last_event_at(connection: Connection, point: Point) -> int:
    """The id of the event named, or of the last one at or before the time. 0 if there was none by then."""
    if isinstance(point, datetime):
        if point.tzinfo is None:
            raise InvalidRequest(f"The time {point} needs a time zone.")
        return int(run(connection, "SELECT sidecar.last_event_at($1)", point).fetchall()[0][0])
    if not run(
        connection, "SELECT FROM sidecar.event WHERE id = $1::numeric::bigint", max(0, min(point, 2**62))
    ).rowcount:
        raise missing_event(connection, point)
    return point


def pruned_until(connection: Connection) -> int:
    """The last id that was pruned, which the checkpoint now has. 0 if none was."""
    return int(run(connection, SQL["pruned_until"].as_string()).fetchall()[0][0])


def missing_event(connection: Connection, event_id: int) -> NotFound:
    """Return the error for an id that no event has, which says whether it was pruned."""
    if 0 < event_id <= (pruned := pruned_until(connection)):
        return NotFound(
            f"There is no event {event_id} any more: the events up to {pruned} were pruned to an archive."
        )
    earlier = run(connection, SQL["earlier"].as_string(), max(0, min(event_id, 2**62))).fetchall()[0][0]
    nearest = "" if earlier is None else f" The nearest earlier one is {earlier}."
    return NotFound(f"There is no event {event_id}.{nearest} `sidecar history` lists the events.")


class _EventReader:
    """The statements and cursors that read one selection."""

    def __init__(self, connection: Connection, selection: Selection, ids: Sequence[int] | None) -> None:
        self.connection, self.selection = connection, selection
        self.cursors: WeakSet[Generator[Row, None, None]] = WeakSet()
        tables = logged_tables(connection)
        self.names = {table.id: table.name for table in tables}
        self.layouts = {layout.id: layout.columns for layout in read_layouts(connection).values()}
        self.keys: list[object] = []
        """The parameters of `row_history`."""
        self.conditions = _conditions(selection)
        if ids is not None:
            self.conditions.append(Text("e.id = ANY ({}::bigint[])").format(list(ids)))
        most = selection.max_changes
        self.inline = 1 + (INLINE_CHANGES if most is None else min(most, 20 * INLINE_CHANGES))
        self.parts: dict[str, object] = {
            "event_columns": SQL["event_columns"],
            "change_array": SQL["change_array"],
            "direction": Text("DESC" if selection.newest_first else "ASC"),
            "scope": Text("true"),
        }
        if selection.model is not None:
            self._narrow(logged_table(connection, selection.model, tables), tables)

    def _narrow(self, table: LoggedTable, known: list[LoggedTable]) -> None:
        # A table that was dropped and made again is in the log twice.
        tables = [table_id for table_id, name in self.names.items() if name == table.name]
        self.parts["tables"] = listed = Text("{}::integer[]").format(tables)
        if self.selection.key is not None:
            self._find_keys(table, [other for other in known if other.id in tables and other != table])
            return
        # Adding 0 keeps the planner off the index by table.
        self.parts["scope"] = Text("c.table_id + 0 = ANY ({})").format(listed)
        tokens = run(self.connection, SQL["tokens_of_table"].as_string(), tables, SMALL_TABLE).fetchall()
        if len(tokens) < SMALL_TABLE:
            touches = Text("(e.table_id = ANY ({}) OR e.token = ANY ({}::bigint[]))")
            self.conditions.append(touches.format(listed, list({token for (token,) in tokens})))
        else:
            self.conditions.append(SQL["touches_table"].format(**self.parts))

    def _find_keys(self, table: LoggedTable, namesakes: list[LoggedTable]) -> None:
        found = keys_by_layout(self.connection, table, self.selection.key)
        for other in namesakes:
            with suppress(InvalidRequest):
                found |= keys_by_layout(self.connection, other, self.selection.key)
        pairs = [(layout_id, key) for layout_id, keys in found.items() for key in keys]
        self.keys = [
            list({key for _, key in pairs}),
            [pair[0] for pair in pairs],
            [pair[1] for pair in pairs],
        ]

    def _where(self, ids: range) -> Composable:
        # With no statistics yet, two bounds look narrow enough to sort. So only real ones are given.
        lower = [Text("e.id >= {}").format(ids.start)] if ids.start > 1 else []
        upper = [Text("e.id < {}").format(ids.stop)] if ids.stop < Selection().ids.stop else []
        return Text(" AND ").join([Text("true"), *lower, *upper, *self.conditions])

    def pages(self) -> Iterator[Row]:
        ids, left, size = self.selection.ids, self.selection.limit, FIRST_PAGE
        while ids.start < ids.stop and left != 0:
            size = size if left is None else min(size, left)
            query = SQL["page"].format(
                **self.parts, conditions=self._where(ids), changes=self.inline, limit=size
            )
            rows = self._fetch(query)
            yield from rows
            if len(rows) < size:
                return
            last = rows[-1][0]
            ids = range(ids.start, last) if self.selection.newest_first else range(last + 1, ids.stop)
            left = None if left is None else left - size
            weight = sum(len(cell) for row in rows for cell in row[18:] if cell) + 1
            size = max(1, min(LARGEST_PAGE, size * PAGE_BYTES // weight))

    def row_history(self) -> Iterator[Row]:
        limit = self.selection.limit
        where = self._where(self.selection.ids)
        query = SQL["row_history"].format(**self.parts, conditions=where, limit=limit and min(limit, 2**62))
        return self._stream(query, *self.keys)

    def entry(self, row: Row) -> Entry:
        found = json.loads(row[-1] or "[]")
        whole = self.selection.model is None
        if not self._suffices(found) and self.selection.max_changes == self.inline - 1:
            query = SQL["first_changes"].format(**self.parts, token=row[14], changes=self.inline)
            first = json.loads(self._fetch(query)[0][0] or "[]")
            found = first if len(first) == self.inline else found
        if self._suffices(found):
            changes = tuple([change_from_row(each, self.names, self.layouts, row[0]) for each in found])
            head = event_from_row(row, self.names, changes, with_record=whole)
            return Entry(head, head.changes)
        return Entry(event_from_row(row, self.names, (), with_record=whole), self._changes(row[0], row[14]))

    def _suffices(self, found: list[Row]) -> bool:
        """A page holds any few of an event's changes. They do if they are all, or enough of the first."""
        if len(found) < self.inline or self.selection.key is not None:
            return True
        most = self.selection.max_changes
        return most is not None and len(found) > most and (most == 0 or found[-1][0] == len(found))

    def _changes(self, event_id: int, token: int) -> Iterator[RowChange]:
        most = self.selection.max_changes
        limit = None if most is None else min(most + 1, 2**62)
        for (text,) in self._stream(SQL["changes_of_event"].format(**self.parts, token=token, changes=limit)):
            yield change_from_row(json.loads(text), self.names, self.layouts, event_id)

    def _fetch(self, query: Composed) -> list[Row]:
        return list(run(self.connection, query.as_string(self.connection)).fetchall())

    def _stream(self, query: Composable, *params: object) -> Iterator[Row]:
        def fetch() -> Generator[Row, None, None]:
            with streamed(self.connection, query.as_string(self.connection), *params) as found:
                yield from found

        self.cursors.add(rows := fetch())
        return rows

    def close(self) -> None:
        for rows in list(self.cursors):
            rows.close()


def _conditions(selection: Selection) -> list[Composable]:
    if any("\0" in text for text in (selection.model, selection.user, selection.type) if text):
        raise InvalidRequest("A table, user or type cannot hold a NUL character.")
    since, until = selection.since, selection.until
    given = {
        "{}::text IN (e.user_id, e.user_name)": selection.user,
        "{}::text IN (e.event_type, e.request_type)": selection.type,
        "e.event_type = ANY ({}::text[])": list(REQUEST_EVENTS) if selection.requests_only else None,
        "e.event_date >= {}": since if isinstance(since, datetime) else None,
        "e.event_date <= {}": until if isinstance(until, datetime) else None,
    }
    return [Text(text).format(_literal(value)) for text, value in given.items() if value is not None]


def _literal(value: object) -> Composable:
    if isinstance(value, str) and has_raw_bytes(value):
        return Text("convert_from({}, getdatabaseencoding())").format(to_bytes(value))
    return Literal(value)


def event_from_row(
    row: Row, names: Mapping[int, str], changes: tuple[RowChange, ...], *, with_record: bool
) -> CrudEvent:
    """Make an event from the `event_columns` and `sealed` of reading.sql."""
    key, request_type = row[2], row[5]
    token, xid, began, table_id, body, context, meta, idempotency_key, sealed = row[14:23]
    record = None
    if with_record:
        record = EventRecord(
            token=token,
            xid=xid,
            transaction_began=began,
            table_id=table_id,
            body=body,
            context=context,
            meta=meta,
            idempotency_key=idempotency_key,
            sealed=sealed,
        )
    return CrudEvent(
        id=row[0],
        event_type=row[1],
        model=names.get(table_id),
        model_id=key,
        event_date=row[3],
        rows_updated=row[4],
        request_type=request_type,
        request_body=parse_json(body),
        user_auth_id=row[6],
        user_auth_name=row[7],
        remote_ip=row[8],
        urn=None if request_type is None or key is None else f"urn:{request_type}:{key}",
        ref_id=row[9],
        ref_id_str=row[10],
        meta=parse_json(meta),
        request_version=row[11],
        db_user=row[12],
        transaction_id=row[13],
        changes=changes,
        record=record,
    )


def change_from_row(row: Row, names: Mapping[int, str], layouts: Columns, event_id: int) -> RowChange:
    """Make a change from the `change_array` of reading.sql."""
    position, table_id, layout_id, nested, key, old_key, old, new, masked_changed, drifted, erased = row
    try:
        columns = json.loads(drifted)["columns"] if drifted else layouts[layout_id]
        return RowChange(
            model=names[table_id],
            model_id=key,
            operation="TRUNCATE" if key is None else "DELETE" if not new else "UPDATE" if old else "INSERT",
            old=old and dict(zip(columns, split_image(old), strict=True)),
            new=new and dict(zip(columns, split_image(new), strict=True)),
            old_model_id=old_key,
            masked_changed=masked_changed or (),
            erased=erased or (),
            record=ChangeRecord(
                position=position, table_id=table_id, layout_id=layout_id, nested=nested, drifted=drifted
            ),
        )
    except (KeyError, ValueError):
        raise SidecarError(
            f"Change {position} of event {event_id} does not fit its table's layout, so the log was "
            "edited. Run `sidecar verify`."
        ) from None
