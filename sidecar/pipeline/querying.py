"""Runs a query, for a caller or for a handler, and checks a query type when the app starts."""

import re
from collections.abc import Sequence
from typing import Any

import psycopg

from sidecar.database.failures import translate
from sidecar.database.steps import Connect, Send, Steps
from sidecar.database.wire import Link, Reply, Statement
from sidecar.errors import InvalidRequest, SetupError, SidecarError
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.context import CrudContext
from sidecar.pipeline.databases import Database
from sidecar.pipeline.plan import scope_values
from sidecar.pipeline.query_binding import BoundQuery, Filter, bound_query, joins_of
from sidecar.pipeline.query_filters import Criterion, criteria, trial
from sidecar.pipeline.query_options import Choices, choices_of
from sidecar.pipeline.query_rows import RowMaker
from sidecar.pipeline.results import Page, QueryOptions
from sidecar.requests.declaration import reading_declaration
from sidecar.statements.select_shapes import SelectShape

_STALE_STATES = ("42703", "42P01", "42804", "42846", "42883", "42704", "22")
_NO_SUCH_OPERATION = ("42883", "42725", "0A000")
_MOST_LOCKING_READS = 4


def run_query(ctx: CrudContext, options: QueryOptions) -> Steps[Page[Any]]:
    if ctx.operation != "Query":
        raise InvalidRequest(f"{ctx._declaration.name} is not a query. Run it with execute.")
    binding = yield from ctx._call.admit(ctx)
    return (yield from _answer(ctx, (yield from _bind(ctx, binding)), options))


def check_query(binding: Binding, database: Database) -> Steps[None]:
    """Has the server parse the joins and every filter, without reading a row."""
    joined = []
    for join in joins_of(binding.declaration):
        joined.append((yield from database.bind(reading_declaration(join.model), False)))
    query, name = bound_query(binding, *joined), binding.declaration.name
    scopes = [None for source in query.sources for _ in source.scoped]
    columns, stand_ins = RowMaker(query, {}).columns, (None,) * len(query.sources)
    trials = [trial(bound) for bound in query.filters]
    # One statement will do when all is well. After a failure, the parts are tried alone to find it.
    for tried in [trials, [], *([one] for one in trials)]:
        shape = SelectShape(stand_ins, tuple((one.test,) for one in tried), columns, (), (), (), False)
        values = [value for one in tried for value in one.values]
        try:
            yield Send(database.pool, [Statement(query.sql(shape), [*scopes, *values, "0", "0"])])
        except psycopg.Error as error:
            if tried is not trials:
                subject = f"Field {name}.{tried[0].filter.field.name}" if tried else name
                raise translate(error, subject=subject) from error
        else:
            if tried is trials:
                return


def _bind(ctx: CrudContext, binding: Binding) -> Steps[BoundQuery]:
    assert ctx._database is not None
    joined = []
    for join in joins_of(binding.declaration):
        joined.append((yield from ctx._call.bind(reading_declaration(join.model), ctx._database)))
    try:
        return bound_query(binding, *joined)
    except SetupError:
        ctx._database.forget()  # A migration may be about to add what is missing.
        raise


def _answer(
    ctx: CrudContext, query: BoundQuery, options: QueryOptions, may_retry: bool = True
) -> Steps[Page[Any]]:
    choices = choices_of(query, options, ctx._call.engine.max_take)
    maker, groups = RowMaker(query, choices.fields), criteria(ctx, query)
    shape = yield from _shape(ctx, query, choices, maker, groups)
    scopes = _scopes(ctx, query)
    tested = [(one.filter, value) for group in groups for one in group for value in one.values]
    params = [*scopes, *(value for _, value in tested), str(choices.take), str(choices.skip)]
    statement = Statement(query.sql(shape), params, exact=ctx.model is None)
    try:
        reply = yield from (_read_locked if shape.lock else ctx._call.send)(ctx, statement)
    except psycopg.Error as error:
        if (error.sqlstate or "").startswith(_STALE_STATES):
            fresh = yield from _rebound(ctx, query)
            if may_retry and fresh is not query:
                return (yield from _answer(ctx, fresh, options, may_retry=False))
        owners = [*[None] * len(scopes), *(bound for bound, _ in tested)]
        raise _refusal(error, query, owners) from None
    return _page(reply, shape, choices, maker)


