"""What all commands share: help, options, errors, pipes and terminals."""

import re
import shlex
import signal
import subprocess
import sys
import time
import tomllib
from datetime import UTC, datetime, timedelta

import click
import pytest

from sidecar.commands import cli
from sidecar.commands.options import parse_point
from tests.support import CHECKOUT
from tests.support.cli import PROGRAM, environment, on_terminal, sidecar, track_booking, write_app

COMMANDS = """demo install uninstall status track untrack baseline requests exec import history show replay
    verify as-of blame revert export follow seal erase prune serve""".split()  # noqa: SIM905


@pytest.fixture
def booking(db, dsn, monkeypatch):
    track_booking(db, dsn, monkeypatch)


def test_help_lists_every_command():
    assert sorted(re.findall(r"^  ([a-z][a-z-]+)  +[A-Z]", sidecar("--help").out, re.M)) == sorted(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_an_example_whose_options_exist(name):
    examples = re.findall(rf"sidecar {name}\b([^|>#\n]*)", sidecar(name, "--help").out.split("Example")[1])
    options = {option for p in cli.get_command(click.Context(cli), name).params for option in p.opts}
    assert examples
    assert {word for line in examples for word in shlex.split(line) if word.startswith("--")} <= options


def test_the_manual_names_every_command():
    page = (CHECKOUT / "docs" / "cli.md").read_text()
    assert [name for name in COMMANDS if f"`{name}" not in page] == []


def test_help_imports_no_library_but_click():
    script = (
        "import sys; from sidecar.commands import run; run(['--help']); print(*sys.modules, file=sys.stderr)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.split()
    assert "click" in loaded
    assert not {"psycopg", "pydantic", "rich", "sqlglot"} & set(loaded)


def test_version():
    version = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["version"]
    assert sidecar("--version").out == f"sidecar {version}\n"


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        ("sidecar re", ["replay", "requests", "revert"]),
        ("sidecar replay --req", ["--requests-only"]),
        ("sidecar history --format js", ["json", "jsonl"]),
    ],
)
def test_completion(words, offered):
    env = environment(_SIDECAR_COMPLETE="bash_complete", COMP_WORDS=words, COMP_CWORD=str(words.count(" ")))
    lines = subprocess.run(PROGRAM, env=env, capture_output=True, text=True, check=True).stdout.split()
    assert sorted(line.removeprefix("plain,") for line in lines) == offered


def test_the_dsn_goes_before_or_after_the_command_and_beats_the_environment(booking, dsn, make_database):
    empty = make_database()
    assert sidecar("status", "--format", "json").json["installed"]
    assert not sidecar("--dsn", empty, "status", "--format", "json", status=1).json["installed"]
    assert sidecar("--dsn", empty, "status", "--dsn", dsn, "--format", "json").json["installed"]


def test_a_dsn_beats_the_apps_own_but_the_environment_never_stands_in_for_a_named_connection(
    booking, dsn, make_database, tmp_path, monkeypatch
):
    own, tenant = make_database(), make_database()
    app = write_app(tmp_path, monkeypatch, f"app = sc.App({own!r}, connections={{'tenant': {tenant!r}}})")
    assert "For tenant, pass --connection" in sidecar("verify", "--app", app).err
    sidecar("status", "--app", app, "--connection", "tenant", status=1)
    sidecar("status", "--app", app, "--connection", "tenant", "--dsn", dsn)
    assert "named 'tenat'" in sidecar("status", "--app", app, "--connection", "tenat", status=2).err


def test_with_no_database_it_says_how_to_name_one(tmp_path):
    done = subprocess.run(
        [*PROGRAM, "status"], cwd=tmp_path, env=environment(), capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert "SIDECAR_DSN" in done.stderr


@pytest.mark.parametrize(
    "arguments",
    [
        ["status", "--dsn", "host={folder} password=hunter2"],
        ["status", "--dsn", "host={folder} password=my hunter2"],
        ["status", "--dsn", "postgresql://me:hunter2@/db?host={folder}"],
        ["status", "--dsn", "postgresql://me:x@hunter2@/db?host={folder}"],
        ["status", "--dsn", "postgresql://me:hunter2/x@/db?host={folder}"],
        ["status", "--dsn", "postgresql://me:hunter2%@/db?host={folder}"],
        ["status", "postgresql://me:hunter2@/db"],
        ["status", "--app", "postgresql://me:hunter2@/db"],
        ["host={folder} password='a hunter2'", "status"],
    ],
)
def test_no_mistake_prints_a_password(arguments, tmp_path):
    done = sidecar(*(argument.format(folder=tmp_path) for argument in arguments), status=2)
    assert "Error: " in done.err
    assert "hunter2" not in done.out + done.err


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("other = 1", ":app does not exist"),
        ("app = {}", "is a dict, not a sidecar.App"),
        ("import no_such_library", "No module named 'no_such_library'"),
        ("print('starting'); 1 / 0", "ZeroDivisionError"),
        ("def broken(:", "line 5"),
        ("raise SystemExit(0)", "failed"),
    ],
)
def test_an_app_that_cannot_be_loaded(source, complaint, tmp_path, monkeypatch):
    done = sidecar("status", "--app", write_app(tmp_path, monkeypatch, source), status=2)
    assert complaint in done.err
    assert done.out == ""


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["histor"], "histor"),
        (["status", "--app", "nowhere:app"], "there is no module nowhere"),
        (["status", "--app", "shop/main.py"], "module:attribute"),
        (["status", "--dsn", ""], "it is empty"),
        (["status", "--connection", "eu"], "needs --app"),
        (["history", "--since", "03/01/2025"], "neither an event's id nor a time"),
        (["history", "--since", "99999999999 weeks ago"], "neither an event's id nor a time"),
        (["show", "latest"], "EVENT"),
    ],
)
def test_mistakes_exit_with_2(arguments, complaint):
    assert complaint in sidecar(*arguments, status=2).err


