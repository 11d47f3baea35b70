"""verify, replay and revert."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import click

from sidecar.commands.exits import DIFFERENCES, FINE
from sidecar.commands.options import (
    EVENT,
    POINT,
    command,
    format_option,
    key_argument,
    user_option,
    yes_option,
)
from sidecar.commands.output import write_lines
from sidecar.commands.reports import write_report
from sidecar.commands.target import DSN, Target
from sidecar.commands.terminal import confirm, counted, progress_bar, say
from sidecar.errors import ReplayError
from sidecar.rendering import printable
from sidecar.replay.operations import holds_tracked_rows
from sidecar.replay.report import Report
from sidecar.requests.rules import User

dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Only show it. Exits with 1 if rows would change."
)
other_tables_option = click.option(
    "--allow-other-tables", is_flag=True, help="Let a request write a table that it did not write then."
)


@command("sidecar verify", "sidecar verify booking --replay --app shop.main:app")
@click.argument("tables", nargs=-1, metavar="[TABLE...]")
@click.option("--replay", is_flag=True, help="Run the requests through today's code, and compare that.")
@click.option("--anchor", metavar="HASH", help="A hash from `sidecar seal`, which the log must still hold.")
@other_tables_option
@format_option("table", "json")
def verify(target: Target, tables: Sequence[str], replay: bool, format: str, **options: Any) -> int:
    """Check that the tables hold exactly what the log says. Changes nothing, and writers can go on.

    It finds writes that bypassed the log, disabled triggers, drift and broken seals, and then exits with 1.
    """
    with _listing_refusals(), progress_bar() as progress:
        report = target.app.verify(
            *tables, replay=replay, progress=progress, connection=target.connection, **options
        )
    write_report(report, format)
    if not tables:
        target.mention_others()
    if report.ok:
        say(f"OK: the tables agree with the log ({_extent(report)}).{_routes(report)}")
        return FINE
    found = [
        *([counted(len(report.differences), "row differs", "rows differ")] if report.differences else []),
        *([counted(len(report.problems), "problem")] if report.problems else []),
        *([f"{counted(len(report.uncompared), 'table')} NOT compared"] if report.uncompared else []),
    ]
    say(f"FAILED: {' and '.join(found)} ({_extent(report)}).{_routes(report)}")
    if report.differences and not report.problems and not replay:
        say("`sidecar replay` puts the rows right; `sidecar baseline TABLE` accepts them as they are.")
    return DIFFERENCES


@command(
    "sidecar replay --dry-run --app shop.main:app   # what would today's code have done?",
    "sidecar replay --since 2024-03-01 --new-keys   # mend a bug from its first day",
    "sidecar replay booking --requests-only         # undo all that was done in psql",
    "sidecar replay booking 2 --until 41            # put one row back as it was",
    "sidecar replay --into postgresql:///copy       # rebuild elsewhere",
)
@click.argument("table", required=False)
@key_argument()
@click.option("--until", type=POINT, help="Stop after this event or time, and undo later ones.")
@click.option("--since", type=POINT, help="Run requests from this event or time on. Earlier ones stand.")
@click.option("--keep", type=EVENT, multiple=True, help="Let this event stand as recorded. Repeatable.")
@click.option("--new-keys", is_flag=True, help="Let today's code insert rows that the record lacks.")
@click.option("--requests-only", is_flag=True, help="Leave out all writes made by plain SQL, undoing them.")
@click.option("--images", is_flag=True, help="Use the recorded rows alone, and run no code.")
@click.option("--into", type=DSN, help="Build in this database, which has the empty tables.")
@click.option(
    "--from",
    "source",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Take the events from an exported file.",
)
@other_tables_option
@dry_run_option
@user_option
@yes_option
@format_option("table", "json")
def replay(
    target: Target, table: str | None, key: Any, dry_run: bool, yes: bool, format: str, **options: Any
) -> int:
    """Rebuild a row, a table or everything, by running the recorded requests again.

    They run through today's code, with their original keys, users and clock. It shows what would
    change and asks, then applies all of it or nothing.
    """
    if options["into"] and options["source"]:
        target.leave_demo()

    def attempt(*, dry_run: bool) -> Report:
        with _listing_refusals(), progress_bar() as progress:
            return target.app.replay(
                table, key, dry_run=dry_run, progress=progress, connection=target.connection, **options
            )

    into = options["into"]
    if into and not dry_run and not holds_tracked_rows(into):  # There is nothing to lose, or to ask.
        report = attempt(dry_run=False)
        write_report(report, format, fills=True)
        say(f"Rebuilt in the other database ({_extent(report)}).{_routes(report)}")
        return FINE if report.ok else DIFFERENCES
    if table is None:
        target.mention_others()
    chooses = bool(options["since"] is not None or options["keep"] or options["new_keys"])
    fills = bool(into or options["source"])
    return _change_rows(
        attempt, dry_run=dry_run, yes=yes, format=format, fills=fills, elsewhere=bool(into), chooses=chooses
    )


@command("sidecar revert 42", "sidecar revert 42 --transaction --dry-run")
@click.argument("event", type=EVENT)
@click.option("--transaction", is_flag=True, help="Undo every event of that event's transaction.")
@dry_run_option
@user_option
@yes_option
@format_option("table", "json")
def revert(
    target: Target, event: int, transaction: bool, dry_run: bool, user: User | None, yes: bool, format: str
) -> int:
    """Undo what one event did, and record that as a new event. It shows what would change and asks."""
    attempt = partial(
        target.app.revert, event, transaction=transaction, user=user, connection=target.connection
    )
    return _change_rows(attempt, dry_run=dry_run, yes=yes, format=format)


def _change_rows(
    attempt: Callable[..., Report],
    *,
    dry_run: bool,
    yes: bool,
    format: str,
    fills: bool = False,
    elsewhere: bool = False,
    chooses: bool = False,
) -> int:
    """`fills` is for loading a log into a database, and `chooses` for storing a choice. Both are work to do
    even if no row differs.
    """
    plan = None
    if dry_run or not yes:
        plan = attempt(dry_run=True)
        if dry_run or not (plan.differences or fills or chooses):
            write_report(plan, format, is_plan=True, fills=fills)
            say(_plan_summary(plan))
            return FINE if plan.ok else DIFFERENCES
        # With --format json, stdout is kept for the one report of what was done.
        with redirect_stdout(sys.stderr if format == "json" else sys.stdout):
            write_report(plan, "table", is_plan=True, fills=fills)
        rows = counted(len(plan.differences), "row") + " in the other database" * elsewhere
        question = "Store these choices for later replays?" if chooses and not plan.differences else None
        confirm(question or f"Change {rows}?", elsewhere and not plan.differences)
    done = attempt(dry_run=False)
    as_shown = plan is not None and _digest(plan) == _digest(done)
    if plan is not None and not as_shown:
        say("The changes came out otherwise this time: the rows may have been written meanwhile.")
    if format == "json" or not as_shown or done.problems:
        write_report(done, format, fills=fills)
    say(_outcome(done))
    return FINE if done.ok else DIFFERENCES


@contextmanager
def _listing_refusals() -> Iterator[None]:
    """The error's own message stops after a page of them."""
    try:
        yield
    except ReplayError as error:
        if len(error.refusals) > str(error).count("cannot be replayed"):
            write_lines(printable(f"event {event}: {cause}") for event, cause in error.refusals.items())
        raise


