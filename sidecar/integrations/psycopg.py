"""Attributing plain SQL on a psycopg connection."""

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

from psycopg import AsyncConnection, AsyncCursor, Connection, Cursor, pq
from psycopg.errors import InvalidSchemaName
from psycopg.rows import scalar_row

from sidecar.errors import InvalidRequest, SetupError
from sidecar.integrations.context import SQL, Context, make_context
from sidecar.requests.rules import User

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

    Inside a longer transaction it is a savepoint, and what follows it is attributed as before.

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
    with _held(connection) as nested, connection.transaction():
        cursor = Cursor(connection, row_factory=scalar_row)
        with _needs_schema():
            earlier = cursor.execute(SQL["current"], prepare=False).fetchone() if nested else None
            cursor.execute(SQL["set"], context, prepare=False)
        yield
        if nested:
            cursor.execute(SQL["restore"], [earlier], prepare=False)


@asynccontextmanager
async def _async_block(connection: AsyncConnection[Any], context: Context) -> AsyncIterator[None]:
    with _held(connection) as nested:
        async with connection.transaction():
            cursor = AsyncCursor(connection, row_factory=scalar_row)
            with _needs_schema():
                earlier = (
                    await (await cursor.execute(SQL["current"], prepare=False)).fetchone() if nested else None
                )
                await cursor.execute(SQL["set"], context, prepare=False)
            yield
            if nested:
                await cursor.execute(SQL["restore"], [earlier], prepare=False)


@contextmanager
def _needs_schema() -> Iterator[None]:
    try:
        yield
    except InvalidSchemaName as error:
        raise SetupError("Sidecar is not installed in this database. Run `sidecar install`.") from error


@contextmanager
def _held(connection: Connection[Any] | AsyncConnection[Any]) -> Iterator[bool]:
    """Keep other threads' and tasks' blocks out, and yield whether a transaction is already open."""
    caller = asyncio.current_task() if isinstance(connection, AsyncConnection) else threading.current_thread()
    with _holders_lock:
        outermost = connection not in _holders
        if _holders.setdefault(connection, caller) is not caller:
            raise SetupError(
                "Another thread or task is in an attributed() block on this connection, and their users "
                "would mix. Give each a connection of its own."
            )
    try:
        # In a pipeline the status lags behind, and restoring is never wrong.
        pgconn = connection.pgconn
        yield pgconn.transaction_status != pq.TransactionStatus.IDLE or bool(pgconn.pipeline_status)
    finally:
        if outermost:
            del _holders[connection]
