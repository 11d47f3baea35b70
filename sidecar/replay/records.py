"""Streams the log in the raw form that a build needs."""

import json
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple

from sidecar.catalog.images import join_image, split_image
from sidecar.database.sessions import Connection, run
from sidecar.log.layouts import Layout
from sidecar.replay.scopes import streamed
from sidecar.replay.spill import Row
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_MOST_CHANGES = 5000
_new = tuple.__new__


class Change(NamedTuple):
    table: int
    key: str
    """None, despite its type, when the change empties the table."""
    old_key: str | None
    old: str | None
    new: str | None
    nested: bool
    erased: frozenset[int] | None = None
    """The places that `erase` has blanked in either image."""

    @property
    def source(self) -> Row:
        return self.table, self.key if self.old_key is None else self.old_key

    @property
    def target(self) -> Row:
        return self.table, self.key


class Record(NamedTuple):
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
    changes: list[Change]


class Reader:
    """Reads the changes of each table's current layout."""

    def __init__(self, connection: Connection, layouts: Mapping[int, Layout]) -> None:
        self._connection, self._layouts = connection, layouts

    def of_tables(self, tables: Collection[int], *, idle_too: bool = False) -> Iterator[list[Record]]:
        """`idle_too` takes in the requests that changed none of them."""
        query = SQL["records"].format(join="LEFT JOIN" if idle_too else "JOIN", only="")
        return self._pages(query, self._layout_ids(tables))

    def of_rows(self, rows: Collection[Row]) -> Iterator[list[Record]]:
        query = SQL["records"].format(join="JOIN", only=SQL["of_rows"])
        tables, keys = [table for table, _ in rows], [key for _, key in rows]
        return self._pages(query, self._layout_ids(set(tables)), tables, keys)

    def one(self, event_id: int, tables: Collection[int]) -> Record | None:
        query = SQL["records"].format(join="JOIN", only="AND e.id = $2::bigint")
        parts = [part for page in self._pages(query, self._layout_ids(tables), event_id) for part in page]
        return parts[0]._replace(changes=[c for part in parts for c in part.changes]) if parts else None

    def whole(self, record: Record) -> Record:
        if record.body is not None:
            return record
        body, context = run(self._connection, SQL["large"], record.id).fetchall()[0]
        return record._replace(body=body, context=context)

    def times(self, record: Record) -> tuple[datetime, datetime]:
        """When the event was written, and when its transaction began."""
        written, began = run(self._connection, SQL["times"], record.id).fetchall()[0]
        return written, began

    def _layout_ids(self, tables: Collection[int]) -> list[int]:
        return [self._layouts[table].id for table in tables]

    def _pages(self, query: str, *params: object) -> Iterator[list[Record]]:
        """A very large event comes as several records, unless the order of its changes matters."""
        record: Record | None = None
        changes: list[Change] = []
        current, tangled = None, None
        for page in streamed(self._connection, query, *params):
            done = []
            for row in page:
                if row[0] != current:
                    current, tangled = row[0], None
                elif (
                    len(changes) < _MOST_CHANGES
                    or tangled
                    or (tangled is None and (tangled := self._tangled(row[0])))
                ):
                    changes.append(self._unusual(row) if row[17] or row[18] else _new(Change, row[11:18]))
                    continue
                if record is not None:
                    done.append(record)
                changes = (
                    []
                    if row[11] is None
                    else [self._unusual(row) if row[17] or row[18] else _new(Change, row[11:18])]
                )
                record = _new(Record, (*row[:11], changes))
            yield done
        if record is not None:
            yield [record]

    def _tangled(self, event_id: int) -> bool:
        return bool(run(self._connection, SQL["tangled"], event_id).fetchall()[0][0])

    def _unusual(self, row: tuple[Any, ...]) -> Change:
        """It lost cells to `erase`, or the table had other columns for a while and has its old ones again."""
        names = self._layouts[row[11]].columns
        erased = frozenset(place for place, name in enumerate(names) if name in (row[17] or ()))
        change = Change._make((*row[11:17], erased))
        if not row[18]:
            return change
        columns = json.loads(row[18])

        def projected(image: str | None) -> str | None:
            if image is None:
                return None
            cells = dict(zip(columns, split_image(image), strict=True))
            return join_image(cells.get(name) for name in names)

        return change._replace(old=projected(change.old), new=projected(change.new))