def _routes(report: Report) -> str:
    """How much of the log went through today's code, so that "OK" cannot hide that none did."""
    if not (report.agreed or report.ran or report.stood):
        return ""
    reasons = "; ".join(f"{counted(count, 'request')}: {reason}" for reason, count in report.reasons.items())
    counts = f"{report.agreed:,} agreed, {report.ran:,} ran, {report.stood:,} stood"
    return f" Events: {counts} ({reasons})." if reasons else f" Events: {counts}."


def _digest(report: Report) -> int:
    """The same for the same changes, in any order."""
    return sum(hash((d.model, d.model_id, d.kind, *d.cells.items())) for d in report.differences)


def _plan_summary(plan: Report) -> str:
    if plan.uncompared:
        others = f" Of the other tables, {counted(len(plan.differences), 'row')} would change."
        return f"Dry run: {', '.join(plan.uncompared)} NOT compared.{others if plan.differences else ''}"
    if not plan.differences:
        return f"Nothing to change ({_extent(plan)}).{_routes(plan)}"
    return f"Dry run: {counted(len(plan.differences), 'row')} would change ({_extent(plan)}).{_routes(plan)}"


def _outcome(done: Report) -> str:
    if not done.differences:
        recorded = "" if done.event_id is None else f" The replay is recorded as event {done.event_id}."
        return f"Nothing to change ({_extent(done)}).{recorded}{_routes(done)}"
    if not done.applied:
        return "Nothing was changed."
    recorded = "" if done.event_id is None else f", recorded as event {done.event_id}"
    return f"Changed {counted(len(done.differences), 'row')}{recorded}.{_routes(done)}"


def _extent(report: Report) -> str:
    return f"{counted(report.events, 'event')}, {counted(report.rows, 'row')}"
