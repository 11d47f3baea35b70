"""All that an app has declared, and what it knows of its databases' tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from time import monotonic
from typing import Any

from sidecar.catalog.tables import Table, load_table, load_tables
from sidecar.database.dsn import default_dsn, named_in_environment
from sidecar.database.pool import BORROWED, Pool
from sidecar.database.steps import Steps
from sidecar.database.wire import AnyConnection
from sidecar.errors import InvalidRequest, SetupError
from sidecar.log.postgres import PostgresStore
from sidecar.log.store import EventStore
from sidecar.pipeline.binding import Binding
from sidecar.requests.base import Model, Request
from sidecar.requests.declaration import Declaration, declaration_of, generate, table_of

DEFAULT = "default"
_FRESH_SECONDS = 30


class Database:
    """One of an app's databases: its pool, and a cache of its tables and their bindings."""

    def __init__(self, name: str, pool: Pool) -> None:
        self.name, self.pool = name, pool
        self._tables: dict[str, Table] = {}
        self._bindings: dict[Declaration, Binding] = {}
        self._checked: dict[str, float] = {}

    @cached_property
    def store(self) -> EventStore:
        return PostgresStore(self.pool.connection)

    @cached_property
    def side_store(self) -> EventStore:
        """The log, read on connections outside the pool: requests that wait for a second one can deadlock."""
        return PostgresStore(self.pool.connect)

    def known_binding(self, declaration: Declaration) -> Binding | None:
        """The cached binding, unless it is time to look at the catalog again."""
        binding = self._bindings.get(declaration)
        return binding if binding is not None and monotonic() < binding.fresh_until else None

    def table(self, name: str) -> Steps[Table]:
        if monotonic() > self._checked.get(name, 0):
            table = yield from load_table(self.pool, name)
            if table != self._tables.get(name):
                self._tables[name] = table
            self._checked[name] = monotonic() + _FRESH_SECONDS
        return self._tables[name]

    def bind(self, declaration: Declaration, has_handler: bool) -> Steps[Binding]:
        table = yield from self.table(declaration.table)
        binding = self._bindings.get(declaration)
        if binding is None or binding.table is not table or binding.has_handler or has_handler:
            binding = self._bindings[declaration] = yield from self._bind_anew(
                declaration, table, has_handler
            )
        binding.fresh_until = self._checked[declaration.table]
        return binding

    def _bind_anew(self, declaration: Declaration, table: Table, has_handler: bool) -> Steps[Binding]:
        # A handler may put a field into any table's masked column.
        others = (yield from load_tables(self.pool)) if has_handler else []
        masked = {column for other in others for column in other.masked}
        try:
            return Binding(declaration, table, has_handler=has_handler, masked_elsewhere=masked)
        except SetupError:
            self.forget(declaration.table)
            table = yield from self.table(declaration.table)
            return Binding(declaration, table, has_handler=has_handler, masked_elsewhere=masked)

    def forget(self, name: str | None = None) -> None:
        """Makes the next request look at the catalog again."""
        for known in [name] if name else list(self._checked):
            self._checked[known] = 0
        for declaration, binding in list(self._bindings.items()):
            if name in (None, declaration.table):
                binding.fresh_until = 0


