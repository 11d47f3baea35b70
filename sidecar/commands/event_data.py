"""Events for programs: the columns of `sidecar.crud_event`, as JSON or CSV."""

import sys
from collections.abc import Iterable, Iterator
from datetime import UTC
from typing import Any

from sidecar.catalog.values import json_text
from sidecar.commands.cells import changed_cells
from sidecar.commands.output import json_line, write_rows
from sidecar.log.events import CrudEvent
from sidecar.log.store import Entry

EVENT_COLUMNS = (
    *("id", "event_type", "model", "model_id", "event_date", "rows_updated", "request_type", "request_body"),
    *("user_auth_id", "user_auth_name", "remote_ip", "urn", "ref_id", "ref_id_str", "meta"),
    *("request_version", "db_user", "transaction_id"),
)
_CELL_COLUMNS = ("changed_model", "changed_model_id", "operation", "column", "old", "new")


def event_columns(event: CrudEvent) -> dict[str, Any]:
    columns = {name: getattr(event, name) for name in EVENT_COLUMNS}
    return columns | {"event_date": event.event_date.astimezone(UTC).isoformat(timespec="microseconds")}


def write_event(entry: Entry, *, with_changes: bool) -> None:
    """One object with no line end. A baseline's changes can be millions, so they stream."""
    head = json_line(event_columns(entry.head))
    if not with_changes:
        sys.stdout.write(head)
        return
    sys.stdout.write(f'{head[:-1]}, "changes": [')
    for place, change in enumerate(entry.changes):
        sys.stdout.write((", " if place else "") + json_line(change.model_dump(exclude={"record"})))
    sys.stdout.write("]}")


def write_events(entries: Iterable[Entry], format: str, *, with_changes: bool) -> None:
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


def _csv_rows(entry: Entry, with_changes: bool) -> Iterator[dict[str, Any]]:
    """With changes, a row for each changed cell."""
    head = event_columns(entry.head)
    head |= {name: json_text(head[name]) for name in ("request_body", "meta") if head[name] is not None}
    alone = True
    for change in entry.changes if with_changes else ():
        alone = False
        cells: list[tuple[str | None, ...]] = list(changed_cells(change))
        for cell in cells or [(None, None, None)]:
            values = (change.model, change.model_id, change.operation, *cell)
            yield head | dict(zip(_CELL_COLUMNS, values, strict=True))
    if alone:
        yield head
