"""Attributing a SQLAlchemy app's writes. Importing this module hooks its sessions and PostgreSQL engines."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, WeakSet

import sqlalchemy
from sqlalchemy import event
from sqlalchemy.dialects.postgresql.base import PGDialect
from sqlalchemy.engine import Connection
from sqlalchemy.orm import Session
from sqlalchemy.util import ThreadLocalRegistry

from sidecar.errors import InvalidRequest, SetupError
from sidecar.integrations.context import SQL, Context, make_context
from sidecar.integrations.orm import (
    Effect,
    effect_of,
    is_installed,
    lacks_schema,
    require_version,
    run_attributed,
)
from sidecar.requests.rules import User

if TYPE_CHECKING:  # They need greenlet, which an app with no async engine may lack.
    from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession, async_scoped_session
    from sqlalchemy.orm import scoped_session

    _Scoped = scoped_session[Any] | async_scoped_session[Any]

__all__ = ["attributed"]

require_version("SQLAlchemy", sqlalchemy.__version__, (2, 0))

_INSTALLED = "sidecar_installed"
_PUSH = {"psycopg": SQL["push"], "psycopg2": SQL["push"], "asyncpg": SQL["push"] % ("$1", "$2", "$3", "$4")}

_contexts: WeakKeyDictionary[Session | Connection, dict[int, Context]] = WeakKeyDictionary()
"""Those of each target's open blocks, by the block's number. The highest is the innermost."""
_scoped_blocks: dict[int, "_OpenBlock"] = {}
_sessions: WeakKeyDictionary[Connection, WeakSet[Session]] = WeakKeyDictionary()
_block_numbers = itertools.count()


def attributed(
    target: "Session | Connection | AsyncSession | AsyncConnection | _Scoped",
    user: User | None,
    *,
    remote_ip: str | None = None,
    meta: Mapping[str, Any] | None = None,
) -> "_Attribution":
    """Open a `with` or `async with` block in which the target's writes are recorded as `user`'s.

    It may span commits, or be a part of one transaction. A session is flushed as the block starts and ends,
    so that a change belongs to the block that made it.

    Args:
        target: A session, scoped session or connection, sync or async. A scoped session keeps the user
            after `remove()`.
        user: Who is writing, or None for nobody.
        remote_ip: The client's address, to record with each event.
        meta: More to record with each event. It must be a mapping that can be written as JSON.

    Raises:
        InvalidRequest: An argument has the wrong type or cannot be stored, or `with` is used for an async
            target, or the reverse.
        SetupError: At a write, if the driver is not psycopg, psycopg2 or asyncpg.
    """
    return _Attribution(target, make_context(user, remote_ip, meta))


class _Attribution:
    """What `attributed` returns. Each `with` on it opens an `_OpenBlock`."""

    def __init__(self, target: Any, context: Context) -> None:
        self._target, self._context = target, context
        self._blocks: list[_OpenBlock] = []
        _unwrap(target)  # To refuse a wrong target at once.

    def __enter__(self) -> None:
        self._front(is_async=False)
        self._open()

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._blocks.pop().close(flush=failure is None)

    async def __aenter__(self) -> None:
        await self._front(is_async=True).run_sync(lambda _: self._open())

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        await self._blocks[-1].front.run_sync(lambda _: self.__exit__(failure))

    def _front(self, is_async: bool) -> Any:
        front, inner = _unwrap(self._target)
        if is_async == (front is inner):
            statement = "with" if is_async else "async with"
            raise InvalidRequest(f"Use `{statement} attributed(...)` for a {type(front).__name__}.")
        return front

    def _open(self) -> None:
        self._blocks.append(_OpenBlock(self._target, self._context))


class _OpenBlock:
    """One block's context, given to its session or connection.

    A scoped session makes a new session after each `remove()`. Those of the scope that opened the block get
    the context too, as they begin a transaction.
    """

    def __init__(self, target: Any, context: Context) -> None:
        self.front, first = _unwrap(target)
        self._scope = _scope_of(target.registry) if _is_scoped(target) else None
        self._members: WeakSet[Session | Connection] = WeakSet()
        _flush(first)
        self._number, self._context = next(_block_numbers), context
        self._add(first)
        if self._scope:
            _scoped_blocks[self._number] = self

    def adopt(self, session: Session) -> None:
        """Give the context to the session, if it is the one that the block's scope now holds."""
        if session is self._scoped_session():
            self._add(session)

    def close(self, *, flush: bool) -> None:
        try:
            if current := self._scoped_session():
                self._add(current)
            for member in list(self._members) if flush else ():
                _flush(member)
        finally:
            _scoped_blocks.pop(self._number, None)
            for member in self._members:
                del _contexts[member][self._number]

    def _scoped_session(self) -> Session | None:
        session = self._scope() if self._scope else None
        return getattr(session, "sync_session", session)

    def _add(self, member: Session | Connection) -> None:
        if isinstance(member, Session):
            # Its transaction may be older than this module's import, and no public call lists these.
            for held in getattr(member.get_transaction(), "_connections", ()):
                if isinstance(held, Connection):
                    _sessions.setdefault(held, WeakSet()).add(member)
        self._members.add(member)
        _contexts.setdefault(member, {})[self._number] = self._context


