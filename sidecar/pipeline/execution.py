"""Running one live request, from `app.execute` to its result.

Most requests are one statement, which carries its own claims and commits by itself. One that has a handler,
an event filter or an idempotency key needs several, and gets a transaction with an event open in it.
"""

from __future__ import annotations  # Or each request would work out its inner functions' types.

import json
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import psycopg

from sidecar.catalog.values import to_text
from sidecar.database.failures import is_lost_connection, outcome_unknown
from sidecar.database.steps import Connect, Send, Steps, Transaction
from sidecar.database.wire import Reply, Statement, WireConnection
from sidecar.errors import Conflict, InvalidRequest, SetupError
from sidecar.log.events import CrudEvent
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.claims import CLOSE, SQL
from sidecar.pipeline.context import IGNORE_EVENT
from sidecar.pipeline.engine import Database
from sidecar.pipeline.live import LiveCall
from sidecar.pipeline.plan import Condition, Texts, make_plan, plan_write
from sidecar.pipeline.plan_cache import find_plan, keep_plan
from sidecar.pipeline.results import Result
from sidecar.pipeline.writes import Write, named_key, retry_if_altered, send_plan, send_writes
from sidecar.requests.base import Request
from sidecar.requests.given import is_same
from sidecar.requests.recording import record_request

_CHANGEABLE = ("remote_ip", "meta", "ref_id", "ref_id_str")


def execute(call: LiveCall, request: Request[Any]) -> Steps[Result[Any]]:
    """Run one request. `LiveCall.run` then commits any transaction that this leaves open."""
    call.start_writing()
    if cached := find_plan(call, request):
        wire = (yield Connect(cached.database.pool)) if cached.binding.depends_on_settings else None
        if values := cached.values_of(call, request, wire):
            return (yield from _run_as_statement(call, cached.database, cached.write(call, values), request))
    state = new_state(call, request)
    try:
        binding = yield from call.admit(state)
        assert state.database is not None
        if is_one_statement(call, state, binding):
            write = prepare_write(call, state, binding, (yield Connect(state.database.pool)))
            result = yield from _run_as_statement(call, state.database, write, state)
        else:
            result = yield from run_in_transaction(call, state, binding)
            # Left open through our own commit, the event also takes in what deferred triggers write.
            if call.transaction is not None and call.transaction.nested:
                call.transaction.pending.append(CLOSE)
    finally:
        state.end()
    state.result = result
    return result


def new_state(call: LiveCall, request: Request[Any]) -> RequestState:
    declaration = call.engine.declaration(request)
    if declaration.operation == "Query":
        raise InvalidRequest(f"{declaration.name} is a query. Run it with app.query.")
    return RequestState(call, declaration, request)


def is_one_statement(call: LiveCall, state: RequestState, binding: Binding) -> bool:
    return not (
        binding.has_handler
        or binding.table.needs_transaction
        or state.opened
        or call.engine.event_filters
        or call.idempotency_key is not None
        or state.items.get(IGNORE_EVENT)
    )


def prepare_write(
    call: LiveCall, state: RequestState, binding: Binding, wire: WireConnection, item: int | None = None
) -> Write:
    """Plan a request of one statement, and give it its claims."""
    plan, own = plan_write(state, binding)
    claims = call.claims(state, binding, wire, own.keys())
    keep_plan(call, state, wire, plan, own.keys())
    return Write(binding, plan, claims, item)


def _run_as_statement(
    call: LiveCall, database: Database, write: Write, source: RequestState | Request[Any]
) -> Steps[Result[Any]]:
    """Send a request's one write. If its table has been altered, plan it again from `source`."""

    def send(statements: Sequence[Statement]) -> Steps[list[Reply]]:
        commits = call.runner.borrowed is None or (yield Connect(database.pool)).idle
        try:
            replies: list[Reply] = yield Send(database.pool, statements)
        except psycopg.Error as error:
            if commits and is_lost_connection(error):
                raise outcome_unknown() from error
            raise
        return replies

    def attempt(again: bool) -> Steps[Result[Any]]:
        sent = write
        if again:
            state = source if isinstance(source, RequestState) else new_state(call, source)
            binding = state.binding = yield from call.bind(state.declaration, database)
            sent = prepare_write(call, state, binding, (yield Connect(database.pool)))
        return sent.binding.reader.result((yield from send_writes(send, (sent,)))[0])

    return retry_if_altered(call, database, (write.binding,), attempt)


