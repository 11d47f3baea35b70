"""Sending planned writes, and saying why one matched no row or was refused.

Every write goes through `send_writes`: a lone request's, a batch's, a nested one and a replayed one.
"""

from __future__ import annotations  # Or each request would work out its inner functions' types.

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import psycopg

from sidecar.catalog.images import MASKED
from sidecar.catalog.values import to_text
from sidecar.database.failures import sqlstate_of, translate, with_sqlstate
from sidecar.database.steps import Connect, Send, Steps
from sidecar.database.wire import Reply, Statement, WireConnection, replies_before
from sidecar.errors import Conflict, InvalidRequest, NotFound, SidecarError
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import Call, RequestState
from sidecar.pipeline.claims import CLOSE, Claims
from sidecar.pipeline.engine import Database
from sidecar.pipeline.plan import Condition, Plan, make_plan, plan_write, scope_values
from sidecar.pipeline.results import Result

T = TypeVar("T")
Sender = Callable[[Sequence[Statement]], Steps[list[Reply]]]
"""Makes one round trip, in whatever transaction the write belongs to."""
_PREPARED_IS_STALE = ("0A000", "26000")
_MAY_BE_ALTERED = (*_PREPARED_IS_STALE, "42703", "42P01", "42804", "42846", "42883", "42704", "22")


class Write(NamedTuple):
    """A plan that is ready to send."""

    binding: Binding
    plan: Plan
    claims: Claims | None = None
    """Given if this statement is the whole request, and so must announce it."""
    item: int | None = None
    """The request's index in its batch."""
    copy: str | None = None
    """At replay, the temporary table to write."""

    def statement(self) -> Statement:
        binding, (shape, params), claims, _, copy = self
        exact = binding.declaration.model is None  # No model says which Python types its row should have.
        if claims is None:
            return Statement(binding.sql(shape, copy=copy), params, prepare=False, exact=exact)
        text = binding.sql(shape, announce=True)
        return Statement(text, [*params, claims.literal()], prepare=True, exact=exact)


def send_writes(send: Sender, writes: Sequence[Write]) -> Steps[list[Reply]]:
    """Send writes in one round trip, and give a reply for each. Raise for the first that fails.

    One that matches no row may need further statements, which follow all the others. So a Save, a Delete
    or a write with a version must come last.
    """
    failure = None
    try:
        replies = yield from send(list(map(Write.statement, writes)))
    except psycopg.Error as error:
        failure, replies = error, replies_before(error)[: len(writes) - 1]
    for index, reply in enumerate(replies):
        if not reply.affected:  # This comes before `failure`, and may be the reason for it.
            replies[index] = yield from _without_row(send, writes[index], reply)
    if failure is not None:
        raise _refusal(failure, writes[len(replies)])
    return replies


def retry_if_altered(
    call: Call, database: Database, bindings: Sequence[Binding], attempt: Callable[[bool], Steps[T]]
) -> Steps[T]:
    """Run `attempt(False)`. If it failed because a table has been altered, run `attempt(True)`.

    The catalog is cached and statements are prepared, so the first request after a migration can fail through
    no fault of its own. It is tried again only if the failure has left no transaction open.
    """
    try:
        return (yield from attempt(False))
    except SidecarError as failure:
        state = sqlstate_of(failure)
        if not state.startswith(_MAY_BE_ALTERED):
            raise
        for binding in bindings:
            database.forget(binding.declaration.table)
        wire: WireConnection = yield Connect(database.pool)
        if not wire.idle:
            raise
        altered = state in _PREPARED_IS_STALE
        for binding in bindings:
            altered |= (yield from call.bind(binding.declaration, database)) is not binding
        if not altered:
            raise
    if forget := wire.forget_prepared():
        yield Send(database.pool, forget)
    return (yield from attempt(True))


def send_plan(state: RequestState, binding: Binding, plan: Plan) -> Steps[Reply]:
    """Send one plan as part of a request whose event is already open, or is being replayed."""
    write = Write(binding, plan, copy=state.call.copy_of(binding.table))
    return (yield from send_writes(partial(state.call.send, state), [write]))[0]


def run_request(state: RequestState) -> Steps[Result[Any]]:
    """Run a request that makes no event of its own: a nested one, or one that is being replayed."""
    try:
        binding = yield from state.call.admit(state)
        if binding.has_handler:
            result = (yield from state.call.run_handler(state)) or state.own_result or Result(None, 0)
            result.value = result.value if state.returned is None else state.returned
        else:
            result = binding.reader.result(
                (yield from send_plan(state, binding, plan_write(state, binding)[0]))
            )
    finally:
        state.end()
    state.result = result
    if state.parent and state.parent.declaration.table == state.declaration.table:
        state.parent.own_result = result
    return result


def lock_row(state: RequestState, key: Any) -> Steps[Any]:
    """Read one row of the request's model FOR UPDATE, within the model's scope."""
    binding = yield from state.call.bind(state.declaration, state.call.settle_database(state))
    table = binding.table
    parts = key if len(table.key) > 1 and isinstance(key, tuple | list) else [key]
    if len(parts) != len(table.key) or any(part is None for part in parts):
        raise InvalidRequest(f"A key of {table.name} is a value for each of: {', '.join(table.key)}.")
    tests = [*zip(table.key, map(to_text, parts), strict=True), *scope_values(state, binding).items()]
    conditions: list[Condition] = [(column, "eq", text) for column, text in tests]
    if binding.soft_delete:
        conditions.append((binding.soft_delete.deleted_at, "null", None))
    reply = yield from send_plan(state, binding, make_plan("lock", {}, {}, conditions))
    if not reply.rows:
        raise NotFound(f"There is no {table.name} with the key {key}.")
    return binding.reader.row(reply.names, reply.rows[0])


