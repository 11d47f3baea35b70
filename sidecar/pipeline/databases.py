"""One of an app's databases, with what is known of its tables."""

from functools import cached_property
from time import monotonic

from sidecar.catalog.tables import Table, load_table, load_tables
from sidecar.database.pool import Pool
from sidecar.database.steps import Steps
from sidecar.errors import SetupError
from sidecar.log.postgres import PostgresStore
from sidecar.log.store import EventStore
from sidecar.pipeline.binding import Binding
from sidecar.requests.declaration import Declaration

_FRESH_SECONDS = 30


class Database:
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
        """For code inside a request: if it waited for a second pooled connection, all could be waiting."""
        return PostgresStore(self.pool.connect)

    def known_binding(self, declaration: Declaration) -> Binding | None:
        binding = self._bindings.get(declaration)
        return binding if binding is not None and monotonic() < binding.fresh_until else None

    def table(self, name: str) -> Steps[Table]:
        if monotonic() > self._checked.get(name, 0):
            table = yield from load_table(self.pool, name)
            if table != self._tables.get(name):
                self._tables[name] = table
            self._checked[name] = monotonic() + _FRESH_SECONDS
        return self._tables[name]

    def bind(self, declaration: Declaration, custom: bool) -> Steps[Binding]:
        table = yield from self.table(declaration.table)
        binding = self._bindings.get(declaration)
        if binding is None or binding.table is not table or binding.custom or custom:
            binding = self._bindings[declaration] = yield from self._bind_anew(declaration, table, custom)
        binding.fresh_until = self._checked[declaration.table]
        return binding

    def _bind_anew(self, declaration: Declaration, table: Table, custom: bool) -> Steps[Binding]:
        # A handler may put a field into any table's masked column.
        others = (yield from load_tables(self.pool)) if custom else []
        masked = {column for other in others for column in other.masked}
        try:
            return Binding(declaration, table, custom=custom, masked_elsewhere=masked)
        except SetupError:
            self.forget(declaration.table)
            table = yield from self.table(declaration.table)
            return Binding(declaration, table, custom=custom, masked_elsewhere=masked)

    def forget(self, name: str | None = None) -> None:
        """Makes the next request look at the catalog again."""
        for known in [name] if name else list(self._checked):
            self._checked[known] = 0
        for declaration, binding in list(self._bindings.items()):
            if name in (None, declaration.table):
                binding.fresh_until = 0
