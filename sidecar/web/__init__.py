"""Sidecar over HTTP. It needs the `web` extra."""

from sidecar.web.api import router
from sidecar.web.browser import history_browser

__all__ = ["history_browser", "router"]
