"""Attributing plain SQL on a psycopg connection.

A transaction's first query takes its snapshot. After that the server refuses SET TRANSACTION, and a LOCK
comes too late for the snapshot to see what it waited for. So a block that opens a transaction sets its
context with SET LOCAL, which is no query. It calls `set_context` only inside a longer transaction, and once
for each connection to learn that Sidecar is installed.
"""

import asyncio
import threading
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    asynccontextmanager,
    contextmanager,
)
from typing import Any, overload
from weakref import WeakSet

from psycopg import AsyncConnection, AsyncCursor, Connection, Cursor, pq
from psycopg.errors import InvalidSchemaName
from psycopg.rows import tuple_row

from sidecar.catalog.images import join_image
from sidecar.errors import InvalidRequest, SetupError
from sidecar.integrations.context import SQL, Context, make_context
from sidecar.requests.rules import User

_AnyConnection = Connection[Any] | AsyncConnection[Any]
_with_schema: WeakSet[_AnyConnection] = WeakSet()
_holders: dict[object, object] = {}
_holders_lock = threading.Lock()


@overload
def attributed(
    connection: Connection[Any],
    user: User | None,
    *,
    remote_ip: str | None = None,
    meta: Mapping[str, Any] | None = None,
) -> AbstractContextManager[None]: ...


@overload
def attributed(
    connection: AsyncConnection[Any],
    user: User | None,
    *,
    remote_ip: str | None = None,
    meta: Mapping[str, Any] | None = None,
) -> AbstractAsyncContextManager[None]: ...


def attributed(
    connection: Connection[Any] | AsyncConnection[Any],
    user: User | None,
    *,
    remote_ip: str | None = None,
    meta: Mapping[str, Any] | None = None,
) -> AbstractContextManager[None] | AbstractAsyncContextManager[None]:
    """Open a `connection.transaction()` block whose writes are recorded as `user`'s.

    It may begin with SET TRANSACTION or LOCK. Inside a longer transaction it is a savepoint, and what follows
    it is attributed as before.

    Args:
        connection: A psycopg 3 connection. For an `AsyncConnection`, use `async with`.
        user: Who is writing, or None for nobody.
        remote_ip: The client's address, to record with each event.
        meta: More to record with each event. It must be a mapping that can be written as JSON.

    Raises:
        InvalidRequest: An argument has the wrong type, or holds text that PostgreSQL cannot store.
        SetupError: Sidecar is not installed, or another thread or task has a block open on the connection.
    """
    context = make_context(user, remote_ip, meta)
    if isinstance(connection, Connection):
        return _block(connection, context)
    if isinstance(connection, AsyncConnection):
        return _async_block(connection, context)
    raise InvalidRequest(
        f"attributed() needs a psycopg 3 connection, not a {type(connection).__name__}. "
        "For an ORM, use sidecar.integrations.django or sidecar.integrations.sqlalchemy."
    )


@contextmanager
def _block(connection: Connection[Any], context: Context) -> Iterator[None]:
    with _held(connection), connection.transaction() as transaction:
        cursor = Cursor(connection, row_factory=tuple_row)
        nested = bool(transaction.savepoint_name)
        if nested or connection not in _with_schema:
            with _needs_schema(connection):
                cursor.execute(SQL["swap"], context, prepare=False).fetchone()
            restore = _set_local(connection, _earlier_setting(cursor))
            if not nested:
                cursor.execute(SQL["restart"], prepare=False)
        if not nested:
            cursor.execute(_set_local(connection, _setting(connection, context)), prepare=False)
        yield
        if nested:
            cursor.execute(restore, prepare=False)


@asynccontextmanager
async def _async_block(connection: AsyncConnection[Any], context: Context) -> AsyncIterator[None]:
    with _held(connection):
        async with connection.transaction() as transaction:
            cursor = AsyncCursor(connection, row_factory=tuple_row)
            nested = bool(transaction.savepoint_name)
            if nested or connection not in _with_schema:
                with _needs_schema(connection):
                    await (await cursor.execute(SQL["swap"], context, prepare=False)).fetchone()
                restore = _set_local(connection, _earlier_setting(cursor))
                if not nested:
                    await cursor.execute(SQL["restart"], prepare=False)
            if not nested:
                await cursor.execute(_set_local(connection, _setting(connection, context)), prepare=False)
            yield
            if nested:
                await cursor.execute(restore, prepare=False)


def _setting(connection: _AnyConnection, context: Context) -> bytes:
    """What `set_context` would store: a `sidecar.claims` that has only the caller's fields, or nothing."""
    text = join_image([*[None] * 7, *context, *[None] * 3]) if context != (None,) * 4 else ""
    encoding = connection.info.encoding
    return text.encode("utf-8" if encoding == "ascii" else encoding)  # As psycopg does for SQL_ASCII.


def _earlier_setting(cursor: Cursor[Any] | AsyncCursor[Any]) -> bytes:
    assert cursor.pgresult is not None
    return cursor.pgresult.get_value(0, 0) or b""


def _set_local(connection: _AnyConnection, setting: bytes) -> bytes:
    return b"SET LOCAL sidecar.context = " + pq.Escaping(connection.pgconn).escape_literal(setting)


@contextmanager
def _needs_schema(connection: _AnyConnection) -> Iterator[None]:
    try:
        yield
    except InvalidSchemaName as error:
        raise SetupError("Sidecar is not installed in this database. Run `sidecar install`.") from error
    _with_schema.add(connection)


@contextmanager
def _held(connection: _AnyConnection) -> Iterator[None]:
    """Keep other threads' and tasks' blocks out of the connection."""
    caller = asyncio.current_task() if isinstance(connection, AsyncConnection) else threading.current_thread()
    with _holders_lock:
        outermost = connection not in _holders
        if _holders.setdefault(connection, caller) is not caller:
            raise SetupError(
                "Another thread or task is in an attributed() block on this connection, and their users "
                "would mix. Give each a connection of its own."
            )
    try:
        yield
    finally:
        if outermost:
            del _holders[connection]
