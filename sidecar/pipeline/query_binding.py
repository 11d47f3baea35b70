"""A query type matched against the tables that it reads: its joins, and the column of each filter."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from sidecar.catalog.tables import TableColumn
from sidecar.errors import SetupError
from sidecar.pipeline.binding import Binding
from sidecar.requests.base import Join
from sidecar.requests.declaration import (
    QUERY_SUFFIXES,
    Declaration,
    Field,
    exposed_fields,
    join_name,
    join_pairs,
)
from sidecar.requests.rules import Default, Or, Where
from sidecar.statements.shapes import Ref, SelectShape, Source

TEXT_SUFFIXES = ("contains", "startswith", "endswith", "like")


class Filter(NamedTuple):
    """A query's field, with the column and the suffix that say what it tests."""

    field: Field
    ref: Ref | None
    """None for a field with its own SQL, and for a generated field whose column has gone."""
    suffix: str
    sql: str | None
    group: str | None
    default: Default | None


class Exposed(NamedTuple):
    """What a caller may choose, order by and aggregate."""

    ref: Ref
    field: str


class BoundQuery:
    """One query type on its tables. Raises SetupError if they do not match."""

    def __init__(self, bindings: Sequence[Binding]) -> None:
        """`bindings` has the query's own, then that of each joined model."""
        self.bindings, self.declaration = bindings, bindings[0].declaration
        self.sources: list[Source] = []
        for binding, join in zip(bindings, (None, *joins_of(self.declaration)), strict=True):
            self.sources.append(self._source(binding, join))
        self.exposed = {
            f"{source.name}.{field}" if index else field: Exposed(Ref(index, column), field)
            for index, source in enumerate(self.sources)
            for field, column in _exposed_columns(bindings[index]).items()
        }
        fields = self.declaration.fields.values()
        self.filters = [self._filter(field) for field in fields if field.column is not None]
        self._statements: dict[SelectShape, str] = {}

    def sql(self, shape: SelectShape) -> str:
        text = self._statements.get(shape)
        if text is None:
            from sidecar.statements.selects import select_sql

            if len(self._statements) > 500:
                self._statements.clear()
            text = self._statements[shape] = select_sql(self.sources, shape)
        return text

    def definition(self, ref: Ref) -> TableColumn:
        return self.bindings[ref.source].table.columns[ref.column]

    def _source(self, binding: Binding, join: Join | None) -> Source:
        table, query = binding.table, self.declaration
        name = join_name(join) if join else table.relname
        if any(source.name == name for source in self.sources):
            raise SetupError(f"{query.name} reads two tables as {name}. Give the Join a name=.")
        on = []
        for own, other in join_pairs(join) if join else ():
            column, ref = _column_of(binding, own), self._find(other)
            if column is None or ref is None:
                missing = f"{table.name} has no {own}" if column is None else f"nothing before it has {other}"
                raise SetupError(f"{query.name} cannot join {name}: {missing}.")
            on.append((column, ref))
        hidden = None if binding.declaration.options.get("include_deleted") else binding.soft_delete
        deleted_at = hidden.deleted_at if hidden else None
        left = join is not None and join.left
        return Source(table, name, left, tuple(on), tuple(binding.declaration.scope), deleted_at)

    def _find(self, path: str, *, mapped: bool = False) -> Ref | None:
        """`mapped` says that the path came from a Column, and so names a column rather than a field."""
        if column := _column_of(self.bindings[0], path, mapped=mapped):
            return Ref(0, column)
        for index, source in enumerate(self.sources[1:], 1):
            for prefix in (f"{source.name}.", f"{source.name}__"):
                rest = path.removeprefix(prefix)
                if rest != path and (column := _column_of(self.bindings[index], rest, mapped=mapped)):
                    return Ref(index, column)
        return None

    def _filter(self, field: Field) -> Filter:
        where, either = field.marker(Where), field.marker(Or)
        ref, suffix = (None, "") if where else self._target(field)
        if where:
            self._check_sql(field, where.sql)
        elif self.declaration.model and ref and (why := unfit(suffix, self.definition(ref))):
            raise SetupError(f"Field {self.declaration.name}.{field.name} cannot be a filter: {why}.")
        sql, group = where.sql if where else None, either.group if either else None
        return Filter(field, ref, suffix, sql, group, field.marker(Default))

    def _target(self, field: Field) -> tuple[Ref | None, str]:
        path = str(field.column)
        mapped = path != field.name
        ref, suffix = self._find(path, mapped=mapped), ""
        if ref is None and "__" in path:
            stem, _, suffix = path.rpartition("__")
            ref = self._find(stem, mapped=mapped)
        elif mapped and "__" in field.name and self._find(field.name) is None:
            suffix = field.name.rpartition("__")[2]
        if self.declaration.model is None:
            return ref, suffix
        owner = f"Field {self.declaration.name}.{field.name}"
        if ref is None:
            has = "; ".join(f"{source.name} has {', '.join(source.table.columns)}" for source in self.sources)
            raise SetupError(f"{owner} matches no column: {has}.")
        if suffix not in QUERY_SUFFIXES and (suffix or field.name.endswith("__")):
            known = ", ".join(f"__{name}" for name in QUERY_SUFFIXES)
            raise SetupError(f"{owner} has the unknown suffix __{suffix}. There are: {known}.")
        return ref, suffix

    def _check_sql(self, field: Field, sql: str) -> None:
        try:
            takes_value(sql)
        except ValueError as error:
            raise SetupError(f"The SQL of {self.declaration.name}.{field.name} is unfit: {error}.") from None


@lru_cache(maxsize=1000)
def bound_query(*bindings: Binding) -> BoundQuery:
    return BoundQuery(bindings)


def joins_of(declaration: Declaration) -> Sequence[Join]:
    if declaration.options.get("populate"):
        raise SetupError(f"{declaration.name} writes nothing to populate. To fix a filter, use scope=.")
    joins = declaration.options.get("joins", ())
    for join in joins:
        if not isinstance(join, Join):
            raise SetupError(f"The joins of {declaration.name} must each be a sidecar.Join, not {join!r}.")
        if join.model.__sidecar_options__.get("connection") != declaration.model_options.get("connection"):
            raise SetupError(f"{declaration.name} joins {join.model.__name__}, which has another connection.")
    return joins


def takes_value(sql: str) -> bool:
    from sidecar.statements.conditions import split_at_value

    return len(split_at_value(sql)) > 1


def unfit(suffix: str, column: TableColumn) -> str | None:
    """Why this suffix makes no sense for the column."""
    if suffix in TEXT_SUFFIXES and column.category not in "SE" and column.base_type != "uuid":
        return f"__{suffix} is for text, and {column.name} is {column.type}"
    if suffix in ("gt", "gte", "lt", "lte", "between") and not has_order(column):
        return f"{column.name} is {column.type}, which has no order"
    return None


def has_order(column: TableColumn) -> bool:
    return column.category != "G" and column.base_type != "xml"


def _column_of(binding: Binding, name: str, *, mapped: bool = False) -> str | None:
    as_column, as_field = name if name in binding.table.columns else None, binding.reader.columns.get(name)
    return as_column or as_field if mapped else as_field or as_column


def _exposed_columns(binding: Binding) -> dict[str, str]:
    model = binding.declaration.model
    return exposed_fields(model) if model else {name: name for name in binding.table.columns}
