"""Attributing a Django app's writes. Importing this module hooks the app's PostgreSQL connections.

A request, or an `attributed` block, puts a `_Block` in a context variable, which follows the code through
asyncio tasks and asgiref's threads. Each connection has an execute wrapper, `_Hook`, that asks the innermost
block who is writing, and sets that context for the one statement.
"""

import copy
import inspect
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property, wraps
from typing import Any

import django
import psycopg
from asgiref.sync import async_to_sync, iscoroutinefunction, markcoroutinefunction
from django.conf import settings
from django.contrib import auth
from django.core.handlers.base import BaseHandler
from django.db import connections
from django.db.backends.signals import connection_created
from django.http import HttpRequest
from django.utils.functional import LazyObject, empty
from django.utils.module_loading import import_string

from sidecar.errors import InvalidRequest
from sidecar.integrations.context import SQL, Context, check_proxies, client_address, make_context
from sidecar.integrations.orm import (
    Effect,
    effect_of,
    is_installed,
    lacks_schema,
    require_version,
    run_attributed,
)
from sidecar.requests.rules import User

__all__ = ["AttributionMiddleware", "attributed"]

require_version("Django", django.__version__, (4, 1))


@contextmanager
def attributed(
    user: Any, *, remote_ip: str | None = None, meta: Mapping[str, Any] | None = None
) -> Iterator[None]:
    """Record this thread's or task's writes as `user`'s, until the block ends.

    For management commands and background tasks. It opens no transaction, and serves async code as it is.

    Args:
        user: A Django user, a `sidecar.User`, or None for nobody.
        remote_ip: The client's address, to record with each event.
        meta: More to record with each event. It must be a mapping that can be written as JSON.

    Raises:
        InvalidRequest: An argument has the wrong type, or holds text that PostgreSQL cannot store.
    """
    context = make_context(_as_user(user), remote_ip, meta)
    _hook_open_connections()
    with _entered(lambda _: context):
        yield


class AttributionMiddleware:
    """Records each request's writes as `request.user`'s, with the client's address.

    Wherever it stands in `MIDDLEWARE`, it also covers what the other middleware write, such as the session,
    and a body that is streamed afterwards.

    Args:
        get_response: The rest of the chain, sync or async, as Django passes it.

    Raises:
        SetupError: The setting `SIDECAR_TRUSTED_PROXIES` holds something that is not an address or a network.
    """

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self._get_response = get_response
        self._proxies = _trusted_proxies()
        check_proxies(self._proxies)
        _cover_all_middleware()
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> Any:
        respond = _respond_async if self._is_async else _respond
        return respond(self._get_response, request, self._proxies)


def _trusted_proxies() -> Any:
    return getattr(settings, "SIDECAR_TRUSTED_PROXIES", ())


@cache
def _cover_all_middleware() -> None:
    """Wrap the two methods that run a handler's whole chain of middleware.

    A middleware surrounds only those below it, and Django has no hook around them all: under ASGI, the
    receivers of `request_started` run in a context that the request does not inherit.
    """
    get_response, get_response_async = BaseHandler.get_response, BaseHandler.get_response_async

    @wraps(get_response)
    def covered(handler: BaseHandler, request: HttpRequest) -> Any:
        if not _lists_our_middleware(*settings.MIDDLEWARE):
            return get_response(handler, request)
        return _respond(lambda _: get_response(handler, request), request, _trusted_proxies())

    @wraps(get_response_async)
    async def covered_async(handler: BaseHandler, request: HttpRequest) -> Any:
        if not _lists_our_middleware(*settings.MIDDLEWARE):
            return await get_response_async(handler, request)
        return await _respond_async(
            lambda _: get_response_async(handler, request), request, _trusted_proxies()
        )

    BaseHandler.get_response, BaseHandler.get_response_async = covered, covered_async  # type: ignore[method-assign,assignment]


@cache
def _lists_our_middleware(*paths: str) -> bool:
    classes = filter(inspect.isclass, map(import_string, paths))
    return any(issubclass(each, AttributionMiddleware) for each in classes)


def _respond(get_response: Callable[[HttpRequest], Any], request: HttpRequest, proxies: Any) -> Any:
    with _Exchange(request, proxies) as exchange:
        return exchange.cover_body(get_response(request))


async def _respond_async(
    get_response: Callable[[HttpRequest], Any], request: HttpRequest, proxies: Any
) -> Any:
    with _Exchange(request, proxies) as exchange:
        return exchange.cover_body(await get_response(request))


@dataclass(eq=False)
class _Block:
    """A stretch of code whose writes have one source of context."""

    context: Callable[[str], Context] | None
    """Given a statement's text. None once the block has ended, as a task started in it keeps the block."""
    outer: "_Block | None"


_innermost: ContextVar[_Block | None] = ContextVar("sidecar_block", default=None)


