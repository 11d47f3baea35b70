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
from sidecar.pipeline.context import CrudContext
from sidecar.pipeline.executing import execute, is_discreet
from sidecar.pipeline.live import LiveCall
from sidecar.pipeline.results import Page, QueryOptions, Result
from sidecar.requests.base import Query, Request
from sidecar.requests.declaration import declaration_of
from sidecar.requests.generated import BASES, type_name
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
    def execute(
        self, request: Request[M], *, conn: Connection | None = None, **options: Unpack[_ExecuteOptions]
    ) -> Result[M]:
        """Runs one request, and records its event in the same transaction: `conn`'s, if that is given."""
        with SyncRunner(conn) as runner:
            return runner.run(execute(LiveCall(self._engine, runner, **options), request))

    async def execute_async(
        self, request: Request[M], *, conn: AnyConnection | None = None, **options: Unpack[_ExecuteOptions]
    ) -> Result[M]:
        with AsyncRunner(conn) as runner:
            return await runner.run_async(execute(LiveCall(self._engine, runner, **options), request))

    def execute_many(
        self,
        requests: Iterable[Request[Any]],
        *,
        conn: Connection | None = None,
        **options: Unpack[_BatchOptions],
    ) -> list[Result[Any]]:
        """All or nothing, with one event each. An error's `item` is the index of the request that failed."""
        with SyncRunner(conn) as runner:
            return runner.run(self._many(runner, requests, options))

    async def execute_many_async(
        self,
        requests: Iterable[Request[Any]],
        *,
        conn: AnyConnection | None = None,
        **options: Unpack[_BatchOptions],
    ) -> list[Result[Any]]:
        with AsyncRunner(conn) as runner:
            return await runner.run_async(self._many(runner, requests, options))

    def query(
        self, request: Query[M], *, conn: Connection | None = None, **options: Unpack[_QueryCall]
    ) -> Page[M]:
        with SyncRunner(conn) as runner:
            return runner.run(self._query(runner, request, dict(options)))

    async def query_async(
        self, request: Query[M], *, conn: AnyConnection | None = None, **options: Unpack[_QueryCall]
    ) -> Page[M]:
        with AsyncRunner(conn) as runner:
            return await runner.run_async(self._query(runner, request, dict(options)))

    def request_type(self, name: str, *, connection: str | None = None) -> type[Request[Any]]:
        """A declared or generated type. The latter is read from the catalog, so keep it for reuse."""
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
        """The declared types, then those generated for the tracked tables that have no model."""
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
        yield from Batch(LiveCall(self._engine, runner, **options), results.append).run(requests)
        return results

    def _query(self, runner: Runner, request: Query[M], options: dict[str, Any]) -> Steps[Page[M]]:
        from sidecar.pipeline.querying import run_query

        caller = {name: options.pop(name) for name in _Caller.__optional_keys__ & options.keys()}
        call = LiveCall(self._engine, runner, **caller)
        ctx = CrudContext(call, self._engine.declaration(request), request)

        def steps() -> Steps[Page[M]]:
            page: Page[M] = yield from run_query(ctx, cast(QueryOptions, options))
            yield from call.finish()
            return page

        return call.guarded(steps(), lambda: is_discreet(ctx))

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

        def last() -> Steps[None]:
            assert call.transaction is not None
            for name in {declaration_of(kind).table for kind in types}:
                yield from call.transaction.send()
                yield from advance_sequences(call.transaction.pool, name)

        with SyncRunner() as runner:
            call = LiveCall(self._engine, runner, **options)
            runner.run(Batch(call, deliver).run(noted(), last))
        return count
