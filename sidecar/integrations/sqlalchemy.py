"""Attributing a SQLAlchemy app's writes. Importing this module hooks its sessions and PostgreSQL engines."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, WeakSet

from sqlalchemy import Connection, event
from sqlalchemy.dialects.postgresql.base import PGDialect
from sqlalchemy.orm import Session

from sidecar.errors import InvalidRequest, SetupError
from sidecar.integrations.context import SQL, Context, make_context
from sidecar.integrations.orm import Effect, effect_of, is_installed, lacks_schema, run_attributed
from sidecar.requests.rules import User

if TYPE_CHECKING:  # They need greenlet, which an app with no async engine may lack.
    from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession, async_scoped_session
    from sqlalchemy.orm import scoped_session

    _Scoped = scoped_session[Any] | async_scoped_session[Any]

__all__ = ["attributed"]

_INSTALLED = "sidecar_installed"
_PUSH = {"psycopg": SQL["push"], "psycopg2": SQL["push"], "asyncpg": SQL["push"] % ("$1", "$2", "$3", "$4")}

_open_blocks: WeakKeyDictionary[Session | Connection, dict[int, Context]] = WeakKeyDictionary()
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
        target: A session, scoped session or connection, sync or async.
        user: Who is writing, or None for nobody.
        remote_ip: The client's address, to record with each event.
        meta: More to record with each event. It must be a mapping that can be written as JSON.

    Raises:
        InvalidRequest: An argument has the wrong type or cannot be stored, or `with` is used for an async
            target, or the reverse.
        SetupError: At a write, if the driver is not psycopg, psycopg2 or asyncpg.
    """
    given: Any = target
    if hasattr(given, "session_factory"):
        given = given()
    inner = getattr(given, "sync_session", None) or getattr(given, "sync_connection", None) or given
    if not isinstance(inner, Session | Connection):
        raise InvalidRequest(
            f"attributed() needs a session or an open connection, not a {type(target).__name__}. "
            "Open one first, as in `with Session(engine) as session, attributed(session, user):`."
        )
    return _Attribution(given, inner, make_context(user, remote_ip, meta))


class _Attribution:
    def __init__(self, given: Any, target: Session | Connection, context: Context) -> None:
        self._given, self._target, self._context = given, target, context
        self._numbers: list[int] = []

    def __enter__(self) -> None:
        self._expect(is_async=False)
        self._open()

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None:
                self._flush()
        finally:
            self._close()

    async def __aenter__(self) -> None:
        self._expect(is_async=True)
        await self._given.run_sync(lambda _: self._open())

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        await self._given.run_sync(lambda _: self.__exit__(failure))

    def _expect(self, is_async: bool) -> None:
        if is_async == (self._given is self._target):
            statement = "with" if is_async else "async with"
            raise InvalidRequest(f"Use `{statement} attributed(...)` for a {type(self._given).__name__}.")

    def _open(self) -> None:
        self._flush()
        if isinstance(self._target, Session):
            # Its transaction may be older than this module's import, and no public call lists these.
            for held in getattr(self._target.get_transaction(), "_connections", ()):
                if isinstance(held, Connection):
                    _note_session(self._target, None, held)
        self._numbers.append(next(_block_numbers))
        _open_blocks.setdefault(self._target, {})[self._numbers[-1]] = self._context

    def _close(self) -> None:
        del _open_blocks[self._target][self._numbers.pop()]

    def _flush(self) -> None:
        if isinstance(self._target, Session) and self._target.is_active:
            self._target.flush()


@event.listens_for(Session, "after_begin")
def _note_session(session: Session, transaction: object, connection: Connection) -> None:
    _sessions.setdefault(connection, WeakSet()).add(session)


def _innermost(connection: Connection) -> Context | None:
    targets: list[Session | Connection] = [connection, *_sessions.get(connection, ())]
    blocks = [block for target in targets for block in _open_blocks.get(target, {}).items()]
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
