"""Runs many live requests in one transaction. Plain ones share round trips."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import psycopg

from sidecar.catalog.values import to_text
from sidecar.database.failures import translate
from sidecar.database.steps import Steps, Transaction
from sidecar.database.wire import Reply, Statement
from sidecar.errors import SidecarError
from sidecar.pipeline import groups, outcomes, shortcuts
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.context import CrudContext
from sidecar.pipeline.executing import (
    CLOSE,
    announcing,
    bracketed,
    is_discreet,
    is_plain,
    matched_nothing,
    may_be_stale,
    new_context,
)
from sidecar.pipeline.live import SQL, LiveCall, refuse_at_replay
from sidecar.pipeline.plan import Plan, plan_write
from sidecar.pipeline.results import Result
from sidecar.pipeline.shortcuts import Filled
from sidecar.requests.base import Request

_MOST_WAITING = 500
_MOST_WAITING_BYTES = 4 * 1024 * 1024


class _Waiting(NamedTuple):
    item: int
    ctx: CrudContext
    binding: Binding
    plan: Plan
    claims: str


class Batch:
    def __init__(self, call: LiveCall, deliver: Callable[[Result[Any]], None]) -> None:
        self._call, self._deliver = call, deliver
        self._waiting: list[_Waiting] = []
        self._waiting_bytes = 0
        self._discreet = False
        self._prepared_afresh = False
        self._failure: Exception | None = None
        call.catch_up = self._catch_up

    def run(
        self, requests: Iterable[Request[Any]], last: Callable[[], Steps[None]] | None = None
    ) -> Steps[None]:
        """`last` runs inside the transaction, after the requests."""
        return self._call.guarded(self._run(requests, last), lambda: self._discreet)

    def _run(self, requests: Iterable[Request[Any]], last: Callable[[], Steps[None]] | None) -> Steps[None]:
        # Only a list can be read ahead: a generator may change a request that it has given.
        listed = requests if isinstance(requests, list | tuple) else ()
        written = looked_at = 0
        for item, request in enumerate(requests):
            if item < written:
                continue
            try:
                if looked_at <= item < len(listed):
                    run = groups.run_at(self._call, listed, item)
                    looked_at = item + len(run)
                    if (group := groups.worth_grouping(run)) and (yield from self._add_group(group)):
                        written = item + len(group)
                        continue
                yield from self._add(item, request)
            except Exception as error:
                if getattr(error, "item", None) is None and self._usable():
                    yield from self._flush()  # An earlier item may be the first to fail.
                if isinstance(error, psycopg.Error):
                    failure = _blame(translate(error, discreet=self._discreet), item)
                    raise failure from (None if self._discreet else error)
                _blame(error, item)
                raise
        yield from self._flush(last=True)
        if last and self._call.transaction:
            yield from last()
        yield from self._call.finish(*self._for_deferred_triggers())

    def _for_deferred_triggers(self) -> list[Statement]:
        """What they write at the commit belongs to no one request, but it is still this user's."""
        call = self._call
        if call.user is None or call.transaction is None or call.transaction.nested:
            return []
        return [Statement(SQL["set_context"], [to_text(claim) for claim in call.attribution()[:3]])]

    def _usable(self) -> bool:
        transaction = self._call.transaction
        return transaction is not None and not transaction.link.connection.closed

    def _add_group(self, group: list[Filled]) -> Steps[bool]:
        refuse_at_replay()
        call, pool = self._call, group[0][0].pool
        if call.transaction is None:
            call.transaction = yield from Transaction.begin(pool)
        elif call.transaction.pool is not pool:
            return False
        yield from self._flush()
        results = yield from groups.write_group(call, call.transaction, group)
        for result in results or ():
            self._deliver(result)
        return results is not None

    def _add(self, item: int, request: Request[Any]) -> Steps[None]:
        call = self._call
        ctx = new_context(call, request)
        try:
            binding = yield from call.admit(ctx)
        finally:
            if self._failure:
                raise self._failure
        self._discreet |= is_discreet(ctx)
        assert ctx._database is not None
        transaction = yield from call.begin(ctx._database)
        if not is_plain(call, ctx, binding):
            ctx.result = yield from bracketed(call, ctx, binding)
            yield from transaction.send(CLOSE)
            self._deliver(ctx.result)
            return
        plan, own = plan_write(ctx, binding)
        claims = call.claims(ctx, binding, transaction.link, own)
        if binding.table.takes_groups and binding.operation == "Create":
            shortcuts.learn(call, ctx, binding, transaction.link, plan, own)
        self._waiting.append(_Waiting(item, ctx, binding, plan, claims))
        self._waiting_bytes += len(claims)
        # These go on after matching no row, and must do so before the next request runs.
        may_go_on = plan.kind == "save" or binding.operation == "Delete" or plan.version
        if may_go_on or len(self._waiting) >= _MOST_WAITING or self._waiting_bytes > _MOST_WAITING_BYTES:
            yield from self._flush()

    def _catch_up(self) -> Steps[None]:
        """An earlier request's failure comes out inside this one's filter, which might catch it."""
        try:
            yield from self._flush()
        except Exception as error:
            self._failure = error
            raise

    def _flush(self, *, last: bool = False) -> Steps[None]:
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        transaction = self._call.transaction
        if not waiting or transaction is None:
            return
        statements = [announcing(w.binding, w.plan, w.claims) for w in waiting]
        try:
            replies = yield from self._send(transaction, statements, whole=last and waiting[0].item == 0)
        except psycopg.Error as error:
            answered = transaction.answered
            for sent, reply in zip(waiting[:-1], answered, strict=False):
                if not reply.affected:  # It was the first to fail, and may be why the other did.
                    yield from self._without_row(sent)
            failed = waiting[min(len(answered), len(waiting) - 1)]
            self._call.engine.forget_tables()
            failure = _blame(outcomes.refusal(error, failed.binding, failed.plan), failed.item)
            raise failure from outcomes.cause(error, failed.binding)
        for sent, reply in zip(waiting, replies, strict=True):
            found = reply if reply.affected else (yield from self._without_row(sent))
            result = sent.ctx.result = sent.binding.reader.result(found)
            self._deliver(result)

    def _send(self, transaction: Transaction, statements: list[Statement], whole: bool) -> Steps[list[Reply]]:
        """A statement prepared before an ALTER TABLE can fail. Only a `whole` batch can be sent again."""
        if whole and not transaction.nested:
            opening = transaction.pending
            try:
                return (yield from transaction.send(*statements))
            except psycopg.Error as error:
                if not may_be_stale(error):
                    raise
            yield from transaction.roll_back()
            transaction.pending = opening
        if not self._prepared_afresh:
            self._prepared_afresh = True
            transaction.pending += transaction.link.forget_prepared()
        return (yield from transaction.send(*statements))

    def _without_row(self, sent: _Waiting) -> Steps[Reply]:
        try:
            return (yield from matched_nothing(sent.ctx, sent.binding, sent.plan, sent.claims))
        except SidecarError as error:
            raise _blame(error, sent.item) from None


def _blame(error: Exception, item: int) -> Exception:
    if not isinstance(error, SidecarError):
        error.add_note(f"In the request at index {item} of the batch.")
    elif error.item is None:
        error.item = item
    return error
