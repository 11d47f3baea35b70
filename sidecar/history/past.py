"""A table's rows as they were at one point of its history.

The server folds the images, in `sidecar.images_at`. This module reads them into the columns of that
time, marks the cells that the log does not hold, and loads the others as Python values.
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from itertools import chain, islice
from typing import Any, NamedTuple

import psycopg

from sidecar.catalog.images import split_image
from sidecar.database.cursors import streamed
from sidecar.database.loaders import Loading, load_cell, transformer_for
from sidecar.database.sessions import Connection, run, snapshot
from sidecar.database.sql_ascii import has_raw_bytes
from sidecar.errors import Conflict, InvalidRequest, NotFound
from sidecar.log.events import Point
from sidecar.log.keys import recorded_keys
from sidecar.log.layouts import LoggedTable, logged_table, read_layouts
from sidecar.log.reading import missing_event
from sidecar.schema.status import problems
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


def as_of(
    connection: Connection, table: str, key: object = ..., *, at: Point, partial: bool = False
) -> Iterator[dict[str, Any]]:
    """Streams the rows as they were just after `at`, under the column names of that time.

    `partial` leaves out rows with a suppressed write, which are otherwise an error.
    """
    if at is None:
        raise InvalidRequest("`at` is None. Give an event's id or a time.")
    with snapshot(connection):
        yield from rows_of(Past.at(connection, table, at), key, partial=partial)


def doubts(connection: Connection, table: str) -> list[str]:
    """Why an answer from the log alone may be wrong."""
    found = problems(connection, logged_table(connection, table).id)
    return [f"the log may have missed changes. {problem}" for problem in found]


class Hidden(StrEnum):
    """Stands in for a value that the log does not hold."""

    MASKED = "[masked]"
    ERASED = "[erased]"
    IGNORED = "[ignored]"
    UNKNOWN = "[unknown]"


CellsById = dict[int, str | None]
"""PostgreSQL's text for each value, by the column's id."""


class PastColumn(NamedTuple):
    """A column of that time, and where one shape of image has it."""

    id: int
    name: str
    type_oid: int
    position: int | None
    """Of its cell in the image, from 1."""
    hidden: str | None
    name_in_image: str | None


@dataclass(frozen=True)
class RowVersion:
    """A row, and the change that wrote it."""

    key: str
    event_id: int
    position: int
    cells: CellsById


class Past:
    """A table just after one event. Use it inside one `snapshot`."""

    def __init__(self, connection: Connection, table: LoggedTable, layout_id: int, last_event: int) -> None:
        self.connection = connection
        self.table = replace(table, layout=read_layouts(connection)[layout_id])
        self.last_event = last_event
        with _refusals(connection):
            self._in_force = run(connection, SQL["drift"], layout_id, last_event).fetchall()[0][0]
        self._columns: dict[tuple[str | None, str | None], list[PastColumn]] = {}
        self.columns = self.image_columns(self._in_force)

    @classmethod
    def at(cls, connection: Connection, table: str, point: Point | None) -> "Past":
        """Find the table as of an event or a time, or as of now if there is no point."""
        logged = logged_table(connection, table)
        try:
            with _refusals(connection):
                found = run(connection, SQL["point"], logged.id, *_event_or_time(point)).fetchall()[0]
        except NotFound as error:
            if isinstance(point, int) and str(error).startswith("There is no event"):
                raise missing_event(connection, point) from None
            raise
        return cls(connection, logged, *found)

    def keys(self, key: object) -> list[str]:
        """Return the texts that a user's key had in the log at that time."""
        return recorded_keys(self.connection, self.table, key, live=False)

    def row(self, key: object) -> RowVersion | None:
        """Return the row with this key, if there was one.

        Raises:
            Conflict: Several rows had it, and the key's spelling does not single one out.
        """
        keys = self.keys(key)
        found = list(self.versions(keys))
        found = [version for version in found if version.key == keys[0]] or found
        if len(found) > 1:
            raise Conflict(
                f"{len(found)} rows of {self.table.name} share the key {keys[0]}. "
                "Track the table by a key that identifies one row."
            )
        return found[0] if found else None

    def versions(
        self, keys: list[str] | None = None, *, partial: bool = False
    ) -> Generator[RowVersion, None, None]:
        """Stream the rows with these key texts, or all of them, in key order."""
        arguments = (self.table.layout.id, self.last_event, keys, partial)
        with streamed(self.connection, SQL["rows"], *arguments) as rows:
            with _refusals(self.connection):
                first = list(islice(rows, 1))
            for key, event_id, position, image, drifted, erased in chain(first, rows):
                columns = self._columns_in_image(self._in_force, drifted)
                yield RowVersion(key, event_id, position, read_cells(columns, image, erased))

    def image_columns(self, drifted: str | None) -> list[PastColumn]:
        return self._columns_in_image(drifted, drifted)

    def _columns_in_image(self, in_force: str | None, drifted: str | None) -> list[PastColumn]:
        if (in_force, drifted) not in self._columns:
            rows = run(self.connection, SQL["columns"], self.table.layout.id, in_force, drifted)
            self._columns[in_force, drifted] = [PastColumn(*row) for row in rows]
        return self._columns[in_force, drifted]


def read_cells(columns: list[PastColumn], image: str, erased: list[str] | None) -> CellsById:
    """Read an image into these columns, with a `Hidden` for each cell that the log does not hold."""
    texts = split_image(image)
    cells: CellsById = {}
    for column in columns:
        text = None if column.position is None else texts[column.position - 1]
        if text is None and erased and column.name_in_image in erased:
            text = Hidden.ERASED
        elif column.hidden and (column.hidden != "masked" or text is not None):
            text = Hidden[column.hidden.upper()]
        cells[column.id] = text
    return cells


@contextmanager
def _refusals(connection: Connection) -> Iterator[None]:
    """What the log says it does not know is a `NotFound`, which leaves the transaction usable."""
    try:
        with connection.transaction():
            yield
    except psycopg.errors.NoDataFound as error:
        message = error.diag.message_primary or ""
        raise NotFound(f"{message[:1].upper()}{message[1:]}. {error.diag.message_hint}") from None


def _event_or_time(point: Point | None) -> tuple[int | None, datetime | None]:
    if isinstance(point, datetime):
        if point.tzinfo is None:
            raise InvalidRequest(f"The time {point} needs a time zone.")
        return None, point
    if isinstance(point, bool) or not isinstance(point, int | None):
        raise InvalidRequest(f"A point in history is an event's id or a datetime, not {point!r}.")
    if point is not None and not 0 < point < 2**63:
        raise NotFound(f"There is no event {point}. `sidecar history` lists the events.")
    return point, None


def rows_of(
    past: Past, key: object, *, partial: bool, loading: Loading = "usual"
) -> Generator[dict[str, Any], None, None]:
    load = row_loader(past, loading=loading)
    with closing(past.versions(None if key is ... else past.keys(key), partial=partial)) as versions:
        for version in versions:
            yield load(version.cells)


def row_loader(past: Past, *, loading: Loading = "usual") -> Callable[[CellsById], dict[str, Any]]:
    transformer, encoding = transformer_for(past.connection, loading), past.connection.info.encoding

    def load(text: str | None, oid: int) -> Any:
        if isinstance(text, Hidden):
            return text.value
        if text is None or has_raw_bytes(text):
            return text
        return load_cell(transformer, oid, text.encode(encoding), encoding)

    return lambda cells: {column.name: load(cells[column.id], column.type_oid) for column in past.columns}