def _is_scoped(target: Any) -> bool:
    return hasattr(target, "session_factory")


def _unwrap(target: Any) -> tuple[Any, Session | Connection]:
    """The session or connection that the app uses, and the sync one that does its work."""
    front = target() if _is_scoped(target) else target
    inner = getattr(front, "sync_session", None) or getattr(front, "sync_connection", None) or front
    if not isinstance(inner, Session | Connection):
        raise InvalidRequest(
            f"attributed() needs a session or an open connection, not a {type(target).__name__}. "
            "Open one first, as in `with Session(engine) as session, attributed(session, user):`."
        )
    return front, inner


def _scope_of(registry: Any) -> Callable[[], Any]:
    """A function that gives the present scope's session or None, whichever thread or task calls it later.

    FastAPI, for one, may end a block in another thread than it began in.
    """
    if isinstance(registry, ThreadLocalRegistry):
        return partial(vars(registry.registry).get, "value")
    return partial(registry.registry.get, registry.scopefunc())


def _flush(target: Session | Connection) -> None:
    if isinstance(target, Session) and target.is_active:
        target.flush()


@event.listens_for(Session, "after_begin")
def _note_session(session: Session, transaction: object, connection: Connection) -> None:
    _sessions.setdefault(connection, WeakSet()).add(session)
    for block in _scoped_blocks.copy().values():
        block.adopt(session)


def _innermost(connection: Connection) -> Context | None:
    targets: list[Session | Connection] = [connection, *_sessions.get(connection, ())]
    blocks = [block for target in targets for block in _contexts.get(target, {}).items()]
    return max(blocks)[1] if blocks else None


def _execute(execution: Any, sql: str, statement: Callable[[], object]) -> bool:
    """Run the statement if it needs a context, and say whether it did."""
    context = _innermost(execution.root_connection) if execution else None
    if context is None or effect_of(sql) is Effect.NONE:
        return False
    driver, pooled = execution.dialect.driver, execution.root_connection.connection
    if driver not in _PUSH:
        raise SetupError(f"Writes through {driver} cannot be attributed. Use one of: {', '.join(_PUSH)}.")
    with closing(pooled.cursor()) as spare:
        if not pooled.info.get(_INSTALLED) and not is_installed(spare):
            return False
        pooled.info[_INSTALLED] = True
        try:
            run_attributed(statement, context, spare, commits=_commits(pooled, driver), push=_PUSH[driver])
        except Exception as error:
            pooled.info[_INSTALLED] = not lacks_schema(error)
            raise
    return True


def _commits(pooled: Any, driver: str) -> bool:
    raw = pooled.driver_connection
    in_transaction = raw.is_in_transaction() if driver == "asyncpg" else raw.info.transaction_status != 0
    return bool(pooled.dbapi_connection.autocommit) and not in_transaction


@event.listens_for(PGDialect, "do_execute")
def _execute_one(cursor: Any, sql: str, params: Any, execution: Any) -> bool:
    return _execute(execution, sql, lambda: execution.dialect.do_execute(cursor, sql, params, execution))


@event.listens_for(PGDialect, "do_executemany")
def _execute_many(cursor: Any, sql: str, params: Any, execution: Any) -> bool:
    return _execute(execution, sql, lambda: execution.dialect.do_executemany(cursor, sql, params, execution))


@event.listens_for(PGDialect, "do_execute_no_params")
def _execute_bare(cursor: Any, sql: str, execution: Any) -> bool:
    return _execute(execution, sql, lambda: execution.dialect.do_execute_no_params(cursor, sql, execution))
