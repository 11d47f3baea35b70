"""The tables that the log knows, dropped and untracked ones too, and how to name their rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

import psycopg

from sidecar.catalog.tables import check_version, quote
from sidecar.catalog.values import to_text
from sidecar.database.sessions import Connection, run, transaction
from sidecar.errors import InvalidRequest, NotFound
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


@dataclass(frozen=True)
class Layout:
    """How to read the images written between one baseline and the next."""

    id: int
    table_id: int
    columns: list[str]
    types: list[str]
    column_ids: list[int]
    key: list[str]
    masked: list[str]
    since_event: int
    since: datetime
    pinned_until: int


@dataclass(frozen=True)
class LoggedTable:
    id: int
    name: str
    active: bool
    ignored: list[str]
    layout: Layout
    """The newest."""


def read_layouts(connection: Connection) -> dict[int, Layout]:
    return {row[0]: Layout(*row) for row in run(connection, SQL["layouts"])}


def logged_tables(connection: Connection, name: str | None = None) -> list[LoggedTable]:
    check_version(run(connection, SQL["version"]).fetchall()[0][0])
    rows = run(connection, SQL["tables"], name)
    return [LoggedTable(row[0], row[1], row[2], row[3], Layout(*row[4:])) for row in rows]


def logged_table(connection: Connection, name: str, known: Iterable[LoggedTable] = ()) -> LoggedTable:
    """`known` is all of `logged_tables`, if the caller has them. The usual name then takes no query."""
    found = [table for table in known if table.name == name] or logged_tables(connection, name)
    if not found:
        raise NotFound(f"The log has no table {name}. `sidecar status` lists the tracked tables.")
    return max(found, key=lambda table: (table.name == name, table.active))


def canonical_key(connection: Connection, table: LoggedTable, key: object) -> str:
    """The `model_id` of a key: one value, or a tuple or list of the parts in the key's order."""
    layout = table.layout
    composite = len(layout.key) > 1
    parts = list(key) if isinstance(key, tuple | list) and (composite or len(key) == 1) else [key]
    if composite and len(parts) == 1 and isinstance(parts[0], str) and parts[0].startswith("["):
        parts = _parts_of_model_id(connection, parts[0]) or parts
    if len(parts) != len(layout.key):
        raise InvalidRequest(f"A key of {table.name} is these columns, in order: {', '.join(layout.key)}.")
    if all(part is None for part in parts):
        raise InvalidRequest(f"A key of {table.name} cannot be None. Leave it out to mean the whole table.")
    types = [layout.types[layout.columns.index(name)] for name in layout.key]
    try:
        with transaction(connection), connection.transaction():
            return _spelled(connection, layout.key, types, [to_text(part) for part in parts])
    except (psycopg.DataError, psycopg.IntegrityError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise InvalidRequest(f"That is not a key of {table.name}: {cause}.") from None


def _spelled(connection: Connection, names: list[str], types: list[str], parts: list[str | None]) -> str:
    key_sql, safe_types = run(connection, SQL["key_sql"], names, types).fetchall()[0]
    cells = [f"${n}::text::{kind} AS {quote(names[n - 1])}" for n, kind in enumerate(safe_types, 1)]
    return str(
        run(connection, f"SELECT {key_sql} FROM (SELECT {', '.join(cells)}) t", *parts).fetchall()[0][0]
    )


def _parts_of_model_id(connection: Connection, text: str) -> list[object]:
    try:
        with connection.transaction():
            return [part for (part,) in run(connection, SQL["parts"], text)]
    except psycopg.DataError:
        return []
