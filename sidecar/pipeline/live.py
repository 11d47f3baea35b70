"""A live call's transaction, and the event that is open in it."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import psycopg

from sidecar.database.failures import is_lost_connection, translate
from sidecar.database.runners import Runner
from sidecar.database.steps import Invoke, RunUserSql, Send, Steps, Transaction
from sidecar.database.wire import Link, Reply, Statement
from sidecar.errors import OutcomeUnknown, SetupError, SidecarError
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import Call
from sidecar.pipeline.claims import Attribution, caller_context, plain_attribution, request_claims
from sidecar.pipeline.context import CrudContext
from sidecar.pipeline.databases import Database
from sidecar.pipeline.engine import Engine
from sidecar.pipeline.plan import Texts
from sidecar.requests.recording import Json
from sidecar.requests.rules import User
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_log = logging.getLogger("sidecar")
_REPLAYING = ContextVar("replaying", default=False)


@contextmanager
def no_live_writes() -> Iterator[None]:
    """While the app's code runs for a replay, a request of its own would be real, or wait for our locks."""
    token = _REPLAYING.set(True)
    try:
        yield
    finally:
        _REPLAYING.reset(token)


def refuse_at_replay() -> None:
    if _REPLAYING.get():
        raise SetupError(
            "app.execute would write for real during a replay. Use ctx.execute or ctx.after_commit, "
            "or skip it if ctx.replaying."
        )


class LiveCall(Call):
    transaction: Transaction | None = None
    hooks: tuple[Callable[[], Any], ...] = ()
    catch_up: Callable[[], Steps[None]] | None = None
    """In a batch, sends the earlier requests that are still waiting."""
    _claimed_key: str | None = None
    _caller: tuple[Json, str] | None = None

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

    def database(self, ctx: CrudContext, *, provisional: bool = False) -> Database:
        database = self.engine.database_for(ctx, provisional=provisional)
        borrowed = self.runner.borrowed
        return database if borrowed is None else self.engine.borrowed(borrowed, database.name)

    def attribution(self) -> Attribution:
        user = self.user
        user_id, name = (user.id, user.name) if user else (None, None)
        return Attribution(user_id, name, self.remote_ip, self.meta, None, None, self._claimed_key)

    def attribution_literal(self) -> str:
        user, address = self.user, self.remote_ip
        if self.meta is None and self._claimed_key is None and (address is None or type(address) is str):
            return plain_attribution(user and user.id, user and user.name, address)
        return self.attribution().literal(self.engine.max_depth)

    def caller_context(self) -> Json:
        return caller_context(self.user, self.items, self.engine.max_depth)

    def claim_key(self, key: str) -> None:
        """Not before it is looked up, or a filter's write would make the request find its own event."""
        self._claimed_key, self._caller = key, None

    def claims(
        self, ctx: CrudContext, binding: Binding, link: Link, own: Texts, final: Attribution | None = None
    ) -> str:
        depth = self.engine.max_depth
        if self._caller is None:
            self._caller = self.caller_context(), self.attribution_literal()
        start = request_claims(ctx, binding, link, own.keys(), self._caller[0])
        return f"{start}{final.literal(depth) if final else self._caller[1]})"

    def begin(self, database: Database) -> Steps[Transaction]:
        if self.transaction is None:
            self.transaction = yield from Transaction.begin(database.pool)
        elif self.transaction.pool is not database.pool:
            raise SetupError("These requests go to two databases, and one transaction cannot span them.")
        return self.transaction

    def open(self, ctx: CrudContext) -> Steps[Transaction]:
        """From here on, what the transaction writes belongs to this request's event."""
        top = ctx._top
        database = top._database or self.settle_database(top)
        transaction = yield from self.begin(database)
        if not top._opened:
            if self.catch_up:
                yield from self.catch_up()
            if top.operation != "Query":
                binding = yield from self.bind(top._declaration, database)
                claims = self.claims(top, binding, transaction.link, {})
                transaction.pending.append(Statement(SQL["begin_request"], [claims], prepare=True))
            top._opened = True
        return transaction

    def send(self, ctx: CrudContext, statement: Statement) -> Steps[Reply]:
        ctx._top._ran_sql |= ctx._parent is not None
        if ctx.operation == "Query" and self.transaction is None and ctx._parent is None:
            replies: list[Reply] = yield Send(self.settle_database(ctx).pool, [statement])
            return replies[0]
        return (yield from (yield from self.open(ctx)).send(statement))[0]

    def user_sql(self, ctx: CrudContext, query: Any, params: Any) -> Steps[Reply]:
        ctx._top._ran_sql = True
        transaction = yield from self.open(ctx)
        yield from transaction.send()
        reply: Reply = yield RunUserSql(transaction.pool, query, params)
        if transaction.link.idle:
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

    def finish(self, *last: Statement) -> Steps[None]:
        """Commits what is open, and runs the hooks."""
        if transaction := self.transaction:
            try:
                yield from transaction.commit(*last)
            except psycopg.Error as error:
                if is_lost_connection(error) and not transaction.nested:
                    raise outcome_unknown() from error
                raise
            self.transaction = None
        self.ended = True
        self.runner.release()  # A hook may want a connection itself.
        for hook in self.hooks:
            try:
                yield Invoke(self.on_commit, (hook,)) if self.on_commit else Invoke(hook, ())
            except Exception:
                # The write stands, so the caller must not be told that it failed.
                _log.exception("An after-commit hook failed")

    def abandon(self) -> Steps[None]:
        transaction, self.transaction = self.transaction, None
        if transaction:
            yield from transaction.roll_back()

    def guarded(self, steps: Steps[Any], discreet: Callable[[], bool]) -> Steps[Any]:
        """Rolls back on any failure, and lets none of the driver's errors out."""
        try:
            return (yield from steps)
        except GeneratorExit:
            raise
        except BaseException as error:
            yield from self.abandon()
            if isinstance(error, psycopg.Error):
                raise translate(error, discreet=discreet()) from (None if discreet() else error)
            raise
        finally:
            self.ended = True


def outcome_unknown() -> SidecarError:
    return OutcomeUnknown(
        "The connection broke after the request was sent, so it may or may not have committed. "
        "Look in the history, or give requests an idempotency_key so that a retry is safe."
    )
