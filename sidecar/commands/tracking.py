"""The commands `track`, `untrack` and `baseline`."""

from collections.abc import Sequence
from typing import Any

import click

from sidecar.catalog.tables import Table, read_tables
from sidecar.catalog.version import require_installed
from sidecar.commands.options import command, user_option, yes_option
from sidecar.commands.reports import write_report
from sidecar.commands.target import Target
from sidecar.commands.terminal import confirm, counted, progress_bar, say
from sidecar.errors import SetupError
from sidecar.log.reading import read_event
from sidecar.replay.comparison import compare_unchanged
from sidecar.replay.report import Report
from sidecar.requests.rules import User
from sidecar.schema import tracking
from sidecar.schema.secrets import secret_warnings, unmasked_secrets

_OPTIONS_FOR_ALL = ("mask", "mask_secrets", "ignore", "strict", "user")
_NOTHING_TRACKED = "Every table was left out, so none of their writes is recorded."


@command(
    "sidecar track booking guest",
    "sidecar track account --mask password_hash --ignore last_seen",
    "sidecar track --all --mask-secrets",
)
@click.argument("tables", nargs=-1, metavar="TABLE...")
@click.option("--all", "every", is_flag=True, help="Every table. Lists any that it has to leave out.")
@click.option("--key", multiple=True, metavar="COL", help="The key of a table with no primary key.")
@click.option("--mask", multiple=True, metavar="COL", help="Keep this column's values out of the log.")
@click.option("--mask-secrets", is_flag=True, help="Mask what looks secret. Leave out a table keyed by it.")
@click.option("--ignore", multiple=True, metavar="COL", help="Record no update of this column alone.")
@click.option("--unmask", multiple=True, metavar="COL", help="Stop masking this column.")
@click.option("--unignore", multiple=True, metavar="COL", help="Stop ignoring this column.")
@click.option("--strict/--no-strict", default=None, help="Refuse a write that has no request or context.")
@user_option
@yes_option
def track(target: Target, tables: Sequence[str], every: bool, yes: bool, **options: Any) -> None:
    """Record every change to these tables. The rows that they hold now become a Baseline event.

    Repeat an option for each column. A table that is tracked already keeps the options that it has.
    Changing its key or masks takes a new baseline, so it asks first if the rows may differ from the log.
    It warns of each column that looks secret and is not masked, and fails if it could track no table.
    """
    if bool(tables) == every:
        raise click.UsageError("Name the tables, or pass --all, but not both.")
    if every and (options["key"] or options["unmask"] or options["unignore"]):
        raise click.UsageError("--key, --unmask and --unignore need the table's name, not --all.")
    tracked = _tracked(target, tables)
    new_masks = {table.name: _new_masks(target, table, **options) for table in tracked}
    if not yes:
        renewed = [table for table in tracked if new_masks[table.name] or _needs_baseline(table, **options)]
        _confirm_doubtful(target, [table.name for table in renewed])
    if every:
        _track_all(target, **{name: options[name] for name in _OPTIONS_FOR_ALL})
    else:
        _track_named(target, tables, **options)
    for table, columns in new_masks.items():
        for column in columns:
            say(
                f"The values of {table}.{column} that were recorded before stay in the log. "
                f"`sidecar erase {table} KEY --column {column}` removes a row's."
            )


def _tracked(target: Target, names: Sequence[str]) -> list[Table]:
    """Read those of these tables that are tracked already, or with no names all that are."""
    found: list[Table] = []
    for name in names or (None,):
        with target.database(name) as connection:
            require_installed(connection)
            found += read_tables(connection, name)
    return found


def _new_masks(
    target: Target, table: Table, *, mask: Sequence[str], mask_secrets: bool, unmask: Sequence[str], **_: Any
) -> list[str]:
    if mask_secrets:
        with target.database(table.name) as connection:
            secrets = unmasked_secrets(connection, table.oid, table.id)
        mask = [*mask, *(name for name, in_key in secrets.items() if not in_key and name not in unmask)]
    return [name for name in table.columns if name in mask and name not in table.masked]


def _needs_baseline(
    table: Table, *, key: Sequence[str], unmask: Sequence[str], unignore: Sequence[str], **_: Any
) -> bool:
    return bool(unmask or unignore or (key and list(key) != list(table.key)))


