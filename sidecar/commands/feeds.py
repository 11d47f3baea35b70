"""export and follow."""

import sys
from pathlib import Path

import click

from sidecar.commands.options import command
from sidecar.commands.output import table_lines, write_lines
from sidecar.commands.target import DSN, Target
from sidecar.commands.terminal import counted, progress_bar, say
from sidecar.errors import InvalidRequest

FILE = click.Path(dir_okay=False, allow_dash=True, path_type=Path)


@command("sidecar export log.jsonl", "sidecar export | gzip > log.jsonl.gz")
@click.argument("file", type=FILE, default="-")
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def export(target: Target, file: Path, force: bool) -> None:
    """Write the whole log as JSON Lines, to FILE or stdout. `replay --from` rebuilds from it."""
    from sidecar.log.export import export

    to_stdout = str(file) == "-"
    if not to_stdout and not force and file.is_file():
        raise InvalidRequest(f"{file} exists. Pass --force to replace it.")
    with (
        target.database() as connection,
        progress_bar(wanted=not (to_stdout and sys.stdout.isatty())) as progress,
    ):
        count = export(connection, sys.stdout if to_stdout else file, progress=progress)
    say(f"Exported {counted(count, 'event')}{'' if to_stdout else f' to {file}'}.")


@command(
    "sidecar follow search-index | ./index-events",
    "sidecar follow backup --to log.jsonl --once",
    "sidecar follow --list",
)
@click.argument("name", required=False)
@click.option("--to", type=FILE, help="Relay into this JSON Lines file, without duplicates.")
@click.option("--into", type=DSN, help="Relay into the log of this database, without duplicates.")
@click.option("--once", is_flag=True, help="Stop when caught up, rather than wait for more.")
@click.option("--list", "listing", is_flag=True, help="List the consumers and their positions.")
@click.option("--drop", is_flag=True, help="Forget this consumer, so that it no longer holds back prune.")
def follow(
    target: Target, name: str | None, to: Path | None, into: str | None, once: bool, listing: bool, drop: bool
) -> None:
    """Write each committed event as a line of JSON, going on from where consumer NAME stopped."""
    if sum(map(bool, (to, into is not None, listing, drop))) > 1:
        raise click.UsageError("Give only one of --to, --into, --list and --drop.")
    if listing:
        _list_consumers(target)
    elif name is None:
        raise click.UsageError("Give a NAME, under which the position is stored.")
    elif drop:
        _drop(target, name)
    else:
        count = _follow(target, name, to, into, wait=not once)
        say(f"Delivered {counted(count, 'event')}.")


def _follow(target: Target, name: str, to: Path | None, into: str | None, *, wait: bool) -> int:
    from sidecar.log.follow import follow_lines, relay
    from sidecar.log.jsonl import JsonLinesStore
    from sidecar.log.postgres import PostgresStore

    with target.database() as connection:
        if into is not None:
            return relay(connection, name, PostgresStore(into), wait=wait)
        if to is not None and str(to) != "-":
            return relay(connection, name, JsonLinesStore(to), wait=wait)
        return follow_lines(connection, name, sys.stdout, wait=wait)


def _drop(target: Target, name: str) -> None:
    from sidecar.log.follow import drop_consumer

    with target.database() as connection:
        drop_consumer(connection, name)
    say(f"Dropped consumer {name}.")


def _list_consumers(target: Target) -> None:
    from sidecar.log.follow import consumer_positions

    with target.database() as connection:
        positions = consumer_positions(connection)
    if positions:
        write_lines(
            table_lines(["consumer", "done up to"], ([name, str(at)] for name, at in positions.items()))
        )
    else:
        say("There are no consumers.")
