"""The two scripts at a small size, and proof that their checks can fail."""

import re
import subprocess
import sys

import pytest

from tests.stress import bank, checks, writers
from tests.support import CHECKOUT
from tests.support.rows import bypass


@pytest.fixture
def script(pg_bin):
    def run(name, *arguments):
        command = [sys.executable, "-m", f"tests.stress.{name}", "--seed=1", f"--bin={pg_bin}", *arguments]
        done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_eight_processes_fight_over_twenty_rows(script):
    assert re.search(r"^all +800 ", script("contention", "--requests=800"), re.MULTILINE)


def test_kills_in_writes_imports_and_replays(script):
    landed = re.findall(
        r"^(.+?) +(client|backend|server) +[1-9]", script("faults", "--kills=6"), re.MULTILINE
    )
    assert len(landed) == 6
    assert {work for work, _ in landed} == {"write", "import", "replay", "replay --into"}
    assert {victim for _, victim in landed} == {"client", "backend", "server"}


@pytest.fixture
def calls(dsn, tmp_path):
    bank.open_bank(dsn)
    writers.write(dsn, tmp_path, "w", seed=1, quota=40)
    calls = writers.read_journals(tmp_path)
    checks.check_events(dsn, calls)
    checks.check_writes(dsn)
    return calls


def test_the_checks_see_an_event_that_is_missing_unwanted_or_anothers(dsn, db, calls):
    sent = next(call for call in calls if call.outcome == writers.ACKNOWLEDGED)
    others = [call for call in calls if call is not sent]
    for journal, finding in [
        (others, "Nobody sent"),
        ([*others, sent._replace(outcome=writers.REFUSED)], "in the log"),
        (
            [*others, sent._replace(outcome=writers.UNKNOWN, users={**sent.users, "lost": "ada"})],
            "in the log",
        ),
        ([*calls, sent._replace(users={"lost": "ada"})], "has 0 in the log"),
    ]:
        with pytest.raises(checks.Broken, match=finding):
            checks.check_events(dsn, journal)
    db.execute("SELECT sidecar.set_context('ada'); UPDATE account SET tag = 'x', writer = 'bo' WHERE id = 1")
    with pytest.raises(checks.Broken, match="is x by ada, and wrote"):
        checks.check_events(dsn, calls)


def test_the_checks_see_writes_out_of_order_or_unrecorded(dsn, db, calls, make_database):
    db.execute("UPDATE witness SET place = -place")
    with pytest.raises(checks.Broken, match="where the witness has"):
        checks.check_writes(dsn)
    bypass(db, "account", "UPDATE account SET n = -1 WHERE id = 1")
    with pytest.raises(checks.Broken, match="The copy differs in account"):
        checks.check_replay(dsn, make_database())
