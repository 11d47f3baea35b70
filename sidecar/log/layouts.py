"""The tables that the log knows, dropped and untracked ones too, and the layouts of their images."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

from sidecar.catalog.images import split_image
from sidecar.catalog.version import require_installed
from sidecar.database.sessions import Connection, run
from sidecar.errors import NotFound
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
    ignored: list[str]
    """Every column that was ignored at some time during this layout."""

    @property
    def key_columns(self) -> list[tuple[int, str]]:
        """The id and type of each column of the key. While they stay the same, so does a key's text."""
        positions = [self.columns.index(name) for name in self.key]
        return [(self.column_ids[position], self.types[position]) for position in positions]

    def cells(self, image: str, drifted: Sequence[str] | None = None) -> dict[str, str | None]:
        """Read an image by column name. `drifted` names its columns, if they were not the layout's."""
        return dict(zip(drifted or self.columns, split_image(image), strict=True))


@dataclass(frozen=True)
class LoggedTable:
    """A table that is tracked or once was, under today's name."""

    id: int
    name: str
    active: bool
    ignored: list[str]
    layout: Layout
    """The newest."""


def read_layouts(connection: Connection) -> dict[int, Layout]:
    """Return every layout in the log, by id."""
    return {row[0]: Layout(*row) for row in run(connection, SQL["layouts"])}


def logged_tables(connection: Connection, name: str | None = None) -> list[LoggedTable]:
    """Return the tables with this name, or all of them. Raise if the schema's version is not ours."""
    require_installed(connection)
    rows = run(connection, SQL["tables"], name)
    return [LoggedTable(row[0], row[1], row[2], row[3], Layout(*row[4:])) for row in rows]


def logged_table(connection: Connection, name: str, known: Iterable[LoggedTable] = ()) -> LoggedTable:
    """Find a table by name. Pass all of `logged_tables` as `known` to spare the usual name a query."""
    found = [table for table in known if table.name == name] or logged_tables(connection, name)
    if not found:
        raise NotFound(f"The log has no table {name}. `sidecar status` lists the tracked tables.")
    return max(found, key=lambda table: (table.name == name, table.active))
