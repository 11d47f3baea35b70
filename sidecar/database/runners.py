"""The sync and the async runner. Each holds the connections of one call, and carries out its steps."""

import asyncio
import contextvars
import inspect
import os
import threading
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar, cast

import psycopg
from psycopg.rows import tuple_row

from sidecar.database.pool import Pool
from sidecar.database.steps import Connect, Invoke, RunUserSql, Send, Steps
from sidecar.database.wire import AnyConnection, Link, Reply
from sidecar.errors import SetupError

T = TypeVar("T")
CALLERS_LOOP = contextvars.ContextVar[asyncio.AbstractEventLoop | None]("callers_loop", default=None)
"""Set while an async caller waits for sync work in a thread. The app's coroutines run on that loop."""


class Runner(ABC):
    """Filters and handlers get both entry points, whichever runner called them."""

    def __init__(self, borrowed: AnyConnection | None = None) -> None:
        self.borrowed = borrowed
        self._links: dict[Pool, Link] = {}

    @abstractmethod
    def run(self, steps: Steps[T]) -> T: ...

    async def run_async(self, steps: Steps[T]) -> T:
        return self.run(steps)

    @abstractmethod
    def release(self, *_: object) -> None:
        """Gives the call's connections back to their pools."""

    def _borrow(self, pool: Pool, kind: type[AnyConnection]) -> Link:
        connection = self.borrowed
        if not isinstance(connection, kind):
            raise SetupError(f"conn must be a psycopg.{kind.__name__} here, not {type(connection).__name__}.")
        if connection.closed or connection.pgconn.pipeline_status:
            raise SetupError("conn must be open, and not in pipeline mode.")
        link = self._links[pool] = Link(connection, may_prepare=False)
        return link


class SyncRunner(Runner):
    def __enter__(self) -> Self:
        return self

    def release(self, *_: object) -> None:
        while self._links and self.borrowed is None:
            pool, link = self._links.popitem()
            pool.give_back(link)

    __exit__ = release

    def run(self, steps: Steps[T]) -> T:
        try:
            step = next(steps)
            while True:
                try:
                    outcome = self._perform(step)
                except BaseException as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(outcome)
        except StopIteration as stop:
            return cast(T, stop.value)

    def _perform(self, step: Send | Connect | RunUserSql | Invoke) -> Any:
        if isinstance(step, Invoke):
            return self.invoke(step.function, *step.args)
        link = self._links.get(step.pool) or self._connect(step.pool)
        connection: psycopg.Connection[Any] = link.connection  # type: ignore[assignment]
        if isinstance(step, Send):
            with connection.lock:
                return connection.wait(link.exchange(step.statements))
        if isinstance(step, Connect):
            return link
        with psycopg.Cursor(connection, row_factory=tuple_row) as cursor:
            cursor.execute(step.query, step.params)
            return _reply(cursor, cursor.fetchall() if cursor.description is not None else [])

    def invoke(self, function: Callable[..., Any], *args: Any) -> Any:
        outcome = function(*args)
        if not inspect.isawaitable(outcome):
            return outcome
        if (loop := CALLERS_LOOP.get()) and _running_loop() is None:
            return asyncio.run_coroutine_threadsafe(_on_callers_loop(outcome), loop).result()
        if _running_loop() is None:
            return _own_loop.run(_awaited(outcome))
        return _threads().submit(contextvars.copy_context().run, _own_loop.run, _awaited(outcome)).result()

    def _connect(self, pool: Pool) -> Link:
        if self.borrowed is None:
            link = self._links[pool] = pool.take()
            return link
        link = self._borrow(pool, psycopg.Connection)
        if link.idle and not link.connection.autocommit:
            link.connection.execute("")  # psycopg begins the transaction that its owner expects.
        return link