@dataclass(eq=False)
class Engine:
    """The inside of an App: its options, request types, filters, handlers and databases."""

    choose_connection: Callable[..., str | None] | None
    user_source: Callable[..., Any] | None
    pool_size: int
    max_take: int
    max_body_size: int
    max_depth: int
    databases: dict[str, Database] = field(default_factory=dict)
    default_is_named: bool = True
    declared: dict[str, Declaration] = field(default_factory=dict)
    former_names: dict[str, Declaration] = field(default_factory=dict)
    models: list[type[Model]] = field(default_factory=list)
    handlers: dict[Declaration, Callable[..., Any]] = field(default_factory=dict)
    request_filters: list[Callable[..., Any]] = field(default_factory=list)
    event_filters: list[Callable[..., Any]] = field(default_factory=list)
    cached_plans: dict[Any, Any] = field(default_factory=dict)
    """Filled by `plan_cache`, and emptied when a declaration changes what a request would do."""
    _by_type: dict[type, Declaration] = field(default_factory=dict)
    _classes: dict[str, type] = field(default_factory=dict)
    _generated: dict[tuple[str, str, str], type[Request[Any]]] = field(default_factory=dict)
    _borrowed: dict[tuple[bytes, bytes, bytes], Database] = field(default_factory=dict)

    def connect(self, dsn: str | None, connections: Mapping[str, str]) -> None:
        self.databases[DEFAULT] = Database(DEFAULT, Pool(default_dsn, self.pool_size))
        self.default_is_named = False
        for name, address in {**({} if dsn is None else {DEFAULT: dsn}), **connections}.items():
            self.use_dsn(name, address)

    def use_dsn(self, name: str, dsn: str) -> None:
        self.databases[name] = Database(name, Pool(lambda: dsn, self.pool_size))
        self.cached_plans.clear()
        self.default_is_named |= name == DEFAULT

    def add_model(self, model: type[Model]) -> None:
        if not (isinstance(model, type) and issubclass(model, Model)):
            raise SetupError(f"{model!r} is not a model. Derive it from sidecar.Model.")
        self.database(model.__sidecar_options__.get("connection"))
        if model not in self.models:
            self.models.append(model)
            self.cached_plans.clear()  # Its table's generated types are now refused.

    def add_request(self, request_type: type[Request[Any]]) -> Declaration:
        declaration = declaration_of(request_type)
        former = declaration.options.get("former_names", ())
        names = [declaration.name, *([former] if isinstance(former, str) else former)]
        for name in names:
            if (self.declared.get(name) or self.former_names.get(name, declaration)) is not declaration:
                raise SetupError(f"Two request types go by the name {name}, and the log tells them by name.")
        for step in declaration.options.get("upcasters", {}):
            if not 1 <= step < declaration.version:
                raise SetupError(
                    f"{declaration.name} has version {declaration.version}, so upcaster {step} never runs."
                )
        if declaration.model:
            self.add_model(declaration.model)
        for join in declaration.options.get("joins", ()):
            self.add_model(join.model)
        self.declared[declaration.name] = self._by_type[request_type] = declaration
        self._classes |= declaration.classes
        self.former_names |= dict.fromkeys(names[1:], declaration)
        return declaration

    def declaration(self, request: object) -> Declaration:
        if found := self._by_type.get(type(request)):
            return found
        if isinstance(request, type):
            raise InvalidRequest(f"{request.__name__} is a class. Pass a request: {request.__name__}(...).")
        found = declaration_of(type(request))
        if found.model is not None:
            raise SetupError(f"This app does not know {found.name}. Add it to App(requests=[...]).")
        return found

    def generated(self, operation: str, table: Table) -> type[Request[Any]]:
        shape = (operation, table.name, repr((table.columns, table.key)))
        if shape not in self._generated:
            self._generated[shape] = generate(operation, table)
        return self._generated[shape]

    def classes(self) -> dict[str, type]:
        """The enums and models that a recorded value may be turned back into."""
        return self._classes

    def has_model(self, table: Table, database: str) -> bool:
        names = (table.name, f"{table.schema}.{table.relname}", table.sql_name, f'"{table.relname}"')
        return any(
            table_of(model) in names or table_of(model).lower() in names for model in self.models_in(database)
        )

    def models_in(self, database: str) -> list[type[Model]]:
        """With `choose_connection`, a model that names no database may be in any."""
        anywhere = database if self.choose_connection else DEFAULT
        return [m for m in self.models if m.__sidecar_options__.get("connection", anywhere) == database]

    def database(self, name: str | None) -> Database:
        found = self.databases.get(DEFAULT if name is None else name)
        if found is None:
            raise SetupError(
                f"There is no connection named {name!r}. There are: {', '.join(self.databases)}."
            )
        return found

    def all_databases(self) -> list[Database]:
        """An app that has only named connections has no default one."""
        needs_default = len(self.databases) == 1 or (not self.choose_connection and self.models_in(DEFAULT))
        with_default = self.default_is_named or needs_default or (not self.models and named_in_environment())
        return [database for name, database in self.databases.items() if with_default or name != DEFAULT]

    def borrowed(self, connection: AnyConnection, name: str) -> Database:
        """The database behind a caller's own connection, which need not be any of the app's."""
        pgconn = getattr(connection, "pgconn", None)
        if pgconn is None or connection.closed:
            raise SetupError("conn must be an open psycopg connection.")
        address = (pgconn.host, pgconn.port, pgconn.db + b"/" + name.encode())
        if address not in self._borrowed:
            self._borrowed[address] = Database(name, BORROWED)
        return self._borrowed[address]

    def forget_tables(self) -> None:
        for database in (*self.databases.values(), *self._borrowed.values()):
            database.forget()
