"""Attributing a Django app's writes. Importing this module hooks the app's PostgreSQL connections."""

from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import psycopg
from asgiref.sync import iscoroutinefunction, markcoroutinefunction
from django.conf import settings
from django.db import connections
from django.db.backends.signals import connection_created
from django.http import HttpRequest

from sidecar.errors import InvalidRequest
from sidecar.integrations.context import SQL, Context, check_proxies, client_address, make_context
from sidecar.integrations.orm import Effect, effect_of, is_installed, lacks_schema, run_attributed
from sidecar.requests.rules import User

__all__ = ["AttributionMiddleware", "attributed"]


@dataclass
class _Block:
    # Taken away when the block ends, since a task that was started inside it keeps the variable's value.
    context: Callable[[], Context] | None


_block: ContextVar[_Block | None] = ContextVar("sidecar_block", default=None)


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
    with _entered(lambda: context):
        yield


class AttributionMiddleware:
    """Records each request's writes as `request.user`'s. Put it after AuthenticationMiddleware."""

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self._get_response = get_response
        self._proxies = getattr(settings, "SIDECAR_TRUSTED_PROXIES", ())
        check_proxies(self._proxies)
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> Any:
        peer, forwarded_for = request.META.get("REMOTE_ADDR"), request.META.get("HTTP_X_FORWARDED_FOR")
        visitor = _Visitor(request, client_address(peer, forwarded_for, self._proxies))
        if self._is_async:
            return self._respond_async(request, visitor)
        with _entered(visitor.context):
            return _cover_stream(self._get_response(request), visitor)

    async def _respond_async(self, request: HttpRequest, visitor: "_Visitor") -> Any:
        with _entered(visitor.context):
            return _cover_stream(await self._get_response(request), visitor)


class _Visitor:
    """Looks at `request.user` at each write: a view may log someone in, and most requests write nothing."""

    def __init__(self, request: HttpRequest, address: str | None) -> None:
        self._request = request
        self._anonymous = make_context(None, address, None)
        self._known: tuple[object, Context] = (None, self._anonymous)

    def context(self) -> Context:
        user = getattr(self._request, "user", None)
        # Kept, as a user who deletes their own account loses their key halfway.
        if user is not self._known[0]:
            with _entered(lambda: self._anonymous):  # Loading the user may itself write, to the session.
                self._known = user, make_context(_as_user(user), self._anonymous.remote_ip, None)
        return self._known[1]


def _as_user(user: Any) -> User | None:
    if user is None or isinstance(user, User):
        return user
    if not hasattr(user, "is_authenticated"):
        raise InvalidRequest(f"The user is a {type(user).__name__}. Pass a Django user or a sidecar.User.")
    if not user.is_authenticated:
        return None
    name = user.get_username() if hasattr(user, "get_username") else str(user)
    key = getattr(user, "pk", None)
    return User(id=name if key is None else key, name=name)


@contextmanager
def _entered(context: Callable[[], Context]) -> Iterator[None]:
    block = _Block(context)
    token = _block.set(block)
    try:
        yield
    finally:
        block.context = None
        _block.reset(token)


def _cover_stream(response: Any, visitor: _Visitor) -> Any:
    """A streamed body runs after the middleware has returned. A file is left for the server to send."""
    if response.streaming and getattr(response, "file_to_stream", None) is None:
        cover = _async_chunks if response.is_async else _chunks
        response.streaming_content = cover(response.streaming_content, visitor)
    return response


def _chunks(chunks: Iterator[bytes], visitor: _Visitor) -> Iterator[bytes]:
    while True:
        with _entered(visitor.context):
            chunk = next(chunks, None)
        if chunk is None:
            return
        yield chunk


async def _async_chunks(chunks: AsyncIterator[bytes], visitor: _Visitor) -> AsyncIterator[bytes]:
    while True:
        with _entered(visitor.context):
            chunk = await anext(chunks, None)
        if chunk is None:
            return
        yield chunk


class _Hook:
    """The execute wrapper of one Django connection."""

    installed = False

    def __call__(
        self, execute: Callable[..., Any], sql: Any, params: Any, many: bool, call: dict[str, Any]
    ) -> Any:
        block = _block.get()
        source = block.context if block else None
        if source is None:
            return execute(sql, params, many, call)
        database, cursor = call["connection"], call["cursor"].cursor
        effect = effect_of(_text(sql, database.connection))
        if effect is Effect.NONE or database.needs_rollback or not self._has_log(database):
            return execute(sql, params, many, call)
        context = source()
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
