"""What filters and handlers are given."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Final, TypeVar, Unpack

from sidecar.database.steps import Invoke, Steps
from sidecar.errors import SetupError
from sidecar.pipeline.results import Page, QueryOptions, Result
from sidecar.requests.base import Model, Query, Request

if TYPE_CHECKING:
    from sidecar.catalog.tables import Table
    from sidecar.database.runners import Runner
    from sidecar.log.store import EventStore
    from sidecar.pipeline.binding import Binding
    from sidecar.pipeline.calls import Call
    from sidecar.pipeline.databases import Database
    from sidecar.requests.declaration import Declaration

M = TypeVar("M")
R = TypeVar("R", bound=Model)
T = TypeVar("T")
IGNORE_EVENT: Final = "sidecar.ignore_event"
"""`ctx.items[IGNORE_EVENT] = True` writes without recording."""


class CrudContext:
    result: Result[Any] | None = None
    """After the write."""

    _parent: CrudContext | None = None
    _binding: Binding | None = None
    _database: Database | None = None
    _opened = False
    """Whether the database has been told of this request, so that SQL now belongs to its event."""
    _now: datetime | None = None
    _now_read = False
    _remembered: dict[str, list[Any]] | None = None
    _own_result: Result[Any] | None = None
    """The last nested write to the request's own table."""
    _returned: Any = None
    _in_rule = False
    _in_filter = False
    _ran_sql = False
    """Whether the app's code reached the database itself, so that replay must give it tables."""

    def __init__(self, call: Call, declaration: Declaration, request: Request[Any]) -> None:
        self.request: Any = request
        """A filter may change it, or put another of the same type in its place."""
        self.user = call.user
        self.remote_ip = call.remote_ip
        self.items: dict[str, Any] = call.fresh_items()
        self._call, self._declaration, self._given = call, declaration, request

    @property
    def request_type(self) -> type[Request[Any]]:
        return self._declaration.request_type

    @property
    def operation(self) -> str:
        """Create, Update, Patch, Delete, Save or Query."""
        return self._declaration.operation

    @property
    def model(self) -> type[Model] | None:
        """None for a generated request type."""
        return self._declaration.model

    @property
    def table(self) -> Table:
        if self._binding is None:
            raise SetupError("ctx.table is not known before the database has been chosen.")
        return self._binding.table

    @property
    def replaying(self) -> bool:
        return self._call.replaying

    @property
    def now(self) -> datetime:
        """One time for the whole request, and the same at replay."""
        self._top._now_read = True
        return self._clock()

    @property
    def id(self) -> Any:
        return self.result.id if self.result else None

    @property
    def rows_updated(self) -> int | None:
        return self.result.count if self.result else None

    @property
    def events(self) -> EventStore:
        """The committed events of the request's database."""
        return self._call.engine.database_for(self).side_store

    @property
    def connection(self) -> RequestConnection:
        return RequestConnection(self)

    def execute(self, request: Request[M]) -> Result[M]:
        """Runs another request as part of this one's event."""
        return self._runner.run(self._call.nested(self, request))

    async def execute_async(self, request: Request[M]) -> Result[M]:
        return await self._runner.run_async(self._call.nested(self, request))

    def query(self, request: Query[M], **options: Unpack[QueryOptions]) -> Page[M]:
        """Locks the rows that it finds, so that a replay finds them the same."""
        return self._runner.run(self._call.nested_query(self, request, options))

    async def query_async(self, request: Query[M], **options: Unpack[QueryOptions]) -> Page[M]:
        return await self._runner.run_async(self._call.nested_query(self, request, options))

    def get(self, model: type[R], key: Any) -> R:
        """Reads and locks one row, within the model's scope. Raises NotFound."""
        return self._runner.run(self._call.locked_row(self, model, key))  # type: ignore[no-any-return]

    async def get_async(self, model: type[R], key: Any) -> R:
        return await self._runner.run_async(self._call.locked_row(self, model, key))  # type: ignore[no-any-return]

    def remember(self, name: str, function: Callable[[], T]) -> T:
        """Calls the function and records its value. A replay gets that value, without the call."""
        if self.replaying:
            return self._call.recall(self, name)  # type: ignore[no-any-return]
        value = function()
        if inspect.isawaitable(value):
            return self._call.runner.run(self._remember(name, lambda: value))  # type: ignore[no-any-return]
        self._memory(name).append(self._call.packed(name, value))
        return value

    async def remember_async(self, name: str, function: Callable[[], Any]) -> Any:
        return await self._call.runner.run_async(self._remember(name, function))

    def after_commit(self, hook: Callable[[], Any]) -> None:
        """For side effects, `def` or `async def`. It never runs at replay."""
        self._call.add_hook(hook)

    @property
    def _runner(self) -> Runner:
        if self._call.ended:
            raise SetupError("This request has ended, so its ctx cannot reach the database. Use the app.")
        if self._in_rule:
            # It could not wait for the answer under execute_async, and must work from both entry points.
            raise SetupError(
                "A populate, scope or Default function cannot reach the database. "
                "Do that in a request filter, and leave the value in ctx.items."
            )
        return self._call.runner

    @property
    def _top(self) -> CrudContext:
        return self._parent._top if self._parent else self

    def _clock(self) -> datetime:
        top = self._top
        if top._now is None:
            top._now = datetime.now(UTC)
        return top._now

    def _memory(self, name: str) -> list[Any]:
        top = self._top
        if top._remembered is None:
            top._remembered = {}
        return top._remembered.setdefault(name, [])

    def _remember(self, name: str, function: Callable[[], Any]) -> Steps[Any]:
        if self.replaying:
            return self._call.recall(self, name)
        value = yield Invoke(function, ())
        self._memory(name).append(self._call.packed(name, value))
        return value

    def _scope_value(self, column: str, rule: Any, evaluate: Callable[[Any, CrudContext], Any]) -> Any:
        """A nested request's scope is recorded. A plain request's is in its images."""
        name = f"sidecar.scope.{self._declaration.table}.{column}"
        if self.replaying and self._memory(name):
            return self._call.recall(self, name)
        value = evaluate(rule, self)
        if (self._parent or self._opened) and not self.replaying:
            self._memory(name).append(self._call.packed(column, value))
        return value


class Rows:
    """What a statement gave, read as from a psycopg cursor."""

    def __init__(self, rows: list[tuple[Any, ...]], rowcount: int) -> None:
        self.rowcount = rowcount
        self._rows = iter(rows)

    def fetchone(self) -> tuple[Any, ...] | Any:
        return next(self._rows, None)

    def fetchall(self) -> list[tuple[Any, ...]]:
        return list(self._rows)

    def __iter__(self) -> Any:
        return self._rows


class RequestConnection:
    """The request's transaction. It cannot be committed from here. At replay it leads to the workspace."""

    def __init__(self, ctx: CrudContext) -> None:
        self._ctx = ctx

    def execute(self, query: Any, params: Sequence[Any] | Mapping[str, Any] | None = None) -> Rows:
        """Takes what psycopg's `execute` takes."""
        return self._ctx._runner.run(self._steps(query, params))

    async def execute_async(
        self, query: Any, params: Sequence[Any] | Mapping[str, Any] | None = None
    ) -> Rows:
        return await self._ctx._runner.run_async(self._steps(query, params))

    def _steps(self, query: Any, params: Any) -> Steps[Rows]:
        reply = yield from self._ctx._call.user_sql(self._ctx, query, params)
        return Rows(reply.rows, reply.affected)
