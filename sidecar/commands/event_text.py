"""Events for a terminal, in the manner of `git log`."""

from collections.abc import Iterator
from datetime import datetime
from itertools import islice

from sidecar.catalog.values import json_text
from sidecar.commands.cells import CellChange, changed_cells, shortened, value_text
from sidecar.commands.output import Paint
from sidecar.log.events import CrudEvent, RowChange
from sidecar.log.store import Entry

_VERBS = {"INSERT": "created", "UPDATE": "changed", "DELETE": "deleted", "TRUNCATE": "emptied"}
_COLOURS = {"INSERT": "green", "UPDATE": "cyan", "DELETE": "red", "TRUNCATE": "red"}


def verb(event: CrudEvent, change: RowChange) -> str:
    """A Baseline's rows were there already."""
    return "recorded" if event.event_type == "Baseline" else _VERBS[change.operation]


def title(event: CrudEvent) -> str:
    if event.request_type is None:
        return event.event_type
    named = event.request_type.startswith(event.event_type)
    return event.request_type if named else f"{event.request_type} ({event.event_type})"


def who(event: CrudEvent) -> str:
    name, user_id = event.user_auth_name, event.user_auth_id
    if user_id is None:
        user = name or f"database role {event.db_user}"
    else:
        user = f"{name} (user {user_id})" if name else f"user {user_id}"
    return f"{user} from {event.remote_ip}" if event.remote_ip else user


def when(moment: datetime, *, exact: bool = False) -> str:
    """In local time, and in a form that --since and --until take."""
    local = moment.astimezone()
    return f"{local:%Y-%m-%d %H:%M:%S}{f'.{local:%f}' if exact else ''} {local:%z}"


def row_name(change: RowChange) -> str:
    if change.model_id is None:
        return change.model
    was = "" if change.old_model_id is None else f" (was {change.old_model_id})"
    return f"{change.model} {change.model_id}{was}"


def without_changes(event: CrudEvent) -> str:
    subject = " ".join(part for part in (event.model, event.model_id) if part is not None)
    if event.event_type == "Erase":
        return f"erased values of {subject} from the log"
    return f"{subject}: no row changed" if subject else "no row changed"


def summary_lines(paint: Paint, entry: Entry, most_rows: int | None) -> Iterator[str]:
    event = entry.head
    yield f"{paint(f'event {event.id}', 'yellow')}  {paint(title(event), bold=True)}"
    yield f"{paint(when(event.event_date), dim=True)}  {paint(who(event))}"
    changes, shown = iter(entry.changes), False
    for change in islice(changes, most_rows):
        shown = True
        yield from _change_lines(paint, event, change, whole=False)
    if not shown:
        yield f"  {paint(without_changes(event))}"
    elif next(changes, None):
        yield paint(f"  and more rows: `sidecar show {event.id}` has them all", dim=True)


def detail_lines(paint: Paint, entry: Entry) -> Iterator[str]:
    event = entry.head
    yield f"{paint(f'event {event.id}', 'yellow')}  {paint(title(event), bold=True)}"
    facts = {
        "when": when(event.event_date, exact=True),
        "who": who(event),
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
    yield f"  {paint(verb(event, change), _COLOURS[change.operation])} {paint(row_name(change))}"
    cells = [
        cell
        for cell in changed_cells(change)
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
