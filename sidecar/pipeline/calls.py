"""One call of the app and the requests in it: who is asking, whether they may, and running the app's code.

Live requests and replay share all of this. They differ in their subclass of `Call`, which decides where
statements go.
"""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any, TypeVar

from sidecar.catalog.tables import Table
from sidecar.database.runners import Runner
from sidecar.database.steps import Acquire, Cancel, Invoke, Lock, Steps
from sidecar.database.wire import Reply, Statement
from sidecar.errors import Forbidden, ReplayError, SetupError, Unauthenticated
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.engine import Database, Engine
from sidecar.pipeline.results import Result
from sidecar.requests.base import Request
from sidecar.requests.codec import pack_fields, unpack
from sidecar.requests.declaration import Declaration
from sidecar.requests.given import snapshot
from sidecar.requests.rules import User

T = TypeVar("T")
_RUNNING = ContextVar["RequestState | None"]("running", default=None)
"""The request whose filter or handler this code was called from. Its tasks inherit the value."""
_IN_RULE = ContextVar["Call | None"]("in_rule", default=None)
_WAIT_AFTER_FAILURE = 2.0
"""Seconds. A use of `ctx` that is still running by then is refused its next statement."""


class Call(ABC):
    """One `execute`, `execute_many` or `query`, or a replay's stand-in for it."""

    replaying = False
    user: User | None = None
    author: User | None = None
    """Whom audit columns name. At replay it is the recorded user, whatever the user source says."""
    remote_ip: str | None = None
    items: Mapping[str, Any] | None = None
    has_secrets = False
    """Whether the server's errors may quote a secret."""
    engine: Engine
    runner: Runner
    context_type: Callable[[RequestState], Any]
    """`CrudContext`, which is built on this module and so cannot be imported by it."""

    @abstractmethod
    def database(self, state: RequestState, *, provisional: bool = False) -> Database:
        """The request's database. `provisional` is for before the filters, on which the choice may depend."""

    @abstractmethod
    def send(self, state: RequestState, statements: Sequence[Statement]) -> Steps[list[Reply]]:
        """Send Sidecar's own statements, as part of the request."""

    @abstractmethod
    def user_sql(self, state: RequestState, query: Any, params: Any) -> Steps[Reply]:
        """Run the app's own SQL, as part of the request."""

    @abstractmethod
    def add_hook(self, hook: Callable[[], Any]) -> None:
        """Have `hook` called after the commit."""

    def current_time(self) -> datetime:
        return datetime.now(UTC)

    def copy_of(self, table: Table) -> str | None:
        """The temporary table that replay uses in place of this one."""
        return None

    def rewritten(self, sql: str) -> str:
        """SQL that the app wrote, with its tables changed to replay's copies."""
        return sql

    def admit(self, state: RequestState) -> Steps[Binding]:
        """Check access, run the request filters, and choose the database."""
        declaration = state.declaration
        guarded = declaration.guarded and not self.replaying
        if guarded:
            check_roles(declaration, state.user)
        # What a filter itself asks for is not filtered, or the filter would call itself for ever.
        if self.engine.request_filters and not state.in_filter:
            yield from self._filter(state)
        binding = state.binding = yield from self.bind(declaration, self.settle_database(state))
        allow = declaration.options.get("allow") if guarded else None
        if allow and not (yield from state.invoke(allow)):
            raise (Forbidden if state.user else Unauthenticated)(f"This user may not run {declaration.name}.")
        return binding

    def settle_database(self, state: RequestState) -> Database:
        """Fix the request's database, which all the requests of one event must share."""
        database, top = self.database(state), state.top
        if top.database not in (None, database):
            raise SetupError(f"{top.declaration.name} reached two databases. An event belongs to one.")
        top.database = state.database = database
        return database

    def bind(self, declaration: Declaration, database: Database) -> Steps[Binding]:
        """Match a type with its table, reading the catalog only if that is due."""
        binding = database.known_binding(declaration)
        if binding is None:
            binding = yield from database.bind(declaration, declaration in self.engine.handlers)
        table = binding.table
        if declaration.model is None and not self.replaying and self.engine.has_model(table, database.name):
            raise Forbidden(
                f"This app declares a model for {table.name}, so only its declared types reach it."
            )
        self.has_secrets |= binding.has_secrets
        return binding

    def run_handler(self, state: RequestState) -> Steps[Result[Any] | None]:
        """Call the request's handler. Give the Result that it returned, if it returned one."""
        if state.request is state.given and not self.replaying:
            state.request = state.request.model_copy(deep=True)
        returned = yield from state.invoke(self.engine.handlers[state.declaration], state.request)
        if inspect.iscoroutine(returned):
            returned.close()
            raise SetupError(f"The handler of {state.declaration.name} returned a coroutine. Await it.")
        if isinstance(returned, Result):
            return returned
        state.returned = returned
        return None

    def _filter(self, state: RequestState) -> Steps[None]:
        declaration = state.declaration
        state.binding = yield from self.bind(declaration, self.database(state, provisional=True))
        state.request = state.request.__copy__()
        state.request.__dict__.update(snapshot(state.request.__dict__))
        state.in_filter = True
        for request_filter in self.engine.request_filters:
            returned = yield from state.invoke(request_filter)
            if returned is False or (isinstance(returned, Request) and returned is not state.request):
                raise SetupError(
                    "What a request filter returns has no effect. To refuse a request, raise; "
                    "to change it, set ctx.request."
                )
        state.in_filter = False
        if type(state.request) is not declaration.request_type:
            raise SetupError(f"A filter put a request of another type in place of {declaration.name}.")


