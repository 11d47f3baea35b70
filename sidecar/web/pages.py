"""What the browser's pages show: the overview, the timeline, an event and a row.

Each page is a function that reads the log in one snapshot, and returns the values for its template.
"""

import json
import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sidecar.database.sessions import Connection, run
from sidecar.errors import Conflict, InvalidRequest, NotFound
from sidecar.history.blame import blame_version
from sidecar.history.past import Past
from sidecar.log.events import REQUEST_EVENTS, CrudEvent, Point, RowChange
from sidecar.log.layouts import logged_table, logged_tables, read_layouts
from sidecar.log.reading import SQL as READING
from sidecar.log.reading import change_from_row, read_event, read_events
from sidecar.log.store import Selection
from sidecar.schema.status import problems, status
from sidecar.sqlfile import statements_beside
from sidecar.web.chart import Chart, draw, intervals_for

SQL = statements_beside(__file__)
RECENT_IDS = 200_000
"""Unless asked for the whole log, the activity is that of the newest ids, so that the page stays quick."""
PAGE_SIZE = 40
_EVENT_TYPES = (*REQUEST_EVENTS, "Sql", "Baseline", "Replay", "Revert", "Erase")
_FILTERS = ("table", "key", "user", "type", "since", "until")


class PageParameters:
    """What a page's URL asks for. An empty value counts as not given, since that is what a form sends."""

    def __init__(self, given: dict[str, str]) -> None:
        if any("\0" in value for value in given.values()):
            raise InvalidRequest("The address holds a NUL character.")
        self.given = given

    def text(self, name: str) -> str | None:
        return self.given.get(name) or None

    def number(self, name: str) -> int | None:
        text = self.text(name)
        if text is not None and not re.fullmatch(r"[0-9]{1,18}", text):
            raise InvalidRequest(f"`{name}` must be a whole number, not {text!r}.")
        return None if text is None else int(text)

    def point(self, name: str) -> Point | None:
        """An event's id or a time, which is in UTC unless it says otherwise."""
        text = (self.text(name) or "").strip().removeprefix("#")
        if not text:
            return None
        if re.fullmatch(r"[0-9]{1,18}", text):
            return int(text)
        try:
            time = datetime.fromisoformat(text.removesuffix("UTC").rstrip())
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
        except (ValueError, OverflowError):
            raise InvalidRequest(
                f"{text!r} is neither an event's id nor a time like 2025-03-01 14:30."
            ) from None


class LatestSeal(NamedTuple):
    head: str
    sealed_at: datetime
    events_since: int


@dataclass(frozen=True)
class EventPage:
    """One page of events, newest first, and the ids from which the next pages go on."""

    events: list[CrudEvent]
    newer_than: int | None
    older_than: int | None


def overview(connection: Connection, asked: PageParameters) -> dict[str, Any]:
    """Activity over time, the busiest users, and the state of tracking and seals."""
    check_readable(connection)
    most_ids = None if asked.text("span") == "all" else RECENT_IDS
    oldest, start, latest_id, latest = run(connection, SQL["span"], most_ids).fetchall()[0]
    seal = run(connection, SQL["seal"]).fetchone()
    content = {
        "status": status(connection),
        "oldest": oldest,
        "latest": latest,
        "latest_id": latest_id,
        "seal": seal and LatestSeal(*seal),
        "chart": None,
        "users": [],
    }
    if latest_id is not None:
        content["chart"], after_id = _activity(connection, min(start, latest), max(start, latest))
        content["users"] = run(connection, SQL["users"], after_id).fetchall()
        content["is_partial"] = content["chart"].bars[0].start > oldest
    return content


def check_readable(connection: Connection) -> None:
    """Raise unless Sidecar is installed and this role may read the log."""
    logged_tables(connection)
    run(connection, SQL["span"], 0)


def _activity(connection: Connection, first: datetime, last: datetime) -> tuple[Chart, int]:
    """The chart, and the id after which its events begin."""
    start, width, count = intervals_for(first, last)
    after_id = run(connection, SQL["before"], start).fetchall()[0][0]
    rows = run(connection, SQL["activity"], after_id, start, width, list(REQUEST_EVENTS))
    return draw(start, width, count, {moment: tuple(counts) for moment, *counts in rows}), after_id


def timeline(connection: Connection, asked: PageParameters) -> dict[str, Any]:
    """The events that match the form's filters, newest first."""
    listing, mistake = EventPage([], None, None), None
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


def _filtered(asked: PageParameters) -> Selection:
    return Selection(
        model=asked.text("table"),
        key=asked.text("key"),
        user=asked.text("user"),
        type=asked.text("type"),
        since=asked.point("since"),
        until=asked.point("until"),
        max_changes=3,
    )


def _listing(connection: Connection, selection: Selection, asked: PageParameters) -> EventPage:
    before, after = asked.number("before"), asked.number("after")
    backwards = after is None
    page = replace(selection, before=before, after=after, newest_first=backwards, limit=PAGE_SIZE + 1)
    found = list(read_events(connection, page))
    events = sorted(found[:PAGE_SIZE], key=lambda event: -event.id)
    if not events:
        return EventPage([], None, None)
    more = len(found) > PAGE_SIZE
    has_newer, has_older = (before is not None, more) if backwards else (more, True)
    return EventPage(events, events[0].id if has_newer else None, events[-1].id if has_older else None)


def event(connection: Connection, asked: PageParameters) -> dict[str, Any]:
    """One event, with a page of the rows that it changed."""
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


def row(connection: Connection, asked: PageParameters) -> dict[str, Any]:
    """One row's events, and its columns with their blame at a chosen point."""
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
        version = past.row(key)
    except NotFound as error:
        return {"unknown": str(error), "columns": None, "event_id": None}
    if version is None:
        return {"unknown": None, "columns": None, "event_id": past.last_event}
    texts = {column.name: version.cells[column.id] for column in past.columns}
    return {"unknown": None, "columns": blame_version(past, version, texts), "event_id": version.event_id}