class AsyncRunner(Runner):
    def __init__(self, borrowed: AnyConnection | None = None) -> None:
        super().__init__(borrowed)
        self._loop = asyncio.get_running_loop()

    def __enter__(self) -> Self:
        return self

    def release(self, *_: object) -> None:
        while self._links and self.borrowed is None:
            pool, link = self._links.popitem()
            pool.give_back_async(link)

    __exit__ = release

    def run(self, steps: Steps[T]) -> T:
        if _running_loop() is self._loop:
            raise SetupError("In an async def, await the method whose name ends in _async.")
        return asyncio.run_coroutine_threadsafe(self.run_async(steps), self._loop).result()

    async def run_async(self, steps: Steps[T]) -> T:
        try:
            step = next(steps)
            while True:
                try:
                    outcome = await self._perform(step)
                except BaseException as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(outcome)
        except StopIteration as stop:
            return cast(T, stop.value)

    async def _perform(self, step: Send | Connect | RunUserSql | Invoke) -> Any:
        if isinstance(step, Invoke):
            return await self._invoke(step.function, step.args)
        link = self._links.get(step.pool) or await self._connect(step.pool)
        connection: psycopg.AsyncConnection[Any] = link.connection  # type: ignore[assignment]
        if isinstance(step, Send):
            async with connection.lock:
                return await connection.wait(link.exchange(step.statements))
        if isinstance(step, Connect):
            return link
        async with psycopg.AsyncCursor(connection, row_factory=tuple_row) as cursor:
            await cursor.execute(step.query, step.params)
            return _reply(cursor, await cursor.fetchall() if cursor.description is not None else [])

    async def _invoke(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        if inspect.iscoroutinefunction(function):
            return await function(*args)
        outcome = await in_thread(function, *args)
        return await outcome if inspect.isawaitable(outcome) else outcome

    async def _connect(self, pool: Pool) -> Link:
        if self.borrowed is None:
            link = self._links[pool] = await pool.take_async()
            return link
        link = self._borrow(pool, psycopg.AsyncConnection)
        if link.idle and not link.connection.autocommit:
            await cast("psycopg.AsyncConnection[Any]", link.connection).execute("")
        return link


async def in_thread(function: Callable[..., T], *args: Any, interrupt: Callable[[], None] | None = None) -> T:
    """If cancelled, it still waits for the thread, which may be using the call's connection."""
    work = asyncio.wrap_future(_threads().submit(contextvars.copy_context().run, function, *args))
    try:
        return await asyncio.shield(work)
    except asyncio.CancelledError:
        if interrupt:
            interrupt()
        await asyncio.gather(work, return_exceptions=True)
        raise


def _reply(cursor: psycopg.Cursor[Any] | psycopg.AsyncCursor[Any], rows: list[Any]) -> Reply:
    return Reply([column.name for column in cursor.description or ()], rows, cursor.rowcount)


def _running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


async def _awaited(outcome: Awaitable[T]) -> T:
    return await outcome


async def _on_callers_loop(outcome: Awaitable[T]) -> T:
    CALLERS_LOOP.set(None)  # From here, a sync call blocks this loop, and so cannot wait for it.
    return await outcome


_executors: dict[int, ThreadPoolExecutor] = {}


def _threads() -> ThreadPoolExecutor:
    # Practically unbounded: a handler's thread waits for its nested requests' threads.
    if os.getpid() not in _executors:
        _executors[os.getpid()] = ThreadPoolExecutor(4096, thread_name_prefix="sidecar")
    return _executors[os.getpid()]


class _Loop:
    def __init__(self) -> None:
        self.loop = asyncio.new_event_loop()
        self._process = os.getpid()

    def __del__(self) -> None:
        if self._process == os.getpid():
            self.loop.close()


class _OwnLoop(threading.local):
    """One lasting loop a thread, so that clients which an async filter keeps stay usable."""

    def __init__(self) -> None:
        # By process: a loop that a fork inherited shares its selector with the parent's.
        self.held: defaultdict[int, _Loop] = defaultdict(_Loop)

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        return self.held[os.getpid()].loop.run_until_complete(coroutine)


_own_loop = _OwnLoop()
