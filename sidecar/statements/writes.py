"""The SQL for each shape of write."""

from itertools import count

from sqlglot import exp

from sidecar.catalog.tables import Table
from sidecar.database.wire import ROW_COUNT
from sidecar.statements.conditions import column_condition, identifier, verbatim
from sidecar.statements.shapes import WriteShape


def write_sql(table: Table, shape: WriteShape, announce: bool, rows: int, copy: str | None) -> str:
    """Build the statement.

    Args:
        announce: It takes the request's claims as a last parameter, and hands them to the triggers.
        rows: For an insert, how many sets of parameters it takes.
        copy: A temporary table to write in place of the real one.
    """
    return _WriteBuilder(table, shape, announce, rows, copy).build().sql("postgres")


def _column(name: str) -> exp.Column:
    return exp.Column(this=identifier(name))


class _WriteBuilder:
    def __init__(self, table: Table, shape: WriteShape, announce: bool, rows: int, copy: str | None) -> None:
        self.table, self.shape, self.rows = table, shape, rows
        self.target = exp.Table(
            this=identifier(copy or table.relname), db=identifier("pg_temp" if copy else table.schema)
        )
        self.parameters = (f"${number}" for number in count(1))
        self.inserted = self._values(shape.inserted)
        self.assigned = self._values(shape.assigned)
        self.conditions = [
            column_condition(test, _column(name), table.columns[name], self.parameters)
            for name, test in shape.conditions
        ]
        self.announce = f"sidecar.announce({next(self.parameters)})" if announce else None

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
        """Have a write by a filter send back one row and a count, since it may match millions."""
        if all((column, "eq") in self.shape.conditions for column in self.table.key):
            return write
        number = exp.alias_("(SELECT count(*) FROM written)", ROW_COUNT, quoted=True)
        return exp.select("*", number).from_("written").limit(1).with_("written", as_=write)

    def _values(self, columns: tuple[str, ...]) -> list[exp.Expression]:
        return [verbatim(next(self.parameters)) for _ in columns]

    def _where(self) -> exp.Where:
        conditions = list(self.conditions)
        if self.announce:
            conditions.append(verbatim(f"(SELECT {self.announce}) IS NOT NULL"))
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
        if self.announce:
            source.set("from_", exp.From(this=verbatim(self.announce)))
        rows: exp.Expression = source
        if self.rows > 1:
            more = [self._values(self.shape.inserted) for _ in range(self.rows - 1)]
            rows = exp.Values(expressions=[exp.Tuple(expressions=row) for row in (self.inserted, *more)])
        if unless:
            source.where(exp.Not(this=exp.Exists(this=exp.Select().from_(unless))), copy=False)
            # sqlglot has no node for this clause.
            rows = exp.Var(this=f"OVERRIDING SYSTEM VALUE {source.sql('postgres')}")
        names = [identifier(name) for name in self.shape.inserted]
        target = exp.Schema(this=self.target.copy(), expressions=names) if names else self.target
        return exp.Insert(this=target, expression=rows, returning=_everything())

    def _save(self) -> exp.Expression:
        """Update, or else insert. A plain upsert checks NOT NULL first, so would refuse a partial Save."""
        insert = self._insert(unless="updated")
        keys = [identifier(name) for name in self.table.key]
        insert.set("conflict", exp.OnConflict(conflict_keys=keys, action=exp.Var(this="DO NOTHING")))
        either = exp.union("SELECT * FROM updated", "SELECT * FROM inserted", distinct=False)
        return either.with_("updated", as_=self._update()).with_("inserted", as_=insert)


def _everything() -> exp.Returning:
    return exp.Returning(expressions=[exp.Star()])
