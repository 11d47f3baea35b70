"""The options and arguments that commands share.

    @command("sidecar seal", "sidecar seal --format json")
    @format_option("table", "json")
    def seal(target: Target, format: str) -> int | None:
        '''The text of --help.'''

A command returns its exit status (None is 0) and raises `SidecarError` for an error.
"""

import functools
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, TypeVar

import click

from sidecar.commands.target import DSN, Target

if TYPE_CHECKING:
    from sidecar.requests.rules import User

    _PointType = click.ParamType[int | datetime]
else:  # Generic only in later versions of click.
    _PointType = click.ParamType

F = TypeVar("F", bound=Callable[..., Any])
_GIVEN = "sidecar.target"
_AGO = re.compile(r"(\d+) *(second|minute|hour|day|week)s? +ago")


def command(*examples: str) -> Callable[[Callable[..., int | None]], click.Command]:
    """Makes a subcommand that works on a database. Its first argument is the `Target`."""

    def decorate(function: Callable[..., int | None]) -> click.Command:
        @functools.wraps(function)
        def with_target(**arguments: Any) -> int | None:
            target = Target(**given_options())
            click.get_current_context().call_on_close(target.close)
            return function(target, **arguments)

        return target_options(click.command(epilog=example_text(*examples))(with_target))

    return decorate


def given_options() -> dict[str, str]:
    """Those of `target_options` that are on the command line."""
    return dict(click.get_current_context().meta.get(_GIVEN, {}))


def example_text(*examples: str) -> str:
    return "\n  ".join([f"\b\nExample{'s' if len(examples) > 1 else ''}:", *examples])


def target_options(function: F) -> F:
    """Taken before or after the command's name. After it, they win."""
    options = [
        _target_option(
            "--dsn",
            "dsn",
            type=DSN,
            help="The database.  [else SIDECAR_DSN, the app's own, libpq's PG* variables, the demo's]",
        ),
        _target_option(
            "--app",
            "app_path",
            metavar="MODULE:NAME",
            help="Your App, looked for from the current folder.  [else SIDECAR_APP]",
        ),
        _target_option(
            "--connection",
            "connection",
            metavar="NAME",
            help="One of the app's named databases.  [else SIDECAR_CONNECTION]",
        ),
    ]
    # click keeps a finished command's options in order, and a function's in reverse.
    for option in options if isinstance(function, click.Command) else reversed(options):
        function = option(function)
    return function


def _target_option(*names: str, **settings: Any) -> Callable[[F], F]:
    return click.option(*names, expose_value=False, callback=_keep, **settings)


def _keep(context: click.Context, parameter: click.Parameter, value: str | None) -> None:
    if isinstance(value, str):
        context.meta.setdefault(_GIVEN, {})[parameter.name] = value


def format_option(*formats: str) -> Callable[[F], F]:
    """Gives `format`. The first is the default."""
    return click.option("--format", type=click.Choice(formats), default=formats[0], show_default=True)


def yes_option(function: F) -> F:
    """Gives `yes`, for `terminal.confirm`."""
    return click.option("--yes", "-y", is_flag=True, help="Do not ask. Needed with no terminal.")(function)


def user_option(function: F) -> F:
    """Gives `user`: the `User` whom the new event names, or None."""
    return click.option("--user", metavar="ID", callback=_user, help="Record this as the user's id.")(
        function
    )


def _user(context: click.Context, parameter: click.Parameter, value: str | None) -> "User | None":
    if not isinstance(value, str) or context.resilient_parsing:
        return None
    from sidecar.requests.rules import User

    return User(id=value)


def key_argument(*, required: bool = False) -> Callable[[F], F]:
    """Gives `key` as the App takes it: one text, a tuple of them if composite, or `...` for every row."""
    metavar = "KEY..." if required else "[KEY...]"
    return click.argument("key", nargs=-1, required=required, metavar=metavar, callback=_key)


def _key(context: click.Context, parameter: click.Parameter, parts: tuple[str, ...]) -> Any:
    if not parts:
        return ...
    return parts[0] if len(parts) == 1 else parts


def parse_point(text: str) -> int | datetime:
    text = text.strip()
    if re.fullmatch(r"[0-9]+", text):
        return int(text)
    if text == "now":
        return datetime.now(UTC)
    if ago := _AGO.fullmatch(text):
        return datetime.now(UTC) - timedelta(**{f"{ago[2]}s": int(ago[1])})
    time = datetime.fromisoformat(re.sub(r" +(?=[-+Z])", "", text.replace("UTC", "Z")))
    return time if time.tzinfo else time.astimezone()


class _Point(_PointType):
    name = "EVENT|TIME"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int | datetime:
        try:
            return parse_point(str(value))
        except (ValueError, OverflowError):
            self.fail(
                f"{value!r} is neither an event's id nor a time like 2025-03-01T14:30, "
                "2025-03-01T14:30+01:00 or '10 minutes ago'.",
                param,
                ctx,
            )


POINT = _Point()
"""An event's id, or a time with its zone. A time given without one is local."""

EVENT = click.IntRange(min=1, max=2**63 - 1)
