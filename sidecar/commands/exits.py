"""How a command ends: its exit status, and an error as one message with no traceback and no password."""

import io
import logging
import os
import re
import signal
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from types import FrameType
from typing import Any

import click

from sidecar.errors import SidecarError

FINE, DIFFERENCES, ERROR = 0, 1, 2
INTERRUPTED, PIPE_CLOSED = 130, 141
"""What a shell reports for a program that SIGINT or SIGPIPE has ended."""

_URL_PASSWORD = re.compile(r"(postgres[\w+]*://[^:/@\s]*:).*@")
_KEYWORD_PASSWORD = re.compile(r"(password\s*=\s*)(?:'(?:\\.|[^'\\])*'|\S+)")


class PipeClosed(Exception):
    """Whoever was reading our output has gone."""


def prepare_process() -> None:
    """Set up the streams, logging and signals of a process that only runs one command."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    # The driver warns of each rollback that a lost connection prevents; our own error says it once.
    logging.getLogger("psycopg").addHandler(logging.NullHandler())
    # Unwinding cancels the running statement and stops an embedded server.
    signal.signal(signal.SIGTERM, _unwind)


def _unwind(number: int, frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


def run_group(group: click.Command, arguments: Sequence[str] | None) -> int:
    """Run a command line, report any error on stderr, and return the exit status."""
    try:
        status = group.main(arguments, prog_name="sidecar", standalone_mode=False)
        sys.stdout.flush()
    except (PipeClosed, BrokenPipeError):
        _discard_output()
        return PIPE_CLOSED
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted.", err=True)
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("SIDECAR_DEBUG"):
            sys.excepthook(type(error), error, error.__traceback__)
        _report(error)
        return ERROR
    return status or FINE


def _discard_output() -> None:
    """Point stdout at the null device, as Python flushes it once more on exit and would complain."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _report(error: Exception) -> None:
    from sidecar.rendering import printable

    try:
        sys.stdout.flush()
    except OSError:
        _discard_output()
    text = io.StringIO()
    if isinstance(error, click.ClickException):
        error.show(text)
    else:
        text.write(f"Error: {explain(error)}")
    for line in text.getvalue().rstrip().split("\n"):
        click.echo(printable(without_passwords(line)), err=True)


def without_passwords(text: str) -> str:
    return _KEYWORD_PASSWORD.sub(r"\1***", _URL_PASSWORD.sub(r"\1***@", text))


def explain(error: BaseException) -> str:
    """Any error as a message for the person who ran the command."""
    if isinstance(error, SidecarError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    # An error of a library's can exist only once that library is loaded.
    if (pydantic := sys.modules.get("pydantic")) and isinstance(error, pydantic.ValidationError):
        return invalid_fields(error.title, error.errors())
    if (psycopg := sys.modules.get("psycopg")) and isinstance(error, psycopg.Error):
        from sidecar.database.failures import translate

        return str(translate(error))
    return f"{type(error).__name__}: {error}{_origin(error)}. SIDECAR_DEBUG=1 shows how it got there."


def invalid_fields(title: str, faults: Iterable[Mapping[str, Any]]) -> str:
    """pydantic's findings without the values, which may be secret."""
    return f"{title}: {'; '.join(_field_fault(fault['loc'], fault['msg']) for fault in faults)}."


def _field_fault(location: tuple[int | str, ...], message: str) -> str:
    message = message.replace("Extra inputs are not permitted", "no such field").rstrip(".")
    return f"{'.'.join(map(str, location))}: {message}" if location else message


def _origin(error: BaseException) -> str:
    import traceback

    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename[:1] != "<"]
    if not frames or isinstance(error, SyntaxError):  # which says where it is itself
        return ""
    return f" ({frames[-1].filename}, line {frames[-1].lineno})"
