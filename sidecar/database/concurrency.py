"""Calling across sync and async code: the thread or event loop in which a function runs."""

import asyncio
import contextvars
import inspect
import os
import sys
import threading
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from importlib import import_module
from typing import Any, TypeVar

T = TypeVar("T")
CALLERS_LOOP = contextvars.ContextVar[asyncio.AbstractEventLoop | None]("callers_loop", default=None)
"""Set while an async caller waits for sync work in a thread. The app's coroutines run on that loop."""
_INVOKED_IN = contextvars.ContextVar[object]("invoked_in", default=None)
"""The task or thread in which a runner called the app's code."""


def call_and_wait(function: Callable[..., Any], *args: Any) -> Any:
    """Call a `def` or an `async def` from sync code."""
    outcome = called(function, *args)
    if not inspect.isawaitable(outcome):
        return outcome
    if running_loop() is not None:
        return _run_beside_loop(awaited(outcome))
    if loop := CALLERS_LOOP.get():
        return asyncio.run_coroutine_threadsafe(_on_callers_loop(outcome), loop).result()
    return _own_loop.run(awaited(outcome))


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


def running_loop() -> asyncio.AbstractEventLoop | None:
    return asyncio._get_running_loop()  # Exported by asyncio, and raises nothing.


def is_spawned() -> bool:
    """Whether this is a task or thread that the app's code started, and not the one that it was called in."""
    return _INVOKED_IN.get() is not _task_or_thread()


def _task_or_thread() -> object:
    return (running_loop() and asyncio.current_task()) or threading.current_thread()


def called(function: Callable[..., T], *args: Any) -> T:
    token = _INVOKED_IN.set(_task_or_thread())
    try:
        return function(*args)
    finally:
        _INVOKED_IN.reset(token)


async def awaited(outcome: Awaitable[T]) -> T:
    outer = _INVOKED_IN.get()
    _INVOKED_IN.set(_task_or_thread())
    try:
        return await outcome
    finally:
        _INVOKED_IN.set(outer)


async def _on_callers_loop(outcome: Awaitable[T]) -> T:
    CALLERS_LOOP.set(None)  # From here, a sync call blocks this loop, and so cannot wait for it.
    return await awaited(outcome)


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
