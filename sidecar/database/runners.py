"""The sync and the async runner. Each holds the connections of one call, and carries out its steps."""

import asyncio
import inspect
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self, TypeVar
from weakref import WeakValueDictionary

import psycopg
from psycopg.rows import tuple_row

from sidecar.database.concurrency import awaited, call_and_wait, called, in_thread, running_loop
from sidecar.database.pool import Pool
from sidecar.database.steps import Acquire, Cancel, Connect, Invoke, Lock, RunUserSql, Send, Step, Steps
from sidecar.database.wire import AnyConnection, Reply, WireConnection
from sidecar.errors import SetupError

T = TypeVar("T")
_SECONDS_A_CANCEL = 2.0
_DRAINS = (0.1, 1, 1, 1, 1)
"""Seconds to wait for an interrupted round trip: first for it to finish, then after each cancel.

A cancel that hits a short statement aborts a transaction for nothing, and one between two statements is lost.
"""
_reserved: "WeakValueDictionary[int, Runner]" = WeakValueDictionary()
"""The runner that is writing on each borrowed connection, by the connection's id."""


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
        return call_and_wait(function, *args)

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
        if running_loop() is self._loop:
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
            return await awaited(function(*args))

        async def interrupt() -> None:
            if on_cancel:
                on_cancel()
                await self._cancel()

        outcome = await in_thread(called, function, *args, interrupt=interrupt)
        return await awaited(outcome) if inspect.isawaitable(outcome) else outcome

    async def _connect(self, pool: Pool) -> WireConnection:
        if self.borrowed is None:
            return self._keep(pool, await pool.take_async())
        wire = self._keep(pool, self._borrow(psycopg.AsyncConnection))
        if wire.idle and not wire.connection.autocommit:
            await self._perform(RunUserSql(pool, "", None))
        return wire

    def _give_back(self, pool: Pool, wire: WireConnection) -> None:
        pool.give_back_async(wire)


def _reply(cursor: psycopg.Cursor[Any] | psycopg.AsyncCursor[Any], rows: list[Any]) -> Reply:
    return Reply([column.name for column in cursor.description or ()], rows, cursor.rowcount)
