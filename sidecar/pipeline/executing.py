"""Runs one live request.

A plain request is one statement that announces itself. Any other is bracketed by begin_request
and settle_request, inside a transaction.
"""

from copy import deepcopy
from typing import Any

import psycopg

from sidecar.database.failures import is_lost_connection, translate
from sidecar.database.steps import Connect, Invoke, Send, Steps, Transaction
from sidecar.database.wire import Link, Reply, Statement
from sidecar.errors import InvalidRequest, SetupError
from sidecar.log.events import CrudEvent
from sidecar.pipeline import outcomes, shortcuts
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.context import IGNORE_EVENT, CrudContext
from sidecar.pipeline.live import SQL, LiveCall, outcome_unknown, refuse_at_replay
from sidecar.pipeline.lookups import earlier_result, result_by_key
from sidecar.pipeline.plan import Plan, Texts, plan_write
from sidecar.pipeline.results import Result
from sidecar.pipeline.shortcuts import Shortcut
from sidecar.requests.base import Request
from sidecar.requests.given import is_same
from sidecar.requests.recording import record_request

CLOSE = Statement(SQL["close_request"], prepare=True)
_CHANGEABLE = ("remote_ip", "meta", "ref_id", "ref_id_str")
_STALE_STATES = ("0A000", "26000", "42703", "42P01", "42804", "42883", "22")


def new_context(call: LiveCall, request: Request[Any]) -> CrudContext:
    refuse_at_replay()
    declaration = call.engine.declaration(request)
    if declaration.operation == "Query":
        raise InvalidRequest(f"{declaration.name} is a query. Run it with app.query.")
    return CrudContext(call, declaration, request)


def execute(call: LiveCall, request: Request[Any]) -> Steps[Result[Any]]:
    if filled := shortcuts.fill(call, request):
        return _by_shortcut(call, request, *filled)
    return _in_full(call, request)


def _in_full(call: LiveCall, request: Request[Any]) -> Steps[Result[Any]]:
    ctx = new_context(call, request)
    return call.guarded(_execute(call, ctx), lambda: is_discreet(ctx))


def _by_shortcut(
    call: LiveCall, request: Request[Any], shortcut: Shortcut, params: list[str | None], body: bytes
) -> Steps[Result[Any]]:
    refuse_at_replay()
    binding = shortcut.binding
    params.append(shortcut.claims(call, body))
    try:
        link: Link = yield Connect(shortcut.pool)
    except psycopg.Error as error:
        raise translate(error) from error
    if not shortcut.suits(link):
        return (yield from _in_full(call, request))
    outcome: Reply | psycopg.Error
    try:
        statement = Statement(shortcut.text, params, True, binding.declaration.model is None)
        outcome = reply = (yield Send(shortcut.pool, (statement,)))[0]
        if reply.affected:
            return binding.reader.result(reply)
    except psycopg.Error as error:
        if is_lost_connection(error):
            raise outcome_unknown() from error
        outcome = error
    ctx = new_context(call, request)
    ctx._binding = binding
    call.settle_database(ctx)
    result: Result[Any] = yield from call.guarded(
        _in_one_statement(call, ctx, binding, sent=outcome), lambda: False
    )
    return result


def is_discreet(ctx: CrudContext) -> bool:
    return ctx._binding is not None and ctx._binding.discreet


def _execute(call: LiveCall, ctx: CrudContext) -> Steps[Result[Any]]:
    binding = yield from call.admit(ctx)
    if is_plain(call, ctx, binding):
        result = ctx.result = yield from _in_one_statement(call, ctx, binding)
        if call.hooks:
            yield from call.finish()
        return result
    result = ctx.result = yield from bracketed(call, ctx, binding)
    # Left open through our own commit, the event also takes in what deferred triggers write.
    closing = call.transaction is not None and call.transaction.nested
    yield from call.finish(*[CLOSE] * closing)
    return result


def is_plain(call: LiveCall, ctx: CrudContext, binding: Binding) -> bool:
    return not (
        binding.custom
        or binding.table.needs_bracket
        or ctx._opened
        or call.engine.event_filters
        or call.idempotency_key is not None
        or ctx.items.get(IGNORE_EVENT)
    )


def may_be_stale(error: psycopg.Error) -> bool:
    """Whether the cause may be that the table has been altered."""
    return (error.sqlstate or "").startswith(_STALE_STATES)


def announcing(binding: Binding, plan: Plan, claims: str) -> Statement:
    params = plan.params()
    params.append(claims)
    return Statement(binding.sql(plan.shape(True)), params, True, binding.declaration.model is None)


def _in_one_statement(
    call: LiveCall,
    ctx: CrudContext,
    binding: Binding,
    *,
    may_retry: bool = True,
    sent: Reply | psycopg.Error | None = None,
) -> Steps[Result[Any]]:
    """`sent` is what came of the statement, if a shortcut has sent it already."""
    database = ctx._database
    assert database is not None
    plan, own = plan_write(ctx, binding)
    link: Link = yield Connect(database.pool)
    claims = call.claims(ctx, binding, link, own)
    shortcuts.learn(call, ctx, binding, link, plan, own)
    commits = link.idle
    try:
        if isinstance(sent, psycopg.Error):
            raise sent
        reply: Reply = sent or (yield Send(database.pool, (announcing(binding, plan, claims),)))[0]
        if not reply.affected:
            reply = yield from matched_nothing(ctx, binding, plan, claims)
    except psycopg.Error as error:
        if is_lost_connection(error) and commits:
            raise outcome_unknown() from error
        if may_be_stale(error):
            database.forget(binding.declaration.table)
            if may_retry and link.idle:
                fresh = ctx._binding = yield from call.bind(binding.declaration, database)
                if fresh is not binding or error.sqlstate in ("0A000", "26000"):
                    if forget := link.forget_prepared():
                        yield Send(database.pool, forget)
                    return (yield from _in_one_statement(call, ctx, fresh, may_retry=False))
        raise outcomes.refusal(error, binding, plan) from outcomes.cause(error, binding)
    return binding.reader.result(reply)


