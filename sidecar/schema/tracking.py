"""Choosing which tables the log records."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import psycopg

from sidecar.catalog.version import require_installed
from sidecar.database.sessions import Actor, Connection, attribute, run, transaction
from sidecar.errors import InvalidRequest, NotFound, SetupError
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
Names = Sequence[str] | None
_REFUSAL = re.compile(r'^cannot track (?:"[^"]*"|[^":])+: ')


class UserTable(NamedTuple):
    """A table that is not PostgreSQL's or the log's own."""

    oid: int
    name: str
    columns: list[str]
    tracked: bool
    extension: str | None


def track(
    connection: Connection,
    table: str,
    *,
    key: Names = None,
    mask: Names = None,
    ignore: Names = None,
    strict: bool | None = None,
    unmask: Names = None,
    unignore: Names = None,
    user: Actor | None = None,
) -> int | None:
    """Start recording a table, or amend its options. Return the Baseline's id, if one was needed."""
    options = _names(key), _names(mask), _names(ignore), strict, _names(unmask), _names(unignore)
    require_installed(connection)
    return _record(connection, user, SQL["track"], _find(connection, table), *options)


def track_all(
    connection: Connection,
    *,
    mask: Names = None,
    ignore: Names = None,
    strict: bool | None = None,
    user: Actor | None = None,
) -> dict[str, str | None]:
    """Track every table that can be, and return each one's name with None or why it was left out.

    `mask` and `ignore` add to what a table has.
    Each table has a transaction of its own, so its writers wait for no other table's baseline.
    """
    mask, ignore = _names(mask) or [], _names(ignore) or []
    require_installed(connection)
    tables = user_tables(connection)
    for name in (*mask, *ignore):
        if not any(name in table.columns for table in tables):
            raise InvalidRequest(f'No table has a column "{name}". Check its spelling and case.')
    return {table.name: _track_or_explain(connection, table, mask, ignore, strict, user) for table in tables}


def untrack(connection: Connection, table: str) -> None:
    """Stop recording a table, even one that has been dropped, and keep its history."""
    require_installed(connection)
    with transaction(connection):
        table_id = _look_up(connection, "active_id", table)
        if table_id is None:
            _find(connection, table)
            raise SetupError(f"Table {table} is not tracked. `sidecar status` lists the tracked tables.")
        run(connection, SQL["stop_tracking"], table_id)


def baseline(connection: Connection, table: str, *, user: Actor | None = None) -> int:
    """Record the live rows as the truth, and return the Baseline's id."""
    require_installed(connection)
    event_id = _record(connection, user, SQL["baseline"], _find(connection, table))
    assert event_id is not None
    return event_id


def user_tables(connection: Connection) -> list[UserTable]:
    """List the user's tables by name. A partition counts as part of its parent."""
    return [UserTable(*row) for row in run(connection, SQL["user_tables"])]


def _track_or_explain(
    connection: Connection,
    table: UserTable,
    mask: list[str],
    ignore: list[str],
    strict: bool | None,
    user: Actor | None,
) -> str | None:
    if table.extension and not table.tracked:
        return f"it belongs to the extension {table.extension}. To track it anyway, name it."
    options = None, _among(table, mask), _among(table, ignore), strict, None, None
    try:
        _record(connection, user, SQL["track"], table.oid, *options)
    except (psycopg.errors.ObjectNotInPrerequisiteState, psycopg.errors.InsufficientPrivilege) as error:
        if table.tracked:  # It was not left out: it is still recorded, without the options asked for.
            raise
        cause = _REFUSAL.sub("", error.diag.message_primary or "")
        return f"{cause}. {error.diag.message_hint or ''}".rstrip()
    return None


def _among(table: UserTable, names: list[str]) -> list[str]:
    return [name for name in names if name in table.columns]


def _record(connection: Connection, user: Actor | None, statement: str, *params: object) -> int | None:
    # The savepoint keeps a refusal from spoiling a transaction that the caller has open.
    with transaction(connection), connection.transaction():
        attribute(connection, user)
        event_id: int | None = run(connection, statement, *params).fetchall()[0][0]
        return event_id


def _find(connection: Connection, table: str) -> int:
    oid = _look_up(connection, "find", table)
    if oid is None:
        raise NotFound(f"There is no table {table}. Outside the schema public, write it as schema.table.")
    return oid


def _look_up(connection: Connection, statement: str, table: str) -> int | None:
    return None if "\0" in table else run(connection, SQL[statement], table).fetchall()[0][0]


def _names(given: Names) -> list[str] | None:
    if isinstance(given, str):
        return [given]
    return None if given is None else list(dict.fromkeys(given))
