"""Running many live requests in one transaction, in as few round trips as their order allows.

Requests of one statement wait, and are sent together. Among them, a run of Creates that differ only in their
values becomes a few many-row INSERTs, and the trigger still gives each row an event of its own.
"""

from __future__ import annotations  # Or each request would work out its inner functions' types.

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import psycopg

from sidecar.catalog.values import to_text
from sidecar.database.failures import is_lost_connection, translate
from sidecar.database.steps import Steps, Transaction
from sidecar.database.wire import Reply, Statement
from sidecar.errors import InvalidRequest, SidecarError
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.claims import CLOSE
from sidecar.pipeline.engine import Database
from sidecar.pipeline.execution import is_one_statement, new_state, prepare_write, run_in_transaction
from sidecar.pipeline.live import LiveCall
from sidecar.pipeline.plan_cache import CachedPlan, Values, find_plan
from sidecar.pipeline.results import Result
from sidecar.pipeline.writes import Write, retry_if_altered, send_writes
from sidecar.requests.base import Request
from sidecar.sqlfile import statements_beside
from sidecar.statements.shapes import WriteShape

SQL = statements_beside(__file__)
_MOST_WAITING, _MOST_WAITING_BYTES = 1000, 4 * 1024 * 1024
_INSERT_SIZES = (100, 10)
"""Rows in one INSERT. There are few sizes, so that each is planned once."""
_MOST_INSERT_COLUMNS = 100
_NO_FAULT_OF_A_ROW = ("57014", "55P03", "40001", "40P01")
"""A cancel, a timeout or a conflict, after which the rows are not tried one by one."""


class _Planned(NamedTuple):
    """A waiting request, with its state if it went through the full pipeline."""

    write: Write
    state: RequestState | None = None


class _Run(NamedTuple):
    """Waiting requests that follow each other and share a cached plan."""

    cached: CachedPlan
    first_item: int
    values: list[Values]


