"""The templates, and the filters that they use."""

from datetime import UTC, datetime
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape

from sidecar.log.events import REQUEST_EVENTS
from sidecar.rendering import html_dump, printable
from sidecar.web.diffs import column_changes, shown

_LARGEST_DUMP = 1_000_000


def _as_text(value: object) -> object:
    """Escaping stops markup. This stops characters that would hide or reorder the text around them."""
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


TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=StrictUndefined,
    finalize=_as_text,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters.update(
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
