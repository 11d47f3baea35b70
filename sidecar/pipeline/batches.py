"""Running many live requests in one transaction, in as few round trips as their order allows.

Requests of one statement wait, and are sent together. Among them, a run of Creates that differ only in their
values becomes a few many-row INSERTs, and the trigger still gives each row an event of its own.
"""

from __future__ import annotations  # Or each request would work out its inner functions' types.

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, groupby
from typing import Any, NamedTuple

import psycopg

from sidecar.catalog.values import to_text
from sidecar.database.failures import is_lost_connection, translate
from sidecar.database.steps import Steps, Transaction
from sidecar.database.wire import Reply, Statement
from sidecar.errors import InvalidRequest, SidecarError
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.claims import CLOSE, Claims
from sidecar.pipeline.engine import Database
from sidecar.pipeline.execution import is_one_statement, new_state, prepare_write, run_in_transaction
from sidecar.pipeline.live import LiveCall
from sidecar.pipeline.plan_cache import CachedPlan, find_plan
from sidecar.pipeline.results import Result
from sidecar.pipeline.writes import Write, retry_if_altered, send_writes
from sidecar.requests.base import Request
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_MOST_WAITING, _MOST_WAITING_BYTES = 1000, 4 * 1024 * 1024
_INSERT_SIZES = (100, 10)
"""Rows in one INSERT. There are few sizes, so that each is planned once."""
_MOST_INSERT_COLUMNS = 100
_NO_FAULT_OF_A_ROW = ("57014", "55P03", "40001", "40P01")
"""A cancel, a timeout or a conflict, after which the rows are not tried one by one."""


class _Waiting(NamedTuple):
    write: Write
    cached: CachedPlan | None
    """The plan that it was filled in from, or else..."""
    state: RequestState | None
    """...the state that its filters saw."""


class Batch:
    """One `execute_many`. Each result is passed to `deliver`, in the order of the requests."""

    def __init__(self, call: LiveCall, deliver: Callable[[Result[Any]], None]) -> None:
        self._call, self._deliver = call, deliver
        self._database: Database | None = None
        self._waiting: list[_Waiting] = []
        self._waiting_bytes = 0
        self._prepared_afresh = False
        self._failure: Exception | None = None
        call.catch_up = self._catch_up

    def run(self, requests: Iterable[Request[Any]]) -> Steps[None]:
        """Run the requests. `LiveCall.run` then commits them."""
        call = self._call
        call.start_writing()
        for item, request in enumerate(requests):
            try:
                waits = self._add_cached(item, request) or (yield from self._add(item, request))
                if waits and self._must_send():
                    yield from self._send_waiting()
            except Exception as error:
                transaction = call.transaction
                if (
                    getattr(error, "item", None) is None
                    and transaction
                    and not transaction.wire.connection.closed
                ):
                    yield from self._send_waiting()  # An earlier request may be the first to fail.
                if isinstance(error, psycopg.Error):
                    failure = _blame(translate(error, redact=call.has_secrets), item)
                    raise failure from (None if call.has_secrets else error)
                _blame(error, item)
                raise
        yield from self._send_waiting(last=True)
        if call.user is not None and call.transaction is not None and not call.transaction.nested:
            # What deferred triggers write at the commit belongs to no one request, but is still this user's.
            user = [to_text(claim) for claim in call.attribution()[:3]]
            call.transaction.pending.append(Statement(SQL["set_context"], user))

    def _add_cached(self, item: int, request: Request[Any]) -> bool:
        """Have a request wait if its plan is cached, and say whether it was."""
        call = self._call
        cached = find_plan(call, request)
        if cached is None or cached.database is not self._database or call.transaction is None:
            return False
        write = cached.fill(call, request, call.transaction.wire, item)
        if write is not None:
            self._waiting.append(_Waiting(write, cached, None))
        return write is not None

    def _add(self, item: int, request: Request[Any]) -> Steps[bool]:
        """Take a request through the full pipeline. Give True if it now waits, and False if it has run."""
        call, state = self._call, new_state(self._call, request)
        try:
            binding = yield from call.admit(state)
            if self._failure:
                raise self._failure
            assert state.database is not None
            transaction = yield from call.begin(state.database.pool)
            self._database = state.database
            if is_one_statement(call, state, binding):
                write = prepare_write(call, state, binding, transaction.wire, item)
                self._waiting.append(_Waiting(write, find_plan(call, request), state))
                return True
            state.result = yield from run_in_transaction(call, state, binding)
            yield from transaction.send([CLOSE])
            self._deliver(state.result)
            return False
        except Exception as error:
            raise self._failure or error  # noqa: B904
        finally:
            state.end()

    def _must_send(self) -> bool:
        binding, plan, claims, _, _ = self._waiting[-1].write
        self._waiting_bytes += len(claims.body) + len(claims.end) if claims else 0
        # These go on after matching no row, and must do so before the next request runs.
        if plan.shape.kind == "save" or plan.shape.version or binding.operation == "Delete":
            return True
        return len(self._waiting) >= _MOST_WAITING or self._waiting_bytes > _MOST_WAITING_BYTES

    def _catch_up(self) -> Steps[None]:
        """Send what is waiting, from inside a filter. A failure is kept, since the filter might catch it."""
        try:
            yield from self._send_waiting()
        except Exception as error:
            self._failure = error
            raise

    def _send_waiting(self, *, last: bool = False) -> Steps[None]:
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        transaction = self._call.transaction
        if not waiting or transaction is None:
            return
        singles: list[_Waiting] = []
        for cached, members in groupby(waiting, lambda each: each.cached):
            run = list(members)
            size = len(run) - len(run) % _INSERT_SIZES[-1] if cached and _can_share_insert(cached) else 0
            if size:
                yield from self._send_singly(transaction, singles)
                singles = []
                if replies := (yield from _insert_together(transaction, [each.write for each in run[:size]])):
                    self._answer(run[:size], replies)
                    run = run[size:]
            singles += run
        yield from self._send_singly(transaction, singles, whole=last and not transaction.wire.unfinished)

    def _send_singly(
        self, transaction: Transaction, waiting: Sequence[_Waiting], *, whole: bool = False
    ) -> Steps[None]:
        """Send a statement for each. If they are the `whole` batch, they can be sent again."""
        if not waiting:
            return
        assert self._database is not None
        writes = [each.write for each in waiting]
        can_retry = whole and not transaction.nested
        if (
            not can_retry and not self._prepared_afresh
        ):  # A statement prepared before an ALTER TABLE can fail.
            self._prepared_afresh = True
            transaction.pending += transaction.wire.forget_prepared()

        def attempt(again: bool) -> Steps[list[Reply]]:
            try:
                return (yield from send_writes(transaction.send, writes))
            except SidecarError:
                if can_retry:
                    yield from transaction.roll_back()
                raise

        bindings = list({write.binding: None for write in writes})
        self._answer(waiting, (yield from retry_if_altered(self._call, self._database, bindings, attempt)))

    def _answer(self, waiting: Sequence[_Waiting], replies: Sequence[Reply]) -> None:
        for (write, _, state), reply in zip(waiting, replies, strict=True):
            result = write.binding.reader.result(reply)
            if state is not None:
                state.result = result
            self._deliver(result)


