"""`ctx`: what an app's filters, handlers and rules are given."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any, Final, TypeVar, Unpack

from sidecar.catalog.tables import Table
from sidecar.database.concurrency import is_spawned
from sidecar.database.steps import Invoke, Steps
from sidecar.errors import InvalidRequest, SetupError
from sidecar.log.store import EventStore
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.queries import run_query
from sidecar.pipeline.results import Page, QueryOptions, Result
from sidecar.pipeline.writes import lock_row, run_request
from sidecar.requests.base import Model, Query, Request
from sidecar.requests.declaration import declaration_of, reading_declaration
from sidecar.requests.rules import User

M = TypeVar("M")
R = TypeVar("R", bound=Model)
T = TypeVar("T")
IGNORE_EVENT: Final = "sidecar.ignore_event"
"""`ctx.items[IGNORE_EVENT] = True` writes without recording."""


class CrudContext:
    """One request, as its filters, handler and rules see it.

    What they do through it is part of the request's transaction and event. Calls that overlap, from tasks or
    threads, run one at a time. Once the request has ended or failed, each of them raises SetupError.
    In an `async def`, await the methods whose names end in `_async`.
    """

    def __init__(self, state: RequestState) -> None:
        self._state = state

    @property
    def request(self) -> Any:
        """The request. A filter may change it, or put another of the same type in its place."""
        return self._state.request

    @request.setter
    def request(self, request: Any) -> None:
        self._state.request = request

    @property
    def user(self) -> User | None:
        """The caller's user. One that is assigned here is seen by nested requests, but not recorded."""
        return self._state.user

    @user.setter
    def user(self, user: User | None) -> None:
        self._state.user = user

    @property
    def remote_ip(self) -> str | None:
        """The caller's address. Another that is assigned here is not recorded."""
        return self._state.remote_ip

    @remote_ip.setter
    def remote_ip(self, address: str | None) -> None:
        self._state.remote_ip = address

    @property
    def items(self) -> dict[str, Any]:
        """A dict for this request, which starts as a copy of the caller's `items`."""
        return self._state.items

    @items.setter
    def items(self, items: dict[str, Any]) -> None:
        self._state.items = items

    @property
    def result(self) -> Result[Any] | None:
        """What the request did. None until after the write."""
        return self._state.result

    @result.setter
    def result(self, result: Result[Any] | None) -> None:
        self._state.result = result

    @property
    def id(self) -> Any:
        """The key of the row that was written. None until after the write."""
        return self.result.id if self.result else None

    @property
    def rows_updated(self) -> int | None:
        """How many rows were written. None until after the write."""
        return self.result.count if self.result else None

    @property
    def request_type(self) -> type[Request[Any]]:
        """The request's class."""
        return self._state.declaration.request_type

    @property
    def operation(self) -> str:
        """Create, Update, Patch, Delete, Save or Query."""
        return self._state.declaration.operation

    @property
    def model(self) -> type[Model] | None:
        """The request's model, or None for a generated request type."""
        return self._state.declaration.model

    @property
    def table(self) -> Table:
        """The request's table, with its `name`, `key` and `columns`.

        Raises:
            SetupError: In `choose_connection`, if no filter has run before it.
        """
        if self._state.binding is None:
            raise SetupError("ctx.table is not known before the database has been chosen.")
        return self._state.binding.table

    @property
    def replaying(self) -> bool:
        """True if this is a replay of a recorded request."""
        return self._state.call.replaying

    @property
    def now(self) -> datetime:
        """One UTC time for the whole request, and the same at replay."""
        self._state.top.now_was_read = True
        return self._state.clock()

    @property
    def events(self) -> EventStore:
        """The committed events of the request's database. Each read opens a connection."""
        call = self._state.call
        return call.engine.database(call.database(self._state).name).side_store

    @property
    def connection(self) -> RequestConnection:
        """The request's transaction, for SQL of your own."""
        return RequestConnection(self._state)

    def execute(self, request: Request[M]) -> Result[M]:
        """Run another request as part of this one's event, through its own rules and the filters.

        Raises:
            SidecarError: As `App.execute` does. If the server refused it, the transaction is aborted.
        """
        return _run(self._state, self._execute(request), writes=True)

    async def execute_async(self, request: Request[M]) -> Result[M]:
        """As `execute`, for an `async def`."""
        return await _run_async(self._state, self._execute(request), writes=True)

    def query(self, request: Query[M], **options: Unpack[QueryOptions]) -> Page[M]:
        """Run a query, and lock the rows that it finds, so that a replay finds them the same.

        Args:
            request: The query.
            **options: `skip`, `take`, `order_by`, `fields`, `distinct`, `total` and `aggregates`.

        Raises:
            SidecarError: As `App.query` does.
        """
        return _run(self._state, self._query(request, options))

    async def query_async(self, request: Query[M], **options: Unpack[QueryOptions]) -> Page[M]:
        """As `query`, for an `async def`."""
        return await _run_async(self._state, self._query(request, options))

    def get(self, model: type[R], key: Any) -> R:
        """Read one row, and lock it until the request commits.

        Args:
            model: The row's model, whose scope and soft delete apply.
            key: The row's key, a tuple if it is composite.

        Raises:
            NotFound: There is no such row within the model's scope.
        """
        return _run(self._state, self._get(model, key))

    async def get_async(self, model: type[R], key: Any) -> R:
        """As `get`, for an `async def`."""
        return await _run_async(self._state, self._get(model, key))

    def remember(self, name: str, function: Callable[[], T]) -> T:
        """Call a function and record its value in the event. A replay gets that value, without the call.

        Args:
            name: What the value is recorded as. Values of one name come back in the order of their calls.
            function: Takes no arguments. It might read a clock, roll dice or ask a web service.

        Raises:
            InvalidRequest: The value has no JSON form.
            ReplayError: At replay, the event has no value of this name left.
        """
        state = self._state
        if self.replaying:
            return state.recall(name)  # type: ignore[no-any-return]
        slot, value = state.reserve_memory(name), function()
        if inspect.isawaitable(value):
            awaitable = value
            value = state.call.runner.run(_invoked(lambda: awaitable))
        slot += state.packed(name, value)
        return value

    async def remember_async(self, name: str, function: Callable[[], Any]) -> Any:
        """As `remember`, for an `async def`. The function may be one too, and calls of it may overlap."""
        state = self._state
        if self.replaying:
            return state.recall(name)
        slot = state.reserve_memory(name)
        value = await state.call.runner.run_async(_invoked(function))
        slot += state.packed(name, value)
        return value

    def after_commit(self, hook: Callable[[], Any]) -> None:
        """Have a `def` or `async def` called once the request has committed. It never runs at replay.

        Raises:
            SetupError: The request runs in the caller's own transaction, and was given no `on_commit`.
        """
        self._state.check_running()
        self._state.call.add_hook(hook)

    def _execute(self, request: Request[M]) -> Steps[Result[M]]:
        nested = RequestState(self._state.call, declaration_of(type(request)), request, self._state)
        if nested.declaration.operation == "Query":
            raise InvalidRequest(f"{nested.declaration.name} is a query. Use ctx.query.")
        return (yield from run_request(nested))

    def _query(self, request: Query[M], options: QueryOptions) -> Steps[Page[M]]:
        nested = RequestState(self._state.call, declaration_of(type(request)), request, self._state)
        return (yield from run_query(nested, options))

    def _get(self, model: type[R], key: Any) -> Steps[R]:
        nested = RequestState(self._state.call, reading_declaration(model), self.request, self._state)
        try:
            row: R = yield from lock_row(nested, key)
        finally:
            nested.end()
        return row


