"""A table at one point of its history."""

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from itertools import count
from typing import Any, NamedTuple

import psycopg

from sidecar.catalog.images import split_image
from sidecar.database.sessions import Connection, run
from sidecar.errors import InvalidRequest, NotFound
from sidecar.log.layouts import LoggedTable, canonical_key, logged_table, read_layouts
from sidecar.log.points import Point, missing_event
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_BATCH = 500
_cursor_numbers = count()


class Hidden(StrEnum):
    """Stands in for a value that the log does not hold."""

    MASKED = "[masked]"
    ERASED = "[erased]"
    IGNORED = "[ignored]"
    UNKNOWN = "[unknown]"


Cells = dict[int, str | None]
"""PostgreSQL's text for each value, by the column's id."""


class Column(NamedTuple):
    id: int
    name: str
    type_oid: int
    place: int | None
    hidden: str | None
    name_in_image: str | None


@dataclass(frozen=True)
class Version:
    """A row, and the change that wrote it."""

    key: str
    event_id: int
    position: int
    cells: Cells


class Past:
    """Use it inside one `snapshot`."""

    def __init__(self, connection: Connection, table: LoggedTable, layout_id: int, last_event: int) -> None:
        self.connection = connection
        self.table = replace(table, layout=read_layouts(connection)[layout_id])
        self.last_event = last_event
        with _refusals(connection):
            self._in_force = run(connection, SQL["drift"], layout_id, last_event).fetchall()[0][0]
        self._columns: dict[tuple[str | None, str | None], list[Column]] = {}
        self.columns = self.image_columns(self._in_force)

    @classmethod
    def at(cls, connection: Connection, table: str, point: Point | None) -> "Past":
        """With no point, the present."""
        logged = logged_table(connection, table)
        try:
            with _refusals(connection):
                found = run(connection, SQL["point"], logged.id, *_event_or_time(point)).fetchall()[0]
        except NotFound as error:
            if isinstance(point, int) and str(error).startswith("There is no event"):
                raise missing_event(connection, point) from None
            raise
        return cls(connection, logged, *found)

    def model_id(self, key: object) -> str:
        return canonical_key(self.connection, self.table, key)

    def versions(
        self, model_id: str | None = None, *, partial: bool = False
    ) -> Generator[Version, None, None]:
        """The rows with that key, or all of them, in key order."""
        arguments = (self.table.layout.id, self.last_event, model_id, partial)
        with closing(streamed(self.connection, SQL["rows"], *arguments)) as rows:
            for key, event_id, position, image, drifted, erased in rows:
                columns = self._placed(self._in_force, drifted)
                yield Version(key, event_id, position, read_cells(columns, image, erased))

    def written_versions(self, model_id: str, last_event: int) -> list[Version]:
        """The rows that had a key after an earlier event of this layout, each in its own image's columns."""
        rows = run(self.connection, SQL["rows"], self.table.layout.id, last_event, model_id, True)
        return [
            Version(key, event_id, position, read_cells(self.image_columns(drifted), image, erased))
            for key, event_id, position, image, drifted, erased in rows
        ]

    def image_columns(self, drifted: str | None) -> list[Column]:
        return self._placed(drifted, drifted)

    def _placed(self, in_force: str | None, drifted: str | None) -> list[Column]:
        if (in_force, drifted) not in self._columns:
            rows = run(self.connection, SQL["columns"], self.table.layout.id, in_force, drifted)
            self._columns[in_force, drifted] = [Column(*row) for row in rows]
        return self._columns[in_force, drifted]


def read_cells(columns: list[Column], image: str, erased: list[str] | None) -> Cells:
    texts = split_image(image)
    cells: Cells = {}
    for column in columns:
        text = None if column.place is None else texts[column.place - 1]
        if text is None and erased and column.name_in_image in erased:
            text = Hidden.ERASED
        elif column.hidden and (column.hidden != "masked" or text is not None):
            text = Hidden[column.hidden.upper()]
        cells[column.id] = text
    return cells


def streamed(connection: Connection, text: str, *params: object) -> Generator[tuple[Any, ...], None, None]:
    """Rows from a cursor on the server, so that other statements can run between them."""
    with psycopg.RawServerCursor(connection, f"sidecar_past_{next(_cursor_numbers)}") as cursor:
        cursor.execute(text, params)
        with _refusals(connection):
            batch = cursor.fetchmany(_BATCH)
        while batch:
            yield from batch
            batch = cursor.fetchmany(_BATCH) if len(batch) == _BATCH else []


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
