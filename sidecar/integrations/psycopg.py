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
from psycopg.rows import tuple_row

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
        with _needs_schema():
            cursor.execute(SQL["swap"], context, prepare=False).fetchone()
        earlier, ours = _set_again(cursor)
        for statement in () if nested else _restart(connection, ours):
            cursor.execute(statement, prepare=False)
        yield
        if nested:
            cursor.execute(earlier, prepare=False)


@asynccontextmanager
async def _async_block(connection: AsyncConnection[Any], context: Context) -> AsyncIterator[None]:
    with _held(connection):
        async with connection.transaction() as transaction:
            cursor = AsyncCursor(connection, row_factory=tuple_row)
            nested = bool(transaction.savepoint_name)
            with _needs_schema():
                await (await cursor.execute(SQL["swap"], context, prepare=False)).fetchone()
            earlier, ours = _set_again(cursor)
            for statement in () if nested else _restart(connection, ours):
                await cursor.execute(statement, prepare=False)
            yield
            if nested:
                await cursor.execute(earlier, prepare=False)


def _set_again(cursor: Cursor[Any] | AsyncCursor[Any]) -> list[bytes]:
    """A SET LOCAL for each context that the cursor has read, in the connection's own encoding."""
    assert cursor.pgresult is not None
    quote = pq.Escaping(cursor.connection.pgconn).escape_literal
    values = (cursor.pgresult.get_value(0, column) or b"" for column in (0, 1))
    return [b"SET LOCAL sidecar.context = " + quote(value) for value in values]


def _restart(connection: Connection[Any] | AsyncConnection[Any], set_context: bytes) -> list[bytes]:
    """The statements that leave a new transaction with the context set, and no snapshot taken.

    Calling `set_context` is a query, and a transaction's first query takes its snapshot. After that the
    server refuses SET TRANSACTION, and a LOCK comes too late for the snapshot to see what it waited for. So
    the call only spells the setting. Its empty transaction ends, and SET, which is no query, opens the next.
    """
    statements = [b"COMMIT AND CHAIN", set_context]
    return statements if connection.pgconn.pipeline_status else [b"; ".join(statements)]


@contextmanager
def _needs_schema() -> Iterator[None]:
    try:
        yield
    except InvalidSchemaName as error:
        raise SetupError("Sidecar is not installed in this database. Run `sidecar install`.") from error


@contextmanager
def _held(connection: Connection[Any] | AsyncConnection[Any]) -> Iterator[None]:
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
