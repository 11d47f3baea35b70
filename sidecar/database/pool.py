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
from sidecar.database.wire import Link
from sidecar.errors import Unavailable

_WAIT_SECONDS = 30
_OPTIONS: dict[str, Any] = {"autocommit": True, "prepare_threshold": None, "client_encoding": "UTF8"}
# The driver reads times only in the ISO style. The order of day and month in input stays as it is.
_GREETING = "SELECT pg_catalog.pg_backend_pid(), pg_catalog.set_config('DateStyle', 'ISO', false)"


class Pool:
    def __init__(self, find_dsn: Callable[[], str], size: int) -> None:
        self._find_dsn = find_dsn
        self._size = size
        self._idle: list[Link] = []
        self._idle_async: list[Link] = []
        self._start_afresh()
        weakref.finalize(self, _close_all, self._idle, self._idle_async, self._process)

    def _start_afresh(self) -> None:
        # After a fork the sockets are the parent's, so they are dropped without a goodbye.
        _inherited.extend(self._idle + self._idle_async)
        self._idle.clear()
        self._idle_async.clear()
        self._process = os.getpid()
        self._turns: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._loop_turns: dict[asyncio.AbstractEventLoop, asyncio.Semaphore] = {}
        for _ in range(self._size):
            self._turns.put(None)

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
            link = self.take()
            try:
                yield cast("psycopg.Connection[Any]", link.connection)
            finally:
                self.give_back(link)

    def take(self) -> Link:
        if self._process != os.getpid():
            self._start_afresh()
        try:
            self._turns.get(timeout=_WAIT_SECONDS)
        except queue.Empty:
            raise self._exhausted() from None
        try:
            if link := _living(self._idle):
                return link
            connection = self.connect()
            return _link(connection, connection.execute(_GREETING).fetchone())
        except BaseException:
            self._turns.put(None)
            raise

    def give_back(self, link: Link) -> None:
        _keep(link, self._idle)
        self._turns.put(None)

    async def take_async(self) -> Link:
        if self._process != os.getpid():
            self._start_afresh()
        turns = self._turns_of_this_loop()
        try:
            async with asyncio.timeout(_WAIT_SECONDS) if turns.locked() else nullcontext():
                await turns.acquire()
        except TimeoutError:
            raise self._exhausted() from None
        try:
            return _living(self._idle_async) or await self._connect_async()
        except BaseException:
            turns.release()
            raise

    def give_back_async(self, link: Link) -> None:
        _keep(link, self._idle_async)
        self._turns_of_this_loop().release()

    def close(self) -> None:
        """Closes the idle connections. The pool connects again if it is used again."""
        _close_all(self._idle, self._idle_async, self._process)

    async def _connect_async(self) -> Link:
        dsn = await asyncio.to_thread(self._find_dsn)
        try:
            connection = await psycopg.AsyncConnection.connect(dsn, **_OPTIONS)
        except psycopg.Error as error:
            raise unreachable(error) from None
        try:
            return _link(connection, await (await connection.execute(_GREETING)).fetchone())
        except BaseException:
            connection.pgconn.finish()
            raise

    def _turns_of_this_loop(self) -> asyncio.Semaphore:
        loop = asyncio.get_running_loop()
        if loop not in self._loop_turns:
            for ended in [other for other in list(self._loop_turns) if other.is_closed()]:
                self._loop_turns.pop(ended, None)
            self._loop_turns[loop] = asyncio.Semaphore(self._size)
        return self._loop_turns[loop]

    def _exhausted(self) -> Unavailable:
        return Unavailable(
            f"All {self._size} connections stayed busy for {_WAIT_SECONDS} seconds. Raise pool_size, and "
            "inside a handler or filter use ctx, not the app."
        )


_inherited: list[Link] = []


def _link(connection: psycopg.Connection[Any] | psycopg.AsyncConnection[Any], process: Any) -> Link:
    # A pooler such as PgBouncer makes up the process id, and may not carry prepared statements.
    return Link(connection, may_prepare=process[0] == connection.info.backend_pid)


def _living(idle: list[Link]) -> Link | None:
    while True:
        try:
            link = idle.pop()
        except IndexError:
            return None
        if not link.has_been_dropped():
            return link
        link.close()


def _keep(link: Link, idle: list[Link]) -> None:
    if link.idle and not link.pgconn.pipeline_status:
        idle.append(link)
    else:
        link.close()


def _close_all(idle: list[Link], idle_async: list[Link], process: int) -> None:
    for links in (idle, idle_async):
        while process == os.getpid() and (link := _living(links)):
            link.close()


BORROWED = Pool(str, 0)
"""Stands for the database of a runner that was handed its connection."""