def named_key(binding: Binding, plan: Plan) -> str | None:
    """The key to put on the event of a request that changed no row.

    None unless the request gave one key column, of a type that the log is sure to spell as Python does.
    """
    table = binding.table
    named = {column: text for column, test, text in plan.conditions if test == "eq"}
    text, kind = named.get(table.key[0]), table.columns[table.key[0]].base_type
    if len(table.key) > 1 or text is None or len(text) > 500:
        return None
    if kind in ("int2", "int4", "int8"):
        return str(int(text)) if text.lstrip("-").isdecimal() else None
    return text if kind in ("text", "varchar") or (kind == "uuid" and text == text.lower()) else None


def _without_row(send: Sender, write: Write, reply: Reply) -> Steps[Reply]:
    """Deal with a write that matched no row: try a Save again, record a Delete, and raise for the rest."""
    kind = write.plan.shape.kind
    if kind in ("read", "lock"):
        return reply
    try:
        if kind == "save":  # Another transaction may have inserted the key. A new snapshot shows its row.
            reply = (yield from send([write.statement()]))[0]
        if not reply.affected:
            yield from _explain_no_row(send, write)
            if claims := write.claims:
                yield from send(
                    [claims.begin(), claims.settle(named_key(write.binding, write.plan), 0), CLOSE]
                )
    except psycopg.Error as error:
        failure = _refusal(error, write)
    except SidecarError as error:
        error.item = write.item
        raise
    else:
        return reply
    raise failure


def _explain_no_row(send: Sender, write: Write) -> Steps[None]:
    """Raise the reason why no row was written, unless this is a Delete or a trigger skipped an update."""
    binding, kind, conditions = write.binding, write.plan.shape.kind, write.plan.conditions
    name, table = binding.declaration.name, binding.table

    def read(where: Sequence[Condition]) -> Steps[Reply]:
        reading = Write(binding, make_plan("read", {}, {}, where), copy=write.copy)
        return (yield from send([reading.statement()]))[0]

    if kind == "insert":
        raise Conflict(f"{name}: a trigger on {table.name} skipped the row.")
    if table.needs_transaction and table.has_row_triggers and (yield from read(conditions)).rows:
        return
    others = [condition for condition in conditions if condition[0] != binding.version]
    if len(others) < len(conditions):
        found = yield from read(others)
        if found.rows:
            version = found.dicts()[0][str(binding.version)]
            raise Conflict(
                f"{name}: the row is at {binding.version} {version}. Read it, and send that version."
            )
    if binding.operation == "Delete":
        return
    key = ", ".join(f"{column} {text}" for column, _, text in conditions if column in table.key)
    if kind == "save":
        raise Conflict(f"{name}: the key ({key}) belongs to a row that this request cannot reach.")
    if binding.operation == "Save":
        raise Conflict(f"{name} gave a {binding.version}, but there is no {table.name} with {key}.")
    kind = "deleted " if binding.declaration.options.get("restore") else ""
    raise NotFound(f"{name}: there is no {kind}{table.name} with {key}.")


def _refusal(error: psycopg.Error, write: Write) -> SidecarError:
    """The server's error as Sidecar's, naming the field at fault and quoting no secret."""
    binding, cells, state = write.binding, write.plan.cells, error.sqlstate or ""
    columns = _columns_at_fault(error, binding, cells)
    fields = {field.column: binding.label(field.name) for field in binding.fields}
    subject = binding.declaration.name
    if columns:
        subject = f"Field {' or '.join(dict.fromkeys(fields.get(c, c) for c in columns))} of {subject}"
    failure = translate(error, subject=subject, redact=binding.has_secrets)
    # A constraint's message quotes no value, and masking a word of it would give that word away.
    for column, text in () if state.startswith("23") else cells:
        if text and column in binding.table.masked:
            if column in columns and state.startswith("22"):
                kind = binding.table.columns[column].type
                failure = InvalidRequest(f"{subject}: the value does not fit type {kind}.")
                break
            failure = type(failure)(str(failure).replace(text, MASKED))
    failure.item = write.item
    failure.__cause__ = None if binding.has_secrets else error  # A traceback would print it.
    return with_sqlstate(failure, error)


def _columns_at_fault(
    error: psycopg.Error, binding: Binding, cells: list[tuple[str, str | None]]
) -> list[str]:
    diag, table = error.diag, binding.table
    if (parameter := re.search(r"portal.* \$(\d+)", diag.context or "")) and int(parameter[1]) <= len(cells):
        return [cells[int(parameter[1]) - 1][0]]
    if diag.column_name and diag.table_name == table.relname:
        return [diag.column_name]
    kind = diag.datatype_name
    if length := re.search(r"(?:character|bit)[a-z ]*\(\d+\)", diag.message_primary or ""):
        kind = length[0]
    elif digits := re.search(r"precision (\d+), scale (-?\d+)", diag.message_detail or ""):
        kind = f"numeric({digits[1]},{digits[2]})"
    return [
        column
        for column, text in cells
        if kind and text is not None and table.columns[column].type.split(".")[-1].strip('"[]') == kind
    ]
