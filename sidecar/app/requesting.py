"""Running requests and queries."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypedDict, TypeVar, Unpack, cast

from sidecar.app.base import Base
from sidecar.app.twins import in_thread_twin
from sidecar.catalog.sequences import advance_sequences
from sidecar.catalog.tables import Table, read_tables
from sidecar.database.runners import AsyncRunner, Runner, SyncRunner
from sidecar.database.sessions import Connection, Progress, no_progress
from sidecar.database.steps import Steps
from sidecar.database.wire import AnyConnection
from sidecar.errors import Forbidden, InvalidRequest, NotFound, SetupError
from sidecar.pipeline.batches import Batch
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.execution import execute
from sidecar.pipeline.live import LiveCall
from sidecar.pipeline.queries import run_query
from sidecar.pipeline.results import Page, QueryOptions, Result
from sidecar.requests.base import Query, Request
from sidecar.requests.declaration import BASES, declaration_of, type_name
from sidecar.requests.rules import User

M = TypeVar("M")


class _Caller(TypedDict, total=False):
    user: User | None
    remote_ip: str | None
    items: Mapping[str, Any] | None
    connection: str | None


class _BatchOptions(_Caller, total=False):
    meta: Mapping[str, Any] | None
    on_commit: Callable[[Callable[[], Any]], Any] | None


class _ExecuteOptions(_BatchOptions, total=False):
    idempotency_key: str | None


class _QueryCall(_Caller, QueryOptions, total=False):
    pass


class Requesting(Base):
    """The methods of `App` that run requests and queries."""

    def execute(
        self, request: Request[M], *, conn: Connection | None = None, **options: Unpack[_ExecuteOptions]
    ) -> Result[M]:
        """Run one request, and record its event in the same transaction.

        Args:
            request: A Create, Update, Patch, Delete or Save.
            conn: A psycopg connection to use in place of the app's. The request joins its transaction.
            **options: `user`, `remote_ip` and `meta` say who asked, and go into the event. `items` starts
                `ctx.items`. `connection` names one of the app's databases. With an `idempotency_key`, a
                repeated request returns the first one's result. `on_commit` is given each after-commit hook,
                to run when `conn` has committed.

        Raises:
            InvalidRequest: A value does not fit its column or breaks a check.
            NotFound: There is no row to update.
            Conflict: The write clashes with a constraint, a newer version of the row or another transaction.
            Forbidden: The user or the database role may not do this.
            SetupError: The app does not know the type, or the type does not match its table.
            Unavailable: The database could not be reached, and nothing was written.
            OutcomeUnknown: The connection broke while the request was committing.
        """
        with SyncRunner(conn) as runner:
            call = LiveCall(self._engine, runner, **options)
            return runner.run(call.run(execute(call, request)))

    async def execute_async(
        self, request: Request[M], *, conn: AnyConnection | None = None, **options: Unpack[_ExecuteOptions]
    ) -> Result[M]:
        """As `execute`, without blocking the event loop. `conn` is an AsyncConnection."""
        with AsyncRunner(conn) as runner:
            call = LiveCall(self._engine, runner, **options)
            return await runner.run_async(call.run(execute(call, request)))

    def execute_many(
        self,
        requests: Iterable[Request[Any]],
        *,
        conn: Connection | None = None,
        **options: Unpack[_BatchOptions],
    ) -> list[Result[Any]]:
        """Run requests in order, all or nothing, with one event each.

        Args:
            requests: Of any types, for one database.
            conn: As for `execute`.
            **options: As for `execute`, but for `idempotency_key`.

        Raises:
            SidecarError: As `execute` does. Its `item` is the index of the request that failed.
        """
        with SyncRunner(conn) as runner:
            return runner.run(self._many(runner, requests, options))

    async def execute_many_async(
        self,
        requests: Iterable[Request[Any]],
        *,
        conn: AnyConnection | None = None,
        **options: Unpack[_BatchOptions],
    ) -> list[Result[Any]]:
        """As `execute_many`, without blocking the event loop. `conn` is an AsyncConnection."""
        with AsyncRunner(conn) as runner:
            return await runner.run_async(self._many(runner, requests, options))

    def query(
        self, request: Query[M], *, conn: Connection | None = None, **options: Unpack[_QueryCall]
    ) -> Page[M]:
        """Find the rows that match a query. It records nothing.

        Args:
            request: The query, whose fields are its filters.
            conn: As for `execute`.
            **options: `skip` and `take` choose a page, and `order_by` names fields, with `-` to descend.
                `fields` and `distinct` narrow the rows. `total` and `aggregates`, such as `"sum(cost)"`,
                cover all that match. `user`, `remote_ip`, `items` and `connection` are as for `execute`.

        Raises:
            InvalidRequest: A filter's value or an option cannot be used.
            Forbidden: The user or the database role may not do this.
            SetupError: The app does not know the type, or a row does not fit its model.
            Unavailable: The database could not be reached.
        """
        with SyncRunner(conn) as runner:
            return runner.run(self._query(runner, request, dict(options)))

    async def query_async(
        self, request: Query[M], *, conn: AnyConnection | None = None, **options: Unpack[_QueryCall]
    ) -> Page[M]:
        """As `query`, without blocking the event loop. `conn` is an AsyncConnection."""
        with AsyncRunner(conn) as runner:
            return await runner.run_async(self._query(runner, request, dict(options)))

    def request_type(self, name: str, *, connection: str | None = None) -> type[Request[Any]]:
        """Find a request type: a declared one, or one generated for a tracked table that has no model.

        A generated type is read from the catalog each time, so keep it for reuse.

        Args:
            name: Such as `CreateBooking`.
            connection: The database whose tables to look at.

        Raises:
            NotFound: No type has this name.
            Forbidden: Its table has a model, so only declared types reach it.
            SetupError: The name fits two tables.
        """
        if name in self._engine.declared:
            return self._engine.declared[name].request_type
        database = self._chosen(None, connection).name
        named = [pair for pair in self._generated(connection) if type_name(*pair) == name]
        if not named:
            raise NotFound(f"There is no request type {name}. `sidecar requests` lists them.")
        if len(named) > 1:
            tables = " and ".join(table.name for _, table in named)
            raise SetupError(
                f"The name {name} fits both {tables}. Declare a model and request types for them."
            )
        if self._engine.has_model(named[0][1], database):
            raise Forbidden(
                f"This app declares a model for {named[0][1].name}, so it has no generated {name}."
            )
        return self._engine.generated(*named[0])

    def request_types(self, *, connection: str | None = None) -> dict[str, type[Request[Any]]]:
        """List the request types by name: the declared ones, then those of tracked tables with no model.

        Args:
            connection: The database whose tables to look at.
        """
        engine, database = self._engine, self._chosen(None, connection).name
        types = {name: declaration.request_type for name, declaration in engine.declared.items()}
        generated = self._generated(connection)
        names = [type_name(*pair) for pair in generated]
        for name, (operation, table) in zip(names, generated, strict=True):
            if name not in types and names.count(name) == 1 and not engine.has_model(table, database):
                types[name] = engine.generated(operation, table)
        return types

    request_type_async = in_thread_twin(request_type)
    request_types_async = in_thread_twin(request_types)

    def _generated(self, connection: str | None) -> list[tuple[str, Table]]:
        self._engine.forget_tables()
        with self._database(connection) as opened:
            return [(operation, table) for table in read_tables(opened) for operation in BASES]

    def _many(
        self, runner: Runner, requests: Iterable[Request[Any]], options: _BatchOptions
    ) -> Steps[list[Result[Any]]]:
        if "idempotency_key" in options:
            raise SetupError("An idempotency key is for one request, not for a batch.")
        if isinstance(requests, Request):
            raise InvalidRequest("execute_many takes a list of requests. For one, use execute.")
        results: list[Result[Any]] = []
        call = LiveCall(self._engine, runner, **options)
        yield from call.run(Batch(call, results.append).run(requests))
        return results

    def _query(self, runner: Runner, request: Query[M], options: dict[str, Any]) -> Steps[Page[M]]:
        caller = {name: options.pop(name) for name in _Caller.__optional_keys__ & options.keys()}
        call = LiveCall(self._engine, runner, **caller)
        state = RequestState(call, self._engine.declaration(request), request)
        return call.run(run_query(state, cast(QueryOptions, options)))

    def _import(
        self,
        requests: Iterable[Request[Any]],
        *,
        progress: Progress = no_progress,
        **options: Unpack[_BatchOptions],
    ) -> int:
        """As `execute_many`, but it keeps no results, and moves the sequences past the keys that it wrote."""
        count, types = 0, set()

        def noted() -> Iterable[Request[Any]]:
            for request in requests:
                types.add(type(request))
                yield request

        def deliver(_: Result[Any]) -> None:
            nonlocal count
            count += 1
            if count % 500 == 0:
                progress("Importing", count, None)

        def steps(call: LiveCall) -> Steps[None]:
            yield from Batch(call, deliver).run(noted())
            if transaction := call.transaction:
                yield from transaction.send()
                for name in {declaration_of(kind).table for kind in types}:
                    yield from advance_sequences(transaction.pool, name)

        with SyncRunner() as runner:
            call = LiveCall(self._engine, runner, **options)
            runner.run(call.run(steps(call)))
        return count
