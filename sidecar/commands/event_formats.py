"""Events as `history` and `show` print them.

For a terminal they read like `git log`. For programs they are JSON or CSV, with the columns of
`sidecar.crud_event`. For keeping they are one HTML page.
"""

import sys
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from html import escape
from importlib.resources import files
from itertools import chain, islice
from typing import Any, NamedTuple

from sidecar.catalog.values import json_text
from sidecar.commands.output import Paint, json_line, shortened, value_text, write_rows
from sidecar.log.events import CrudEvent, RowChange
from sidecar.log.store import Entry
from sidecar.rendering import html_dump, printable

_VERBS = {"INSERT": "created", "UPDATE": "changed", "DELETE": "deleted", "TRUNCATE": "emptied"}
_COLOURS = {"INSERT": "green", "UPDATE": "cyan", "DELETE": "red", "TRUNCATE": "red"}

EVENT_COLUMNS = (
    *("id", "event_type", "model", "model_id", "event_date", "rows_updated", "request_type", "request_body"),
    *("user_auth_id", "user_auth_name", "remote_ip", "urn", "ref_id", "ref_id_str", "meta"),
    *("request_version", "db_user", "transaction_id"),
)
_CELL_COLUMNS = ("changed_model", "changed_model_id", "operation", "column", "old", "new")


class CellChange(NamedTuple):
    column: str
    old: str | None
    new: str | None


def summary_lines(paint: Paint, entry: Entry, most_rows: int | None) -> Iterator[str]:
    """An event as `history` prints it, with at most `most_rows` rows and with long values shortened."""
    event = entry.head
    yield f"{paint(f'event {event.id}', 'yellow')}  {paint(_title(event), bold=True)}"
    yield f"{paint(_when(event.event_date), dim=True)}  {paint(_who(event))}"
    changes, shown = iter(entry.changes), False
    for change in islice(changes, most_rows):
        shown = True
        yield from _change_lines(paint, event, change, whole=False)
    if not shown:
        yield f"  {paint(_without_changes(event))}"
    elif next(changes, None):
        yield paint(f"  and more rows: `sidecar show {event.id}` has them all", dim=True)


def detail_lines(paint: Paint, entry: Entry) -> Iterator[str]:
    """An event as `show` prints it, with every fact and every value whole."""
    event = entry.head
    yield f"{paint(f'event {event.id}', 'yellow')}  {paint(_title(event), bold=True)}"
    facts = {
        "when": _when(event.event_date, exact=True),
        "who": _who(event),
        "role": event.db_user,
        "table": event.model,
        "key": event.model_id,
        "rows": event.rows_updated,
        "request": None if event.request_body is None else json_text(event.request_body),
        "version": event.request_version,
        "meta": None if event.meta is None else json_text(event.meta),
        "ref_id": event.ref_id,
        "ref_id_str": event.ref_id_str,
        "urn": event.urn,
        "transaction": event.transaction_id,
    }
    for name, fact in facts.items():
        if fact is not None:
            yield f"{paint(f'{name:<11}', dim=True)}  {paint(str(fact))}"
    for change in entry.changes:
        yield ""
        yield from _change_lines(paint, event, change, whole=True)


def _change_lines(paint: Paint, event: CrudEvent, change: RowChange, *, whole: bool) -> Iterator[str]:
    yield f"  {paint(_verb(event, change), _COLOURS[change.operation])} {paint(_row_name(change))}"
    cells = [
        cell
        for cell in _changed_cells(change)
        if whole or change.operation == "UPDATE" or cell.column in change.erased or cell[1:] != (None, None)
    ]
    width = max((len(cell.column) for cell in cells), default=0)
    for cell in cells:
        yield f"    {paint(cell.column.ljust(width))}  {_cell_text(paint, change, cell, whole)}"
    if change.operation == "UPDATE" and not cells:
        yield paint(
            f"    {'only erased values differ, if any' if change.erased else 'no value differs'}", dim=True
        )


def _cell_text(paint: Paint, change: RowChange, cell: CellChange, whole: bool) -> str:
    def shown(text: str | None, other: str | None, colour: str | None = None) -> str:
        if text is None and cell.column in change.erased:
            return paint("(erased)", dim=True)
        return value_text(paint, text, colour) if whole else shortened(paint, text, other, colour)

    if change.operation == "UPDATE":
        return f"{shown(cell.old, cell.new, 'red')} → {shown(cell.new, cell.old, 'green')}"
    return shown(cell.new if change.operation == "INSERT" else cell.old, None)


def write_events(entries: Iterable[Entry], format: str, *, with_changes: bool) -> None:
    """Stream events as `csv`, `jsonl` or `json`."""
    if format == "csv":
        rows = (row for entry in entries for row in _csv_rows(entry, with_changes))
        write_rows(rows, "csv", EVENT_COLUMNS + _CELL_COLUMNS * with_changes)
    elif format == "jsonl":
        for entry in entries:
            write_event(entry, with_changes=with_changes)
            sys.stdout.write("\n")
    else:
        started = False
        for entry in entries:
            sys.stdout.write(",\n  " if started else "[\n  ")
            started = True
            write_event(entry, with_changes=with_changes)
        sys.stdout.write("\n]\n" if started else "[]\n")


