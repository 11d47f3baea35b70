"""Runs the command line: in this process for speed, or as a real one, on a terminal if need be."""

import importlib
import io
import json
import os
import pty
import re
import subprocess
import sys
import textwrap
import uuid
from contextlib import redirect_stderr, redirect_stdout, suppress
from typing import NamedTuple
from unittest import mock

from sidecar.commands import run
from tests.support import CHECKOUT

PROGRAM = [sys.executable, str(CHECKOUT / "cli.py")]


class Done(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def jsonl(self):
        return [json.loads(line) for line in self.out.splitlines()]


class Keyboard(io.StringIO):
    """A terminal on which the answer is typed. `meanwhile` happens while the question is open."""

    def __init__(self, answer, meanwhile=lambda: None):
        super().__init__(answer)
        self.meanwhile = meanwhile

    def isatty(self):
        return True

    def readline(self):
        self.meanwhile()
        return super().readline()


def sidecar(*arguments, status=0, stdin=b""):
    """Checks the exit status too."""
    if isinstance(stdin, bytes):
        stdin = io.TextIOWrapper(io.BytesIO(stdin))
    with (
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
        mock.patch.object(sys, "stdin", stdin),
        mock.patch.object(sys, "path", list(sys.path)),
    ):
        done = Done(run([str(argument) for argument in arguments]), out.getvalue(), err.getvalue())
    assert done.status == status, done
    assert "Traceback" not in done.err
    return done


def environment(**variables):
    unset = re.compile("PG|SIDECAR_|NO_COLOR|FORCE_COLOR")
    return {name: value for name, value in os.environ.items() if not unset.match(name)} | variables


def on_terminal(*arguments, typed="", **variables):
    """The exit status, and all that the terminal was sent."""
    ours, theirs = pty.openpty()
    env = environment(TERM="xterm", **variables)
    with subprocess.Popen(
        [*PROGRAM, *arguments], stdin=theirs, stdout=theirs, stderr=theirs, env=env
    ) as process:
        os.close(theirs)
        os.write(ours, typed.encode())
        screen = b""
        with suppress(OSError):  # How Linux says that the other end has closed.
            while chunk := os.read(ours, 65536):
                screen += chunk
    os.close(ours)
    return process.returncode, screen.decode()


BOOKING = """
    CREATE TABLE booking (
        id serial PRIMARY KEY, guest text NOT NULL, cost numeric CHECK (cost >= 0), note text, extra jsonb)
"""


def track_booking(db, dsn, monkeypatch):
    """An empty tracked table, in the database that commands then use."""
    monkeypatch.setenv("SIDECAR_DSN", dsn)
    db.execute(BOOKING)
    sidecar("install")
    sidecar("track", "booking")


def write_app(folder, monkeypatch, source):
    """Gives the --app for a new module in the current folder."""
    name = f"app_{uuid.uuid4().hex}"
    imports = "from datetime import *\nfrom decimal import *\nfrom pydantic import *\nimport sidecar as sc\n"
    (folder / f"{name}.py").write_text(imports + textwrap.dedent(source))
    monkeypatch.chdir(folder)
    importlib.invalidate_caches()
    return f"{name}:app"


def last_event(db):
    return db.execute("SELECT max(id) FROM sidecar.crud_event").fetchone()[0]
