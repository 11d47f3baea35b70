"""Async twins for the long calls, which run in a thread."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Generator, Iterator
from functools import partial, wraps
from itertools import islice
from typing import Any, Concatenate, ParamSpec, TypeVar

from sidecar.database.concurrency import CALLERS_LOOP, in_thread

S = TypeVar("S")
T = TypeVar("T")
P = ParamSpec("P")


def in_thread_twin(
    method: Callable[Concatenate[S, P], T],
) -> Callable[Concatenate[S, P], Coroutine[Any, Any, T]]:
    @wraps(method)
    async def twin(self: S, /, *args: P.args, **kwargs: P.kwargs) -> T:
        token = CALLERS_LOOP.set(asyncio.get_running_loop())
        try:
            return await in_thread(partial(method, self, *args, **kwargs))
        finally:
            CALLERS_LOOP.reset(token)

    return twin


def iterator_twin(
    method: Callable[Concatenate[S, P], Iterator[T]],
) -> Callable[Concatenate[S, P], AsyncIterator[T]]:
    @wraps(method)
    def twin(self: S, /, *args: P.args, **kwargs: P.kwargs) -> AsyncIterator[T]:
        return pulled(method(self, *args, **kwargs), 200)

    return twin


async def pulled(
    items: Iterator[T], at_once: int, interrupt: Callable[[], None] | None = None
) -> AsyncIterator[T]:
    try:
        while chunk := await in_thread(lambda: list(islice(items, at_once)), interrupt=interrupt):
            for item in chunk:
                yield item
    finally:
        if isinstance(items, Generator):
            await in_thread(items.close)
