"""A point in the history: an event's id, or a time."""

from datetime import datetime

from sidecar.database.sessions import Connection, run
from sidecar.errors import InvalidRequest, NotFound

Point = int | datetime


def last_event_at(connection: Connection, point: Point) -> int:
    """The id of the event named, or of the last one at or before the time. 0 if there was none by then."""
    if isinstance(point, datetime):
        if point.tzinfo is None:
            raise InvalidRequest(f"The time {point} needs a time zone.")
        return int(run(connection, "SELECT sidecar.last_event_at($1)", point).fetchall()[0][0])
    if not run(
        connection, "SELECT FROM sidecar.event WHERE id = $1::numeric::bigint", max(0, min(point, 2**62))
    ).rowcount:
        raise NotFound(f"There is no event {point}. `sidecar history` lists the events.")
    return point
