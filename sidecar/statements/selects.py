"""The SQL for each shape of query. It is always one statement, so all its parts see one snapshot."""

from collections.abc import Callable, Sequence
from itertools import count

from sqlglot import exp

from sidecar.catalog.tables import TableColumn
from sidecar.statements.conditions import column_condition, comparable, identifier, sql_condition, verbatim
from sidecar.statements.shapes import Predicate, Ref, SelectShape, Source


def select_sql(sources: Sequence[Source], shape: SelectShape) -> str:
    return _SelectBuilder(sources, shape).build().sql("postgres")


class _SelectBuilder:
    def __init__(self, sources: Sequence[Source], shape: SelectShape) -> None:
        self.sources, self.shape = sources, shape
        self.parameters = (f"${number}" for number in count(1))
        self.bounds = [self._bounds(index) for index in range(len(sources))]
        self.groups = [exp.Paren(this=exp.or_(*map(self._test, group))) for group in shape.groups]
        self.take, self.skip = verbatim(next(self.parameters)), verbatim(next(self.parameters))
        self.keys = [Ref(index, name) for index, source in enumerate(sources) for name in source.table.key]
        self.order = dict(shape.order)
        for ref in (*shape.distinct, *self.keys):
            self.order.setdefault(ref, False)
        measured = [ref for _, ref in shape.aggregates if ref]
        needed = dict.fromkeys([*shape.columns, *self.order, *measured])
        self.labels = {ref: f"c{index}" for index, ref in enumerate(needed)}

    def build(self) -> exp.Select:
        shape = self.shape
        if not shape.aggregates and not shape.distinct:
            return self._page(self._match([self._column(ref) for ref in shape.columns]), self._column)
        match = self._match([self._column(ref).as_(label) for ref, label in self.labels.items()])
        if shape.lock:
            match = match.order_by(*map(self._column, self.keys))
        # Unless it locks, each use is planned by itself, so that the page can still come from an index.
        return self._from_match().with_("matched", as_=match, materialized=shape.lock)

    def _from_match(self) -> exp.Select:
        shown = [self._labelled(ref) for ref in self.shape.columns]
        if not self.shape.aggregates:
            return self._page(self._distinct(exp.select(*shown)), self._labelled)
        page = self._page(self._distinct(exp.select("*", "TRUE AS found")), self._labelled)
        measures = [
            verbatim(f"{function}({self.labels[ref] if ref else '*'}) AS a{index}")
            for index, (function, ref) in enumerate(self.shape.aggregates)
        ]
        summary = exp.select(*measures).from_(self._distinct(exp.select("*")).subquery("counted"))
        both = exp.select(*shown, "summary.*", "found").from_(summary.subquery("summary"))
        both = both.join(page.subquery("page"), on="TRUE", join_type="left")
        return both.order_by(*self._ordering(self._labelled))

    def _distinct(self, select: exp.Select) -> exp.Select:
        select = select.from_("matched")
        same = [comparable(self._labelled(ref), self._definition(ref)) for ref in self.shape.distinct]
        return select.distinct(*same) if same else select

    def _page(self, select: exp.Select, spell: Callable[[Ref], exp.Expression]) -> exp.Select:
        return select.order_by(*self._ordering(spell)).limit(self.take).offset(self.skip)

    def _ordering(self, spell: Callable[[Ref], exp.Expression]) -> list[exp.Ordered]:
        return [
            exp.Ordered(this=comparable(spell(ref), self._definition(ref)), desc=down, nulls_first=down)
            for ref, down in self.order.items()
        ]

    def _match(self, columns: Sequence[exp.Expr]) -> exp.Select:
        select = exp.select(*columns).from_(self._table(0)).where(*self.bounds[0], *self.groups)
        for index in range(1, len(self.sources)):
            select.append("joins", self._join(index))
        if self.shape.lock:
            # A joined row need only stay as it is. The query's own rows are likely to be written next.
            locks = [
                exp.Lock(update=index == 0, expressions=[identifier(source.name)])
                for index, source in enumerate(self.sources)
                if not source.left
            ]
            select.set("locks", locks)
        return select

    def _join(self, index: int) -> exp.Join:
        source = self.sources[index]
        pairs = [self._column(Ref(index, own)).eq(self._column(other)) for own, other in source.on]
        on = exp.and_(*pairs, *self.bounds[index])
        if source.left and self.shape.lock:  # The nullable side of a join can be locked only from inside.
            rows = exp.select("*").from_(self._table(index)).where(on).lock(update=False)
            lateral = exp.Lateral(this=rows.subquery(), alias=exp.TableAlias(this=identifier(source.name)))
            return exp.Join(this=lateral, on=exp.true(), side="LEFT")
        return exp.Join(this=self._table(index), on=on, side="LEFT" if source.left else None)

    def _bounds(self, index: int) -> list[exp.Expression]:
        """What holds for a source's rows whatever the filters say."""
        source = self.sources[index]
        tests = [Predicate("eq", Ref(index, column)) for column in source.scoped]
        if source.deleted_at:
            tests.append(Predicate("null", Ref(index, source.deleted_at)))
        return [self._test(test) for test in tests]

    def _test(self, test: Predicate) -> exp.Expression:
        if test.ref is None:
            return sql_condition(test.kind, test.sql, self.parameters)
        return column_condition(
            test.kind, self._column(test.ref), self._definition(test.ref), self.parameters, widen=True
        )

    def _table(self, index: int) -> exp.Table:
        source, copy = self.sources[index], self.shape.copies[index]
        return exp.Table(
            this=identifier(copy or source.table.relname),
            db=identifier("pg_temp" if copy else source.table.schema),
            alias=exp.TableAlias(this=identifier(source.name)),
        )

    def _column(self, ref: Ref) -> exp.Expression:
        return exp.Column(this=identifier(ref.column), table=identifier(self.sources[ref.source].name))

    def _labelled(self, ref: Ref) -> exp.Expression:
        return exp.column(self.labels[ref])

    def _definition(self, ref: Ref) -> TableColumn:
        return self.sources[ref.source].table.columns[ref.column]
