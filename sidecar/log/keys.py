"""From the key that a user gives to the text under which the log has the row."""

import psycopg

from sidecar.catalog.tables import quote
from sidecar.catalog.values import to_text
from sidecar.database.sessions import Connection, run, transaction
from sidecar.errors import InvalidRequest
from sidecar.log.layouts import LoggedTable
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


def recorded_keys(connection: Connection, table: LoggedTable, key: object) -> list[str]:
    """Return the texts under which the log may have the rows with this key."""
    return [canonical_key(connection, table, key)]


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
