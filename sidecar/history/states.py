"""A table's rows as they were, as Python values."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import Any

from sidecar.database.loaders import Loading, load_cell, transformer_for
from sidecar.database.sessions import Connection, snapshot
from sidecar.errors import InvalidRequest
from sidecar.history.past import Cells, Hidden, Past
from sidecar.log.layouts import logged_table
from sidecar.log.points import Point
from sidecar.schema.status import problems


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


def rows_of(
    past: Past, key: object, *, partial: bool, loading: Loading = "usual"
) -> Generator[dict[str, Any], None, None]:
    load = row_loader(past, loading=loading)
    with closing(past.versions(None if key is ... else past.model_id(key), partial=partial)) as versions:
        for version in versions:
            yield load(version.cells)


def row_loader(past: Past, *, loading: Loading = "usual") -> Callable[[Cells], dict[str, Any]]:
    transformer, encoding = transformer_for(past.connection, loading), past.connection.info.encoding

    def load(text: str | None, oid: int) -> Any:
        if isinstance(text, Hidden):
            return text.value
        return None if text is None else load_cell(transformer, oid, text.encode(encoding), encoding)

    return lambda cells: {column.name: load(cells[column.id], column.type_oid) for column in past.columns}


def doubts(connection: Connection, table: str) -> list[str]:
    """Why an answer from the log alone may be wrong."""
    found = problems(connection, logged_table(connection, table).id)
    return [f"the log may have missed changes. {problem}" for problem in found]
