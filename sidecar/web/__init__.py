"""Sidecar over HTTP. It needs the `web` extra."""

try:
    from sidecar.web.api import router
    from sidecar.web.browser import history_browser
except ModuleNotFoundError as error:
    if error.name not in ("fastapi", "jinja2", "markupsafe", "starlette"):
        raise
    raise ModuleNotFoundError(
        f"sidecar.web needs {error.name}: pip install 'crud-sidecar[web]'.", name=error.name
    ) from error

__all__ = ["history_browser", "router"]
