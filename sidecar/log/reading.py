"""Reading events from the log's own tables, in one snapshot and in bounded memory."""

import json
import secrets
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from datetime import datetime
from weakref import WeakSet

import psycopg
from psycopg.sql import SQL as Text
from psycopg.sql import Composable, Composed, Literal

from sidecar.database.sessions import Connection, run, snapshot
from sidecar.errors import InvalidRequest
from sidecar.log.events import REQUEST_EVENTS, CrudEvent, RowChange
from sidecar.log.layouts import LoggedTable, canonical_key, logged_table, logged_tables, read_layouts
from sidecar.log.points import missing_event
from sidecar.log.rows import Row, change_from_row, event_from_row
from sidecar.log.store import Entry, Selection
from sidecar.sqlfile import statements_beside

SQL = {name: Text(text) for name, text in statements_beside(__file__).items()}

FIRST_PAGE, LARGEST_PAGE = 64, 1000
PAGE_BYTES = 2_000_000
INLINE_CHANGES = 50
"""An event with more is read by a cursor of its own."""
SMALL_TABLE = 5000
"""With fewer changes, listing a table's events beats asking each event whether it touched the table."""


def read_events(connection: Connection, selection: Selection) -> Generator[CrudEvent, None, None]:
    """The connection stays in a transaction until the iterator ends or is closed."""
    with closing(read_entries(connection, selection)) as entries:
        for entry in entries:
            yield entry.whole(selection.max_changes)


def read_event(connection: Connection, event_id: int, *, max_changes: int | None = None) -> CrudEvent:
    found = list(read_events(connection, Selection(since=event_id, until=event_id, max_changes=max_changes)))
    if not found:
        raise missing_event(connection, event_id)
    return found[0]


def read_entries(
    connection: Connection, selection: Selection, ids: Sequence[int] | None = None, *, sealed: bool = False
) -> Generator[Entry, None, None]:
    """With `max_changes`, an entry holds at least one change over that number if its event does."""
    with snapshot(connection), closing(_Reader(connection, selection, ids)) as reader:
        reader.parts["sealed"] = SQL["sealed"] if sealed else Text("NULL")
        for row in reader.row_history() if selection.key is not None else reader.pages():
            yield reader.entry(row)


def stream(connection: Connection, query: str | Composable, size: int = 1000) -> Generator[Row, None, None]:
    """A query's rows through a cursor, in the caller's transaction."""
    text = query if isinstance(query, str) else query.as_string(connection)
    with connection.cursor(f"sidecar_{secrets.token_hex(8)}", binary=True) as cursor:
        cursor.execute(text.encode(connection.info.encoding))
        while rows := cursor.fetchmany(size):
            yield from rows


class _Reader:
    """Values go in as quoted literals: each statement must be planned for its own bounds."""

    def __init__(self, connection: Connection, selection: Selection, ids: Sequence[int] | None) -> None:
        self.connection, self.selection = connection, selection
        self.cursors: WeakSet[Generator[Row, None, None]] = WeakSet()
        tables = logged_tables(connection)
        self.names = {table.id: table.name for table in tables}
        self.layouts = {layout.id: layout.columns for layout in read_layouts(connection).values()}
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
            self._narrow(logged_table(connection, selection.model, tables))

    def _narrow(self, table: LoggedTable) -> None:
        # A table that was dropped and made again is in the log twice.
        tables = [table_id for table_id, name in self.names.items() if name == table.name]
        self.parts["tables"] = listed = Text("{}::integer[]").format(tables)
        if self.selection.key is not None:
            self.parts["key"] = canonical_key(self.connection, table, self.selection.key)
            return
        # Adding 0 keeps the planner off the index by table.
        self.parts["scope"] = Text("c.table_id + 0 = ANY ({})").format(listed)
        tokens = run(self.connection, SQL["tokens_of_table"].as_string(), tables, SMALL_TABLE).fetchall()
        if len(tokens) < SMALL_TABLE:
            touches = Text("(e.table_id = ANY ({}) OR e.token = ANY ({}::bigint[]))")
            self.conditions.append(touches.format(listed, list({token for (token,) in tokens})))
        else:
            self.conditions.append(SQL["touches_table"].format(**self.parts))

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
        return self._stream(query, FIRST_PAGE)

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
        return list(psycopg.Cursor(self.connection).execute(query, prepare=False, binary=True).fetchall())

    def _stream(self, query: Composable, size: int = 500) -> Iterator[Row]:
        rows = stream(self.connection, query, size)
        self.cursors.add(rows)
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
    return [Text(text).format(Literal(value)) for text, value in given.items() if value is not None]