class Batch:
    """One `execute_many`. Each result is passed to `deliver`, in the order of the requests."""

    def __init__(self, call: LiveCall, deliver: Callable[[Result[Any]], None]) -> None:
        self._call, self._deliver = call, deliver
        self._database: Database | None = None
        self._waiting: list[_Planned | _Run] = []
        self._waiting_count = self._waiting_bytes = 0
        self._must_send = self._prepared_afresh = False
        self._failure: Exception | None = None
        call.catch_up = self._catch_up

    def run(self, requests: Iterable[Request[Any]]) -> Steps[None]:
        """Run the requests. `LiveCall.run` then commits them."""
        call = self._call
        call.start_writing()
        for item, request in enumerate(requests):
            try:
                cached = find_plan(call, request)
                if cached and self._database is None:
                    yield from self._begin(cached.database)
                if not (cached and self._add_cached(cached, item, request)):
                    yield from self._add(item, request)
                if self._must_send:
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

    def _begin(self, database: Database) -> Steps[Transaction]:
        transaction = yield from self._call.begin(database.pool)
        self._database = database
        return transaction

    def _add_cached(self, cached: CachedPlan, item: int, request: Request[Any]) -> bool:
        """Have a request wait as just its values. Give False if the cached plan will not do for it."""
        transaction, waiting = self._call.transaction, self._waiting
        if transaction is None or cached.database is not self._database:
            return False
        values = cached.values_of(self._call, request, transaction.wire)
        if values is None:
            return False
        if waiting and isinstance(run := waiting[-1], _Run) and run.cached is cached:
            run.values.append(values)
        else:
            waiting.append(_Run(cached, item, [values]))
        self._count_waiting(cached.binding, cached.shape, len(values[1]))
        return True

    def _add(self, item: int, request: Request[Any]) -> Steps[None]:
        """Take a request through the full pipeline. It waits if it is one statement, and else runs now."""
        call, state = self._call, new_state(self._call, request)
        try:
            binding = yield from call.admit(state)
            if self._failure:
                raise self._failure
            assert state.database is not None
            transaction = yield from self._begin(state.database)
            if is_one_statement(call, state, binding):
                write = prepare_write(call, state, binding, transaction.wire, item)
                self._waiting.append(_Planned(write, state))
                self._count_waiting(binding, write.plan.shape, len(write.claims.body if write.claims else ""))
            else:
                state.result = yield from run_in_transaction(call, state, binding)
                yield from transaction.send([CLOSE])
                self._deliver(state.result)
        except Exception as error:
            raise self._failure or error  # noqa: B904
        finally:
            state.end()

    def _count_waiting(self, binding: Binding, shape: WriteShape, size: int) -> None:
        self._waiting_count += 1
        self._waiting_bytes += size
        is_full = self._waiting_count >= _MOST_WAITING or self._waiting_bytes > _MOST_WAITING_BYTES
        # These go on after matching no row, and must do so before the next request runs.
        if is_full or shape.kind == "save" or shape.version or binding.operation == "Delete":
            self._must_send = True

    def _catch_up(self) -> Steps[None]:
        """Send what is waiting, from inside a filter. A failure is kept, since the filter might catch it."""
        try:
            yield from self._send_waiting()
        except Exception as error:
            self._failure = error
            raise

    def _send_waiting(self, *, last: bool = False) -> Steps[None]:
        call, transaction = self._call, self._call.transaction
        waiting, self._waiting, self._must_send = self._waiting, [], False
        self._waiting_count = self._waiting_bytes = 0
        if transaction is None:
            return
        singles: list[_Planned] = []
        for entry in waiting:
            if isinstance(entry, _Planned):
                singles.append(entry)
                continue
            cached, first_item, values = entry
            done = len(values) - len(values) % _INSERT_SIZES[-1] if _can_share_insert(cached) else 0
            if done:
                yield from self._send_singly(transaction, singles)
                results = yield from _insert_together(call, transaction, entry._replace(values=values[:done]))
                singles, done = [], len(results)
                for result in results:
                    self._deliver(result)
            left = enumerate(values[done:], first_item + done)
            singles += [_Planned(cached.write(call, each, item)) for item, each in left]
        yield from self._send_singly(transaction, singles, whole=last and not transaction.wire.unfinished)

    def _send_singly(
        self, transaction: Transaction, waiting: Sequence[_Planned], *, whole: bool = False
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
        replies = yield from retry_if_altered(self._call, self._database, bindings, attempt)
        for (write, state), reply in zip(waiting, replies, strict=True):
            result = write.binding.reader.result(reply)
            if state is not None:
                state.result = result
            self._deliver(result)


def _can_share_insert(cached: CachedPlan) -> bool:
    binding = cached.binding
    fits = 0 < len(cached.fields) <= _MOST_INSERT_COLUMNS
    return binding.operation == "Create" and binding.table.takes_groups and fits


def _insert_together(call: LiveCall, transaction: Transaction, run: _Run) -> Steps[list[Result[Any]]]:
    """Insert a run of Creates, many to a statement.

    On any error, write nothing and give no results, so that the caller can find the bad request.
    """
    yield from transaction.send([Statement(SQL["begin_group"])])
    try:
        replies = yield from transaction.send(_many_row_inserts(call, run))
        rows = [(reply.names, [row], 1) for reply in replies[1::3] for row in reply.rows]
        succeeded = len(rows) == len(run.values) and all(reply.rows[0][0] for reply in replies[2::3])
    except psycopg.Error as error:
        if is_lost_connection(error) or error.sqlstate in _NO_FAULT_OF_A_ROW:
            raise _blame(translate(error), run.first_item) from error
        succeeded = False
    except InvalidRequest:
        succeeded = False
    if succeeded:
        transaction.pending.append(Statement(SQL["end_group"]))
        return list(map(run.cached.binding.reader.result, rows))
    yield from transaction.send([Statement(SQL["undo_group"]), Statement(SQL["end_group"])])
    return []


def _many_row_inserts(call: LiveCall, run: _Run) -> list[Statement]:
    """Three statements for each INSERT: one that gives the trigger the bodies, itself, and a check."""
    cached, _, values = run
    binding, claims = cached.binding, cached.claims(call, b"{}").literal()
    exact = binding.declaration.model is None
    statements: list[Statement] = []
    while values:
        size = next(size for size in _INSERT_SIZES if size <= len(values))
        (params, bodies), values = zip(*values[:size], strict=True), values[size:]
        statements += [
            Statement(SQL["announce_group"], [claims, b"\n".join(bodies).decode()], prepare=True),
            Statement(binding.sql(cached.shape, rows=size), list(chain.from_iterable(params)), True, exact),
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
