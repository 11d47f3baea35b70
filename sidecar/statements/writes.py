"""The SQL for each shape of write. sqlglot is slow to import and to run, so callers cache by shape."""

from itertools import count

from sqlglot import exp

from sidecar.catalog.tables import Table
from sidecar.database.wire import ROW_COUNT
from sidecar.statements.shapes import Shape


def write_sql(table: Table, shape: Shape, stand_in: str | None = None) -> str:
    """`stand_in` names a temporary table to write in place of the real one."""
    return _Builder(table, shape, stand_in).build().sql("postgres")


def _name(column: str) -> exp.Identifier:
    return exp.Identifier(this=column, quoted=True)


def _column(column: str) -> exp.Column:
    return exp.Column(this=_name(column))


class _Builder:
    def __init__(self, table: Table, shape: Shape, stand_in: str | None) -> None:
        self.table, self.shape = table, shape
        self.target = exp.Table(
            this=_name(stand_in or table.relname), db=_name("pg_temp" if stand_in else table.schema)
        )
        self.parameters = (exp.Var(this=f"${number}") for number in count(1))
        self.inserted = [next(self.parameters) for _ in shape.inserted]
        self.assigned = [next(self.parameters) for _ in shape.assigned]
        self.conditions = [self._condition(column, test) for column, test in shape.conditions]
        claims = next(self.parameters).name if shape.announce else ""
        self.announce = exp.Var(this=f"sidecar.announce({claims})")

    def build(self) -> exp.Expression:
        kind = self.shape.kind
        if kind in ("read", "lock"):
            read = exp.select("*").from_(self.target).where(*self.conditions)
            return read.lock() if kind == "lock" else read
        if kind == "delete":
            return self._counted(exp.Delete(this=self.target, where=self._where(), returning=_everything()))
        if kind == "update":
            return self._counted(self._update())
        return self._insert() if kind == "insert" else self._save()

    def _counted(self, write: exp.Expression) -> exp.Expression:
        """A write by a filter may match millions of rows, so it sends back one and their number."""
        if all((column, "equals") in self.shape.conditions for column in self.table.key):
            return write
        number = exp.alias_("(SELECT count(*) FROM written)", ROW_COUNT, quoted=True)
        return exp.select("*", number).from_("written").limit(1).with_("written", as_=write)

    def _condition(self, name: str, test: str) -> exp.Expression:
        column: exp.Expression = _column(name)
        is_null: exp.Expression = exp.Var(this=f"num_nulls({column.sql('postgres')}) = 1")
        definition = self.table.columns[name]
        if definition.category != "C":  # A composite IS NULL when all its parts are.
            is_null = exp.Is(this=column.copy(), expression=exp.Null())
        if test in ("null", "not null"):
            return is_null if test == "null" else exp.Not(this=is_null)
        value: exp.Expression = next(self.parameters)
        many, bare = "" if test == "equals" else "[]", definition.bare_type
        if definition.base_type == "json":
            column = exp.cast(column, "jsonb", dialect="postgres")
        elif definition.category == "G" or definition.base_type == "xml":
            # These have no `=`, or one that compares areas.
            column = exp.cast(column, "text", dialect="postgres")
            value = exp.Var(this=f"{value.name}::text{many}::{bare}{many}::text{many}")
        elif definition.category == "C" or definition.base_type.startswith("reg"):
            value = exp.Var(this=f"{value.name}::{bare}{many}")
        elif definition.category == "E" and definition.type != bare:
            column = exp.Var(this=f"{column.sql('postgres')}::{bare}")  # A domain over an enum has no `=`.
        if test == "equals":
            return exp.EQ(this=column, expression=value)
        among = exp.EQ(this=column, expression=exp.Any(this=exp.Paren(this=value)))
        return among if test == "any" else exp.Paren(this=exp.Or(this=among, expression=is_null))

    def _where(self) -> exp.Where:
        conditions = list(self.conditions)
        if self.shape.announce:
            conditions.append(exp.Var(this=f"(SELECT {self.announce.name}) IS NOT NULL"))
        return exp.Where(this=exp.and_(*conditions))

    def _update(self) -> exp.Update:
        values: dict[str, exp.Expression] = dict(zip(self.shape.assigned, self.assigned, strict=True))
        if version := self.shape.version:
            values[version] = exp.Add(this=_column(version), expression=exp.Literal.number(1))
        if not values:
            # Nothing to set, but the row must still be found, locked and recorded.
            name = next(name for name, column in self.table.columns.items() if column.writable)
            values[name] = _column(name)
        assignments = [exp.EQ(this=_column(name), expression=value) for name, value in values.items()]
        return exp.Update(
            this=self.target, expressions=assignments, where=self._where(), returning=_everything()
        )

    def _insert(self, unless: str | None = None) -> exp.Insert:
        source = exp.Select(expressions=self.inserted)
        if self.shape.announce:
            source.set("from_", exp.From(this=self.announce))
        rows: exp.Expression = source
        if self.shape.rows > 1:
            more = [[next(self.parameters) for _ in self.inserted] for _ in range(self.shape.rows - 1)]
            rows = exp.Values(expressions=[exp.Tuple(expressions=row) for row in (self.inserted, *more)])
        if unless:
            source.where(exp.Not(this=exp.Exists(this=exp.Select().from_(unless))), copy=False)
            # sqlglot has no node for this clause.
            rows = exp.Var(this=f"OVERRIDING SYSTEM VALUE {source.sql('postgres')}")
        names = [_name(name) for name in self.shape.inserted]
        target = exp.Schema(this=self.target.copy(), expressions=names) if names else self.target
        return exp.Insert(this=target, expression=rows, returning=_everything())

    def _save(self) -> exp.Expression:
        """A plain upsert checks NOT NULL before it looks for the row, so it would refuse a partial Save."""
        insert = self._insert(unless="updated")
        keys = [_name(name) for name in self.table.key]
        insert.set("conflict", exp.OnConflict(conflict_keys=keys, action=exp.Var(this="DO NOTHING")))
        either = exp.union("SELECT * FROM updated", "SELECT * FROM inserted", distinct=False)
        return either.with_("updated", as_=self._update()).with_("inserted", as_=insert)


def _everything() -> exp.Returning:
    return exp.Returning(expressions=[exp.Star()])
