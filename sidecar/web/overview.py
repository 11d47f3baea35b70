"""What the overview shows: activity over time, and the state of tracking and seals."""

from datetime import datetime
from typing import Any, NamedTuple

from sidecar.database.sessions import Connection, run
from sidecar.log.events import REQUEST_EVENTS
from sidecar.log.layouts import logged_tables
from sidecar.schema.status import status
from sidecar.sqlfile import statements_beside
from sidecar.web.chart import Chart, draw, intervals_for
from sidecar.web.parameters import Parameters

SQL = statements_beside(__file__)
RECENT_IDS = 200_000
"""Unless asked for the whole log, the activity is that of the newest ids, so that the page stays quick."""


class Seal(NamedTuple):
    head: str
    sealed_at: datetime
    events_since: int


def check_readable(connection: Connection) -> None:
    logged_tables(connection)
    run(connection, SQL["span"], 0)


def overview(connection: Connection, asked: Parameters) -> dict[str, Any]:
    check_readable(connection)
    most_ids = None if asked.text("span") == "all" else RECENT_IDS
    oldest, start, latest_id, latest = run(connection, SQL["span"], most_ids).fetchall()[0]
    seal = run(connection, SQL["seal"]).fetchone()
    content = {
        "status": status(connection),
        "oldest": oldest,
        "latest": latest,
        "latest_id": latest_id,
        "seal": seal and Seal(*seal),
        "chart": None,
        "users": [],
    }
    if latest_id is not None:
        content["chart"], after_id = _activity(connection, min(start, latest), max(start, latest))
        content["users"] = run(connection, SQL["users"], after_id).fetchall()
        content["is_partial"] = content["chart"].bars[0].start > oldest
    return content


def _activity(connection: Connection, first: datetime, last: datetime) -> tuple[Chart, int]:
    """The chart, and the id after which its events begin."""
    start, width, count = intervals_for(first, last)
    after_id = run(connection, SQL["before"], start).fetchall()[0][0]
    rows = run(connection, SQL["activity"], after_id, start, width, list(REQUEST_EVENTS))
    return draw(start, width, count, {moment: tuple(counts) for moment, *counts in rows}), after_id
