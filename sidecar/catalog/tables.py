"""A tracked table's definition, read from the catalog."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sidecar.catalog.version import SQL as VERSION_SQL
from sidecar.catalog.version import SchemaVersion
from sidecar.database.pool import BORROWED, Pool
from sidecar.database.runners import SyncRunner
from sidecar.database.sessions import Connection, run
from sidecar.database.steps import Send, Steps, fetch
from sidecar.database.wire import Reply, Statement
from sidecar.errors import NotFound, SetupError, SidecarError
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


def quote(name: str) -> str:
    """Quote a name as an SQL identifier."""
    return '"' + name.replace('"', '""') + '"'


@dataclass(frozen=True)
class TableColumn:
    """A column as the catalog has it today."""

    name: str
    type: str
    """As declared: `numeric(5,2)`."""
    bare_type: str
    """Without domain or length, so that a cast to it never rounds or cuts: `numeric`."""
    base_type: str
    category: str
    not_null: bool
    identity: str
    generated: str
    default: str | None

    @property
    def writable(self) -> bool:
        """Whether an ordinary INSERT or UPDATE may give it a value."""
        return not self.generated and self.identity != "a"


@dataclass(frozen=True)
class Table:
    """A tracked table: its columns today, its options, and what a write to it must allow for."""

    id: int
    name: str
    schema: str
    relname: str
    oid: int
    layout_id: int
    columns: dict[str, TableColumn]
    key: tuple[str, ...]
    masked: tuple[str, ...]
    ignored: tuple[str, ...]
    key_sql: str
    """The canonical key of the row called `t`."""
    image_sql: str
    """The image of the row called `t`."""
    unique_key: bool
    has_row_triggers: bool
    """BEFORE ROW triggers, which can change what is written."""
    needs_transaction: bool
    """A request needs begin_request and settle_request, as a trigger or cascade may write or skip rows."""
    takes_groups: bool
    """One INSERT of many rows does just what an INSERT for each would."""

    @cached_property
    def sql_name(self) -> str:
        return f"{quote(self.schema)}.{quote(self.relname)}"

    @cached_property
    def stored(self) -> tuple[str, ...]:
        """The columns of an image, in order."""
        return tuple(name for name, column in self.columns.items() if column.generated != "v")

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each column's index in an image."""
        return {name: position for position, name in enumerate(self.stored)}


def load_tables(pool: Pool, name: str | None = None) -> Steps[list[Table]]:
    """Read the tracked table of this name, or all of them. Every request passes this check of the version."""
    SchemaVersion(*(yield from fetch(pool, VERSION_SQL["version"])).rows[0]).require()
    replies: list[Reply] = yield Send(pool, [Statement(SQL["tables"], [name])])
    return [_table(found) for (found,) in replies[0].rows]


def load_table(pool: Pool, name: str) -> Steps[Table]:
    """Read one tracked table, or raise the error of `not_tracked`."""
    tables = yield from load_tables(pool, name)
    if not tables:
        raise (yield from not_tracked(pool, name))
    return tables[0]


def not_tracked(pool: Pool, name: str) -> Steps[SidecarError]:
    """Make the error for a table that is not tracked, which depends on whether it exists."""
    if (yield from fetch(pool, SQL["exists"], name)).rows[0][0]:
        return SetupError(f"Table {name} is not tracked. Run `sidecar track {name}`, or app.install().")
    return NotFound(f"There is no table {name}. `sidecar status` lists the tracked tables.")


def read_tables(connection: Connection, name: str | None = None) -> list[Table]:
    """`load_tables`, for code that holds a connection."""
    return SyncRunner(connection).run(load_tables(BORROWED, name))


def read_table(connection: Connection, name: str) -> Table:
    """`load_table`, for code that holds a connection."""
    return SyncRunner(connection).run(load_table(BORROWED, name))


def column_names(connection: Connection, name: str) -> list[str]:
    """List the columns of any table, tracked or not."""
    return [column for (column,) in run(connection, SQL["column_names"], name)]


def _table(found: dict[str, Any]) -> Table:
    found["columns"] = {column["name"]: TableColumn(**column) for column in found["columns"]}
    for names in ("key", "masked", "ignored"):
        found[names] = tuple(found[names])
    return Table(**found)