def run_in_transaction(call: LiveCall, state: RequestState, binding: Binding) -> Steps[Result[Any]]:
    """Run a request of several statements. It leaves the event open, for the caller to close or commit."""
    transaction = yield from call.open_event(state)
    if call.idempotency_key is not None and (earlier := (yield from _earlier_result(call, state, binding))):
        return earlier
    own: Texts = {}
    key = count = None  # A handler's are those of what it wrote to its own table, which the triggers know.
    if binding.has_handler:
        result = yield from call.run_handler(state)
    else:
        plan, own = plan_write(state, binding)
        result = binding.reader.result((yield from send_plan(state, binding, plan)))
        key, count = named_key(binding, plan), result.count
    state.check_running()
    settle = call.claims(state, binding, transaction.wire, own.keys()).settle(key, count)
    keep = True
    if result is not None and not call.engine.event_filters:
        transaction.pending.append(settle)
    else:
        settled = (yield from transaction.send([settle]))[0].dicts()[0]
        if result is None:
            result = yield from _result_by_key(state, binding, settled["model_id"], settled["rows_updated"])
            result.value = state.returned
        state.result = result
        keep = yield from _filter_event(call, state, binding, transaction, settled, own)
    if not keep or state.items.get(IGNORE_EVENT):
        if call.idempotency_key is not None:
            raise SetupError("An idempotency key is kept in the event, so this request must be recorded.")
        transaction.pending += [Statement(SQL["suppress_request"], prepare=True), CLOSE]
    return result


def _earlier_result(call: LiveCall, state: RequestState, binding: Binding) -> Steps[Result[Any] | None]:
    """The result of the request that has already used this idempotency key, if one has."""
    transaction = yield from call.open_event(state)
    # One tenant's key must not stand for another's request.
    scope = [to_text(state.evaluate(rule)) for rule in binding.declaration.scope.values()]
    call.claim_key(json.dumps([str(call.idempotency_key), *scope]) if scope else str(call.idempotency_key))
    claims = call.claims(state, binding, transaction.wire).literal()
    lookup = [Statement(SQL["earlier_outcome"], [claims], prepare=True)]
    try:
        found = (yield from transaction.send(lookup))[0].rows
    except psycopg.errors.SerializationFailure:
        # Above READ COMMITTED, the request that this one waited for is not in its snapshot.
        if transaction.nested:
            raise
        yield from transaction.roll_back()
        if not (found := (yield from transaction.send(lookup))[0].rows):
            raise
    if not found:
        return None
    same, key, count = found[0]
    if not same:
        raise Conflict(f"The idempotency key {call.idempotency_key!r} was used for a different request.")
    result = yield from _result_by_key(state, binding, key, count)
    yield from call.roll_back()
    return result


def _result_by_key(state: RequestState, binding: Binding, key: str | None, count: int) -> Steps[Result[Any]]:
    """Read a result back from the table, given the event's `model_id` and `rows_updated`."""
    table = binding.table
    if key is None or count != 1 or key.startswith("sha256:"):
        return Result(None, count)
    parts = [key] if len(table.key) == 1 else [str(part) for part in json.loads(key)]
    conditions: list[Condition] = [(name, "eq", part) for name, part in zip(table.key, parts, strict=True)]
    reply = yield from send_plan(state, binding, make_plan("read", {}, {}, conditions))
    if reply.affected == 1:
        return binding.reader.result(reply)
    casts = [f"${n}::{table.columns[name].bare_type}" for n, name in enumerate(table.key, 1)]
    typed = (yield from state.call.send(state, [Statement(f"SELECT {', '.join(casts)}", parts)]))[0].rows[0]
    return Result(typed[0] if len(typed) == 1 else typed, count)


def _filter_event(
    call: LiveCall,
    state: RequestState,
    binding: Binding,
    transaction: Transaction,
    settled: dict[str, Any],
    own: Texts,
) -> Steps[bool]:
    """Run the event filters, and store what they changed. Give False if one dropped the event."""
    if not call.engine.event_filters or state.items.get(IGNORE_EVENT):
        return True
    declaration, given, key = binding.declaration, call.attribution(), settled["model_id"]
    event = original = CrudEvent(
        **settled,
        event_type=declaration.operation,
        model=binding.table.name,
        request_type=declaration.name,
        request_body=record_request(state.given, declaration, binding.masked_keys, call.engine.max_depth)[0],
        request_version=declaration.version,
        urn=None if key is None else f"urn:{declaration.name}:{key}",
        user_auth_id=given.user_id,
        user_auth_name=given.user_name,
        remote_ip=given.remote_ip,
        meta=deepcopy(given.meta),
    )
    ran_sql, state.in_filter = state.ran_sql, True
    for event_filter in call.engine.event_filters:
        event = yield from state.invoke(event_filter, event)
        if event is None:
            return False
        if not isinstance(event, CrudEvent):
            raise SetupError("An event filter must return the event, a changed copy of it, or None.")
    state.ran_sql = ran_sql  # Event filters do not run at replay, so what they wrote comes from its images.
    for name in CrudEvent.model_fields:
        if name not in _CHANGEABLE and getattr(event, name) != getattr(original, name):
            raise SetupError(f"An event filter cannot change {name}, only {', '.join(_CHANGEABLE)}.")
    final = given._replace(**{name: getattr(event, name) for name in _CHANGEABLE})
    if not is_same(final, given):
        claims = call.claims(state, binding, transaction.wire, own.keys(), final)
        transaction.pending.append(claims.settle())
    return True