def write_event(entry: Entry, *, with_changes: bool) -> None:
    """Write one JSON object, with no line end. A baseline's changes can be millions, so they stream."""
    head = json_line(_event_columns(entry.head))
    if not with_changes:
        sys.stdout.write(head)
        return
    sys.stdout.write(f'{head[:-1]}, "changes": [')
    for index, change in enumerate(entry.changes):
        sys.stdout.write((", " if index else "") + json_line(change.model_dump(exclude={"record"})))
    sys.stdout.write("]}")


def _event_columns(event: CrudEvent) -> dict[str, Any]:
    columns = {name: getattr(event, name) for name in EVENT_COLUMNS}
    return columns | {"event_date": event.event_date.astimezone(UTC).isoformat(timespec="microseconds")}


def _csv_rows(entry: Entry, with_changes: bool) -> Iterator[dict[str, Any]]:
    """With changes, a row for each changed cell."""
    head = _event_columns(entry.head)
    head |= {name: json_text(head[name]) for name in ("request_body", "meta") if head[name] is not None}
    alone = True
    for change in entry.changes if with_changes else ():
        alone = False
        cells: list[tuple[str | None, ...]] = list(_changed_cells(change))
        for cell in cells or [(None, None, None)]:
            values = (change.model, change.model_id, change.operation, *cell)
            yield head | dict(zip(_CELL_COLUMNS, values, strict=True))
    if alone:
        yield head


def page_lines(heading: str, entries: Iterable[Entry], most_rows: int | None) -> Iterator[str]:
    """Events as one HTML page that needs no other file."""
    frame = files(__package__).joinpath("event_page.html").read_text(encoding="utf-8")
    top, bottom = frame.split("<!-- events -->\n")
    rest = iter(entries)
    first = list(islice(rest, 1))  # A wrong table or key fails here, before any of the page is out.
    yield top.replace("<!-- heading -->", _html_text(heading))
    for entry in chain(first, rest):
        yield from _event_html(entry, most_rows)
    yield ("" if first else "<p>No event matches.</p>") + bottom.rstrip()


def _event_html(entry: Entry, most_rows: int | None) -> Iterator[str]:
    event = entry.head
    yield f'<article id="event-{event.id}">'
    yield f'<h2><a href="#event-{event.id}">event {event.id}</a> {_html_text(_title(event))}</h2>'
    time = (
        f'<time datetime="{event.event_date.isoformat(timespec="seconds")}">{_when(event.event_date)}</time>'
    )
    yield f'<p class="byline">{time} · {_html_text(_who(event))}</p>'
    for name, value in (("Request", event.request_body), ("Meta", event.meta)):
        if value is not None:
            yield f"<h3>{name}</h3>{html_dump(value)}"
    changes, shown = iter(entry.changes), False
    for change in islice(changes, most_rows):
        shown = True
        yield _change_html(change, _verb(event, change))
    if not shown:
        yield f"<p>{_html_text(_without_changes(event))}</p>"
    elif next(changes, None):
        yield f"<p>And more rows: <code>sidecar show {event.id}</code> has them all.</p>"
    yield "</article>"


def _change_html(change: RowChange, done: str) -> str:
    sides = [side for side, image in (("old", change.old), ("new", change.new)) if image is not None]
    cells = [
        {"column": cell.column + " (erased)" * (cell.column in change.erased)}
        | {side: getattr(cell, side) for side in sides}
        for cell in _changed_cells(change)
    ]
    heading = f'<h3><span class="{done}">{done}</span> {_html_text(_row_name(change))}</h3>'
    return heading + (html_dump(cells) if cells else "")


def _html_text(text: str) -> str:
    return escape(printable(text))


def _verb(event: CrudEvent, change: RowChange) -> str:
    """What the event did to the row. A Baseline only recorded rows that were there already."""
    return "recorded" if event.event_type == "Baseline" else _VERBS[change.operation]


def _title(event: CrudEvent) -> str:
    if event.request_type is None:
        return event.event_type
    named = event.request_type.startswith(event.event_type)
    return event.request_type if named else f"{event.request_type} ({event.event_type})"


def _who(event: CrudEvent) -> str:
    name, user_id = event.user_auth_name, event.user_auth_id
    if user_id is None:
        user = name or f"database role {event.db_user}"
    else:
        user = f"{name} (user {user_id})" if name else f"user {user_id}"
    return f"{user} from {event.remote_ip}" if event.remote_ip else user


def _when(moment: datetime, *, exact: bool = False) -> str:
    """In local time, and in a form that --since and --until take."""
    local = moment.astimezone()
    return f"{local:%Y-%m-%d %H:%M:%S}{f'.{local:%f}' if exact else ''} {local:%z}"


def _row_name(change: RowChange) -> str:
    if change.model_id is None:
        return change.model
    was = "" if change.old_model_id is None else f" (was {change.old_model_id})"
    return f"{change.model} {change.model_id}{was}"


def _without_changes(event: CrudEvent) -> str:
    subject = " ".join(part for part in (event.model, event.model_id) if part is not None)
    if event.event_type == "Erase":
        return f"erased values of {subject} from the log"
    return f"{subject}: no row changed" if subject else "no row changed"


def _changed_cells(change: RowChange) -> Iterator[CellChange]:
    """All the cells of a row that came or went, and those that differ in one that was updated."""
    old, new = change.old or {}, change.new or {}
    for column in new or old:
        before, after = old.get(column), new.get(column)
        if change.operation != "UPDATE" or before != after or column in change.masked_changed:
            yield CellChange(column, before, after)