@contextmanager
def _entered(context: Callable[[str], Context]) -> Iterator[None]:
    """Open a block. One in a generator may end out of order, or in another thread or task than it began."""
    block = _Block(context, _innermost.get())
    _innermost.set(block)
    abandoned = False
    try:
        yield
    except GeneratorExit:
        abandoned = True
        raise
    finally:
        block.context = None
        inner, current = None, _innermost.get()
        while current is not None and current is not block:
            inner, current = current, current.outer
        if current and inner and abandoned:
            inner.outer = block.outer  # Whoever closes the generator has opened blocks since, which go on.
        elif current:
            _innermost.set(block.outer)


class _Exchange:
    """The block of one request, which lasts until its response is complete.

    A streamed body runs a chunk at a time after the middleware have returned. The blocks that are open in it
    are put back for each chunk and for closing it, and are not in force in between.
    """

    def __init__(self, request: HttpRequest, proxies: Any) -> None:
        self._block = _Block(_Visitor.of(request, proxies).context, None)
        self._suspended: _Block | None = self._block
        self._streams = False

    def __enter__(self) -> "_Exchange":
        self._token = _innermost.set(self._block)
        return self

    def __exit__(self, *_: object) -> None:
        _innermost.reset(self._token)
        if not self._streams:
            self._end()

    def cover_body(self, response: Any) -> Any:
        """Keep the block open for a streamed body. A file is left for the server to send."""
        if getattr(response, "streaming", False) and getattr(response, "file_to_stream", None) is None:
            self._streams, self._suspended = True, _innermost.get()
            source, closers = response._iterator, response._resource_closers[:]
            cover = self._async_chunks if getattr(response, "is_async", False) else self._chunks
            response.streaming_content = cover(response.streaming_content)
            response._resource_closers[:] = [lambda: self._close(source, closers)]
        return response

    def _chunks(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        while True:
            with self._resumed():
                chunk = next(chunks, None)
            if chunk is None:
                return self._end()
            yield chunk

    async def _async_chunks(self, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        while True:
            with self._resumed():
                chunk = await anext(chunks, None)
            if chunk is None:
                self._end()
                return
            yield chunk

    def _close(self, source: Any, closers: list[Callable[[], object]]) -> None:
        """Close the body, so that a generator's `finally` writes as its user after the client has left."""
        # Django leaves an async generator to the garbage collector, which may run during any request.
        if inspect.isasyncgen(source) and source.ag_frame is not None:
            closers = [lambda: async_to_sync(_close_generator)(source), *closers]
        for closer in closers:
            with suppress(Exception), self._resumed():  # Django ignores a closer's errors too.
                closer()
        self._end()

    @contextmanager
    def _resumed(self) -> Iterator[None]:
        outside = _innermost.get()
        _innermost.set(self._suspended)
        try:
            yield
        finally:
            self._suspended = _innermost.get()
            _innermost.set(outside)

    def _end(self) -> None:
        self._block.context = None


async def _close_generator(generator: Any) -> None:
    await generator.aclose()


class _Visitor:
    """Who is making a request, found at each write: a view may log someone in, and most write nothing.

    Django loads `request.user` on first use, which flushes or renames a stale session. A write must not set
    that off, least of all the session's own, so a user who is not loaded yet is looked up on a copy of it.
    """

    def __init__(self, request: HttpRequest) -> None:
        self._request = request
        self._address: str | None = None
        self._known: tuple[object, User | None] = (None, None)

    @classmethod
    def of(cls, request: HttpRequest, proxies: Any) -> "_Visitor":
        """The request's one visitor, with its address as it stands now."""
        visitor: _Visitor | None = vars(request).get("_sidecar_visitor")
        if visitor is None or visitor._request is not request:  # A copy of a request may get another user.
            visitor = vars(request)["_sidecar_visitor"] = cls(request)
        peer, forwarded_for = request.META.get("REMOTE_ADDR"), request.META.get("HTTP_X_FORWARDED_FOR")
        visitor._address = client_address(peer, forwarded_for, proxies)
        return visitor

    def context(self, sql: str) -> Context:
        with _entered(lambda _: self._context_of(None)):  # Finding the user may itself write.
            return self._context_of(self._user(sql))

    def _context_of(self, user: User | None) -> Context:
        # A context of nothing but nulls counts as none, and a strict table would refuse it.
        return make_context(user, self._address, None if user or self._address else {})

    def _user(self, sql: str) -> User | None:
        user: Any = getattr(self._request, "user", None)
        # Kept, as a user who deletes their own account loses their key halfway.
        if user is not self._known[0]:
            if _is_unloaded(user) and self._must_not_load(user, sql):
                return self._session_user
            self._known = user, _as_user(user)
        return self._known[1]

    def _must_not_load(self, user: Any, sql: str) -> bool:
        """Another package's lazy user has to be loaded, but not twice at once, nor to write the session."""
        if getattr(vars(user).get("_setupfunc"), "__module__", None) == "django.contrib.auth.middleware":
            return True
        model = getattr(getattr(self._request, "session", None), "model", None)
        return (model is not None and model._meta.db_table in sql) or _is_loading(user)

    @cached_property
    def _session_user(self) -> User | None:
        session = getattr(self._request, "session", None)
        data = _SessionCopy(copy.copy(session).items() if session is not None else ())
        if auth.SESSION_KEY not in data:
            return None
        request = object.__new__(type(self._request))
        vars(request).update(vars(self._request), session=data)
        return _as_user(auth.get_user(request))


class _SessionCopy(dict[str, Any]):
    """A session's data, for `auth.get_user` to check without changing the real one."""

    def flush(self) -> None:
        pass

    cycle_key = flush


def _is_unloaded(user: Any) -> bool:
    # isinstance would ask a lazy object for its class, and so load it.
    return issubclass(type(user), LazyObject) and user._wrapped is empty


def _is_loading(user: Any) -> bool:
    """Whether this write comes from the function that loads the user."""
    frame = inspect.currentframe()
    while frame and not (frame.f_code.co_name == "_setup" and frame.f_locals.get("self") is user):
        frame = frame.f_back
    return frame is not None


def _as_user(user: Any) -> User | None:
    while issubclass(type(user), LazyObject):
        if user._wrapped is empty:
            user._setup()
        user = user._wrapped
    if user is None or isinstance(user, User):
        return user
    if not hasattr(user, "is_authenticated"):
        raise InvalidRequest(f"The user is a {type(user).__name__}. Pass a Django user or a sidecar.User.")
    if not user.is_authenticated:
        return None
    name = user.get_username() if hasattr(user, "get_username") else str(user)
    key = getattr(user, "pk", None)
    return User(id=name if key is None else key, name=name)


class _Hook:
    """The execute wrapper of one Django connection."""

    installed = False

    def __call__(
        self, execute: Callable[..., Any], sql: Any, params: Any, many: bool, call: dict[str, Any]
    ) -> Any:
        block = _innermost.get()
        source = block.context if block else None
        if source is None:
            return execute(sql, params, many, call)
        database, cursor = call["connection"], call["cursor"].cursor
        text = _text(sql, database.connection)
        effect = effect_of(text)
        if effect is Effect.NONE or database.needs_rollback or not self._has_log(database):
            return execute(sql, params, many, call)
        context = source(text)
        commits = database.connection.autocommit and database.connection.info.transaction_status == 0
        # Other wrappers may move through the results too, so they get the statement as it was.
        alone = database.execute_wrappers[-1] is self and isinstance(sql, str) and not many
        try:
            if alone and effect is Effect.WRITE and _takes_scripts(cursor):
                result = execute(_script(sql, params, context, cursor, commits), params, many, call)
                cursor.nextset()
                return result
            with database.wrap_database_errors, closing(database.connection.cursor()) as spare:
                return run_attributed(
                    lambda: execute(sql, params, many, call), context, spare, commits=commits
                )
        except Exception as error:
            self.installed = not lacks_schema(error)
            raise

    def _has_log(self, database: Any) -> bool:
        if not self.installed:
            with database.wrap_database_errors, closing(database.connection.cursor()) as spare:
                self.installed = is_installed(spare)
        return self.installed


def _text(sql: Any, connection: Any) -> str:
    if isinstance(sql, bytes):
        return sql.decode(errors="replace")
    return sql.as_string(connection) if hasattr(sql, "as_string") else str(sql)


def _takes_scripts(cursor: Any) -> bool:
    return isinstance(cursor, psycopg.ClientCursor) and not cursor.connection.pgconn.pipeline_status


def _script(sql: str, params: Any, context: Context, cursor: Any, commits: bool) -> str:
    """Context and statement in one round trip. Outside a transaction, the server makes one of them."""
    before = cursor.mogrify(SQL["set" if commits else "push"], context)
    if params is not None:
        before = before.replace("%", "%%")
    return f"{before}; {sql}" if commits else f"{before}; {sql}\n; {SQL['pop']}"


def _hook(connection: Any, **_: object) -> None:
    if connection.vendor == "postgresql":
        hook = next((each for each in connection.execute_wrappers if isinstance(each, _Hook)), None)
        if hook is None:
            # At the front, because a `connection.execute_wrapper()` block that is open now will pop the last.
            connection.execute_wrappers.insert(0, _Hook())
        else:
            hook.installed = False  # It may be another database now, as under Django's test runner.


def _hook_open_connections() -> None:
    if settings.configured:
        for connection in connections.all(initialized_only=True):
            if not any(isinstance(each, _Hook) for each in connection.execute_wrappers):
                _hook(connection)


connection_created.connect(_hook)
_hook_open_connections()
