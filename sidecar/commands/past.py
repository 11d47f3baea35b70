"""as-of and blame."""

from contextlib import closing
from dataclasses import asdict
from datetime import datetime
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import click

from sidecar.commands.options import POINT, command, format_option, key_argument
from sidecar.commands.output import ROW_FORMATS, cell_text, table_lines, write_lines, write_rows
from sidecar.commands.target import Target
from sidecar.commands.terminal import say

if TYPE_CHECKING:
    from sidecar.database.loaders import Loading
    from sidecar.database.sessions import Connection
    from sidecar.history.blame import Blame


@command(
    "sidecar as-of booking --at '10 minutes ago'",
    "sidecar as-of booking 7 --at 1204",
    "sidecar as-of booking --at 2025-03-01T14:30Z --format csv",
)
@click.argument("table")
@key_argument()
@click.option("--at", type=POINT, required=True, help="Just after this event, or at this time.")
@click.option("--partial", is_flag=True, help="Leave out rows with a suppressed write, rather than fail.")
@format_option(*ROW_FORMATS)
def as_of(target: Target, table: str, key: Any, at: int | datetime, partial: bool, format: str) -> None:
    """Show a table, or one of its rows, as it was at an event or a time."""
    from sidecar.database.sessions import snapshot
    from sidecar.history.past import Past, rows_of

    with target.database() as connection, snapshot(connection):
        past = Past.at(connection, table, at)
        _warn_of_problems(connection, table)
        with closing(rows_of(past, key, partial=partial, loading=_loading(format))) as rows:
            first = list(islice(rows, 1))
            write_rows(chain(first, rows), format, [column.name for column in past.columns])
        if not first:
            say(f"{past.table.name} had no {'rows' if key is ... else 'such row'} then.")


@command("sidecar blame booking 7", "sidecar blame film_actor 1 23 --at '2 days ago'")
@click.argument("table")
@key_argument(required=True)
@click.option("--at", type=POINT, help="Just after this event, or at this time.  [default: now]")
@format_option(*ROW_FORMATS)
def blame(target: Target, table: str, key: Any, at: int | datetime | None, format: str) -> None:
    """Show, for each column of a row, the event, user and time that last changed it."""
    from sidecar.history.blame import blame

    with target.database() as connection:
        found = blame(connection, table, key, at=at, loading=_loading(format))
        _warn_of_problems(connection, table)
    if format == "table":
        lines = ([column, *_described(one), cell_text(one.value)] for column, one in found.items())
        write_lines(table_lines(["column", "event", "time", "user", "type", "value"], lines))
    else:
        write_rows(({"column": column, **asdict(one)} for column, one in found.items()), format)


def _loading(format: str) -> "Loading":
    """In a table or CSV, only its own spelling tells JSON's "1" from 1, and its null from NULL."""
    return "exact" if format in ("json", "jsonl") else "text"


def _described(blame: "Blame") -> list[str]:
    if blame.event_date is None:
        return ["?"] * 4
    return [
        str(blame.event_id),
        blame.event_date.astimezone().isoformat(" ", "seconds"),
        blame.user_auth_name or blame.user_auth_id or f"role {blame.db_user}",
        blame.request_type or blame.event_type or "",
    ]


def _warn_of_problems(connection: "Connection", table: str) -> None:
    from sidecar.history.past import doubts

    for doubt in doubts(connection, table):
        say(f"Warning: {doubt}")
