"""The `sidecar` command. A subcommand is imported only when it runs, so `--help` needs only click."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import click

from sidecar.commands.exits import PipeClosed, prepare_process, run_group
from sidecar.commands.options import target_options

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem


class Subcommand(NamedTuple):
    """Where a command is defined in this package, and its line in `--help`."""

    module: str
    function: str
    summary: str


COMMANDS = {
    "Start": {
        "demo": Subcommand("demo", "demo", "See the whole story, on a database of its own."),
    },
    "Set up": {
        "install": Subcommand("installing", "install", "Put the log into the database, or upgrade it."),
        "uninstall": Subcommand("installing", "uninstall", "Take the log and its triggers out again."),
        "status": Subcommand("installing", "status", "Show what is tracked, and anything amiss."),
        "track": Subcommand("tracking", "track", "Record every change to these tables."),
        "untrack": Subcommand("tracking", "untrack", "Stop recording, and keep the history."),
        "baseline": Subcommand("tracking", "baseline", "Accept the live rows as the truth."),
    },
    "Write": {
        "requests": Subcommand("requests", "requests", "List the request types and their fields."),
        "exec": Subcommand("requests", "execute", "Run one request or query."),
        "import": Subcommand("importing", "import_file", "Load a CSV or JSON file, one request a row."),
    },
    "Read": {
        "history": Subcommand("history", "history", "Show who changed what, and when."),
        "show": Subcommand("history", "show", "Show one event in full."),
        "as-of": Subcommand("past", "as_of", "Show rows as they were."),
        "blame": Subcommand("past", "blame", "Show who last changed each column of a row."),
        "serve": Subcommand("serve", "serve", "Browse the history on the web."),
        "export": Subcommand("feeds", "export", "Write the whole log as JSON Lines."),
        "follow": Subcommand("feeds", "follow", "Stream events as they commit."),
    },
    "Check and repair": {
        "verify": Subcommand("replaying", "verify", "Check that the tables agree with the log."),
        "replay": Subcommand("replaying", "replay", "Rebuild rows from the log."),
        "revert": Subcommand("replaying", "revert", "Undo an event."),
    },
    "Keep": {
        "seal": Subcommand("evidence", "seal", "Hash the log, so that tampering shows."),
        "erase": Subcommand("evidence", "erase", "Remove a row's values from the log."),
        "prune": Subcommand("evidence", "prune", "Move old events to an archive."),
    },
}


class LazyGroup(click.Group):
    """A click group that can list its commands without importing them."""

    def __init__(self, *args: Any, sections: Mapping[str, Mapping[str, Subcommand]], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.sections = sections
        self.entries = {name: entry for section in sections.values() for name, entry in section.items()}
        # Stand-ins, from which click suggests the command that a mistyped name was meant for.
        self.commands = {name: click.Command(name) for name in self.entries}

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.entries)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        entry = self.entries.get(cmd_name)
        if entry is None:
            return None
        command: click.Command = getattr(import_module(f"{__package__}.{entry.module}"), entry.function)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.entries))
        for title, section in self.sections.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), entry.summary) for name, entry in section.items()])

    def shell_complete(self, ctx: click.Context, incomplete: str) -> "list[CompletionItem]":
        from click.shell_completion import CompletionItem

        names = [name for name in self.entries if name.startswith(incomplete)]
        options = click.Command.shell_complete(self, ctx, incomplete)
        return [*(CompletionItem(name, help=self.entries[name].summary) for name in names), *options]

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError as error:  # click would exit with 1, which here means "differences".
            raise PipeClosed from error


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
    return run_group(cli, arguments)


def main() -> NoReturn:
    """The entry point of the `sidecar` program."""
    prepare_process()
    sys.exit(run())
