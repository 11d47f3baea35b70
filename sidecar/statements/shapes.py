"""The shape of a write or a query: all that its SQL depends on.

sqlglot is slow to import and to run, so callers keep the SQL of each shape, and load the builders
only for a new one.
"""

from typing import NamedTuple

from sidecar.catalog.tables import Table


class WriteShape(NamedTuple):
    """A statement on one table. Its parameters are `inserted`, `assigned`, then `conditions` with a value."""

    kind: str
    """insert, update, delete, save, read, or lock for a SELECT ... FOR UPDATE."""
    inserted: tuple[str, ...]
    assigned: tuple[str, ...]
    conditions: tuple[tuple[str, str], ...]
    """A column, and one of: eq, any, any or null, null, not null."""
    version: str | None
    """The version column, which an update raises by one."""


class Ref(NamedTuple):
    """A column of the query's own table (source 0), or of a joined one."""

    source: int
    column: str


class Source(NamedTuple):
    """A table that a query reads, under the alias `name`."""

    table: Table
    name: str
    left: bool
    on: tuple[tuple[str, Ref], ...]
    scoped: tuple[str, ...]
    deleted_at: str | None
    """Rows in which this column is set are hidden."""


class Predicate(NamedTuple):
    """One condition of a query, on a column or in the app's own SQL."""

    kind: str
    """With a column: eq, ne, gt, gte, lt, lte, between, ilike, any, any or null, null or not null.
    With SQL: holds or fails."""
    ref: Ref | None = None
    sql: str = ""


class SelectShape(NamedTuple):
    """A query. Its parameters are each source's scope, the predicates' values, take, skip.

    A result row has `columns`. If there are aggregates, they follow, and then a cell that is null in the
    one row that stands for an empty page.
    """

    copies: tuple[str | None, ...]
    """For each source, the temporary table to read in its place."""
    groups: tuple[tuple[Predicate, ...], ...]
    """A row must meet one predicate of every group."""
    columns: tuple[Ref, ...]
    order: tuple[tuple[Ref, bool], ...]
    """Each column, and whether it descends."""
    distinct: tuple[Ref, ...]
    aggregates: tuple[tuple[str, Ref | None], ...]
    lock: bool
