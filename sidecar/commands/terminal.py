"""Talking to the person: messages, questions and progress bars, all on stderr."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TextIO

import click

from sidecar.errors import SidecarError
from sidecar.rendering import printable

if TYPE_CHECKING:
    from sidecar.database.sessions import Progress


def has_colour(stream: TextIO) -> bool:
    return stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def say(message: str) -> None:
    """Print one line on stderr. It may hold users' text."""
    sys.stdout.flush()  # so that it comes after the data that it is about
    click.echo(printable(message), err=True)


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def confirm(question: str, yes: bool) -> None:
    """Ask, and raise `SidecarError` unless the person agrees, or has with `--yes`."""
    if yes:
        return
    if not (sys.stdin and sys.stdin.isatty()):
        raise SidecarError("Nothing was changed: there is no terminal to ask on. Pass --yes to go ahead.")
    sys.stdout.flush()
    click.echo(f"{printable(question)} [y/N] ", err=True, nl=False)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise SidecarError("Cancelled. Nothing was changed.")


@contextmanager
def progress_bar(*, wanted: bool = True) -> Iterator["Progress"]:
    """Shows the current stage on a terminal and wipes it afterwards. Print nothing while inside."""
    if not (wanted and sys.stderr.isatty()) or os.environ.get("TERM") == "dumb":
        yield lambda stage, done, total: None
        return
    from rich import progress as bars
    from rich.console import Console

    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TextColumn("{task.fields[count]}"),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    stages: dict[str, bars.TaskID] = {}

    def update(stage: str, done: int, total: int | None) -> None:
        count = f"{done:,} of {total:,}" if total else f"{done:,}" if done else ""
        if stage not in stages:
            if stages:
                display.remove_task(stages.popitem()[1])
            stages[stage] = display.add_task(printable(stage), total=total, count=count)
        display.update(stages[stage], completed=done, total=total, count=count)

    with display:
        yield update
