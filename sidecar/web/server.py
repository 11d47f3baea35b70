"""The server of `sidecar serve`: the browser on loopback, behind a random token."""

import re
import secrets
import socket
from collections.abc import Callable

import uvicorn
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import Receive, Scope, Send

from sidecar.app import App
from sidecar.errors import SetupError
from sidecar.web.browser import history_browser, with_headers

# Any port, for the sake of tunnels. Another name is a site that has pointed its DNS at this machine.
_LOOPBACK_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]+)?", re.IGNORECASE)


def serve(app: App, port: int, connection: str | None, announce: Callable[[str], None]) -> None:
    """Serve until interrupted. `announce` is given the address once it takes connections."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise SetupError(f"Cannot listen on port {port}: {error.strerror}. Choose another --port.") from None
    with listener:
        # Inherited by each connection. Without it, a response's body waits for the delayed ACK of its head.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port = listener.getsockname()[1]
        browser = TokenBrowser(app, port, connection)
        # An access log would hold the token.
        config = uvicorn.Config(
            browser, access_log=False, log_level="warning", proxy_headers=False, ws="none", lifespan="off"
        )
        announce(f"http://127.0.0.1:{port}/?token={browser.token}")
        uvicorn.Server(config).run([listener])


class TokenBrowser:
    """The browser behind a token, which is traded for a cookie so that no link or later address holds it."""

    def __init__(self, app: App, port: int, connection: str | None = None) -> None:
        self.token = secrets.token_urlsafe(32)
        self._session = secrets.token_urlsafe(32)
        self._cookie = f"sidecar_{port}"  # Cookies are shared by all of a host's ports.
        self._browser = history_browser(app, allow=self._allow, connection=connection)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and _is_local(request := Request(scope)) and self._has_token(request):
            cookie = f"{self._cookie}={self._session}; Path=/; HttpOnly; SameSite=Strict"
            send = with_headers(send, {"Set-Cookie": cookie})
        await self._browser(scope, receive, send)

    def _allow(self, request: Request) -> bool:
        if not _is_local(request):
            raise HTTPException(400, "This server answers only as 127.0.0.1 or localhost.")
        if not (self._has_token(request) or _same(request.cookies.get(self._cookie, ""), self._session)):
            raise HTTPException(403, "Open the address that `sidecar serve` printed, with its token.")
        return True

    def _has_token(self, request: Request) -> bool:
        return _same(request.query_params.get("token", ""), self.token)


def _is_local(request: Request) -> bool:
    return _LOOPBACK_HOST.fullmatch(request.headers.get("host", "")) is not None


def _same(given: str, secret: str) -> bool:
    return secrets.compare_digest(given.encode(errors="replace"), secret.encode())
