"""One call of the app, and the steps that live requests and replay have in common."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from sidecar.catalog.tables import Table
from sidecar.catalog.values import to_text
from sidecar.database.runners import Runner
from sidecar.database.steps import Invoke, Steps
from sidecar.database.wire import Reply, Statement
from sidecar.errors import Forbidden, InvalidRequest, NotFound, ReplayError, SetupError, Unauthenticated
from sidecar.pipeline import outcomes
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.context import CrudContext
from sidecar.pipeline.databases import Database
from sidecar.pipeline.engine import Engine
from sidecar.pipeline.plan import Condition, Plan, plan_write, scope_values
from sidecar.pipeline.results import Page, QueryOptions, Result
from sidecar.requests.base import Model, Request
from sidecar.requests.codec import pack_fields, unpack
from sidecar.requests.declaration import Declaration, declaration_of, reading_declaration
from sidecar.requests.given import snapshot
from sidecar.requests.rules import User


class Call(ABC):
    replaying = False
    ended = False
    user: User | None = None
    author: User | None = None
    """Whom audit columns name. At replay it is the recorded user, whatever the user source says."""
    remote_ip: str | None = None
    items: Mapping[str, Any] | None = None
    connection: str | None = None
    engine: Engine
    runner: Runner

    @abstractmethod
    def database(self, ctx: CrudContext, *, provisional: bool = False) -> Database: ...

    @abstractmethod
    def send(self, ctx: CrudContext, statement: Statement) -> Steps[Reply]:
        """Runs a statement of ours inside the request's transaction."""

    @abstractmethod
    def user_sql(self, ctx: CrudContext, query: Any, params: Any) -> Steps[Reply]: ...

    @abstractmethod
    def add_hook(self, hook: Callable[[], Any]) -> None: ...

    def stand_in(self, table: Table) -> str | None:
        """The temporary table to use in place of this one."""
        return None

    def rewritten(self, sql: str) -> Steps[str]:
        """SQL that the app wrote. At replay, the tables that it names lead to the workspace."""
        yield from ()
        return sql

    def fresh_items(self) -> dict[str, Any]:
        return snapshot(self.items) if self.items else {}

    def admit(self, ctx: CrudContext) -> Steps[Binding]:
        """Access rules, filters and the choice of database."""
        declaration = ctx._declaration
        guarded = declaration.guarded and not self.replaying
        if guarded:
            _check_roles(ctx)
        # What a filter itself asks for is not filtered, or the filter would call itself for ever.
        if self.engine.request_filters and not ctx._in_filter:
            yield from self._filter(ctx)
        database = self.settle_database(ctx)
        binding = ctx._binding = yield from self.bind(declaration, database)
        allow = declaration.options.get("allow") if guarded else None
        if allow and not (yield Invoke(allow, (ctx,))):
            raise (Forbidden if ctx.user else Unauthenticated)(f"This user may not run {declaration.name}.")
        return binding

    def _filter(self, ctx: CrudContext) -> Steps[None]:
        declaration = ctx._declaration
        ctx._binding = yield from self.bind(declaration, self.database(ctx, provisional=True))
        ctx.request = ctx.request.__copy__()
        ctx.request.__dict__.update(snapshot(ctx.request.__dict__))
        ctx._in_filter = True
        for request_filter in self.engine.request_filters:
            returned = yield Invoke(request_filter, (ctx,))
            if returned is False or (isinstance(returned, Request) and returned is not ctx.request):
                raise SetupError(
                    "What a request filter returns has no effect. To refuse a request, raise; "
                    "to change it, set ctx.request."
                )
        ctx._in_filter = False
        if type(ctx.request) is not declaration.request_type:
            raise SetupError(f"A filter put a request of another type in place of {declaration.name}.")

    def settle_database(self, ctx: CrudContext) -> Database:
        database, top = self.database(ctx), ctx._top
        if top._database not in (None, database):
            raise SetupError(f"{top._declaration.name} reached two databases. An event belongs to one.")
        top._database = ctx._database = database
        return database

    def bind(self, declaration: Declaration, database: Database) -> Steps[Binding]:
        binding = database.known_binding(declaration)
        if binding is None:
            binding = yield from database.bind(declaration, declaration in self.engine.handlers)
        if declaration.model is None and not self.replaying and self.engine.models:
            _refuse_bypass(self.engine, binding, database)
        return binding

    def run_handler(self, ctx: CrudContext) -> Steps[Result[Any] | None]:
        """None unless the handler returned a Result."""
        if ctx.request is ctx._given and not self.replaying:
            ctx.request = ctx.request.model_copy(deep=True)
        returned = yield Invoke(self.engine.handlers[ctx._declaration], (ctx.request, ctx))
        if inspect.iscoroutine(returned):
            returned.close()
            raise SetupError(f"The handler of {ctx._declaration.name} returned a coroutine. Await it.")
        if isinstance(returned, Result):
            return returned
        ctx._returned = returned
        return None

    def nested(self, parent: CrudContext, request: Request[Any]) -> Steps[Result[Any]]:
        ctx = self._child(parent, declaration_of(type(request)), request)
        if ctx.operation == "Query":
            raise InvalidRequest(f"{ctx._declaration.name} is a query. Use ctx.query.")
        binding = yield from self.admit(ctx)
        if binding.custom:
            result = (yield from self.run_handler(ctx)) or ctx._own_result or Result(None, 0)
            result.value = result.value if ctx._returned is None else ctx._returned
        else:
            result = binding.reader.result((yield from self.write(ctx, binding, plan_write(ctx, binding)[0])))
        ctx.result = result
        if ctx._declaration.table == parent._declaration.table:
            parent._own_result = result
        return result

    def write(self, ctx: CrudContext, binding: Binding, plan: Plan) -> Steps[Reply]:
        def send(planned: Plan) -> Steps[Reply]:
            text = binding.sql(planned.shape(announce=False), self.stand_in(binding.table))
            return self.send(ctx, Statement(text, planned.params(), exact=ctx.model is None))

        return outcomes.written(binding, plan, send)

    def nested_query(
        self, parent: CrudContext, request: Request[Any], options: QueryOptions
    ) -> Steps[Page[Any]]:
        from sidecar.pipeline.querying import run_query

        return run_query(self._child(parent, declaration_of(type(request)), request), options)

    def locked_row(self, parent: CrudContext, model: type[Model], key: Any) -> Steps[Any]:
        ctx = self._child(parent, reading_declaration(model), parent.request)
        binding = yield from self.bind(ctx._declaration, self.settle_database(ctx))
        table = binding.table
        parts = key if len(table.key) > 1 and isinstance(key, tuple | list) else [key]
        if len(parts) != len(table.key) or any(part is None for part in parts):
            raise InvalidRequest(f"A key of {table.name} is a value for each of: {', '.join(table.key)}.")
        tests = [*zip(table.key, map(to_text, parts), strict=True), *scope_values(ctx, binding).items()]
        conditions: list[Condition] = [(column, "equals", text) for column, text in tests]
        if binding.soft_delete:
            conditions.append((binding.soft_delete.deleted_at, "null", None))
        reply = yield from self.write(ctx, binding, Plan("lock", {}, {}, conditions))
        if not reply.rows:
            raise NotFound(f"There is no {table.name} with the key {key}.")
        return binding.reader.row(reply.names, reply.rows[0])

    def packed(self, name: str, value: Any) -> list[Any]:
        plain, hints = pack_fields({name: value}, self.engine.max_depth)
        return [plain[name], hints.get(name)]

    def recall(self, ctx: CrudContext, name: str) -> Any:
        memory = ctx._memory(name)
        if not memory:
            raise ReplayError(f"it has no value remembered as {name!r}")
        plain, hint = memory.pop(0)
        return unpack(plain, hint, self.engine.classes())

    def _child(self, parent: CrudContext, declaration: Declaration, request: Request[Any]) -> CrudContext:
        ctx = CrudContext(self, declaration, request)
        ctx._parent, ctx.user, ctx._in_filter = parent, parent.user, parent._in_filter
        # A copy, so that a filter which ignores a nested request does not drop the whole event.
        ctx.items = dict(parent.items)
        return ctx


def _check_roles(ctx: CrudContext) -> None:
    declaration = ctx._declaration
    roles = declaration.options.get("roles", ())
    wanted = [roles] if isinstance(roles, str) else roles
    if ctx.user is None:
        if wanted or declaration.options.get("authenticated"):
            raise Unauthenticated(f"{declaration.name} needs a user.")
    elif wanted and not set(wanted) & set(ctx.user.roles):
        raise Forbidden(f"{declaration.name} needs one of these roles: {', '.join(wanted)}.")


def _refuse_bypass(engine: Engine, binding: Binding, database: Database) -> None:
    if engine.has_model(binding.table, database.name):
        raise Forbidden(
            f"This app declares a model for {binding.table.name}, so only its declared types reach it."
        )
