"""seal, erase and prune."""

import dataclasses
import time
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sidecar.catalog.images import MASKED
from sidecar.commands.options import POINT, command, format_option, key_argument, user_option, yes_option
from sidecar.commands.output import write_json
from sidecar.commands.target import Target
from sidecar.commands.terminal import confirm, counted, progress_bar, say
from sidecar.errors import OutcomeUnknown, Unavailable

if TYPE_CHECKING:
    from sidecar import User
    from sidecar.evidence.erasure import Erasure

_dry_run_option = click.option("--dry-run", is_flag=True, help="Say what would be done, and change nothing.")


@command("sidecar seal >> anchors.txt", "sidecar seal --every 60 | logger -t sidecar")
@click.option(
    "--every",
    type=click.FloatRange(min=0.01, max=10**7),
    metavar="SECONDS",
    help="Keep sealing at this interval, and print each new head.",
)
def seal(target: Target, every: float | None) -> None:
    """Extend the hash chain over the committed events, and print its head.

    Keep the head where the database's administrators cannot change it. `sidecar verify --anchor HEAD`
    then shows that the log up to here is as it was.
    """
    with progress_bar() as progress:
        head = target.app.seal(progress=progress, connection=target.connection)
    click.echo(head)
    while every:
        time.sleep(every)
        try:
            newer = target.app.seal(connection=target.connection)
        except (Unavailable, OutcomeUnknown) as error:
            say(f"{error} Trying again.")
            continue
        if newer != head:
            click.echo(head := newer)


@command("sidecar erase customer 42 --column email --column phone")
@click.argument("table")
@key_argument(required=True)
@click.option(
    "--column", "columns", metavar="COL", multiple=True, required=True, help="Give it once a column."
)
@user_option
@_dry_run_option
@yes_option
@format_option("table", "json")
def erase(
    target: Target,
    table: str,
    key: Any,
    columns: tuple[str, ...],
    user: "User | None",
    dry_run: bool,
    yes: bool,
    format: str,
) -> None:
    """Remove a row's values in these columns from every body and image, for good.

    First delete the row, or set the columns to NULL or to a stand-in, unless they are masked. Seals stay
    valid. Backups, WAL, exports and archives are out of reach.
    """

    def attempt(dry_run: bool) -> "Erasure":
        return target.app.erase(table, key, columns, user=user, dry_run=dry_run, connection=target.connection)

    if dry_run or not yes:
        _describe(result := attempt(True), columns)
    if not dry_run:
        confirm("Erase? This cannot be undone.", yes)
        _describe(result := attempt(False), columns)
    if format == "json":
        write_json(dataclasses.asdict(result))


def _describe(erasure: "Erasure", columns: tuple[str, ...]) -> None:
    what = (
        f"{', '.join(columns)} from {counted(erasure.events, 'event')} ({counted(erasure.images, 'image')})"
    )
    say(
        f"Erased {what}. Event {erasure.event_id} records it." if erasure.event_id else f"Would erase {what}."
    )
    for column, value in erasure.kept.items():
        if value == MASKED:
            say(f"The live row's {column} stays in the table. It is masked, so the log does not need it.")
        else:
            say(f"The live row's {column} stays, in the table and in the log: {value}")
    if erasure.elsewhere:
        events = ", ".join(map(str, erasure.elsewhere))
        say(f"The same text remains in other rows, columns or fields. `sidecar show` these events: {events}")


@command("sidecar prune --before 2024-01-01 --archive 2023.jsonl")
@click.option("--before", type=POINT, required=True, help="The first event, or the first moment, that stays.")
@click.option(
    "--archive",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="A new file for the events.",
)
@click.option("--past-consumers", is_flag=True, help="Also prune what a consumer has yet to get.")
@user_option
@_dry_run_option
@yes_option
@format_option("table", "json")
def prune(
    target: Target,
    before: int | datetime,
    archive: Path,
    past_consumers: bool,
    user: "User | None",
    dry_run: bool,
    yes: bool,
    format: str,
) -> None:
    """Move old events to an archive, and leave a checkpoint from which verify and replay go on.

    Nothing is deleted until the archive is on disk and has been read back. If the command is killed,
    run it again.
    """
    options: dict[str, Any] = {"past_consumers": past_consumers, "connection": target.connection}
    result = target.app.prune(before, archive, dry_run=True, **options)
    if not result.events:
        say("There are no events to prune before that point. No archive was written.")
    elif dry_run or not yes:
        say(f"Would move {counted(result.events, 'event')}, up to {result.checkpoint_id}, to {archive}.")
    if result.events and not dry_run:
        confirm("Prune?", yes)
        with progress_bar() as progress:
            result = target.app.prune(before, archive, user=user, progress=progress, **options)
        moved = counted(result.events, "event")
        say(f"Moved {moved} to {archive}. Event {result.checkpoint_id} is the checkpoint.")
    if format == "json":
        write_json(dataclasses.asdict(result))
