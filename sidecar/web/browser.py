"""The history browser: a read-only ASGI app with its routes, its access check and its templates.

`pages` reads what each page shows. This module decides who may see it, and turns it into HTML.
"""

import inspect
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sidecar import errors
from sidecar.app import App
from sidecar.database.sessions import Connection, snapshot
from sidecar.log.events import REQUEST_EVENTS
from sidecar.rendering import html_dump, printable
from sidecar.web.diffs import column_changes, shown
from sidecar.web.pages import PageParameters, event, overview, row, timeline

_Page = Callable[[Connection, PageParameters], dict[str, Any]]
_PAGES: dict[str, _Page] = {"/": overview, "/events": timeline, "/events/{id}": event, "/row": row}
_STATIC = Path(__file__).with_name("static")
_LARGEST_DUMP = 1_000_000
_FAILURES = [
    (errors.NotFound, 404, "Not found"),
    (errors.InvalidRequest, 400, "That cannot be shown"),
    (errors.Forbidden, 403, "Not allowed"),
    (errors.Conflict, 409, "That cannot be shown"),
    (errors.SidecarError, 503, "The log cannot be read"),
]
Allow = Callable[[Request], bool | Awaitable[bool]]
_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def history_browser(app: App, *, allow: Allow, connection: str | None = None) -> ASGIApp:
    """Make a read-only web view of the whole log.

    Args:
        app: The app whose log is shown.
        allow: A function of the Starlette request, sync or async, that is asked before every response. It
            returns True, or raises an `HTTPException` of its own choosing; anything else is a 403.
        connection: The name of the database to show, for an app that has several.

    Returns:
        An ASGI app, to mount under any prefix.

    Raises:
        SetupError: `allow` is not callable.
    """
    if not callable(allow):
        raise errors.SetupError("`allow` must be a function of the request that says who may read the log.")
    routes = [Route(path, partial(_show, app, connection, page)) for path, page in _PAGES.items()]
    files = [Route(f"/static/{path.name}", partial(_send_file, path)) for path in _STATIC.iterdir()]
    browser = Starlette(routes=routes + files, exception_handlers={HTTPException: _no_such_page})
    browser.router.redirect_slashes = False  # Its redirect would repeat a token.
    return _AccessGuard(browser, allow)


class _AccessGuard:
    """Asks `allow` before every page and file, and adds the security headers to each response."""

    def __init__(self, app: ASGIApp, allow: Allow) -> None:
        self._app = app
        self._allow = allow

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        if scope["type"] != "http":
            return await send({"type": "websocket.close"})
        answer = await self._refusal(Request(scope, receive)) or self._app
        return await answer(scope, receive, with_headers(send, _SECURITY_HEADERS))

    async def _refusal(self, request: Request) -> Response | None:
        try:
            verdict = await run_in_threadpool(self._allow, request)
            if inspect.isawaitable(verdict):
                verdict = await verdict
        except HTTPException as error:
            return PlainTextResponse(f"{error.detail}\n", error.status_code, error.headers)
        # Only True will do: a check that returns a redirect or an error's text has not said yes.
        return None if verdict is True else PlainTextResponse("You may not read this history.\n", 403)


def with_headers(send: Send, headers: dict[str, str]) -> Send:
    async def sending(message: Message) -> None:
        if message["type"] == "http.response.start":
            MutableHeaders(scope=message).update(headers)
        await send(message)

    return sending


def _show(app: App, database: str | None, page: _Page, request: Request) -> Response:
    try:
        parameters = PageParameters({**_query(request), **request.path_params})
        with app._database(database) as connection, snapshot(connection):
            content = page(connection, parameters)
            content["database"] = connection.info.dbname
    except errors.SidecarError as error:
        status, title = _failure(error)
        return _render(request, "error", {"title": title, "message": str(error)}, status)
    # A mistake in a form is shown beside that form, so that nothing typed is lost.
    mistake = content.get("mistake")
    return _render(request, page.__name__, content, _failure(mistake)[0] if mistake else 200)


def _query(request: Request) -> dict[str, str]:
    """The URL's parameters. A SQL_ASCII database's key keeps the bytes that Starlette would replace."""
    text = request.scope["query_string"].decode(errors="surrogateescape")
    exact = parse_qsl(text, keep_blank_values=True, errors="surrogateescape")
    return {**request.query_params, **{name: value for name, value in exact if name == "key"}}


def _failure(error: errors.SidecarError) -> tuple[int, str]:
    return next((status, title) for kind, status, title in _FAILURES if isinstance(error, kind))


def _send_file(path: Path, request: Request) -> Response:
    return FileResponse(path)


def _no_such_page(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    message = "The browser is read-only." if error.status_code == 405 else "There is no such page."
    response = _render(request, "error", {"title": error.detail, "message": message}, error.status_code)
    response.headers.update(error.headers or {})
    return response


def _render(request: Request, name: str, content: dict[str, Any], status: int = 200) -> Response:
    prefix = quote(request.scope.get("root_path", "").rstrip("/"))

    def url(path: str, **query: object) -> str:
        given = {field: value for field, value in query.items() if value is not None}
        return f"{prefix}{path}?{urlencode(given, errors='surrogateescape')}" if given else f"{prefix}{path}"

    page = _TEMPLATES.get_template(f"{name}.html").render(content, url=url, page=name)
    return HTMLResponse(page.encode(errors="backslashreplace"), status)


def _as_text(value: object) -> object:
    """Spell out the characters that would hide or reorder the text around them, which escaping leaves."""
    if type(value) is str and not value.isprintable():
        return "\n".join(map(printable, value.split("\n")))
    return value


def _dump(value: object) -> Markup | None:
    html = html_dump(value)
    return Markup(html) if len(html) <= _LARGEST_DUMP else None


def _prose(message: str) -> Markup:
    """A message, with its `commands` set as code."""
    parts = [escape(printable(part)) for part in message.split("`")]
    if len(parts) % 2 == 0:
        return Markup("`").join(parts)
    return Markup().join(Markup("<code>%s</code>") % part if n % 2 else part for n, part in enumerate(parts))


def _name(name: str) -> Markup:
    """A table's or column's name, which wraps between its words."""
    return Markup("_<wbr>").join(printable(name).split("_"))


def _when(moment: datetime, pattern: str = "{d} %b %Y, %H:%M:%S") -> str:
    moment = moment.astimezone(UTC)
    return moment.strftime(pattern.format(d=moment.day))


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _family(event_type: str) -> str:
    return "request" if event_type in REQUEST_EVENTS else "sql" if event_type == "Sql" else "upkeep"


_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=StrictUndefined,
    finalize=_as_text,
    trim_blocks=True,
    lstrip_blocks=True,
)


_TEMPLATES.filters.update(
    column_changes=column_changes,
    counted=_counted,
    dump=_dump,
    family=_family,
    name=_name,
    number="{:,}".format,
    percent="{:.3f}%".format,
    prose=_prose,
    shown=shown,
    when=_when,
)