def _can_share_insert(cached: CachedPlan) -> bool:
    binding = cached.binding
    fits = 0 < len(cached.fields) <= _MOST_INSERT_COLUMNS
    return binding.operation == "Create" and binding.table.takes_groups and fits


def _insert_together(transaction: Transaction, writes: Sequence[Write]) -> Steps[list[Reply] | None]:
    """Insert Creates of one cached plan, many to a statement, and give a reply for each.

    On any error, write nothing and give None, so that the caller can find the bad request.
    """
    yield from transaction.send([Statement(SQL["begin_group"])])
    try:
        replies = yield from transaction.send(_many_row_inserts(writes))
        rows = [Reply(reply.names, [row], 1) for reply in replies[1::3] for row in reply.rows]
        succeeded = len(rows) == len(writes) and all(reply.rows[0][0] for reply in replies[2::3])
    except psycopg.Error as error:
        if is_lost_connection(error) or error.sqlstate in _NO_FAULT_OF_A_ROW:
            raise _blame(translate(error), writes[0].item or 0) from error
        succeeded = False
    except InvalidRequest:
        succeeded = False
    if succeeded:
        transaction.pending.append(Statement(SQL["end_group"]))
        return rows
    yield from transaction.send([Statement(SQL["undo_group"]), Statement(SQL["end_group"])])
    return None


def _many_row_inserts(writes: Sequence[Write]) -> list[Statement]:
    """Three statements for each INSERT: one that gives the trigger the bodies, itself, and a check."""
    binding, (shape, _), claims, _, _ = writes[0]
    assert claims is not None
    shared = Claims(claims.start, b"{}", claims.end).literal()
    statements: list[Statement] = []
    while writes:
        size = next(size for size in _INSERT_SIZES if size <= len(writes))
        rows, writes = writes[:size], writes[size:]
        bodies = b"\n".join([write.claims.body for write in rows if write.claims]).decode()
        params = list(chain.from_iterable([write.plan.params for write in rows]))
        statements += [
            Statement(SQL["announce_group"], [shared, bodies], prepare=True),
            Statement(binding.sql(shape, rows=size), params, True, binding.declaration.model is None),
            Statement(SQL["close_group"], prepare=True),
        ]
    return statements


def _blame(error: Exception, item: int) -> Exception:
    """Say on an error which request of the batch it came from."""
    if not isinstance(error, SidecarError):
        error.add_note(f"In the request at index {item} of the batch.")
    elif error.item is None:
        error.item = item
    return error
