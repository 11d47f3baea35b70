"""Recorded requests, made again for today's code: the request itself, its user, its clock and its `ctx`."""

import json
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

from pydantic import ValidationError
from pydantic_core import from_json

from sidecar.catalog.tables import Table
from sidecar.database.pool import BORROWED
from sidecar.database.runners import SyncRunner
from sidecar.database.sessions import IMAGE_SETTINGS, Connection, run
from sidecar.database.steps import Steps
from sidecar.database.wire import Reply, Statement
from sidecar.errors import ReplayError
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import Call, RequestState
from sidecar.pipeline.context import CrudContext
from sidecar.pipeline.engine import Database, Engine
from sidecar.pipeline.plan import Plan, Texts
from sidecar.replay.records import Change, Reader, Record
from sidecar.replay.scope import Scope
from sidecar.requests.codec import unpack
from sidecar.requests.declaration import declaration_of
from sidecar.requests.recording import Json, rebuild_request
from sidecar.requests.rules import User

Settings = tuple[tuple[str, str], ...]
"""Those of the writer's settings that were not the usual ones."""


class Stands(Exception):
    """The event is sound, but cannot run again, so its images are used.

    `reason` goes into the report's counts. `detail`, which may name an event, is for the first note.
    It is not `noted` if the user chose it, or the build has a note of its own for it.
    """

    def __init__(self, reason: str, detail: str | None = None, *, noted: bool = True) -> None:
        self.reason, self.detail, self.noted = reason, detail or reason, noted


class NeedsSandbox(BaseException):
    """The event needs tables to run on. No `except Exception` in the app's code may catch this."""

    def __init__(self, *, every_table: bool) -> None:
        self.every_table = every_table


@dataclass(slots=True)
class RecordedRequest:
    """A request's event, and what today's code has made of it so far."""

    record: Record
    context: Json
    binding: Binding
    own: list[Change]
    """The changes that it made itself, and not through a cascade or a trigger."""
    settings: Settings
    texts: Texts | None = None
    """What today's code asks to write. None if it takes tables to find that out."""
    deletion: Plan | None = None
    values: Texts = field(default_factory=dict)
    """`texts` as the columns would hold them, with the record's for what comes from the record."""
    dropped: Sequence[str] = ()
    """The columns that an insert wrote then, and leaves out today."""
    agrees: bool = False
    """Whether, on the rows as they were, it writes just what was recorded."""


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
        raise NeedsSandbox(every_table=True)

    def user_sql(self, state: RequestState, query: Any, params: Any) -> Steps[Reply]:
        raise NeedsSandbox(every_table=True)

    def add_hook(self, hook: Callable[[], Any]) -> None:
        """Nothing is mailed or enqueued again."""


class Rebuilder:
    """Makes requests from records."""

    def __init__(
        self, connection: Connection, engine: Engine, name: str, scope: Scope, reader: Reader
    ) -> None:
        self.engine, self.runner, self.database = engine, SyncRunner(connection), Database(name, BORROWED)
        self.call = ReplayCall(engine, self.runner, self.database)
        self._connection, self._tables, self._reader = connection, scope.every_table, reader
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

    def state(self, call: ReplayCall, recorded: RecordedRequest, body: Json | None = None) -> RequestState:
        """The request as it was before the filters, validated by today's code."""
        record, context, declaration = recorded.record, recorded.context, recorded.binding.declaration
        body = body_of(record) if body is None else body
        request = rebuild_request(declaration, body, context, record.version or 1)
        call.user, call.author = (None, None) if record.user_id is None else self._user(record, context)
        call.remote_ip, call.event_date = record.remote_ip, lambda: self._reader.timing(record.id).written
        call.items = unpack(*context["items"], self.engine.classes()) if "items" in context else None  # type: ignore[call-arg]
        state = RequestState(call, declaration, request)
        state.binding = recorded.binding
        if "now" in context:
            state.now = datetime.fromisoformat(context["now"])
        if "remembered" in context:
            state.remembered = deepcopy(context["remembered"])
        return state

    def settings_of(self, context: Json, binding: Binding, *, has_triggers: bool) -> Settings:
        """Only harmless claims count. Where none were recorded, this session's are the best guess."""
        claimed = context.get("settings")
        if not claimed and has_triggers and not binding.has_dates and "custom" not in context:
            claimed = self._own_settings
        return tuple(item for item in claimed.items() if item[0] in IMAGE_SETTINGS) if claimed else ()

    @cached_property
    def _own_settings(self) -> dict[str, str]:
        query = "SELECT name, reset_val FROM pg_settings WHERE name IN ('TimeZone', 'DateStyle')"
        return {name: value for name, value in run(self._connection, query) if value != IMAGE_SETTINGS[name]}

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


def own_changes(record: Record, table_id: int) -> list[Change]:
    changes = record.changes
    if len(changes) == 1:
        return changes if changes[0].table == table_id and not changes[0].nested else []
    direct = [change for change in changes if change.table == table_id and not change.nested]
    keyed = [change for change in direct if change.key == record.key]
    # With no key, an update that cascaded within its table comes first.
    chosen = direct if record.type == "Delete" else keyed if record.key is not None else direct[:1]
    # A row that moves between partitions is deleted and inserted.
    return sorted(chosen, key=lambda change: change.new is None)


def claimed_columns(record: Record) -> set[str]:
    """The columns that a plain request wrote. Empty if its images must stand or its claims are nonsense."""
    try:
        context = json.loads(record.context or "{}")
        if record.type == "Delete" or context.keys() & {"custom", "erased", "opaque"}:
            return set()
        return set(body_of(record).keys() ^ context.get("wrote", ()))
    except (AttributeError, TypeError, ValueError, RecursionError):
        return set()


def cause_of(record: Record, error: Exception) -> str:
    """Why today's code refuses an event."""
    if isinstance(error, ValidationError):
        problems = [f"field {'.'.join(map(str, e['loc'])) or '(all)'}: {e['msg']}" for e in error.errors()]
        advice = f" (it was recorded as version {record.version}; an upcaster can bring it up to date)"
        return "; ".join(problems) + advice * (record.version is not None)
    is_ours = type(error).__module__.startswith("sidecar.")
    return (str(error) if is_ours else f"{type(error).__name__}: {error}").rstrip(".")
