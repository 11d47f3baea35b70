"""Declaring an app, and finding its databases."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Self, TypeVar

from sidecar.app.twins import in_thread_twin
from sidecar.database.sessions import Connection
from sidecar.errors import InvalidRequest, SetupError
from sidecar.pipeline.context import CrudContext
from sidecar.pipeline.engine import DEFAULT, Database, Engine
from sidecar.requests.base import Model, Request
from sidecar.requests.declaration import table_of
from sidecar.requests.rules import User

F = TypeVar("F", bound=Callable[..., Any])
ModelRef = type[Model] | str


class Base:
    """The part of `App` that all its groups of methods share."""

    def __init__(
        self,
        dsn: str | None = None,
        *,
        requests: Iterable[type[Request[Any]]] = (),
        models: Iterable[type[Model]] = (),
        connections: Mapping[str, str] | None = None,
        choose_connection: Callable[[CrudContext], str | None] | None = None,
        user_source: Callable[[User], Any] | None = None,
        pool_size: int = 10,
        max_take: int = 1000,
        max_body_size: int = 8 * 1024 * 1024,
        max_depth: int = 100,
    ) -> None:
        if min(pool_size, max_take, max_body_size, max_depth) < 1:
            raise SetupError("pool_size, max_take, max_body_size and max_depth must be at least 1.")
        self._engine = Engine(choose_connection, user_source, pool_size, max_take, max_body_size, max_depth)
        self._engine.connect(dsn, connections or {})
        for model in models:
            self._engine.add_model(model)
        for request_type in requests:
            self._engine.add_request(request_type)

    def request_filter(self, function: F) -> F:
        """Register `function(ctx)`, which runs before every request and query, and again at replay.

        Args:
            function: A `def` or an `async def`. It may change `ctx.request`, or raise to refuse it.

        Returns:
            The function, so that this can be a decorator.
        """
        self._engine.request_filters.append(function)
        return function

    def event_filter(self, function: F) -> F:
        """Register `function(event, ctx)`, which runs after each request's writes and before its commit.

        Args:
            function: A `def` or an `async def`. It returns the event, or a copy with another `ref_id`,
                `ref_id_str`, `meta` or `remote_ip`, or None to write without recording.

        Returns:
            The function, so that this can be a decorator.
        """
        self._engine.event_filters.append(function)
        return function

    def handler(self, request_type: type[Request[Any]]) -> Callable[[F], F]:
        """Give a decorator that registers `function(request, ctx)`, to run in place of the generated SQL.

        All that the function writes through `ctx` is one event. It may be a `def` or an `async def`.

        Args:
            request_type: The type to handle, which the app need not know yet.

        Raises:
            SetupError: The type is a query, or has a handler already.
        """

        def register(function: F) -> F:
            declaration = self._engine.add_request(request_type)
            if declaration.operation == "Query" or declaration in self._engine.handlers:
                raise SetupError(f"{declaration.name} is a query, or has a handler already.")
            self._engine.handlers[declaration] = function
            self._engine.forget_tables()
            return function

        return register

    def close(self) -> None:
        """Close the idle connections. The app connects again if it is used again."""
        for database in self._engine.databases.values():
            database.pool.close()

    close_async = in_thread_twin(close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def _use_dsn(self, dsn: str, connection: str | None = None) -> None:
        self._engine.database(connection).pool.close()
        self._engine.use_dsn(connection or DEFAULT, dsn)

    def _database(self, connection: str | None = None) -> AbstractContextManager[Connection]:
        return self._chosen(None, connection).pool.connection()

    def _chosen(self, model: ModelRef | None, connection: str | None) -> Database:
        """The one database that a call means. It is never a guess between several."""
        engine = self._engine
        homes = {
            known.__sidecar_options__.get("connection")
            for known in ([model] if isinstance(model, type) else engine.models)
            if known is model or table_of(known) == model
        }
        home = homes.pop() if len(homes) == 1 else None
        if isinstance(model, type) and home and connection not in (None, home):
            raise SetupError(f"{model.__name__} belongs to connection {home!r}, not {connection!r}.")
        if connection is not None or home:
            return engine.database(home if connection is None else connection)
        databases = engine.all_databases()
        if len(databases) > 1 and databases[0].name != DEFAULT:
            names = ", ".join(database.name for database in databases)
            raise SetupError(f"Say which connection is meant (connection=, or --connection): {names}.")
        return databases[0]

    def _every(self, connection: str | None) -> list[Database]:
        return self._engine.all_databases() if connection is None else [self._engine.database(connection)]


def table_name(model: ModelRef) -> str:
    if isinstance(model, str):
        return model
    if isinstance(model, type) and issubclass(model, Model):
        return table_of(model)
    raise InvalidRequest(f"{model!r} is neither a Model class nor a table's name.")


def scope_of(model: ModelRef | None, key: Any) -> tuple[str | None, Any]:
    """A key that is None by mistake must not widen a call to the whole table."""
    if key is None:
        raise InvalidRequest("The key is None. Leave it out to mean the whole table.")
    if model is None and key is not ...:
        raise InvalidRequest("A key needs a model.")
    return None if model is None else table_name(model), key
