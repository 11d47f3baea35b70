"""A live call: its caller, its transaction, and what happens at its commit or failure."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import psycopg

from sidecar.database.failures import is_lost_connection, outcome_unknown, translate
from sidecar.database.pool import Pool
from sidecar.database.runners import Runner
from sidecar.database.steps import Connect, Invoke, RunUserSql, Send, Steps, Transaction
from sidecar.database.wire import Reply, Statement
from sidecar.errors import SetupError
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.claims import Claimant
from sidecar.pipeline.context import CrudContext
from sidecar.pipeline.engine import Database, Engine
from sidecar.requests.rules import User

T = TypeVar("T")
_log = logging.getLogger("sidecar")
_REPLAYING = ContextVar("replaying", default=False)


@contextmanager
def no_live_writes() -> Iterator[None]:
    """Refuse `app.execute` while replay runs the app's code: it would write for real, or wait for locks."""
    token = _REPLAYING.set(True)
    try:
        yield
    finally:
        _REPLAYING.reset(token)


class LiveCall(Claimant):
    """A call that writes to the real tables. It opens a transaction only when a request needs one."""

    context_type = CrudContext
    transaction: Transaction | None = None
    hooks: tuple[Callable[[], Any], ...] = ()
    catch_up: Callable[[], Steps[None]] | None = None
    """In a batch, sends the earlier requests that are still waiting."""

    def __init__(
        self,
        engine: Engine,
        runner: Runner,
        *,
        user: User | None = None,
        remote_ip: str | None = None,
        meta: Any = None,
        items: Mapping[str, Any] | None = None,
        connection: str | None = None,
        on_commit: Callable[[Callable[[], Any]], Any] | None = None,
        idempotency_key: str | None = None,
    ) -> None:
        if user is not None and not isinstance(user, User):
            raise SetupError(f"user must be a sidecar.User, not {type(user).__name__}.")
        self.engine, self.runner = engine, runner
        self.user = self.author = user
        self.remote_ip, self.meta, self.items = remote_ip, meta, items
        self.connection, self.on_commit, self.idempotency_key = connection, on_commit, idempotency_key

    def start_writing(self) -> None:
        """Raise SetupError if this call may not write now."""
        if _REPLAYING.get():
            raise SetupError(
                "app.execute would write for real during a replay. Use ctx.execute or ctx.after_commit, "
                "or skip it if ctx.replaying."
            )
        if self.runner.borrowed is not None:
            self.runner.reserve()

    def database(self, state: RequestState, *, provisional: bool = False) -> Database:
        database, borrowed = self._chosen_database(state, provisional), self.runner.borrowed
        return database if borrowed is None else self.engine.borrowed(borrowed, database.name)

    def _chosen_database(self, state: RequestState, provisional: bool) -> Database:
        engine, declaration = self.engine, state.declaration
        name, asked = declaration.model_options.get("connection"), self.connection
        if name is not None and asked not in (None, name):
            raise SetupError(f"{declaration.name} belongs to connection {name!r}, not {asked!r}.")
        if name is None and asked is None and engine.choose_connection:
            if provisional:
                homes = (each for each in engine.all_databases() if each.known_binding(declaration))
                return next(homes, engine.all_databases()[0])
            if state.parent is not None and state.top.database is not None:
                return engine.database(state.top.database.name)
            name = state.top.evaluate(engine.choose_connection)
            if name is None and not engine.default_is_named:
                raise SetupError(f"choose_connection named no connection for {declaration.name}.")
        return engine.database(asked if name is None else name)

    def begin(self, pool: Pool) -> Steps[Transaction]:
        """The call's transaction, begun if this is its first use."""
        if self.transaction is None:
            self.transaction = Transaction(pool, (yield Connect(pool)))
        elif self.transaction.pool is not pool:
            raise SetupError("These requests go to two databases, and one transaction cannot span them.")
        return self.transaction

    def open_event(self, state: RequestState) -> Steps[Transaction]:
        """Make all that the transaction writes from here on part of this request's event."""
        top = state.top
        database = top.database or self.settle_database(top)
        transaction = yield from self.begin(database.pool)
        if not top.opened:
            if self.catch_up:
                yield from self.catch_up()
            if top.declaration.operation != "Query":
                binding = yield from self.bind(top.declaration, database)
                transaction.pending.append(self.claims(top, binding, transaction.wire).begin())
            top.opened = True
        return transaction

    def send(self, state: RequestState, statements: Sequence[Statement]) -> Steps[list[Reply]]:
        if state.parent is not None:
            state.top.ran_sql = True
        elif state.declaration.operation == "Query" and self.transaction is None:
            replies: list[Reply] = yield Send(self.settle_database(state).pool, statements)
            return replies
        transaction = yield from self.open_event(state)
        state.check_running()
        return (yield from transaction.send(statements))

    def user_sql(self, state: RequestState, query: Any, params: Any) -> Steps[Reply]:
        state.top.ran_sql = True
        transaction = yield from self.open_event(state)
        yield from transaction.send()
        state.check_running()
        reply: Reply = yield RunUserSql(transaction.pool, query, params)
        if transaction.wire.idle:
            state.top.ended = True  # Or what it sent next would commit by itself, with no user.
            raise SetupError("A handler or filter ended the request's transaction. Leave that to Sidecar.")
        return reply

    def add_hook(self, hook: Callable[[], Any]) -> None:
        borrowed = self.runner.borrowed
        ours = self.transaction is not None and not self.transaction.nested
        theirs = borrowed is not None and not (borrowed.autocommit and not borrowed.pgconn.transaction_status)
        if theirs and not ours and self.on_commit is None:
            raise SetupError(
                "An after-commit hook cannot tell when the caller's transaction commits. Pass on_commit=, "
                "a function that takes a callback and runs it after the commit."
            )
        self.hooks += (hook,)

    def run(self, steps: Steps[T]) -> Steps[T]:
        """Run the call's work, then commit and call the hooks. On any failure, roll back."""
        try:
            outcome = yield from steps
            if self.transaction:
                yield from self._commit(self.transaction)
        except GeneratorExit:
            raise
        except BaseException as error:
            yield from self.roll_back()
            if isinstance(error, psycopg.Error):
                raise translate(error, redact=self.has_secrets) from (None if self.has_secrets else error)
            raise
        finally:
            if self.runner.borrowed is not None:
                self.runner.release()  # As the App does next. One signal cannot skip both.
        if self.hooks:
            yield from self._call_hooks()
        return outcome

    def roll_back(self) -> Steps[None]:
        """Undo all that the call has written, and forget its hooks."""
        transaction, self.transaction, self.hooks = self.transaction, None, ()
        if transaction:
            yield from transaction.roll_back()

    def _commit(self, transaction: Transaction) -> Steps[None]:
        try:
            yield from transaction.commit()
        except psycopg.Error as error:
            if is_lost_connection(error) and not transaction.nested:
                raise outcome_unknown() from error
            raise
        self.transaction = None

    def _call_hooks(self) -> Steps[None]:
        self.runner.release()  # A hook may want a connection itself.
        for hook in self.hooks:
            try:
                yield Invoke(self.on_commit, (hook,)) if self.on_commit else Invoke(hook, ())
            except Exception:
                # The write stands, so the caller must not be told that it failed.
                _log.exception("An after-commit hook failed")
