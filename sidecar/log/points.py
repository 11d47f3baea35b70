"""A point in the history: an event's id, or a time."""

from datetime import datetime

from sidecar.database.sessions import Connection, run
from sidecar.errors import InvalidRequest, NotFound
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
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
        raise missing_event(connection, point)
    return point


def pruned_until(connection: Connection) -> int:
    """The last id that was pruned, which the checkpoint now has. 0 if none was."""
    return int(run(connection, SQL["pruned_until"]).fetchall()[0][0])


def missing_event(connection: Connection, event_id: int) -> NotFound:
    if 0 < event_id <= (pruned := pruned_until(connection)):
        return NotFound(
            f"There is no event {event_id} any more: the events up to {pruned} were pruned to an archive."
        )
    earlier = run(connection, SQL["earlier"], max(0, min(event_id, 2**62))).fetchall()[0][0]
    nearest = "" if earlier is None else f" The nearest earlier one is {earlier}."
    return NotFound(f"There is no event {event_id}.{nearest} `sidecar history` lists the events.")