def _scopes(ctx: CrudContext, query: BoundQuery) -> list[str | None]:
    """A joined model's scope is recorded under its own table, so that adding a join upsets no replay."""
    texts = list(scope_values(ctx, query.bindings[0]).values())
    for binding in query.bindings[1:]:
        joined = ctx._call._child(ctx, binding.declaration, ctx.request)
        joined._binding = binding
        texts += scope_values(joined, binding).values()
    return texts


def _shape(
    ctx: CrudContext, query: BoundQuery, choices: Choices, maker: RowMaker, groups: list[list[Criterion]]
) -> Steps[SelectShape]:
    tests = []
    for group in groups:
        either = []
        for _, test, _ in group:
            either.append(test._replace(sql=(yield from ctx._call.rewritten(test.sql))) if test.sql else test)
        tests.append(tuple(either))
    aggregates = (*choices.aggregates.values(), *[("count", None)] * choices.total)
    if choices.distinct:
        for ref in (*(ref for ref, _ in choices.order), *(ref for _, ref in aggregates if ref)):
            if ref not in maker.shown:
                name = next(name for name, field in query.exposed.items() if field.ref == ref)
                raise InvalidRequest(f"Distinct rows have no one {name}. Add it to the chosen fields.")
    stand_ins = tuple([ctx._call.stand_in(source.table) for source in query.sources])
    lock = ctx._top.operation != "Query" and stand_ins[0] is None
    distinct = maker.shown if choices.distinct else ()
    return SelectShape(stand_ins, tuple(tests), maker.columns, choices.order, distinct, aggregates, lock)


def _read_locked(ctx: CrudContext, statement: Statement) -> Steps[Reply]:
    """A read that waited for a lock has sorted and chosen rows as they were before the wait.

    Replay would see only the state after it, so the read is repeated until its answer stands.
    """
    reply = yield from ctx._call.send(ctx, statement)
    for _ in range(_MOST_LOCKING_READS - 1):
        earlier, reply = reply, (yield from ctx._call.send(ctx, statement))
        if reply.rows == earlier.rows:
            break
    return reply


def _rebound(ctx: CrudContext, query: BoundQuery) -> Steps[BoundQuery]:
    """The query against today's columns, unless the failure has spoiled a transaction."""
    database = ctx._database
    assert database is not None
    for binding in query.bindings:
        database.forget(binding.declaration.table)
    if ctx._parent is not None:
        return query
    link: Link = yield Connect(database.pool)
    if not link.idle:
        return query
    ctx._binding = yield from ctx._call.bind(query.declaration, database)
    return (yield from _bind(ctx, ctx._binding))


def _refusal(error: psycopg.Error, query: BoundQuery, owners: Sequence[Filter | None]) -> SidecarError:
    """`owners` has the filter that each parameter came from."""
    name, state = query.declaration.name, error.sqlstate or ""
    parameter = re.search(r"portal.* \$(\d+)", error.diag.context or "")
    culprit = owners[int(parameter[1]) - 1] if parameter and int(parameter[1]) <= len(owners) else None
    subject = f"Filter {culprit.field.keys[0]} of {name}" if culprit else name
    suspects = [culprit] if culprit else filter(None, owners)
    if state.startswith("22") and any(_is_secret(query, bound) for bound in suspects):
        return InvalidRequest(f"{subject}: a value does not fit its type.")
    if culprit or state in _NO_SUCH_OPERATION:
        # What the app wrote was checked at its start, so this is about what the caller asked for.
        return InvalidRequest(f"{subject}: {error.diag.message_primary}.")
    return translate(error, subject=subject)


def _is_secret(query: BoundQuery, bound: Filter) -> bool:
    ref = bound.ref
    return bound.field.secret or (ref is not None and ref.column in query.sources[ref.source].table.masked)


def _page(reply: Reply, shape: SelectShape, choices: Choices, maker: RowMaker) -> Page[Any]:
    if not shape.aggregates:
        return Page([maker.row(values) for values in reply.rows])
    measures = reply.rows[0][len(shape.columns) : -1]
    rows = [maker.row(values) for values in reply.rows if values[-1]]
    aggregates = dict(zip(choices.aggregates, measures, strict=False))
    return Page(rows, measures[-1] if choices.total else None, aggregates)