def _confirm_doubtful(target: Target, tables: Sequence[str]) -> None:
    doubtful = []
    for table in tables:
        report = _verify(target, table)
        if report.differences or report.uncompared:
            _show_accepted(target, table, report)
            doubtful.append(table)
    if doubtful:
        say("These options take a new baseline, after which a write that bypassed the log no longer shows.")
        confirm(f"Accept the live rows of {', '.join(doubtful)} as the truth?", False)


def _verify(target: Target, table: str) -> Report:
    with progress_bar() as progress:
        return target.app.verify(table, progress=progress, connection=target.connection)


def _show_accepted(target: Target, table: str, report: Report) -> None:
    compared: list[str] = []
    if report.uncompared:
        with target.database(table) as connection:
            compared, report.differences = compare_unchanged(connection, table)
    if compared:
        report.uncompared = ()
    write_report(report, "table")
    if compared:
        say(
            f"{table}: {counted(len(report.differences), 'row')} would be accepted against the log, going by "
            f"{', '.join(compared)}. Its columns have changed, and any others were NOT compared."
        )
    elif report.uncompared:
        say(f"{table}: its rows were NOT compared with the log, and would all be accepted unchecked.")
    else:
        say(f"{table}: {counted(len(report.differences), 'row')} would be accepted against the log.")


def _track_named(target: Target, tables: Sequence[str], **options: Any) -> None:
    tracked = []
    try:
        for table in tables:
            try:
                with target.database(table) as connection, progress_bar() as progress:
                    progress(f"Tracking {table}", 0, None)
                    event_id = tracking.track(connection, table, **options)
            except tracking.SecretKey as refusal:
                say(str(refusal))
            else:
                tracked.append(table)
                say(f"Tracking {table}.{_baseline_text(target, table, event_id)}")
    finally:  # A mistake in one name must not hide the warnings about the tables before it.
        _warn_of_secrets(target, tracked)
    if not tracked:
        raise SetupError(_NOTHING_TRACKED)


def _track_all(target: Target, **options: Any) -> None:
    try:
        with target.database() as connection, progress_bar() as progress:
            progress("Tracking every table", 0, None)
            outcomes = tracking.track_all(connection, **options)
        tracked = [table for table, reason in outcomes.items() if reason is None]
        say(f"Tracking {counted(len(tracked), 'table')}{': ' if tracked else ''}{', '.join(tracked)}.")
        for table, reason in outcomes.items():
            if reason is not None:
                say(f"Left out {table}: {reason}")
    finally:
        _warn_of_secrets(target, [None])
    if outcomes and not tracked:
        raise SetupError(_NOTHING_TRACKED)


def _warn_of_secrets(target: Target, tables: Sequence[str | None]) -> None:
    warnings = []
    for table in tables:
        with target.database(table) as connection:
            warnings += secret_warnings(connection, table)
    for warning in dict.fromkeys(warnings):
        say(f"Warning: {warning}")


def _baseline_text(target: Target, table: str, event_id: int | None) -> str:
    if event_id is None:
        return ""
    with target.database(table) as connection:
        rows = read_event(connection, event_id, max_changes=0).rows_updated
    return f" Its baseline is event {event_id}, with {counted(rows, 'row')}."


@command("sidecar untrack booking")
@click.argument("tables", nargs=-1, required=True, metavar="TABLE...")
def untrack(target: Target, tables: Sequence[str]) -> None:
    """Stop recording these tables. Their history stays."""
    for table in tables:
        target.app.untrack(table, connection=target.connection)
        say(f"No longer tracking {table}. Its history stays.")


@command("sidecar baseline booking --yes")
@click.argument("tables", nargs=-1, required=True, metavar="TABLE...")
@user_option
@yes_option
def baseline(target: Target, tables: Sequence[str], user: User | None, yes: bool) -> None:
    """Accept the live rows as the truth, and record that. Use it after a change of schema.

    Verify and replay start from the new baseline, so a write that bypassed the log no longer shows.
    Without --yes, it first lists what you would be accepting.
    """
    for table in () if yes else tables:
        _show_accepted(target, table, _verify(target, table))
    confirm(f"Accept the live rows of {', '.join(tables)} as the truth?", yes)
    for table in tables:
        with progress_bar() as progress:
            progress(f"Recording {table}", 0, None)
            event_id = target.app.baseline(table, user=user, connection=target.connection)
        say(f"Accepted {table}.{_baseline_text(target, table, event_id)}")
