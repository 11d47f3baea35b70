"""The shape of a query: all that its SQL depends on."""

from typing import NamedTuple

from sidecar.catalog.tables import Table


class Ref(NamedTuple):
    """A column of the query's own table (source 0), or of a joined one."""

    source: int
    column: str


class Source(NamedTuple):
    table: Table
    name: str
    left: bool
    on: tuple[tuple[str, Ref], ...]
    scoped: tuple[str, ...]
    deleted_at: str | None
    """Rows in which this column is set are hidden."""


class Test(NamedTuple):
    kind: str
    """With a column: eq, ne, gt, gte, lt, lte, between, ilike, any, any or null, null or not null.
    With SQL: holds or fails."""
    ref: Ref | None = None
    sql: str = ""


class SelectShape(NamedTuple):
    """Parameters come in this order: each source's scope, the tests' values, take, skip.

    A result row has `columns`. If there are aggregates, they follow, and then a cell that is null in the
    one row that stands for an empty page.
    """

    stand_ins: tuple[str | None, ...]
    """For each source, the temporary table to read in its place."""
    groups: tuple[tuple[Test, ...], ...]
    """A row must pass one test of every group."""
    columns: tuple[Ref, ...]
    order: tuple[tuple[Ref, bool], ...]
    """Each column, and whether it descends."""
    distinct: tuple[Ref, ...]
    aggregates: tuple[tuple[str, Ref | None], ...]
    lock: bool
