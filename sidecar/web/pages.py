"""What the timeline, an event's page and a row's page show."""

import json
from dataclasses import dataclass, replace
from typing import Any

from sidecar.database.sessions import Connection, run
from sidecar.errors import Conflict, InvalidRequest, NotFound
from sidecar.history.blame import blame_version, only_version
from sidecar.history.past import Past
from sidecar.log.events import REQUEST_EVENTS, CrudEvent, RowChange
from sidecar.log.layouts import logged_table, logged_tables, read_layouts
from sidecar.log.points import Point
from sidecar.log.reading import SQL as READING
from sidecar.log.reading import read_event, read_events
from sidecar.log.rows import change_from_row
from sidecar.log.store import Selection
from sidecar.schema.status import problems
from sidecar.sqlfile import statements_beside
from sidecar.web.parameters import Parameters

SQL = statements_beside(__file__)
PAGE_SIZE = 40
_EVENT_TYPES = (*REQUEST_EVENTS, "Sql", "Baseline", "Replay", "Revert", "Erase")
_FILTERS = ("table", "key", "user", "type", "since", "until")


@dataclass(frozen=True)
class Listing:
    """One page of events, newest first, and the ids from which the next pages go on."""

    events: list[CrudEvent]
    newer_than: int | None
    older_than: int | None


def timeline(connection: Connection, asked: Parameters) -> dict[str, Any]:
    listing, mistake = Listing([], None, None), None
    try:
        with connection.transaction():
            listing = _listing(connection, _filtered(asked), asked)
    except (InvalidRequest, NotFound) as error:
        mistake = error
    users, request_types = run(connection, SQL["suggestions"]).fetchall()[0]
    return {
        "listing": listing,
        "mistake": mistake,
        "is_paged": bool(asked.text("before") or asked.text("after")),
        "filters": {name: asked.text(name) for name in _FILTERS},
        "tables": sorted({table.name for table in logged_tables(connection)}),
        "users": users or [],
        "types": [*_EVENT_TYPES, *(request_types or [])],
    }


def _filtered(asked: Parameters) -> Selection:
    return Selection(
        model=asked.text("table"),
        key=asked.text("key"),
        user=asked.text("user"),
        type=asked.text("type"),
        since=asked.point("since"),
        until=asked.point("until"),
        max_changes=3,
    )


def _listing(connection: Connection, selection: Selection, asked: Parameters) -> Listing:
    before, after = asked.number("before"), asked.number("after")
    backwards = after is None
    page = replace(selection, before=before, after=after, newest_first=backwards, limit=PAGE_SIZE + 1)
    found = list(read_events(connection, page))
    events = sorted(found[:PAGE_SIZE], key=lambda event: -event.id)
    if not events:
        return Listing([], None, None)
    more = len(found) > PAGE_SIZE
    has_newer, has_older = (before is not None, more) if backwards else (more, True)
    return Listing(events, events[0].id if has_newer else None, events[-1].id if has_older else None)


def event(connection: Connection, asked: Parameters) -> dict[str, Any]:
    found = read_event(connection, asked.number("id") or 0, max_changes=0)
    after = asked.number("after") or 0
    changes = _changes_after(connection, found.id, after)
    previous, following = run(connection, SQL["neighbours"], found.id).fetchall()[0]
    purpose = run(connection, SQL["purpose"], found.id).fetchone()
    return {
        "event": found,
        "purpose": json.loads(purpose[0]) if purpose else {},
        "changes": [change for _, change in changes[:PAGE_SIZE]],
        "after": after,
        "more_after": changes[PAGE_SIZE - 1][0] if len(changes) > PAGE_SIZE else None,
        "previous": previous,
        "following": following,
    }


def _changes_after(connection: Connection, event_id: int, after: int) -> list[tuple[int, RowChange]]:
    """A page of the event's changes, and one more, with their positions."""
    names = {table.id: table.name for table in logged_tables(connection)}
    layouts = {layout.id: layout.columns for layout in read_layouts(connection).values()}
    # Positions seldom have gaps, and asking for the very next ones saves sorting a large Baseline.
    for statement in ("next_changes", "later_changes"):
        text = SQL[statement].format(change_array=READING["change_array"].as_string())
        rows = [json.loads(row) for (row,) in run(connection, text, event_id, after, PAGE_SIZE + 1)]
        if len(rows) > PAGE_SIZE:
            break
    return [(row[0], change_from_row(row, names, layouts, event_id)) for row in rows]


def row(connection: Connection, asked: Parameters) -> dict[str, Any]:
    name, key = asked.text("table"), asked.given.get("key")
    if name is None or key is None:
        raise InvalidRequest("A row's address needs a table and a key.")
    table = logged_table(connection, name)
    selection = Selection(model=name, key=key, max_changes=10)
    listing = _listing(connection, selection, asked)
    if not listing.events and not any(read_events(connection, replace(selection, limit=1))):
        raise NotFound(f"The log has no row of {table.name} with the key {key}.")
    point, state, mistake = None, None, None
    try:
        point = asked.point("at")
        state = _state(connection, name, key, point)
    except (InvalidRequest, Conflict) as error:
        mistake = error
    return {
        "table": table.name,
        "key": key,
        "at": asked.text("at"),
        "point": point,
        "paging": {"before": asked.number("before"), "after": asked.number("after")},
        "listing": listing,
        "problems": problems(connection, table.id),
        "state": state,
        "mistake": mistake,
    }


def _state(connection: Connection, table: str, key: str, point: Point | None) -> dict[str, Any]:
    """The row's columns with their blame; none if it did not exist; or why the log does not know."""
    try:
        past = Past.at(connection, table, point)
        versions = list(past.versions(past.model_id(key)))
    except NotFound as error:
        return {"unknown": str(error), "columns": None, "event_id": None}
    if not versions:
        return {"unknown": None, "columns": None, "event_id": past.last_event}
    version = only_version(past, versions)
    texts = {column.name: version.cells[column.id] for column in past.columns}
    return {"unknown": None, "columns": blame_version(past, version, texts), "event_id": version.event_id}
