"""One database's connections.

The pool has no background threads or tasks. So it reports a refused connection at once with its
cause, serves any number of event loops, and closes without one.
"""

import asyncio
import os
import queue
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, cast

import psycopg

from sidecar.database.failures import translated, unreachable
from sidecar.database.loaders import read_any_interval
from sidecar.database.wire import WireConnection
from sidecar.errors import Unavailable

_WAIT_SECONDS = 30
_OPTIONS: dict[str, Any] = {"autocommit": True, "prepare_threshold": None, "client_encoding": "UTF8"}
# The driver reads times only in the ISO style. The order of day and month in input stays as it is.
_GREETING = "SELECT pg_catalog.pg_backend_pid(), pg_catalog.set_config('DateStyle', 'ISO', false)"


class Pool:
    """Up to `size` connections for threads, and as many for each event loop."""

    def __init__(self, find_dsn: Callable[[], str], size: int) -> None:
        self._find_dsn = find_dsn
        self._size = size
        self._idle: list[WireConnection] = []
        self._idle_async: list[WireConnection] = []
        self._start_afresh()
        weakref.finalize(self, _close_all, self._idle, self._idle_async, self._process)

    def _start_afresh(self) -> None:
        # After a fork the sockets are the parent's, so they are dropped without a goodbye.
        _inherited.extend(self._idle + self._idle_async)
        self._idle.clear()
        self._idle_async.clear()
        self._process = os.getpid()
        self._slots: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._loop_slots: dict[asyncio.AbstractEventLoop, asyncio.Semaphore] = {}
        for _ in range(self._size):
            self._slots.put(None)

    def connect(self) -> psycopg.Connection[Any]:
        """A connection of the caller's own, in autocommit mode, for long work."""
        dsn = self._find_dsn()
        try:
            return psycopg.connect(dsn, **_OPTIONS)
        except psycopg.Error as error:
            raise unreachable(error) from None

    @contextmanager
    def connection(self) -> Iterator[psycopg.Connection[Any]]:
        """A pooled connection in autocommit mode. Leave no setting or temporary table on it."""
        with translated():
            wire = self.take()
            try:
                yield cast("psycopg.Connection[Any]", wire.connection)
            finally:
                self.give_back(wire)

    def take(self) -> WireConnection:
        if self._process != os.getpid():
            self._start_afresh()
        try:
            self._slots.get(timeout=_WAIT_SECONDS)
        except queue.Empty:
            raise self._exhausted() from None
        try:
            if wire := _living(self._idle):
                return wire
            connection = self.connect()
            with translated():  # Or a caller would take it for a failure of its own statement.
                return _wrapped(connection, connection.execute(_GREETING).fetchone())
        except BaseException:
            self._slots.put(None)
            raise

    def give_back(self, wire: WireConnection) -> None:
        _keep(wire, self._idle)
        self._slots.put(None)

    async def take_async(self) -> WireConnection:
        if self._process != os.getpid():
            self._start_afresh()
        slots = self._slots_of_this_loop()
        try:
            async with asyncio.timeout(_WAIT_SECONDS) if slots.locked() else nullcontext():
                await slots.acquire()
        except TimeoutError:
            raise self._exhausted() from None
        try:
            wire = _living(self._idle_async) or await self._connect_async()
        except BaseException:
            slots.release()
            raise
        wire.connection.lock = asyncio.Lock()  # A lock that was ever waited for belongs to that loop.
        return wire

    def give_back_async(self, wire: WireConnection) -> None:
        _keep(wire, self._idle_async)
        self._slots_of_this_loop().release()

    def close(self) -> None:
        """Closes the idle connections. The pool connects again if it is used again."""
        _close_all(self._idle, self._idle_async, self._process)

    async def _connect_async(self) -> WireConnection:
        dsn = await asyncio.to_thread(self._find_dsn)
        try:
            connection = await psycopg.AsyncConnection.connect(dsn, **_OPTIONS)
        except psycopg.Error as error:
            raise unreachable(error) from None
        try:
            with translated():
                return _wrapped(connection, await (await connection.execute(_GREETING)).fetchone())
        except BaseException:
            connection.pgconn.finish()
            raise

    def _slots_of_this_loop(self) -> asyncio.Semaphore:
        loop = asyncio.get_running_loop()
        if loop not in self._loop_slots:
            for ended in [other for other in list(self._loop_slots) if other.is_closed()]:
                self._loop_slots.pop(ended, None)
            self._loop_slots[loop] = asyncio.Semaphore(self._size)
        return self._loop_slots[loop]

    def _exhausted(self) -> Unavailable:
        return Unavailable(
            f"All {self._size} connections stayed busy for {_WAIT_SECONDS} seconds. Raise pool_size, and "
            "inside a handler or filter use ctx, not the app."
        )


_inherited: list[WireConnection] = []


def _wrapped(
    connection: psycopg.Connection[Any] | psycopg.AsyncConnection[Any], process: Any
) -> WireConnection:
    read_any_interval(connection)
    # A pooler such as PgBouncer makes up the process id, and may not carry prepared statements.
    return WireConnection(connection, may_prepare=process[0] == connection.info.backend_pid)


def _living(idle: list[WireConnection]) -> WireConnection | None:
    while True:
        try:
            wire = idle.pop()
        except IndexError:
            return None
        if not wire.has_been_dropped():
            return wire
        wire.close()


def _keep(wire: WireConnection, idle: list[WireConnection]) -> None:
    if wire.idle and not (wire.spoilt or wire.pgconn.pipeline_status):
        idle.append(wire)
    else:
        wire.close()


def _close_all(idle: list[WireConnection], idle_async: list[WireConnection], process: int) -> None:
    for wires in (idle, idle_async):
        while process == os.getpid() and (wire := _living(wires)):
            wire.close()


BORROWED = Pool(str, 0)
"""Stands for the database of a runner that was handed its connection."""
