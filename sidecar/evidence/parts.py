"""Reading events as the chain sees them, in bounded memory."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

import psycopg

from sidecar.database.sessions import Connection, run
from sidecar.evidence.encoding import Part, change_part, event_part
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
Rows = Iterator[tuple[Any, ...]]

_MOST_ROWS = 2000
_FETCH_SIZE = 4_000_000


@contextmanager
def streamed(connection: Connection, name: str, text: str, *params: object) -> Iterator[Rows]:
    """The rows of a query, fetched a few megabytes at a time. Needs an open transaction."""
    with psycopg.RawServerCursor(connection, f"sidecar_{name}") as cursor:
        yield _fetched(cursor.execute(text, params or None))


def _fetched(cursor: "psycopg.RawServerCursor[Any]") -> Rows:
    wanted = 8
    while rows := cursor.fetchmany(wanted):
        yield from rows
        if len(rows) < wanted:
            return
        sample = rows[:: 1 + len(rows) // 16]
        widest = max(sum(len(cell) for cell in row if isinstance(cell, str | list)) for row in sample)
        wanted = max(1, min(4 * wanted, _MOST_ROWS, _FETCH_SIZE // (widest + 1)))


def read_parts(connection: Connection, ids: Sequence[int]) -> Iterator[tuple[int, Iterator[Part]]]:
    """Those of the events that exist, by id. An event's parts are good until the next is asked for."""
    with ExitStack() as cursors:
        # After a large Baseline the planner takes every token for a common one, and would scan for each.
        earlier = run(connection, SQL["prefer_indexes"]).fetchall()[0][0]
        events = cursors.enter_context(streamed(connection, "events", SQL["events"], list(ids)))
        changes = cursors.enter_context(streamed(connection, "changes", SQL["changes"], list(ids)))
        run(connection, SQL["restore_planner"], earlier)
        groups = groupby(changes, itemgetter(0))
        group = next(groups, None)
        for event_id, *fields in events:
            own = [event_part(*fields)]
            if group and group[0] == event_id:
                yield event_id, chain(own, (change_part(*row[1:]) for row in group[1]))
                group = next(groups, None)
            else:
                yield event_id, iter(own)
