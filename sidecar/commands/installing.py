"""The commands `install`, `uninstall` and `status`."""

import dataclasses
import sys
from collections.abc import Iterator

import click

from sidecar.catalog.version import SCHEMA_VERSION, has_schema, read_version
from sidecar.commands.exits import DIFFERENCES, FINE
from sidecar.commands.options import command, format_option, yes_option
from sidecar.commands.output import Paint, table_lines, wrapped, write_json, write_lines
from sidecar.commands.target import Target
from sidecar.commands.terminal import confirm, counted, progress_bar, say
from sidecar.schema.migrations import install_script
from sidecar.schema.status import Status, TableStatus


@command("sidecar install", "sidecar install --app shop.main:app", "sidecar install --print | psql")
@click.option("--print", "print_only", is_flag=True, help="Print the SQL, and connect to nothing.")
def install(target: Target, print_only: bool) -> None:
    """Put the log into the database, or upgrade it. Running it again does no harm.

    With --app it covers each of the app's databases, and tracks the tables of its models.
    """
    if print_only:
        sys.stdout.write(install_script())
        return
    before = _oldest_version(target)
    with progress_bar() as progress:
        progress("Installing", 0, None)
        target.app._install(target.connection, must_upgrade=True)
    after = _oldest_version(target)
    if not before:
        outcome = "Sidecar is installed"
    elif before < after:
        outcome = f"Sidecar is upgraded from schema version {before} to {after}"
    else:
        outcome = f"Sidecar is installed and up to date (schema version {after})"
    if target.app._engine.models:
        say(f"{outcome}, and tracks the app's models.")
    else:
        say(f"{outcome}." if before else f"{outcome}. Choose what it records with `sidecar track`.")


def _oldest_version(target: Target) -> int:
    """The lowest schema version among the databases that `install` covers. 0 if one has no log."""
    versions = []
    for database in target.app._every(target.connection):
        with database.pool.connection() as connection:
            versions.append(read_version(connection).installed)
    return min(versions)


@command("sidecar export > log.jsonl && sidecar uninstall --drop-events")
@click.option("--drop-events", is_flag=True, help="Destroy the recorded history too, for good.")
@yes_option
def uninstall(target: Target, drop_events: bool, yes: bool) -> None:
    """Take the log and its triggers out. Your tables and their rows stay.

    A log that holds events is refused, unless you pass --drop-events, which asks first.
    """
    with target.database() as connection:
        was_installed = has_schema(connection)
    if drop_events and was_installed:
        confirm("Destroy the recorded history? This cannot be undone.", yes)
    target.app.uninstall(drop_events=drop_events, connection=target.connection)
    say("Sidecar is uninstalled." if was_installed else "Sidecar is not installed in this database.")


@command("sidecar status", "sidecar status --format json")
@format_option("table", "json")
def status(target: Target, format: str) -> int:
    """Show what is tracked. Exits with 1 on drift, a broken trigger, a damaged log, or none at all."""
    found = target.app.status(connection=target.connection)
    if format == "json":
        write_json({"ok": found.ok, **dataclasses.asdict(found)})
    else:
        write_lines(_status_lines(found))
    target.mention_others()
    return FINE if found.ok else DIFFERENCES


def _status_lines(found: Status) -> Iterator[str]:
    paint = Paint()
    if not found.installed:
        yield "Sidecar is not installed in this database. Run `sidecar install`."
        return
    active = [table for table in found.tables if table.active]
    yield (
        f"The log (schema version {found.version}) holds {counted(found.events, 'event')} "
        f"and tracks {counted(len(active), 'table')}."
    )
    if found.version < SCHEMA_VERSION:
        yield paint(f"Run `sidecar install` to upgrade it to version {SCHEMA_VERSION}.", "yellow")
    if found.tables:
        yield ""
        yield from table_lines(["table", "key", "state", "options"], map(_table_row, found.tables))
    if found.untracked:
        yield from ("", paint(f"Not tracked: {', '.join(found.untracked)}"))
    problems = [*found.problems, *(problem for table in found.tables for problem in table.problems)]
    if found.restoring:
        problems.append("A replay into this database has not finished. Run it again, and it resumes.")
    if found.privileges_lost:
        problems.append(
            "The log has lost its privileges, as after a restore with --no-privileges. "
            "As its owner, run SELECT sidecar.reset_privileges(), and then grant each role its rights again."
        )
    if problems:
        yield ""
        yield from (paint(line, "red") for problem in problems for line in wrapped(problem))


def _table_row(table: TableStatus) -> list[str]:
    options = [
        *([f"masks {', '.join(table.masked)}"] if table.masked else []),
        *([f"ignores {', '.join(table.ignored)}"] if table.ignored else []),
        *(["strict"] if table.strict else []),
    ]
    state = "needs attention" if table.problems else "tracked" if table.active else "history only"
    return [table.name, ", ".join(table.key), state, "; ".join(options)]
