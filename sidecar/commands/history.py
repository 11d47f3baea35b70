"""history and show."""

import sys
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

import click

from sidecar.commands.event_formats import detail_lines, page_lines, summary_lines, write_event, write_events
from sidecar.commands.options import EVENT, POINT, command, format_option, key_argument
from sidecar.commands.output import Paint, write_lines
from sidecar.commands.target import Target
from sidecar.commands.terminal import say
from sidecar.database.sessions import Connection, snapshot
from sidecar.log.reading import read_entries, read_event
from sidecar.log.store import Entry, Selection

_EVENTS_ON_A_TERMINAL = 20
_ROWS_SHOWN = {"table": 5, "html": 100}


@command(
    "sidecar history booking 2",
    "sidecar history --user desk --since '2 hours ago'",
    "sidecar history booking --format html > bookings.html",
)
@click.argument("table", required=False)
@key_argument()
@click.option("--user", metavar="ID|NAME", help="Only this app user's events. It is not the database role.")
@click.option("--type", metavar="TYPE", help="Only this event type (Patch, Sql) or request type.")
@click.option("--since", type=POINT, help="From this event or time on.")
@click.option("--until", type=POINT, help="Up to and including this event or time.")
@click.option("--limit", "-n", type=click.IntRange(min=0), metavar="N", help="Only the newest N events.")
@click.option("--reverse", is_flag=True, help="Turn the order round.")
@click.option("--changes", is_flag=True, help="Include every changed row, in any format.")
@format_option("table", "json", "jsonl", "csv", "html")
def history(
    target: Target, table: str | None, key: Any, reverse: bool, changes: bool, format: str, **filters: Any
) -> None:
    """Show who changed what, and when: in the whole log, a table or one row.

    The table and html formats start with the newest event, and the others with the oldest.
    On a terminal it stops after 20 events, unless you pass --limit.
    """
    most_rows = None if changes else _ROWS_SHOWN.get(format, 0)
    selection = Selection(
        model=table,
        key=None if key is ... else key,
        newest_first=(format in _ROWS_SHOWN) != reverse,
        max_changes=most_rows,
        **filters,
    )
    with target.database(table) as connection, snapshot(connection):
        capped = format == "table" and _overflows_terminal(connection, selection)
        if capped:
            selection = replace(selection, limit=_EVENTS_ON_A_TERMINAL)
        with closing(read_entries(connection, _newest(connection, selection))) as entries:
            if format == "table":
                _write_log(entries, most_rows, selection)
            elif format == "html":
                write_lines(page_lines(_heading(selection), entries, most_rows))
            else:
                write_events(entries, format, with_changes=changes)
    if capped:
        say(f"These are the newest {_EVENTS_ON_A_TERMINAL} events. For more, pass --limit or pipe to less.")


def _overflows_terminal(connection: Connection, selection: Selection) -> bool:
    if selection.limit is not None or not sys.stdout.isatty():
        return False
    heads = replace(selection, limit=_EVENTS_ON_A_TERMINAL + 1, max_changes=0, newest_first=True)
    return len(list(read_entries(connection, heads))) > _EVENTS_ON_A_TERMINAL


def _newest(connection: Connection, selection: Selection) -> Selection:
    """A limit keeps the newest events, whichever end comes first."""
    if selection.newest_first or not selection.limit:
        return selection
    heads = read_entries(connection, replace(selection, newest_first=True, max_changes=0))
    return replace(selection, after=min((entry.head.id for entry in heads), default=1) - 1)


def _write_log(entries: Iterable[Entry], most_rows: int | None, selection: Selection) -> None:
    paint, empty = Paint(), True
    for entry in entries:
        write_lines([] if empty else [""])
        write_lines(summary_lines(paint, entry, most_rows))
        empty = False
    if empty:
        say("No event matches.")
        if selection.user is not None:
            say("--user is the app's user, not the database role, which is db_user in --format json or csv.")


def _heading(selection: Selection) -> str:
    parts = selection.key if isinstance(selection.key, tuple) else [selection.key]
    subject = " ".join(str(part) for part in (selection.model, *parts) if part is not None)
    return f"History of {subject}" if subject else "History"


@command("sidecar show 42", "sidecar show 42 --format json")
@click.argument("event", type=EVENT)
@format_option("table", "json", "html")
def show(target: Target, event: int, format: str) -> None:
    """Show one event in full: its request, its user, and every row that it changed."""
    with target.database() as connection, snapshot(connection):
        read_event(connection, event, max_changes=0)  # Raises if there is none.
        with closing(read_entries(connection, Selection(since=event, until=event))) as entries:
            entry = next(entries)
            if format == "table":
                write_lines(detail_lines(Paint(), entry))
            elif format == "html":
                write_lines(page_lines(f"Event {event}", [entry], None))
            else:
                write_event(entry, with_changes=True)
                write_lines([""])
