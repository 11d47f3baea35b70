"""Turns a recorded event back into a request and its context, for today's code."""

import json
from collections.abc import Callable, Sequence
from copy import deepcopy
from datetime import datetime
from typing import Any

from pydantic import ValidationError
from pydantic_core import from_json

from sidecar.catalog.tables import Table
from sidecar.database.pool import BORROWED
from sidecar.database.runners import SyncRunner
from sidecar.database.sessions import Connection
from sidecar.database.steps import Steps
from sidecar.database.wire import Reply, Statement
from sidecar.errors import ReplayError
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import Call, RequestState
from sidecar.pipeline.context import CrudContext
from sidecar.pipeline.engine import Database, Engine
from sidecar.replay.records import Reader, Record
from sidecar.replay.scopes import Scope
from sidecar.requests.codec import unpack
from sidecar.requests.declaration import declaration_of
from sidecar.requests.recording import Json, rebuild_request
from sidecar.requests.rules import User


class NeedsWorkspace(BaseException):
    """The app's code reached for the database. No `except Exception` of its own may catch this."""


class ReplayCall(Call):
    """A call with no tables to offer."""

    replaying = True
    context_type = CrudContext
    event_date: Callable[[], datetime]

    def __init__(self, engine: Engine, runner: SyncRunner, database: Database) -> None:
        self.engine, self.runner, self._database = engine, runner, database

    def current_time(self) -> datetime:
        return self.event_date()

    def database(self, state: RequestState, *, provisional: bool = False) -> Database:
        return self._database

    def send(self, state: RequestState, statements: Sequence[Statement]) -> Steps[list[Reply]]:
        raise NeedsWorkspace

    def user_sql(self, state: RequestState, query: Any, params: Any) -> Steps[Reply]:
        raise NeedsWorkspace

    def add_hook(self, hook: Callable[[], Any]) -> None:
        """Nothing is mailed or enqueued again."""


class Rerunner:
    def __init__(
        self, connection: Connection, engine: Engine, name: str, scope: Scope, reader: Reader
    ) -> None:
        self.engine, self.runner, self.database = engine, SyncRunner(connection), Database(name, BORROWED)
        self.call = ReplayCall(engine, self.runner, self.database)
        self._tables, self._reader = scope.every_table, reader
        self._bindings: dict[tuple[Any, ...], Binding] = {}
        self._contexts: dict[str | None, Json] = {None: {}}
        self._users: dict[tuple[Any, ...], tuple[User, User]] = {}

    def context_of(self, record: Record) -> Json:
        """Shared between events, so not to be changed."""
        context = self._contexts.get(record.context)
        if context is None:
            if len(self._contexts) > 1000:
                self._contexts = {None: {}}
            context = self._contexts[record.context] = json.loads(record.context or "{}")
            if not isinstance(context, dict):
                raise ReplayError("its context is not an object")
        return context

    def binding_of(self, record: Record, context: Json) -> Binding:
        kind = (record.request_type, record.type, record.table, "generated" in context, "filtered" in context)
        binding = self._bindings.get(kind)
        if binding is None:
            binding = self._bindings[kind] = self._bind(record, context)
        return binding

    def restored(
        self, call: Call, record: Record, context: Json, binding: Binding, body: Json | None = None
    ) -> RequestState:
        """The request as it was before the filters, validated by today's code."""
        declaration = binding.declaration
        request = rebuild_request(
            declaration, body_of(record) if body is None else body, context, record.version or 1
        )
        call.user, call.author = (None, None) if record.user_id is None else self._user(record, context)
        call.remote_ip = record.remote_ip
        call.items = unpack(*context["items"], self.engine.classes()) if "items" in context else None  # type: ignore[call-arg]
        ctx = RequestState(call, declaration, request)
        ctx.binding = binding
        assert isinstance(call, ReplayCall)
        call.event_date = lambda: self._reader.times(record)[0]
        if "now" in context:
            ctx.now = datetime.fromisoformat(context["now"])
        if "remembered" in context:
            ctx.remembered = deepcopy(context["remembered"])
        return ctx

    def has_filters(self, context: Json) -> bool:
        """A generated request that no app saw must not meet this app's filters now."""
        return bool(self.engine.request_filters) and ("generated" not in context or "filtered" in context)

    def _bind(self, record: Record, context: Json) -> Binding:
        engine, name = self.engine, record.request_type or ""
        declaration = engine.declared.get(name) or engine.former_names.get(name)
        table: Table | None = self._tables.get(record.table or 0)
        if "generated" in context and table is not None:
            if "filtered" in context and not engine.request_filters and not engine.declared:
                raise ReplayError("it went through an app's filters. Name the app (--app), or use --images")
            declaration = declaration_of(engine.generated(record.type, table))
        elif declaration is None and engine.declared:
            raise ReplayError(
                "the app has no request type of that name. If it was renamed, list this in its former_names"
            )
        elif declaration is None:
            raise ReplayError("its type was declared by an app. Name the app (--app), or use --images")
        if declaration.operation == "Query":
            raise ReplayError("its type is now a query")
        return self.runner.run(self.database.bind(declaration, declaration in engine.handlers))

    def _user(self, record: Record, context: Json) -> tuple[User, User]:
        """As the user source has the user today, and as recorded."""
        attributes = context.get("attributes")
        identity = (
            record.user_id,
            record.user_name,
            *context.get("roles", ()),
            attributes and repr(attributes),
        )
        users = self._users.get(identity)
        if users is None:
            plain = unpack(attributes[0], attributes[1], self.engine.classes()) if attributes else {}
            recorded = User(record.user_id or "", record.user_name, context.get("roles", ()), plain)
            source = self.engine.user_source
            today = self.runner.invoke(source, recorded) if source else None
            if today is not None and not isinstance(today, User):
                raise ReplayError("user_source must return a User, or None for one that it does not know")
            if len(self._users) > 10_000:
                self._users.clear()
            users = self._users[identity] = (today or recorded, recorded)
        return users


def body_of(record: Record) -> Any:
    try:
        return from_json(record.body or "")
    except ValueError:  # Nested deeper than that parser goes.
        return json.loads(record.body or "")


def stopped(record: Record, error: Exception) -> ReplayError:
    if isinstance(error, ValidationError):
        problems = [f"field {'.'.join(map(str, e['loc'])) or '(all)'}: {e['msg']}" for e in error.errors()]
        cause = "; ".join(problems)
        if record.version is not None:
            cause += f" (it was recorded as version {record.version}; an upcaster can bring it up to date)"
    else:
        cause = (
            str(error)
            if type(error).__module__.startswith("sidecar.")
            else f"{type(error).__name__}: {error}"
        )
    kind = record.request_type or record.type
    return ReplayError(
        f"Event {record.id} ({kind}) cannot be replayed: {cause.rstrip('.')}. Nothing was changed."
    )
