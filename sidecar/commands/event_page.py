"""Events as one HTML page that needs nothing else."""

from collections.abc import Iterable, Iterator
from html import escape
from importlib.resources import files
from itertools import chain, islice

from sidecar.commands.cells import changed_cells
from sidecar.commands.event_text import row_name, title, verb, when, who, without_changes
from sidecar.log.events import RowChange
from sidecar.log.store import Entry
from sidecar.rendering import html_dump, printable


def page_lines(heading: str, entries: Iterable[Entry], most_rows: int | None) -> Iterator[str]:
    frame = files(__package__).joinpath("event_page.html").read_text(encoding="utf-8")
    top, bottom = frame.split("<!-- events -->\n")
    rest = iter(entries)
    first = list(islice(rest, 1))  # A wrong table or key fails here, before any of the page is out.
    yield top.replace("<!-- heading -->", _text(heading))
    for entry in chain(first, rest):
        yield from _event(entry, most_rows)
    yield ("" if first else "<p>No event matches.</p>") + bottom.rstrip()


def _event(entry: Entry, most_rows: int | None) -> Iterator[str]:
    event = entry.head
    yield f'<article id="event-{event.id}">'
    yield f'<h2><a href="#event-{event.id}">event {event.id}</a> {_text(title(event))}</h2>'
    time = (
        f'<time datetime="{event.event_date.isoformat(timespec="seconds")}">{when(event.event_date)}</time>'
    )
    yield f'<p class="byline">{time} · {_text(who(event))}</p>'
    for name, value in (("Request", event.request_body), ("Meta", event.meta)):
        if value is not None:
            yield f"<h3>{name}</h3>{html_dump(value)}"
    changes, shown = iter(entry.changes), False
    for change in islice(changes, most_rows):
        shown = True
        yield _change(change, verb(event, change))
    if not shown:
        yield f"<p>{_text(without_changes(event))}</p>"
    elif next(changes, None):
        yield f"<p>And more rows: <code>sidecar show {event.id}</code> has them all.</p>"
    yield "</article>"


def _change(change: RowChange, done: str) -> str:
    sides = [side for side, image in (("old", change.old), ("new", change.new)) if image is not None]
    cells = [
        {"column": cell.column + " (erased)" * (cell.column in change.erased)}
        | {side: getattr(cell, side) for side in sides}
        for cell in changed_cells(change)
    ]
    heading = f'<h3><span class="{done}">{done}</span> {_text(row_name(change))}</h3>'
    return heading + (html_dump(cells) if cells else "")


def _text(text: str) -> str:
    return escape(printable(text))
