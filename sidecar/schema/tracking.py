"""Choosing which tables the log records."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import psycopg

from sidecar.catalog.version import require_installed
from sidecar.database.sessions import Actor, Connection, attribute, run, transaction
from sidecar.errors import InvalidRequest, NotFound, SetupError
from sidecar.schema.secrets import unmasked_secrets
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
Names = Sequence[str] | None
_REFUSAL = re.compile(r'^cannot track (?:"[^"]*"|[^":])+: ')


class SecretKey(SetupError):
    """A table was not tracked, because its key looks secret and a key cannot be masked."""

    def __init__(self, table: str, column: str) -> None:
        self.reason = f"its key, {column}, looks secret, and a key cannot be masked."
        super().__init__(f"Left out {table}: {self.reason}")


class UserTable(NamedTuple):
    """A table that is not PostgreSQL's or the log's own."""

    oid: int
    id: int | None
    """Its id in the log, if it is or was tracked."""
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
    mask_secrets: bool = False,
    user: Actor | None = None,
) -> int | None:
    """Start recording a table, or amend its options. Return the Baseline's id, if one was needed."""
    require_installed(connection)
    oid = _find(connection, table)
    for found in user_tables(connection) if mask_secrets else ():
        if found.oid == oid:
            mask = [*(_names(mask) or ()), *_secrets_to_mask(connection, found, key, unmask)]
    options = _names(key), _names(mask), _names(ignore), strict, _names(unmask), _names(unignore)
    return _record(connection, user, SQL["track"], oid, *options)


def track_all(
    connection: Connection,
    *,
    mask: Names = None,
    ignore: Names = None,
    strict: bool | None = None,
    mask_secrets: bool = False,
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
    return {
        table.name: _track_or_explain(connection, table, mask, ignore, strict, mask_secrets, user)
        for table in tables
    }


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
    mask_secrets: bool,
    user: Actor | None,
) -> str | None:
    if table.extension and not table.tracked:
        return f"it belongs to the extension {table.extension}. To track it anyway, name it."
    try:
        mask = _among(table, mask) + (_secrets_to_mask(connection, table) if mask_secrets else [])
        options = None, _names(mask), _among(table, ignore), strict, None, None
        _record(connection, user, SQL["track"], table.oid, *options)
    except SecretKey as refusal:
        return refusal.reason
    except (psycopg.errors.ObjectNotInPrerequisiteState, psycopg.errors.InsufficientPrivilege) as error:
        # PostgreSQL uses the state of our refusals too, for faults that are not the table's.
        refused = error.sqlstate == "42501" or error.diag.source_function == "exec_stmt_raise"
        # A tracked table would not be left out: it is still recorded, without the options asked for.
        if table.tracked or not refused:
            raise
        cause = _REFUSAL.sub("", error.diag.message_primary or "")
        return f"{cause}. {error.diag.message_hint or ''}".rstrip()
    return None


def _secrets_to_mask(
    connection: Connection, table: UserTable, key: Names = None, unmask: Names = None
) -> list[str]:
    """List the columns that `mask_secrets` adds to a table's masks, or raise `SecretKey`."""
    key, unmask = _names(key), _names(unmask) or []
    secrets = unmasked_secrets(connection, table.oid, table.id)
    in_key = [name for name in secrets if (name in key if key else secrets[name])]
    # A table that is being recorded is not dropped from the log on a guess: it gets a warning.
    if in_key and (not table.tracked or not all(secrets[name] for name in in_key)):
        raise SecretKey(table.name, in_key[0])
    return [name for name in secrets if name not in in_key and name not in unmask]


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
