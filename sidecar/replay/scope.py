"""The rows that a replay or a check covers, the transaction in which it looks, and how it reads them."""

import json
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import psycopg

from sidecar.catalog.images import array_text
from sidecar.catalog.tables import Table, TableColumn, quote, read_table, read_tables
from sidecar.database.sessions import Connection, run, transaction
from sidecar.errors import Conflict, Forbidden, ReplayError, SetupError
from sidecar.log.keys import recorded_keys
from sidecar.log.layouts import Layout, LoggedTable, logged_tables
from sidecar.replay.spill import Row
from sidecar.schema.status import log_damage
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_LOCK_SECONDS = 60
_types = count()


@dataclass
class Scope:
    """The tables or the row in question, and what is amiss with them."""

    tables: dict[int, Table]
    """Those in scope whose columns are still the ones that the log has."""
    every_table: dict[int, Table]
    """The same, in scope or not."""
    layouts: dict[int, Layout]
    """By table."""
    sharing_keys: set[int]
    """The tables in which two rows can have one key, if only within a transaction."""
    keys: list[str] | None = None
    """For one row, each spelling of its key."""
    drift: list[str] = field(default_factory=list)
    broken_triggers: list[str] = field(default_factory=list)
    uncompared: list[str] = field(default_factory=list)
    """The names of those that would be in `tables` but for their columns."""

    damage: list[str] = field(default_factory=list)
    """What a restore over the live database has done to the log."""

    def __contains__(self, row: Row) -> bool:
        return row[0] in self.tables and (self.keys is None or row[1] in self.keys)

    def refuse_drift(self) -> None:
        if self.damage:
            raise ReplayError(f"{' '.join(self.damage)} Nothing was changed.")
        if self.drift:
            raise ReplayError(
                f"{' '.join(self.drift)} The log does not describe such a table. Check its rows, "
                "then record them with `sidecar baseline`. Nothing was changed."
            )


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
    damage = log_damage(connection, thorough=read_only and names is None)
    named = [read_table(connection, name) for name in names] if names is not None else read_tables(connection)
    mode = f"ISOLATION LEVEL REPEATABLE READ{' READ ONLY' * read_only}"
    with transaction(connection, mode, writes=writing):
        connection.execute(SQL["tune"])
        if writing:
            connection.execute(SQL["hold_off_upkeep"])
        _lock(connection, named, "EXCLUSIVE" if writing else "ACCESS SHARE")
        with connection.transaction(force_rollback=not writing):
            scope = _read_scope(connection, {table.id for table in named}, names is None, key)
            scope.damage = damage
            yield scope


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
        scope.keys = recorded_keys(connection, logged[next(iter(chosen))], key)
    return scope


def _matches(table: Table, logged: LoggedTable) -> bool:
    return list(table.stored) == logged.layout.columns and list(table.key) == logged.layout.key


def live_images(connection: Connection, table: Table, keys: Collection[str]) -> list[tuple[str, str]]:
    """The key and image of each live row with one of these keys."""
    query = f"SELECT {table.key_sql}, {table.image_sql} FROM {table.sql_name} t"
    with names_in_full(connection, [table]):
        return run(connection, f"{query} WHERE {key_filter(table, keys)}").fetchall()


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


def literal(text: str) -> str:
    """A string constant, for a transaction that has pinned standard_conforming_strings."""
    return "'" + text.replace("'", "''") + "'"


def json_literal(value: object) -> str:
    return literal(json.dumps(value, ensure_ascii=False))


def key_filter(table: Table, keys: Collection[str]) -> str:
    """That the row `t` has one of these canonical keys, in a form that can use the key's index."""
    exact, column = f"{table.key_sql} = ANY ({literal(array_text(keys))})", table.columns[table.key[0]]
    if column.category not in "AC" and table.unique_key and not any(k.startswith("sha256:") for k in keys):
        leading = [key if len(table.key) == 1 else json.loads(key)[0] for key in keys]
        if None not in leading and "\\N" not in leading:
            typed = f"{literal(array_text(leading))}::text[]::{column.bare_type}[]"
            return f"t.{quote(column.name)} = ANY ({typed}) AND {exact}"
    return exact


def same_key(table: Table, row: str) -> str:
    """That the live row `t` has the key of this typed row."""
    if table.unique_key and all(table.columns[name].not_null for name in table.key):
        return " AND ".join(f"t.{quote(name)} = {row}.{quote(name)}" for name in table.key)
    cells = [f"concat(ROW({alias}.{quote(name)}))" for name in table.key for alias in ("t", row)]
    return " AND ".join(f"{cells[n]} = {cells[n + 1]}" for n in range(0, len(cells), 2))


def image_type(connection: Connection, table: Table) -> str:
    """Makes a temporary row type to which the table's images can be cast."""
    name = f"pg_temp.sidecar_image_{next(_types)}"
    columns = [f"{quote(c)} {'text' if c in table.masked else loose_type(table, c)}" for c in table.stored]
    run(connection, f"CREATE TEMP TABLE {name} ({', '.join(columns)}) ON COMMIT DROP")
    return name


def written_columns(table: Table) -> list[str]:
    return [name for name in table.stored if not table.columns[name].generated]


def loose_type(table: Table, name: str) -> str:
    """A column's type without its domain, whose rules a masked, erased or unset cell may break."""
    column = table.columns[name]
    return column.type if "(" in column.type else column.bare_type


class NoTemporaryTables(Forbidden):
    """No event is to blame for this."""


@contextmanager
def making_temporary_tables(purpose: str) -> Iterator[None]:
    try:
        yield
    except (psycopg.errors.ReadOnlySqlTransaction, psycopg.errors.InsufficientPrivilege) as error:
        raise NoTemporaryTables(
            f"{purpose} takes temporary tables, which this session cannot set up: "
            f"{error.diag.message_primary}. `verify` without --replay needs none."
        ) from None


def require_statistics(connection: Connection) -> None:
    if run(connection, "SHOW track_counts").fetchall()[0][0] != "on":
        raise SetupError("Replay needs track_counts = on, to see which tables are read and written.")