class RequestState:
    """One request on its way through the pipeline. The app's code sees it through `ctx`.

    That code may start tasks and threads that use `ctx`, and they may outlive it. So each request has a lock.
    The pipeline lets go of it only while it is calling the app's code, and each use of `ctx` must take it.
    Uses therefore run one at a time, and none runs after `end`.
    """

    binding: Binding | None = None
    database: Database | None = None
    result: Result[Any] | None = None
    own_result: Result[Any] | None = None
    """The last nested write to the request's own table."""
    returned: Any = None
    """What the handler returned, unless that was a Result."""
    in_filter = False
    ended = False

    # These are kept on the outermost request, for the whole event.
    opened = False
    """Whether the database has been told of this request, so that SQL now belongs to its event."""
    ran_sql = False
    """Whether the app's code reached the database itself, so that replay must give it tables."""
    concurrent = False
    """Whether it wrote from tasks or threads of its own, in an order that replay could not repeat."""
    now: datetime | None = None
    now_was_read = False
    remembered: dict[str, list[Any]] | None = None

    _lock: Lock | None = None
    _holds_lock = False
    _ctx: Any = None

    def __init__(
        self, call: Call, declaration: Declaration, request: Request[Any], parent: RequestState | None = None
    ) -> None:
        self.call, self.declaration, self.parent = call, declaration, parent
        self.given = request
        """As the caller built it, which is what the event records."""
        self.request: Any = request
        """As the filters have left it."""
        self.remote_ip = call.remote_ip
        self.user: User | None = parent.user if parent else call.user
        self.items: dict[str, Any] = {}
        if parent:
            # A copy, so that a filter which ignores a nested request does not drop the whole event.
            self.items, self.in_filter = dict(parent.items), parent.in_filter
        elif call.items:
            self.items = snapshot(call.items)

    @property
    def top(self) -> RequestState:
        """The outermost request, whose event this one is part of."""
        return self.parent.top if self.parent else self

    @property
    def ctx(self) -> Any:
        """The request's `CrudContext`. Most requests never need one."""
        if self._ctx is None:
            self._ctx = self.call.context_type(self)
        return self._ctx

    def invoke(self, function: Callable[..., Any], *args: Any) -> Steps[Any]:
        """Call a filter or handler as `function(*args, ctx)`, then wait for its uses of `ctx` to finish.

        If it raises, the request ends at once, so that those still waiting are refused.
        """
        lock = self._lock = self._lock or self.call.runner.new_lock()
        outer = _RUNNING.get()
        _RUNNING.set(self)
        self._let_go()
        failure: BaseException | None = None
        try:
            returned = yield Invoke(function, (*args, self.ctx), self._fail)
        except GeneratorExit:
            raise
        except BaseException as error:
            self.ended, failure = True, error
        _RUNNING.set(outer)
        if self.ended and self.parent is None:
            yield Cancel()  # All is about to be rolled back, so do not wait for a task's statement.
        self._holds_lock = yield Acquire(lock, _WAIT_AFTER_FAILURE if self.ended else None)
        if failure is not None:
            raise failure
        return returned

    def exclusively(self, steps: Steps[T]) -> Steps[T]:
        """Run steps that the app's code asked of `ctx`, when it is their turn."""
        # A nested request's code may use an outer `ctx`, whose lock is held until that code returns.
        running = _RUNNING.get()
        owner = running if running is not None and running.top is self.top else self
        lock = owner._lock
        if lock is None:
            raise SetupError("Only a filter or a handler can reach the database through ctx.")
        yield Acquire(lock)
        try:
            self.check_running()
            owner.check_running()
            return (yield from steps)
        finally:
            lock.release()

    def check_running(self) -> None:
        """Raise SetupError if this request has ended, or one that it is part of has."""
        if self.ended:
            raise SetupError("This request has ended, so its ctx cannot reach the database. Use the app.")
        if self.parent:
            self.parent.check_running()

    def check_usable(self) -> None:
        """Raise SetupError unless the app's code may now reach the database through this request."""
        self.check_running()
        if _IN_RULE.get() is self.call:
            # It could not wait for the answer under execute_async, and must work from both entry points.
            raise SetupError(
                "A populate, scope, Default or choose_connection function cannot reach the database. "
                "Do that in a request filter, and leave the value in ctx.items."
            )

    def end(self) -> None:
        """Refuse every use of `ctx` from now on, and those that are waiting."""
        self.ended = True
        self._let_go()

    def evaluate(self, rule: Any) -> Any:
        """The value of a populate, scope or Default rule: a constant, or a function of `ctx`."""
        if not callable(rule):
            return rule
        token = _IN_RULE.set(self.call)
        try:
            value = rule(self.ctx)
        finally:
            _IN_RULE.reset(token)
        if inspect.iscoroutine(value):
            value.close()
            raise SetupError(
                "A populate, scope or Default function cannot be async. Await in a request filter."
            )
        return value

    def clock(self) -> datetime:
        """The one time of the whole event."""
        top = self.top
        if top.now is None:
            top.now = self.call.current_time()
        return top.now

    def memory(self, name: str) -> list[Any]:
        """The values remembered under a name, in order, each as its JSON and its type hint."""
        top = self.top
        if top.remembered is None:
            top.remembered = {}
        return top.remembered.setdefault(name, [])

    def reserve_memory(self, name: str) -> list[Any]:
        """An empty entry for a value that is yet to come. Replay recalls in the order of asking."""
        entry: list[Any] = []
        self.memory(name).append(entry)
        return entry

    def packed(self, label: str, value: Any) -> list[Any]:
        """A value as `memory` holds it. An error calls it `label`."""
        plain, hints = pack_fields({label: value}, self.call.engine.max_depth, self.call.engine.classes())
        return [plain[label], hints.get(label)]

    def recall(self, name: str) -> Any:
        """At replay, the next value that was remembered under this name."""
        memory = self.memory(name)
        if not memory:
            raise ReplayError(f"it has no value remembered as {name!r}")
        plain, hint = memory.pop(0)
        return unpack(plain, hint, self.call.engine.classes())

    def _fail(self) -> None:
        self.ended = True

    def _let_go(self) -> None:
        if self._holds_lock and self._lock:
            self._holds_lock = False
            self._lock.release()


def check_roles(declaration: Declaration, user: User | None) -> None:
    """Raise unless the user meets the type's `authenticated` and `roles`."""
    roles = declaration.options.get("roles", ())
    wanted = [roles] if isinstance(roles, str) else roles
    if user is None:
        if wanted or declaration.options.get("authenticated"):
            raise Unauthenticated(f"{declaration.name} needs a user.")
    elif wanted and not set(wanted) & set(user.roles):
        raise Forbidden(f"{declaration.name} needs one of these roles: {', '.join(wanted)}.")
