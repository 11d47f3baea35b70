"""Runs a query, for a caller or for a handler, and checks a query type when the app starts."""

from __future__ import annotations  # Or each request would work out its inner functions' types.

import re
from collections.abc import Sequence
from typing import Any

import psycopg

from sidecar.database.failures import translate, with_sqlstate
from sidecar.database.steps import Send, Steps
from sidecar.database.wire import Reply, Statement
from sidecar.errors import InvalidRequest, SetupError, SidecarError
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.engine import Database
from sidecar.pipeline.plan import scope_values
from sidecar.pipeline.query_binding import BoundQuery, Filter, bound_query, joins_of
from sidecar.pipeline.query_filters import Criterion, criteria, trial
from sidecar.pipeline.query_rows import Choices, RowMaker, choices_of
from sidecar.pipeline.results import Page, QueryOptions
from sidecar.pipeline.writes import retry_if_altered
from sidecar.requests.declaration import reading_declaration
from sidecar.statements.shapes import SelectShape

_NO_SUCH_OPERATION = ("42883", "42725", "0A000")
_MOST_LOCKING_READS = 4


def run_query(state: RequestState, options: QueryOptions) -> Steps[Page[Any]]:
    """Admit a query as a request is admitted, and answer it with one SELECT."""
    if state.declaration.operation != "Query":
        raise InvalidRequest(f"{state.declaration.name} is not a query. Run it with execute.")

    def attempt(again: bool) -> Steps[Page[Any]]:
        return (yield from _answer(state, (yield from _bind(state)) if again else query, options))

    try:
        yield from state.call.admit(state)
        query = yield from _bind(state)
        assert state.database is not None
        return (yield from retry_if_altered(state.call, state.database, query.bindings, attempt))
    finally:
        state.end()


def check_query(binding: Binding, database: Database) -> Steps[None]:
    """Has the server parse the joins and every filter, without reading a row."""
    joined = []
    for join in joins_of(binding.declaration):
        joined.append((yield from database.bind(reading_declaration(join.model), False)))
    query, name = bound_query(binding, *joined), binding.declaration.name
    scopes = [None for source in query.sources for _ in source.scoped]
    columns, copies = RowMaker(query, {}).columns, (None,) * len(query.sources)
    trials = [trial(bound) for bound in query.filters]
    # One statement will do when all is well. After a failure, the parts are tried alone to find it.
    for tried in [trials, [], *([one] for one in trials)]:
        shape = SelectShape(copies, tuple((one.test,) for one in tried), columns, (), (), (), False)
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


def _bind(state: RequestState) -> Steps[BoundQuery]:
    assert state.database is not None
    binding = state.binding = yield from state.call.bind(state.declaration, state.database)
    joined = []
    for join in joins_of(binding.declaration):
        joined.append((yield from state.call.bind(reading_declaration(join.model), state.database)))
    try:
        return bound_query(binding, *joined)
    except SetupError:
        state.database.forget()  # A migration may be about to add what is missing.
        raise


def _answer(state: RequestState, query: BoundQuery, options: QueryOptions) -> Steps[Page[Any]]:
    choices = choices_of(query, options, state.call.engine.max_take)
    maker, groups = RowMaker(query, choices.fields), criteria(state, query)
    shape = _shape(state, query, choices, maker, groups)
    scopes = _scopes(state, query)
    tested = [(one.filter, value) for group in groups for one in group for value in one.values]
    params = [*scopes, *(value for _, value in tested), str(choices.take), str(choices.skip)]
    statement = Statement(query.sql(shape), params, exact=state.declaration.model is None)
    try:
        reply = yield from _read(state, statement, shape.lock)
    except psycopg.Error as error:
        owners = [*[None] * len(scopes), *(bound for bound, _ in tested)]
        raise with_sqlstate(_refusal(error, query, owners), error) from None
    return _page(reply, shape, choices, maker)


def _scopes(state: RequestState, query: BoundQuery) -> list[str | None]:
    """A joined model's scope is recorded under its own table, so that adding a join upsets no replay."""
    texts = list(scope_values(state, query.bindings[0]).values())
    for binding in query.bindings[1:]:
        joined = RequestState(state.call, binding.declaration, state.request, state)
        joined.binding = binding
        texts += scope_values(joined, binding).values()
    return texts


def _shape(
    state: RequestState, query: BoundQuery, choices: Choices, maker: RowMaker, groups: list[list[Criterion]]
) -> SelectShape:
    tests = []
    for group in groups:
        either = []
        for _, test, _ in group:
            either.append(test._replace(sql=state.call.rewritten(test.sql)) if test.sql else test)
        tests.append(tuple(either))
    aggregates = (*choices.aggregates.values(), *[("count", None)] * choices.total)
    if choices.distinct:
        for ref in (*(ref for ref, _ in choices.order), *(ref for _, ref in aggregates if ref)):
            if ref not in maker.shown:
                name = next(name for name, field in query.exposed.items() if field.ref == ref)
                raise InvalidRequest(f"Distinct rows have no one {name}. Add it to the chosen fields.")
    copies = tuple([state.call.copy_of(source.table) for source in query.sources])
    lock = state.top.declaration.operation != "Query" and copies[0] is None
    distinct = maker.shown if choices.distinct else ()
    return SelectShape(copies, tuple(tests), maker.columns, choices.order, distinct, aggregates, lock)


def _read(state: RequestState, statement: Statement, locking: bool) -> Steps[Reply]:
    """Send the SELECT. One that locks is repeated until its answer stands.

    A read that waited for a lock has sorted and chosen rows as they were before the wait, and replay would
    see only the state after it.
    """
    reply = (yield from state.call.send(state, [statement]))[0]
    for _ in range(_MOST_LOCKING_READS - 1 if locking else 0):
        earlier, reply = reply, (yield from state.call.send(state, [statement]))[0]
        if reply.rows == earlier.rows:
            break
    return reply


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
