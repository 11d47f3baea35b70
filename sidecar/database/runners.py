"""The sync and the async runner. Each holds the connections of one call, and carries out its steps."""

import asyncio
import contextvars
import inspect
import os
import sys
import threading
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import Any, Self, TypeVar
from weakref import WeakValueDictionary

import psycopg
from psycopg.rows import tuple_row

from sidecar.database.pool import Pool
from sidecar.database.steps import Acquire, Cancel, Connect, Invoke, Lock, RunUserSql, Send, Step, Steps
from sidecar.database.wire import AnyConnection, Reply, WireConnection
from sidecar.errors import SetupError

T = TypeVar("T")
CALLERS_LOOP = contextvars.ContextVar[asyncio.AbstractEventLoop | None]("callers_loop", default=None)
"""Set while an async caller waits for sync work in a thread. The app's coroutines run on that loop."""
_SECONDS_A_CANCEL = 2.0
_DRAINS = (0.1, 1, 1, 1, 1)
"""Seconds to wait for an interrupted round trip: first for it to finish, then after each cancel.

A cancel that hits a short statement aborts a transaction for nothing, and one between two statements is lost.
"""
_reserved: "WeakValueDictionary[int, Runner]" = WeakValueDictionary()
"""The runner that is writing on each borrowed connection, by the connection's id."""
_INVOKED_IN = contextvars.ContextVar[object]("invoked_in", default=None)
"""The task or thread in which a runner called the app's code."""


class Runner(ABC):
    """Carries out the steps of one call, on pooled connections or on the `borrowed` one of its caller.

    Both kinds have both entry points, since a filter or handler may be `def` or `async def` under either.
    """

    def __init__(self, borrowed: AnyConnection | None = None) -> None:
        self.borrowed = borrowed
        self._wires: dict[Pool, WireConnection] = {}
        self._released = False

    @abstractmethod
    def run(self, steps: Steps[T]) -> T: ...

    async def run_async(self, steps: Steps[T]) -> T:
        return self.run(steps)

    @abstractmethod
    def new_lock(self) -> Lock:
        """A lock that this runner can `Acquire`."""

    @abstractmethod
    def _give_back(self, pool: Pool, wire: WireConnection) -> None: ...

    def reserve(self) -> None:
        """Keep other requests off the borrowed connection, where each would get the other's user."""
        if _reserved.setdefault(id(self.borrowed), self) is not self:
            raise SetupError(
                "conn is in use by another request. Run them one at a time, or inside a handler use ctx."
            )

    def release(self, *_: object) -> None:
        """Give the connections back. No step reaches the database after this."""
        self._released = True
        while self._wires:
            pool, wire = self._wires.popitem()
            if self.borrowed is None:
                self._give_back(pool, wire)
            elif wire.spoilt:  # If the rollback was interrupted, closing is the only other way to undo.
                wire.close()
        if self.borrowed is not None and _reserved.get(id(self.borrowed)) is self:
            del _reserved[id(self.borrowed)]

    def __enter__(self) -> Self:
        return self

    __exit__ = release

    def _busy_connections(self) -> list[tuple[WireConnection, Any]]:
        return [(wire, wire.connection) for wire in list(self._wires.values()) if wire.busy]

    def _keep(self, pool: Pool, wire: WireConnection) -> WireConnection:
        self._wires[pool] = wire
        if self._released:
            self.release()
            raise SetupError("This request has ended, so it cannot reach the database.")
        return wire

    def _borrow(self, kind: type[AnyConnection]) -> WireConnection:
        connection = self.borrowed
        if not isinstance(connection, kind):
            raise SetupError(f"conn must be a psycopg.{kind.__name__} here, not {type(connection).__name__}.")
        if connection.closed or connection.pgconn.pipeline_status:
            raise SetupError("conn must be open, and not in pipeline mode.")
        return WireConnection(connection, may_prepare=False)


