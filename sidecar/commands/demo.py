"""The command `demo`. What it shows after a `$` is a real command's real output."""

import io
import os
import shlex
import shutil
import sys
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TextIO

import click
from psycopg.rows import dict_row

from sidecar import embedded
from sidecar.app import App
from sidecar.commands.exits import FINE, run_group
from sidecar.commands.options import example_text, given_options, yes_option
from sidecar.commands.output import Paint, table_lines, write_lines
from sidecar.commands.terminal import confirm, progress_bar, say
from sidecar.database.dsn import _LIBPQ_VARIABLES, DEMO_FOLDER
from sidecar.demo.bookings import SQL, CreateBooking, PatchBooking, make_app
from sidecar.errors import SidecarError
from sidecar.requests.base import Request
from sidecar.requests.rules import User

_TARGET_VARIABLES = ("SIDECAR_DSN", "SIDECAR_APP", "SIDECAR_CONNECTION", *_LIBPQ_VARIABLES)
DESK, MANAGER = User(id="7", name="desk"), User(id="1", name="manager")
WRITES: list[tuple[User, type[Request[Any]], dict[str, Any]]] = [
    (DESK, CreateBooking, {"guest": "Ada", "cost": 120}),
    (DESK, CreateBooking, {"guest": "Grace", "cost": 240, "note": "sea view"}),
    (MANAGER, CreateBooking, {"guest": "Alan", "cost": 95}),
    (MANAGER, PatchBooking, {"id": 2, "cost": 199, "note": "regular guest"}),
]
TO_TRY = {
    "See every event, the wipe included": ["history"],
    "Write, and see who last set each column": [
        """exec PatchBooking '{"id": 2, "cost": 180}' --user 7""",
        "blame booking 2",
    ],
    "Put that booking back as it was first made": ["replay booking 2 --until 2"],
    "Check the whole log against today's code": ["verify --replay"],
}
ON_THE_WEB = {"Browse the history": ["serve"]}


@click.command(epilog=example_text("sidecar demo", "sidecar history booking 2"))
@yes_option
def demo(yes: bool) -> None:
    """See the whole story in a few seconds: record, show, wipe, rebuild and verify.

    It uses only a PostgreSQL server of its own in .sidecar/, which it leaves there for the other
    commands. Running it again starts afresh.
    """
    if given := given_options():
        flag = next(iter(given)).removesuffix("_path")
        raise click.UsageError(f"The demo uses only its own app and database, so it takes no --{flag}.")
    with ExitStack() as stack:
        with progress_bar() as progress:
            progress("Starting PostgreSQL", 0, None)
            dsn = stack.enter_context(embedded.running(DEMO_FOLDER.absolute()))
        app = stack.enter_context(make_app(dsn))
        _start_afresh(app, yes)
        Story(app, dsn).tell()


def _start_afresh(app: App, yes: bool) -> None:
    if others := [table.name for table in app.status().tables if table.name != "booking"]:
        say(f"The demo empties its log, and the one in {DEMO_FOLDER}/ also covers {', '.join(others)}.")
        confirm("Destroy that history?", yes)
    app.uninstall(drop_events=True)
    with app._database() as connection:
        connection.execute(f"{SQL['drop']}; {SQL['create']}")
    app.install()


class Story:
    """The steps of the demo, printed as they happen."""

    def __init__(self, app: App, dsn: str) -> None:
        self.app, self.dsn, self.paint = app, dsn, Paint()
        self.step = 0

    def tell(self) -> None:
        self.heading("Two users write. Each request commits together with its record.")
        self.write()
        before = self.show_table()

        self.heading("Every row has a history: who, when, and what changed.")
        self.sidecar("history booking 2")

        self.heading("Someone forgets a WHERE clause. Plain SQL is recorded too.")
        self.wipe()
        self.sidecar("replay booking --dry-run")

        self.heading("Rebuild the table by running only the requests again.")
        self.sidecar("replay booking --requests-only --yes")
        if self.rows() != before:
            raise SidecarError("The rebuilt table differs from the one that was wiped.")
        self.print("", "  The same keys, and even the same random door codes.")

        self.heading("Verify proves that the log accounts for every row.")
        self.sidecar("verify")
        self.suggest()

    def write(self) -> None:
        for user, kind, fields in WRITES:
            self.app.execute(kind.model_validate(fields), user=user)
            call = f"{kind.__name__}({', '.join(f'{name}={value!r}' for name, value in fields.items())})"
            self.print(f"  {self.paint(f'{user.name:<7}', 'cyan')}  {call}")

    def wipe(self) -> None:
        with self.app._database() as connection:
            outcome = connection.execute(SQL["wipe"]).statusmessage
        self.print(self.paint(f"  sql> {SQL['wipe']};", "cyan"), f"  {outcome}", "")

    def rows(self) -> list[dict[str, Any]]:
        with self.app._database() as connection:
            return connection.cursor(row_factory=dict_row).execute(SQL["rows"]).fetchall()

    def show_table(self) -> list[dict[str, Any]]:
        rows = self.rows()
        cells = ([None if value is None else str(value) for value in row.values()] for row in rows)
        self.print("", *(f"  {line}" for line in table_lines(list(rows[0]), cells)))
        return rows

    def sidecar(self, line: str) -> None:
        self.print(self.paint(f"  $ sidecar {line}", "cyan"))
        target = ["--dsn", self.dsn, "--app", "sidecar.demo.bookings:app", "--connection", "default"]
        with redirect_stdout(_Captured(sys.stdout)) as output, redirect_stderr(io.StringIO()) as messages:
            status = run_group(click.get_current_context().find_root().command, [*target, *line.split()])
        for text in (output.getvalue() + messages.getvalue()).splitlines():
            self.print(f"  {text}".rstrip())
        if status != FINE:
            raise SidecarError(f"`sidecar {line}` ended with status {status}.")

    def suggest(self) -> None:
        self.print("", self.paint(f"The database is kept in {DEMO_FOLDER}/. Try:", bold=True), "")
        overrides = [name for name in _TARGET_VARIABLES if os.environ.get(name)]
        if overrides:  # Or the commands below would reach some other database.
            self.print(f"  unset {' '.join(overrides)}")
        program, has_web = _program(), find_spec("fastapi") and find_spec("uvicorn")
        for purpose, lines in (TO_TRY | (ON_THE_WEB if has_web else {})).items():
            self.print(self.paint(f"  # {purpose}", dim=True))
            self.print(*(self.paint(f"  {program} {line}", "cyan") for line in lines))

    def heading(self, text: str) -> None:
        self.print(*[""] * bool(self.step), self.paint(f"{self.step + 1}. {text}", bold=True), "")
        self.step += 1

    def print(self, *lines: str) -> None:
        write_lines(lines)
        sys.stdout.flush()


class _Captured(io.StringIO):
    """Collects a command's output, in colour if the real stream would have it."""

    def __init__(self, real: TextIO) -> None:
        super().__init__()
        self._is_terminal = real.isatty()

    def isatty(self) -> bool:
        return self._is_terminal


def _program() -> str:
    """How to run this very program from the current folder: after `make demo` it is not on PATH."""
    script = Path(sys.argv[0]).absolute()
    on_path = shutil.which("sidecar")
    if on_path and script.exists() and script.samefile(on_path):
        return "sidecar"
    parts = [Path(sys.executable), script] if script.suffix == ".py" else [script]
    here = Path.cwd()
    words = [str(part.relative_to(here) if part.is_relative_to(here) else part) for part in parts]
    return shlex.join([words[0] if os.sep in words[0] else f"./{words[0]}", *words[1:]])