def test_points():
    moment = datetime(2025, 3, 1, 13, 30, tzinfo=UTC)
    assert parse_point("2025") == 2025
    for text in ("2025-03-01T14:30+01:00", "2025-03-01 14:30:00 +0100", "2025-03-01 13:30 UTC"):
        assert parse_point(text) == moment
    assert parse_point("2025-03-01 14:30").timestamp() == time.mktime((2025, 3, 1, 14, 30, 0, 0, 0, -1))
    assert datetime.now(UTC) - parse_point("2 hours ago") == pytest.approx(
        timedelta(hours=2), abs=timedelta(minutes=1)
    )


def test_a_closed_pipe_is_quiet(booking, db, dsn):
    db.execute("INSERT INTO booking (guest) SELECT repeat('x', 100) FROM generate_series(1, 5000)")
    command = [*PROGRAM, "history", "--changes", "--dsn", dsn]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"event ")
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141


def test_a_full_disk_is_an_error(booking, dsn):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        done = subprocess.run(
            [*PROGRAM, "status", "--dsn", dsn], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (done.returncode, done.stderr) == (2, "Error: No space left on device.\n")


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interrupted_import_leaves_nothing(booking, db, dsn, tmp_path, number, status):
    (tmp_path / "rows.csv").write_text("id,guest\n1,Ada\n2,Grace\n")
    waiting = (
        "SELECT count(*) FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))"
    )
    with db.transaction(force_rollback=True):
        db.execute("INSERT INTO booking VALUES (2, 'in the way')")
        with subprocess.Popen(
            [*PROGRAM, "import", "booking", tmp_path / "rows.csv", "--dsn", dsn],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # Background jobs ignore it.
        ) as process:
            while not db.execute(waiting).fetchone()[0]:
                assert process.poll() is None
                time.sleep(0.05)
            process.send_signal(number)
            assert process.stderr.read().strip() in ("Interrupted.", "")
    assert process.returncode == status
    assert db.execute("SELECT count(*) FROM booking").fetchone() == (0,)


def test_a_terminal_gets_colour_unless_it_declines_and_never_the_datas_escapes(booking, db, dsn):
    db.execute("INSERT INTO booking (guest) VALUES (%s)", ["\x1b]0;owned\x07"])
    status, coloured = on_terminal("history", SIDECAR_DSN=dsn)
    assert status == 0
    assert "\x1b[33mevent" in coloured
    assert "\x1b]" not in coloured
    _, plain = on_terminal("history", SIDECAR_DSN=dsn, NO_COLOR="1")
    assert "\x1b" not in plain
    assert r"\u001b]0;owned\u0007" in plain


def test_a_terminal_gets_a_progress_bar_and_a_question(booking, db, dsn):
    db.execute("INSERT INTO booking (guest) VALUES ('Ada')")
    status, screen = on_terminal("replay", "--requests-only", typed="y\n", SIDECAR_DSN=dsn)
    assert status == 0
    assert "━" in screen
    assert "Change 1 row? [y/N]" in screen
    assert db.execute("SELECT count(*) FROM booking").fetchone() == (0,)


def test_a_terminal_gets_the_newest_events_and_is_told_so(booking, db, dsn):
    for number in range(25):
        db.execute("INSERT INTO booking (guest) VALUES (%s)", [f"guest{number}"])
    _, screen = on_terminal("history", SIDECAR_DSN=dsn, NO_COLOR="1")
    assert re.findall(r"guest(\d+)", screen) == [str(number) for number in range(24, 4, -1)]
    assert "pass --limit" in screen
    assert len(re.findall(r"guest\d+", sidecar("history").out)) == 25
