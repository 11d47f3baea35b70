"""seal, erase and prune from the command line."""

import json
import re
import subprocess
import sys

import pytest

from sidecar.commands import run
from tests.evidence.people import add_people, event_ids, write
from tests.support import CHECKOUT


@pytest.fixture
def cli(dsn, app, capsys):
    add_people(app, 2)
    return lambda *words: (run([*map(str, words), "--dsn", dsn]), *capsys.readouterr())


def test_seal_prints_the_head_alone_and_verify_takes_it(cli, db):
    status, head, _ = cli("seal")
    assert status == 0
    assert re.fullmatch(r"[0-9a-f]{64}\n", head)
    assert cli("verify", "--anchor", head.strip())[0] == 0
    assert cli("verify", "--anchor", "nonsense")[0] == 2
    db.execute("UPDATE sidecar.event SET user_id = 'x' WHERE id = 2")
    status, *texts = cli("verify")
    assert status == 1
    assert "Event 2 was edited" in "".join(texts)


def test_continuous_sealing_prints_each_new_head(app, db, dsn):
    words = [sys.executable, CHECKOUT / "cli.py", "seal", "--every", "0.05", "--dsn", dsn]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as sealer:
        try:
            first = sealer.stdout.readline()
            db.execute(
                "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity"
                " WHERE datname = current_database() AND pid <> pg_backend_pid()"
            )
            write(db, "INSERT INTO person VALUES (1, 'a')")
            second = sealer.stdout.readline()
        finally:
            sealer.terminate()
    query = "SELECT encode(head, 'hex') || E'\\n' FROM sidecar.seal ORDER BY number"
    assert [first, second] == [head for (head,) in db.execute(query)]


def test_erase_shows_its_plan_and_needs_consent(cli, db):
    words = ("erase", "person", 1, "--column", "email")
    status, _, message = cli(*words, "--yes")
    assert (status, "still holds" in message) == (2, True)
    write(db, "UPDATE person SET email = E'gone\\x1b' WHERE id = 1")
    status, _, message = cli(*words)
    assert status == 2
    assert re.search(r"Would erase email from 2 events \(2 images\).*email stays.*gone.*--yes", message, re.S)
    assert "\x1b" not in message
    assert (cli(*words, "--dry-run")[0], event_ids(db)) == (0, [1, 2, 3])
    status, report, _ = cli(*words, "--yes", "--format", "json")
    assert (status, json.loads(report)["event_id"]) == (0, 4)


def test_prune_shows_its_plan_and_needs_consent(cli, db, tmp_path):
    words = ("prune", "--before", "now", "--archive", tmp_path / "old.jsonl")
    status, _, message = cli(*words)
    assert (status, "Would move 2 events" in message, list(tmp_path.iterdir())) == (2, True, [])
    status, report, _ = cli(*words, "--yes", "--format", "json")
    assert (status, json.loads(report)) == (0, {"events": 2, "checkpoint_id": 2})
    status, _, message = cli(*words, "--yes")
    assert (status, "no events to prune" in message) == (0, True)
