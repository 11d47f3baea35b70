"""The app and the database that a command works on."""

import os
import re
import sys
from contextlib import AbstractContextManager, redirect_stdout
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sidecar.commands.exits import explain
from sidecar.commands.terminal import say
from sidecar.errors import SetupError

if TYPE_CHECKING:
    from sidecar.app import App
    from sidecar.database.sessions import Connection

    _TextType = click.ParamType[str]
else:  # Generic only in later versions of click.
    _TextType = click.ParamType

# libpq takes what follows such an @ or / for a host or a port, and quotes it when that fails.
_UNESCAPED_PASSWORD = re.compile(r"postgres(?:ql)?://[^:/@\[]*:(?:[^@/]*@[^/?]*@|(?!\d*[/,])[^@]*/.*@)")


class Target:
    """What `--dsn`, `--app` and `--connection` name, or else the environment, or else the demo."""

    def __init__(
        self, dsn: str | None = None, app_path: str | None = None, connection: str | None = None
    ) -> None:
        self._dsn = dsn
        self._may_be_demo = dsn is None
        self._app_path = app_path or os.environ.get("SIDECAR_APP")
        self.connection = connection or os.environ.get("SIDECAR_CONNECTION") or None
        """The name to pass to the app's methods as `connection`."""

    @cached_property
    def app(self) -> "App":
        """Loaded at first use, and closed when the command ends."""
        app = load_app(self._app_path) if self._app_path else self._default_app()
        if self._dsn:
            app._use_dsn(self._dsn, self.connection)
        elif dsn := os.environ.get("SIDECAR_DSN"):
            # It names the default database, so it must not stand in for a tenant's.
            app._use_dsn(DSN.convert(dsn, None, None), None)
        return app

    def database(self, table: str | None = None) -> "AbstractContextManager[Connection]":
        """An autocommit connection, with the driver's errors translated. A table's model can choose it."""
        return self.app._chosen(table, self.connection).pool.connection()

    def mention_others(self) -> None:
        """Say which of the app's databases were left out, so that a result is not taken to cover all."""
        names = [database.name for database in self.app._every(self.connection)]
        if len(names) > 1:
            say(f"This is the {names[0]} connection alone. For {', '.join(names[1:])}, pass --connection.")

    def leave_demo(self) -> None:
        """Do not fall back on the demo's app. For work that needs no database of its own."""
        self._may_be_demo = False

    def close(self) -> None:
        if "app" in vars(self):
            self.app.close()

    def _default_app(self) -> "App":
        from sidecar.app import App
        from sidecar.database.dsn import named_in_environment

        if self.connection:
            raise SetupError("--connection names one of an app's databases, so it needs --app.")
        if self._may_be_demo and named_in_environment() is None:
            from sidecar.demo.bookings import make_app

            return make_app()  # The demo's events can be replayed only by the demo's code.
        return App()


class _Dsn(_TextType):
    name = "DSN"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if not value:  # Usually an unset shell variable, and libpq would pick some other database.
            self.fail("it is empty.", param, ctx)
        if _UNESCAPED_PASSWORD.match(value):
            self.fail("in a URL's password, write @ as %40 and / as %2F.", param, ctx)
        return str(value)


DSN = _Dsn()
"""The type of an option that names a database."""


def load_app(path: str) -> "App":
    """Import the App that `module:attribute` names, looking in the current folder first."""
    from sidecar.app import App

    module_name, _, attribute = path.partition(":")
    if not all(part.isidentifier() for part in [*module_name.split("."), attribute or "app"]):
        raise SetupError(f"--app takes module:attribute, such as shop.main:app, not {path!r}.")
    found = getattr(_import(module_name), attribute or "app", None)
    if not isinstance(found, App):
        what = "does not exist" if found is None else f"is a {type(found).__name__}, not a sidecar.App"
        raise SetupError(f"--app: {module_name}:{attribute or 'app'} {what}.")
    return found


def _import(module_name: str) -> object:
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):  # stdout is for data
            return import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}."):
            raise SetupError(
                f"--app: there is no module {module_name} in {folder} or among the installed packages. "
                "Write it as Python imports it: shop.main:app for shop/main.py."
            ) from error
        raise SetupError(f"--app: importing {module_name} failed. {explain(error)}") from error
