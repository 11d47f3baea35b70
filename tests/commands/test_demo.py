"""The demo, as a newcomer runs it."""

import os
import subprocess

import psycopg

from sidecar import embedded
from sidecar.embedded import programs
from tests.support.cli import PROGRAM, environment, sidecar


def newcomer(**variables):
    """An environment without `sidecar` on its PATH, as after `make demo`."""
    return environment(PATH=os.defpath, SIDECAR_POSTGRES=str(programs.choose()), **variables)


def demo(folder, *options, **variables):
    return subprocess.run(
        [*PROGRAM, "demo", *options],
        cwd=folder,
        env=newcomer(**variables),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


def test_the_story_and_the_commands_that_it_suggests(tmp_path, dsn, db):
    """SIDECAR_DSN names another database, which neither may touch."""
    done = demo(tmp_path, SIDECAR_DSN=dsn)
    assert (done.returncode, done.stderr) == (0, "")
    for part in ("240.00 → 199.00", "DELETE 3", "booking 3 was inserted", "OK: "):
        assert part in done.stdout
    assert not (tmp_path / ".sidecar" / "data" / "postmaster.pid").exists()

    suggested = [line for line in done.stdout.split("Try:")[1].splitlines() if line and " serve" not in line]
    assert len(suggested) > 3
    # With no terminal, --yes stands for the answer.
    script = "\n".join(f"{line} --yes" if " replay " in line else line for line in suggested)
    env = newcomer(SIDECAR_DSN=dsn)
    tried = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert tried.returncode == 0, tried.stderr
    assert "Using the demo database" in tried.stderr
    assert "180.00 → 240.00" in tried.stdout
    assert db.execute("SELECT to_regnamespace('sidecar'), to_regclass('booking')").fetchone() == (None, None)


def test_it_starts_afresh_but_asks_before_it_destroys_other_history(tmp_path):
    with embedded.running(tmp_path / ".sidecar") as dsn, psycopg.connect(dsn, autocommit=True) as db:
        assert demo(tmp_path).returncode == demo(tmp_path).returncode == 0
        assert db.execute("SELECT array_agg(id ORDER BY id) FROM booking").fetchone() == ([1, 2, 3],)
        db.execute("CREATE TABLE mine (id int PRIMARY KEY); INSERT INTO mine VALUES (1)")
        sidecar("track", "mine", "--dsn", dsn)
        refused = demo(tmp_path)
        assert refused.returncode == 2
        assert "also covers mine" in refused.stderr
        assert demo(tmp_path, "--yes").returncode == 0
        assert db.execute("SELECT * FROM mine").fetchall() == [(1,)]


def test_it_takes_no_other_database(dsn):
    assert "takes no --dsn" in sidecar("--dsn", dsn, "demo", status=2).err