class SyncRunner(Runner):
    def run(self, steps: Steps[T]) -> T:
        failure: BaseException | None = None
        while True:
            try:
                step = next(steps) if failure is None else steps.throw(failure)
                while True:
                    step = steps.send(self._perform(step))
            except BaseException as error:
                # It is the step's, or a signal handler's that landed between two steps. Both go to the logic.
                if steps.gi_suspended:  # type: ignore[attr-defined]
                    failure = error
                elif type(error) is StopIteration:
                    return error.value  # type: ignore[no-any-return]
                else:
                    raise

    def new_lock(self) -> Lock:
        return threading.Lock()

    def invoke(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call a `def` or an `async def`, and wait for its result."""
        outcome = _called(function, *args)
        if not inspect.isawaitable(outcome):
            return outcome
        if _running_loop() is not None:
            return _run_beside_loop(_awaited(outcome))
        if loop := CALLERS_LOOP.get():
            return asyncio.run_coroutine_threadsafe(_on_callers_loop(outcome), loop).result()
        return _own_loop.run(_awaited(outcome))

    def _perform(self, step: Step) -> Any:
        if isinstance(step, Invoke):
            return self.invoke(step.function, *step.args)
        if isinstance(step, Acquire):
            return step.lock.acquire(timeout=step.seconds or -1)
        if isinstance(step, Cancel):
            for its_wire, busy in self._busy_connections():
                with its_wire.cancelling():
                    busy.cancel_safe(timeout=_SECONDS_A_CANCEL)
            return None
        wire = self._wires.get(step.pool) or self._connect(step.pool)
        if isinstance(step, Connect):
            return wire
        connection: psycopg.Connection[Any] = wire.connection  # type: ignore[assignment]
        try:
            if isinstance(step, Send):
                with connection.lock:
                    return connection.wait(wire.exchange(step.statements))
            with psycopg.Cursor(connection, row_factory=tuple_row) as cursor:
                cursor.execute(step.query, step.params)
                return _reply(cursor, cursor.fetchall() if cursor.description is not None else [])
        except BaseException as error:
            if isinstance(error.__context__, KeyboardInterrupt | SystemExit):
                wire.note_interrupted_twice()
            if wire.busy:
                self._stop_statement(wire, connection)
            raise

    def _stop_statement(self, wire: WireConnection, connection: psycopg.Connection[Any]) -> None:
        """After an exception from a signal handler or gevent, leave the connection usable or closed."""
        with connection.lock:
            try:
                for attempt, seconds in enumerate(_DRAINS):
                    if attempt and wire.busy:
                        with wire.cancelling():
                            connection.cancel_safe(timeout=_SECONDS_A_CANCEL)
                    with suppress(psycopg.Error):
                        connection.wait(wire.drain(seconds))
            finally:
                if wire.busy:
                    wire.close()

    def _connect(self, pool: Pool) -> WireConnection:
        if self.borrowed is None:
            return self._keep(pool, pool.take())
        wire = self._keep(pool, self._borrow(psycopg.Connection))
        if wire.idle and not wire.connection.autocommit:
            self._perform(
                RunUserSql(pool, "", None)
            )  # psycopg begins the transaction that its owner expects.
        return wire

    def _give_back(self, pool: Pool, wire: WireConnection) -> None:
        pool.give_back(wire)


class AsyncRunner(Runner):
    def __init__(self, borrowed: AnyConnection | None = None) -> None:
        super().__init__(borrowed)
        self._loop = asyncio.get_running_loop()

    def run(self, steps: Steps[T]) -> T:
        if _running_loop() is self._loop:
            raise SetupError("In an async def, await the method whose name ends in _async.")
        return asyncio.run_coroutine_threadsafe(self.run_async(steps), self._loop).result()

    async def run_async(self, steps: Steps[T]) -> T:
        if asyncio.get_running_loop() is not self._loop:  # A handler's thread has a loop of its own.
            return await asyncio.wrap_future(
                asyncio.run_coroutine_threadsafe(self.run_async(steps), self._loop)
            )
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
            return stop.value  # type: ignore[no-any-return]

    def new_lock(self) -> Lock:
        return asyncio.Lock()

    async def _perform(self, step: Step) -> Any:
        if isinstance(step, Invoke):
            return await self._invoke(step)
        if isinstance(step, Acquire):
            with suppress(TimeoutError):
                async with asyncio.timeout(step.seconds):
                    return await step.lock.acquire()
            return False
        if isinstance(step, Cancel):
            return await self._cancel()
        wire = self._wires.get(step.pool) or await self._connect(step.pool)
        if isinstance(step, Connect):
            return wire
        connection: psycopg.AsyncConnection[Any] = wire.connection  # type: ignore[assignment]
        try:
            if isinstance(step, Send):
                async with connection.lock:
                    return await connection.wait(wire.exchange(step.statements))
            async with psycopg.AsyncCursor(connection, row_factory=tuple_row) as cursor:
                await cursor.execute(step.query, step.params)
                return _reply(cursor, await cursor.fetchall() if cursor.description is not None else [])
        except (Exception, asyncio.CancelledError, KeyboardInterrupt) as error:
            if not isinstance(error, Exception) and not connection.lock.locked():
                wire.note_interrupted_twice()  # After just one, psycopg has seen the statement to its end.
            if wire.busy:
                await self._stop_statement(wire, connection)
            raise

    async def _stop_statement(self, wire: WireConnection, connection: psycopg.AsyncConnection[Any]) -> None:
        """After a cancellation, leave the connection usable or closed."""
        async with connection.lock:
            try:
                for attempt, seconds in enumerate(_DRAINS):
                    if attempt and wire.busy:
                        with wire.cancelling():
                            await connection.cancel_safe(timeout=_SECONDS_A_CANCEL)
                    with suppress(psycopg.Error):
                        await connection.wait(wire.drain(seconds))
            finally:
                if wire.busy:
                    wire.close()

    async def _cancel(self) -> None:
        for wire, connection in self._busy_connections():
            with wire.cancelling():
                await connection.cancel_safe(timeout=_SECONDS_A_CANCEL)

    async def _invoke(self, step: Invoke) -> Any:
        function, args, on_cancel = step
        if inspect.iscoroutinefunction(function):
            return await _awaited(function(*args))

        async def interrupt() -> None:
            if on_cancel:
                on_cancel()
                await self._cancel()

        outcome = await in_thread(_called, function, *args, interrupt=interrupt)
        return await _awaited(outcome) if inspect.isawaitable(outcome) else outcome

    async def _connect(self, pool: Pool) -> WireConnection:
        if self.borrowed is None:
            return self._keep(pool, await pool.take_async())
        wire = self._keep(pool, self._borrow(psycopg.AsyncConnection))
        if wire.idle and not wire.connection.autocommit:
            await self._perform(RunUserSql(pool, "", None))
        return wire

    def _give_back(self, pool: Pool, wire: WireConnection) -> None:
        pool.give_back_async(wire)


async def in_thread(function: Callable[..., T], *args: Any, interrupt: Callable[[], Any] | None = None) -> T:
    """Call a function in a thread. If cancelled, call `interrupt` and wait: it may be using a connection."""
    work = asyncio.wrap_future(_threads().submit(contextvars.copy_context().run, function, *args))
    try:
        return await asyncio.shield(work)
    except asyncio.CancelledError:
        if interrupt and inspect.isawaitable(interrupting := interrupt()):
            await interrupting
        await asyncio.gather(work, return_exceptions=True)
        raise


def _reply(cursor: psycopg.Cursor[Any] | psycopg.AsyncCursor[Any], rows: list[Any]) -> Reply:
    return Reply([column.name for column in cursor.description or ()], rows, cursor.rowcount)


def _running_loop() -> asyncio.AbstractEventLoop | None:
    return asyncio._get_running_loop()  # Exported by asyncio, and raises nothing.


def is_spawned() -> bool:
    """Whether this is a task or thread that the app's code started, and not the one that it was called in."""
    return _INVOKED_IN.get() is not _task_or_thread()


def _task_or_thread() -> object:
    return (_running_loop() and asyncio.current_task()) or threading.current_thread()


def _called(function: Callable[..., T], *args: Any) -> T:
    token = _INVOKED_IN.set(_task_or_thread())
    try:
        return function(*args)
    finally:
        _INVOKED_IN.reset(token)


async def _awaited(outcome: Awaitable[T]) -> T:
    outer = _INVOKED_IN.get()
    _INVOKED_IN.set(_task_or_thread())
    try:
        return await outcome
    finally:
        _INVOKED_IN.set(outer)


async def _on_callers_loop(outcome: Awaitable[T]) -> T:
    CALLERS_LOOP.set(None)  # From here, a sync call blocks this loop, and so cannot wait for it.
    return await _awaited(outcome)


_executors: dict[int, ThreadPoolExecutor] = {}


def _threads() -> ThreadPoolExecutor:
    # Practically unbounded: a handler's thread waits for its nested requests' threads.
    if os.getpid() not in _executors:
        _executors[os.getpid()] = ThreadPoolExecutor(4096, thread_name_prefix="sidecar")
    return _executors[os.getpid()]


def _run_beside_loop(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine in another thread, and wait. A thread can run only one event loop at a time."""
    run = contextvars.copy_context().run
    monkey = sys.modules.get("gevent.monkey")
    if monkey is None or not monkey.is_module_patched("threading"):
        return _threads().submit(run, _own_loop.run, coroutine).result()
    # Under gevent that would be a greenlet, which shares this thread's loop. So use a native thread.
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            outcome.set_result(run(asyncio.run, coroutine))
        except BaseException as error:  # gevent would print it.
            outcome.set_exception(error)

    native = import_module("gevent.threadpool").ThreadPool(1)
    try:
        native.apply(work)
    finally:
        native.kill()
    return outcome.result()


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
