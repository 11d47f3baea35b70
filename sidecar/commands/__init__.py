"""The `sidecar` command. A subcommand is imported only when it runs, so `--help` needs only click."""

import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from sidecar.commands.exits import exit_status, prepare_process
from sidecar.commands.group import Entry, LazyGroup
from sidecar.commands.options import target_options

COMMANDS = {
    "Start": {
        "demo": Entry("demo", "demo", "See the whole story, on a database of its own."),
    },
    "Set up": {
        "install": Entry("installing", "install", "Put the log into the database, or upgrade it."),
        "uninstall": Entry("installing", "uninstall", "Take the log and its triggers out again."),
        "status": Entry("installing", "status", "Show what is tracked, and anything amiss."),
        "track": Entry("tracking", "track", "Record every change to these tables."),
        "untrack": Entry("tracking", "untrack", "Stop recording, and keep the history."),
        "baseline": Entry("tracking", "baseline", "Accept the live rows as the truth."),
    },
    "Write": {
        "requests": Entry("requests", "requests", "List the request types and their fields."),
        "exec": Entry("executing", "execute", "Run one request or query."),
        "import": Entry("importing", "import_file", "Load a CSV or JSON file, one request a row."),
    },
    "Read": {
        "history": Entry("history", "history", "Show who changed what, and when."),
        "show": Entry("history", "show", "Show one event in full."),
        "as-of": Entry("past", "as_of", "Show rows as they were."),
        "blame": Entry("past", "blame", "Show who last changed each column of a row."),
        "serve": Entry("serve", "serve", "Browse the history on the web."),
        "export": Entry("feeds", "export", "Write the whole log as JSON Lines."),
        "follow": Entry("feeds", "follow", "Stream events as they commit."),
    },
    "Check and repair": {
        "verify": Entry("replaying", "verify", "Check that the tables agree with the log."),
        "replay": Entry("replaying", "replay", "Rebuild rows from the log."),
        "revert": Entry("replaying", "revert", "Undo an event."),
    },
    "Keep": {
        "seal": Entry("evidence", "seal", "Hash the log, so that tampering shows."),
        "erase": Entry("evidence", "erase", "Remove a row's values from the log."),
        "prune": Entry("evidence", "prune", "Move old events to an archive."),
    },
}


@click.group(
    "sidecar",
    cls=LazyGroup,
    sections=COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Example:
  sidecar demo
  sidecar history --help

Exit status: 0 fine, 1 a check or a dry run found differences, 2 an error.""",
)
@target_options
@click.version_option(package_name="crud-sidecar", message="sidecar %(version)s")
def cli() -> None:
    """An executable audit log for PostgreSQL: record requests, replay them, prove the log complete."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Runs one command and gives its exit status."""
    return exit_status(lambda: cli.main(arguments, prog_name="sidecar", standalone_mode=False))


def main() -> NoReturn:
    prepare_process()
    sys.exit(run())
