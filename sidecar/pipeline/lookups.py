"""Results that are read back: a handler's, and that of a request which has run before."""

import json
from typing import Any

from sidecar.catalog.values import to_text
from sidecar.database.steps import Steps
from sidecar.database.wire import Statement
from sidecar.errors import Conflict
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.context import CrudContext
from sidecar.pipeline.live import SQL, LiveCall
from sidecar.pipeline.plan import Condition, Plan, evaluate
from sidecar.pipeline.results import Result


def earlier_result(call: LiveCall, ctx: CrudContext, binding: Binding) -> Steps[Result[Any] | None]:
    """The outcome of the request that already used this idempotency key."""
    transaction = yield from call.open(ctx)
    # One tenant's key must not stand for another's request.
    scope = [to_text(evaluate(rule, ctx)) for rule in binding.declaration.scope.values()]
    call.claim_key(json.dumps([str(call.idempotency_key), *scope]) if scope else str(call.idempotency_key))
    claims = call.claims(ctx, binding, transaction.link, {})
    found = (yield from transaction.send(Statement(SQL["earlier_outcome"], [claims], prepare=True)))[0].rows
    if not found:
        return None
    same, key, count = found[0]
    if not same:
        raise Conflict(f"The idempotency key {call.idempotency_key!r} was used for a different request.")
    result = yield from result_by_key(call, ctx, binding, key, count)
    call.hooks = ()
    yield from call.abandon()
    return result


def result_by_key(
    call: LiveCall, ctx: CrudContext, binding: Binding, key: str | None, count: int
) -> Steps[Result[Any]]:
    """`key` is an event's `model_id`."""
    table = binding.table
    if key is None or count != 1 or key.startswith("sha256:"):
        return Result(None, count)
    parts = [key] if len(table.key) == 1 else [str(part) for part in json.loads(key)]
    conditions: list[Condition] = [
        (name, "equals", part) for name, part in zip(table.key, parts, strict=True)
    ]
    reply = yield from call.write(ctx, binding, Plan("read", {}, {}, conditions))
    if reply.affected == 1:
        return binding.reader.result(reply)
    casts = [f"${n}::{table.columns[name].bare_type}" for n, name in enumerate(table.key, 1)]
    typed = (yield from call.send(ctx, Statement(f"SELECT {', '.join(casts)}", parts))).rows[0]
    return Result(typed[0] if len(typed) == 1 else typed, count)