def matched_nothing(ctx: CrudContext, binding: Binding, plan: Plan, claims: str) -> Steps[Reply]:
    """Tries a Save again, records a Delete, and raises for the rest."""
    assert ctx._database is not None
    pool = ctx._database.pool

    def send(planned: Plan) -> Steps[Reply]:
        statement = Statement(binding.sql(planned.shape(False)), planned.params())
        replies: list[Reply] = yield Send(
            pool, [announcing(binding, plan, claims) if planned is plan else statement]
        )
        return replies[0]

    if plan.kind == "save" and (reply := (yield from send(plan))).affected:
        return reply
    yield from outcomes.explain_no_row(binding, plan, send)
    settle = Statement(SQL["settle_request"], [claims, _named_key(binding, plan), "0"])
    yield Send(pool, [Statement(SQL["begin_request"], [claims]), settle, CLOSE])
    return Reply((), [], 0)


def _named_key(binding: Binding, plan: Plan | None) -> str | None:
    """The key that a request named, where its canonical text is plain to see."""
    table = binding.table
    named = {column: text for column, test, text in (plan.conditions if plan else ()) if test == "equals"}
    text, kind = named.get(table.key[0]), table.columns[table.key[0]].base_type
    if len(table.key) > 1 or text is None or len(text) > 500:
        return None
    if kind in ("int2", "int4", "int8"):
        return str(int(text)) if text.lstrip("-").isdecimal() else None
    return text if kind in ("text", "varchar") or (kind == "uuid" and text == text.lower()) else None


def bracketed(call: LiveCall, ctx: CrudContext, binding: Binding) -> Steps[Result[Any]]:
    """Leaves the request open, for the caller to close or commit."""
    transaction = yield from call.open(ctx)
    if call.idempotency_key is not None and (earlier := (yield from earlier_result(call, ctx, binding))):
        return earlier
    plan: Plan | None = None
    own: Texts = {}
    if binding.custom:
        result = yield from call.run_handler(ctx)
    else:
        plan, own = plan_write(ctx, binding)
        result = binding.reader.result((yield from call.write(ctx, binding, plan)))
    claims = call.claims(ctx, binding, transaction.link, own)
    # A handler's count is what it wrote to its own table, which the triggers know best.
    count = None if result is None or binding.custom else str(result.count)
    settle = Statement(SQL["settle_request"], [claims, _named_key(binding, plan), count], prepare=True)
    if result is not None and not call.engine.event_filters:
        transaction.pending.append(settle)
        keep = True
    else:
        settled = (yield from transaction.send(settle))[0].dicts()[0]
        if result is None:
            result = yield from result_by_key(
                call, ctx, binding, settled["model_id"], settled["rows_updated"]
            )
            result.value = ctx._returned
        ctx.result = result
        keep = yield from _filter_event(call, ctx, binding, transaction, settled, own)
    if not keep or ctx.items.get(IGNORE_EVENT):
        if call.idempotency_key is not None:
            raise SetupError("An idempotency key is kept in the event, so this request must be recorded.")
        transaction.pending += [Statement(SQL["suppress_request"], prepare=True), CLOSE]
    return result


def _filter_event(
    call: LiveCall,
    ctx: CrudContext,
    binding: Binding,
    transaction: Transaction,
    settled: dict[str, Any],
    own: Texts,
) -> Steps[bool]:
    if not call.engine.event_filters or ctx.items.get(IGNORE_EVENT):
        return True
    declaration, given, key = binding.declaration, call.attribution(), settled["model_id"]
    event = original = CrudEvent(
        **settled,
        event_type=declaration.operation,
        model=binding.table.name,
        request_type=declaration.name,
        request_body=record_request(ctx._given, declaration, binding.hidden, call.engine.max_depth)[0],
        request_version=declaration.version,
        urn=None if key is None else f"urn:{declaration.name}:{key}",
        user_auth_id=given.user_id,
        user_auth_name=given.user_name,
        remote_ip=given.remote_ip,
        meta=deepcopy(given.meta),
    )
    ran_sql, ctx._in_filter = ctx._ran_sql, True
    for event_filter in call.engine.event_filters:
        event = yield Invoke(event_filter, (event, ctx))
        if event is None:
            return False
        if not isinstance(event, CrudEvent):
            raise SetupError("An event filter must return the event, a changed copy of it, or None.")
    ctx._ran_sql = ran_sql  # Event filters do not run at replay, so what they wrote comes from its images.
    for name in CrudEvent.model_fields:
        if name not in _CHANGEABLE and getattr(event, name) != getattr(original, name):
            raise SetupError(f"An event filter cannot change {name}, only {', '.join(_CHANGEABLE)}.")
    final = given._replace(**{name: getattr(event, name) for name in _CHANGEABLE})
    if not is_same(final, given):
        claims = call.claims(ctx, binding, transaction.link, own, final)
        transaction.pending.append(Statement(SQL["settle_request"], [claims, None, None], prepare=True))
    return True
