"""The history browser: its routes, and how a page or an error is rendered."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from sidecar import errors
from sidecar.app import App
from sidecar.database.sessions import Connection, snapshot
from sidecar.web.guard import Allow, Guard
from sidecar.web.overview import overview
from sidecar.web.pages import event, row, timeline
from sidecar.web.parameters import Parameters
from sidecar.web.templating import TEMPLATES

_Page = Callable[[Connection, Parameters], dict[str, Any]]
_PAGES: dict[str, _Page] = {"/": overview, "/events": timeline, "/events/{id}": event, "/row": row}
_STATIC = Path(__file__).with_name("static")
_FAILURES = [
    (errors.NotFound, 404, "Not found"),
    (errors.InvalidRequest, 400, "That cannot be shown"),
    (errors.Forbidden, 403, "Not allowed"),
    (errors.Conflict, 409, "That cannot be shown"),
    (errors.SidecarError, 503, "The log cannot be read"),
]


def history_browser(app: App, *, allow: Allow, connection: str | None = None) -> ASGIApp:
    """A read-only view of the whole log, to mount under any prefix.

    `allow(request)`, sync or async, is asked before every response. It must return True, or raise
    an `HTTPException` of its own choosing; anything else is a 403.
    """
    if not callable(allow):
        raise errors.SetupError("`allow` must be a function of the request that says who may read the log.")
    routes = [Route(path, partial(_show, app, connection, page)) for path, page in _PAGES.items()]
    files = [Route(f"/static/{path.name}", partial(_send_file, path)) for path in _STATIC.iterdir()]
    browser = Starlette(routes=routes + files, exception_handlers={HTTPException: _no_such_page})
    browser.router.redirect_slashes = False  # Its redirect would repeat a token.
    return Guard(browser, allow)


def _show(app: App, database: str | None, page: _Page, request: Request) -> Response:
    try:
        parameters = Parameters({**request.query_params, **request.path_params})
        with app._database(database) as connection, snapshot(connection):
            content = page(connection, parameters)
            content["database"] = connection.info.dbname
    except errors.SidecarError as error:
        status, title = _failure(error)
        return _render(request, "error", {"title": title, "message": str(error)}, status)
    # A mistake in a form is shown beside that form, so that nothing typed is lost.
    mistake = content.get("mistake")
    return _render(request, page.__name__, content, _failure(mistake)[0] if mistake else 200)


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
        return f"{prefix}{path}?{urlencode(given)}" if given else f"{prefix}{path}"

    return HTMLResponse(TEMPLATES.get_template(f"{name}.html").render(content, url=url, page=name), status)
