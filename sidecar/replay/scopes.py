"""What a replay or a check covers, and the transaction in which it looks."""

import json
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import psycopg

from sidecar.catalog.tables import Table, TableColumn, quote, read_table, read_tables
from sidecar.database.sessions import Connection, run, transaction
from sidecar.errors import Conflict
from sidecar.log.layouts import Layout, LoggedTable, canonical_key, logged_tables
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_LOCK_SECONDS = 60
_cursors = count()


@dataclass
class Scope:
    tables: dict[int, Table]
    """Those in scope whose columns are still the ones that the log has."""
    every_table: dict[int, Table]
    """The same, in scope or not."""
    layouts: dict[int, Layout]
    """By table."""
    sharing_keys: set[int]
    """The tables in which two rows can have one key, if only within a transaction."""
    key: str | None = None
    drift: list[str] = field(default_factory=list)
    broken_triggers: list[str] = field(default_factory=list)
    uncompared: list[str] = field(default_factory=list)
    """The names of those that would be in `tables` but for their columns."""


@contextmanager
def locked_scope(
    connection: Connection,
    names: Sequence[str] | None,
    key: Any = ...,
    *,
    writing: bool,
    read_only: bool = False,
) -> Iterator[Scope]:
    """One snapshot, taken once the tables are locked: against writers if `writing`, else against TRUNCATE.

    Unless `writing`, the transaction is rolled back.
    """
    named = [read_table(connection, name) for name in names] if names is not None else read_tables(connection)
    mode = f"ISOLATION LEVEL REPEATABLE READ{' READ ONLY' * read_only}"
    with transaction(connection, mode, writes=writing):
        connection.execute(SQL["tune"])
        if writing:
            connection.execute(SQL["hold_off_upkeep"])
        _lock(connection, named, "EXCLUSIVE" if writing else "ACCESS SHARE")
        with connection.transaction(force_rollback=not writing):
            yield _read_scope(connection, {table.id for table in named}, names is None, key)


def _lock(connection: Connection, tables: Collection[Table], mode: str) -> None:
    """Lets go and tries again, so that a writer is never chosen as a deadlock's victim on our account."""
    names = ", ".join(table.sql_name for table in tables)
    deadline = time.monotonic() + _LOCK_SECONDS
    while names:
        try:
            with connection.transaction():
                connection.execute(SQL["lock"].format(names=names, mode=mode))
            return
        except (psycopg.errors.LockNotAvailable, psycopg.errors.DeadlockDetected):
            if time.monotonic() > deadline:
                raise Conflict(
                    f"Other transactions kept {names} locked for {_LOCK_SECONDS} seconds."
                ) from None


def _read_scope(connection: Connection, chosen: Collection[int], everything: bool, key: Any) -> Scope:
    logged = {table.id: table for table in logged_tables(connection) if table.active}
    live = {table.id: table for table in read_tables(connection)}
    usable = {id: table for id, table in live.items() if _matches(table, logged[id])}
    deferrable = {oid for (oid,) in run(connection, SQL["deferrable"])}
    scope = Scope(
        {id: table for id, table in usable.items() if id in chosen},
        usable,
        {id: table.layout for id, table in logged.items()},
        {id for id, table in usable.items() if not table.unique_key or table.oid in deferrable},
    )
    for table in logged.values():
        if everything or table.id in chosen:
            for is_drift, finding in run(connection, SQL["problems"], table.id):
                (scope.drift if is_drift else scope.broken_triggers).append(f"{table.name}: {finding}.")
            if table.id in live.keys() - usable.keys():
                scope.uncompared.append(table.name)
                if not scope.drift:
                    scope.drift.append(f"{table.name}: its columns are not those in the log.")
    if key is not ...:
        scope.key = canonical_key(connection, logged[next(iter(chosen))], key)
    return scope


def _matches(table: Table, logged: LoggedTable) -> bool:
    return list(table.stored) == logged.layout.columns and list(table.key) == logged.layout.key


def streamed(connection: Connection, query: str, *params: object) -> Iterator[list[tuple[Any, ...]]]:
    """Pages of a query's rows. The connection is free between them."""
    name = f"sidecar_{next(_cursors)}"
    run(connection, f"DECLARE {name} NO SCROLL CURSOR FOR {query}", *params)
    size = 50
    while page := connection.execute(f"FETCH {size} FROM {name}").fetchall():
        yield page
        widest = max(
            sum(len(cell) for cell in row if type(cell) is str) for row in page[:: len(page) // 8 + 1]
        )
        size = max(10, min(2000, size * 4, 4_000_000 // (widest + 1)))
    connection.execute(f"CLOSE {name}")


def live_images(connection: Connection, table: Table, keys: Collection[str]) -> list[tuple[str, str]]:
    """The key and image of each live row with one of these keys."""
    condition, params = key_filter(table, keys)
    query = f"SELECT {table.key_sql}, {table.image_sql} FROM {table.sql_name} t WHERE {condition}"
    with names_in_full(connection, [table]):
        return run(connection, query, *params).fetchall()


@contextmanager
def names_in_full(connection: Connection, tables: Collection[Table] | None = None) -> Iterator[None]:
    """An image spells a regclass or regtype with its schema. `tables` skips this where none has one."""
    if tables is not None and not any(map(spells_names, (c for t in tables for c in t.columns.values()))):
        yield
        return
    usual = run(connection, "SHOW search_path").fetchall()[0][0]
    connection.execute("SET LOCAL search_path = pg_catalog, pg_temp")
    yield
    run(connection, "SELECT set_config('search_path', $1, true)", usual)


def spells_names(column: TableColumn) -> bool:
    return column.base_type.startswith(("reg", "_reg")) and column.category in "NA"


def key_filter(table: Table, keys: Collection[str]) -> tuple[str, list[list[str]]]:
    """That the row `t` has one of these canonical keys, in a form that can use the key's index."""
    exact, column = f"{table.key_sql} = ANY ($1::text[])", table.columns[table.key[0]]
    if (
        table.unique_key
        and column.category not in "AC"
        and not any(key.startswith("sha256:") for key in keys)
    ):
        leading = [key if len(table.key) == 1 else json.loads(key)[0] for key in keys]
        if None not in leading and "\\N" not in leading:
            indexed = f"t.{quote(column.name)} = ANY ($2::text[]::{column.bare_type}[])"
            return f"{indexed} AND {exact}", [list(keys), [str(part) for part in leading]]
    return exact, [list(keys)]
