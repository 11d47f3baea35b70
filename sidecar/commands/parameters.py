"""The kinds of value that options and arguments take."""

import re
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    _PointType = click.ParamType[int | datetime]
    _TextType = click.ParamType[str]
else:  # Generic only in later versions of click.
    _PointType = _TextType = click.ParamType

_AGO = re.compile(r"(\d+) *(second|minute|hour|day|week)s? +ago")
# libpq takes what follows such an @ or / for a host or a port, and quotes it when that fails.
_UNESCAPED_PASSWORD = re.compile(r"postgres(?:ql)?://[^:/@\[]*:(?:[^@/]*@[^/?]*@|(?!\d*[/,])[^@]*/.*@)")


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


class _Dsn(_TextType):
    name = "DSN"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if not value:  # Usually an unset shell variable, and libpq would pick some other database.
            self.fail("it is empty.", param, ctx)
        if _UNESCAPED_PASSWORD.match(value):
            self.fail("in a URL's password, write @ as %40 and / as %2F.", param, ctx)
        return str(value)


POINT = _Point()
"""An event's id, or a time with its zone. A time given without one is local."""
DSN = _Dsn()
EVENT = click.IntRange(min=1, max=2**63 - 1)