class Rows:
    """What a statement gave, read as from a psycopg cursor."""

    def __init__(self, rows: list[tuple[Any, ...]], rowcount: int) -> None:
        self.rowcount = rowcount
        """How many rows the statement returned or changed."""
        self._rows = iter(rows)

    def fetchone(self) -> tuple[Any, ...] | Any:
        """The next row, or None if there is none."""
        return next(self._rows, None)

    def fetchall(self) -> list[tuple[Any, ...]]:
        """The rows that are left."""
        return list(self._rows)

    def __iter__(self) -> Any:
        return self._rows


class RequestConnection:
    """The request's transaction, which Sidecar commits. At replay it leads to copies of the tables."""

    def __init__(self, state: RequestState) -> None:
        self._state = state

    def execute(self, query: Any, params: Sequence[Any] | Mapping[str, Any] | None = None) -> Rows:
        """Run SQL as part of the request's event.

        Args:
            query: A string or a `psycopg.sql` object, with psycopg's placeholders.
            params: The placeholders' values.

        Raises:
            psycopg.Error: The server refused it, and the transaction is aborted.
            SetupError: The SQL ended the transaction.
        """
        return _run(self._state, self._execute(query, params), writes=True)

    async def execute_async(
        self, query: Any, params: Sequence[Any] | Mapping[str, Any] | None = None
    ) -> Rows:
        """As `execute`, for an `async def`."""
        return await _run_async(self._state, self._execute(query, params), writes=True)

    def _execute(self, query: Any, params: Any) -> Steps[Rows]:
        reply = yield from self._state.call.user_sql(self._state, query, params)
        return Rows(reply.rows, reply.affected)


def _run(state: RequestState, steps: Steps[T], *, writes: bool = False) -> T:
    return state.call.runner.run(_in_turn(state, steps, writes))


async def _run_async(state: RequestState, steps: Steps[T], *, writes: bool = False) -> T:
    return await state.call.runner.run_async(_in_turn(state, steps, writes))


def _in_turn(state: RequestState, steps: Steps[T], writes: bool) -> Steps[T]:
    """Look at the caller here, since the steps may run in another thread, whose event loop may be gone."""
    state.check_usable()
    state.top.concurrent |= writes and is_spawned()
    return state.exclusively(steps)


def _invoked(function: Callable[[], Any]) -> Steps[Any]:
    return (yield Invoke(function, ()))
