"""From the key that a user gives to the texts under which the log has its rows.

Equal keys can be spelled differently, such as `Sam` and `sam` in citext, or `1.5` and `1.50` in numeric. So a
key stands for a list of texts. PostgreSQL does the comparing, in `sidecar.recorded_keys`.
"""

import re
from collections import defaultdict

import psycopg

from sidecar.catalog.values import to_text
from sidecar.catalog.version import read_version
from sidecar.database.sessions import Connection, run, transaction
from sidecar.errors import InvalidRequest
from sidecar.log.layouts import LoggedTable
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_SINCE_VERSION = 12
"""The first schema that has `sidecar.recorded_keys`."""
_PLAIN_TYPE = re.compile(r"smallint|integer|bigint|uuid|text|character varying|date")


def recorded_keys(connection: Connection, table: LoggedTable, key: object, *, live: bool = True) -> list[str]:
    """Return every text of this key in `table.layout`. The first is the key's own spelling.

    Args:
        key: One value, a tuple or list of the parts in the key's order, or a `model_id`.
        live: Include the texts that the table's own rows have, which takes the right to read it.

    Raises:
        InvalidRequest: It cannot be a key of the table.
    """
    return keys_by_layout(connection, table, key, live=live)[table.layout.id]


def keys_by_layout(
    connection: Connection, table: LoggedTable, key: object, *, live: bool = False
) -> dict[int, list[str]]:
    """Do what `recorded_keys` does for every layout of the table, whose key may have had other types."""
    composite = len(table.layout.key) > 1
    given = list(key) if isinstance(key, tuple | list) and (composite or len(key) == 1) else [key]
    if all(part is None for part in given):
        raise InvalidRequest(f"A key of {table.name} cannot be None. Leave it out to mean the whole table.")
    found: dict[int, list[str]] = defaultdict(list)
    try:
        with transaction(connection, writes=False), connection.transaction():
            parts = [to_text(part) for part in given]
            if run(connection, SQL["has_function"]).fetchall()[0][0]:
                rows = run(connection, SQL["recorded_keys"], table.layout.id, parts, live).fetchall()
            else:
                rows = _before_upgrade(connection, table, parts)
    except psycopg.errors.ArraySubscriptError:
        raise _other_columns(table) from None
    except (psycopg.DataError, psycopg.IntegrityError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise InvalidRequest(f"That is not a key of {table.name}: {cause}.") from None
    for layout_id, keys in rows:
        found[layout_id] = list(dict.fromkeys([*found[layout_id], *keys]))
    return found


def _before_upgrade(
    connection: Connection, table: LoggedTable, parts: list[str | None]
) -> list[tuple[int, list[str]]]:
    """Until `install` has run, find the keys that have just one spelling, and refuse the others."""
    types = [kind.partition("(")[0] for _, kind in table.layout.key_columns]
    if not all(map(_PLAIN_TYPE.fullmatch, types)):
        read_version(connection).require(_SINCE_VERSION)
    if len(types) > 1 and len(parts) == 1 and (parts[0] or "").startswith("["):
        parts = [part for (part,) in run(connection, SQL["parts"], parts[0])]
    if len(parts) != len(types):
        raise _other_columns(table)
    names = [f"part{number}" for number in range(1, len(types) + 1)]
    key_sql = run(connection, SQL["key_sql"], names, types).fetchall()[0][0]
    cells = ", ".join(f"${number}::text::{kind} AS part{number}" for number, kind in enumerate(types, 1))
    spelled = run(connection, f"SELECT {key_sql} FROM (SELECT {cells}) t", *parts).fetchall()[0][0]
    return [(layout_id, [spelled]) for (layout_id,) in run(connection, SQL["layouts"], table.id)]


def _other_columns(table: LoggedTable) -> InvalidRequest:
    return InvalidRequest(f"A key of {table.name} is these columns, in order: {', '.join(table.layout.key)}.")
