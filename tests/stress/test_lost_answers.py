"""Whichever answer is lost with the connection, the error says whether the change may have been made."""

import pytest
from psycopg.conninfo import conninfo_to_dict

import sidecar as sc
from tests.stress import bank
from tests.stress.checks import contents
from tests.stress.cutting import relayed
from tests.support.cli import sidecar
from tests.support.databases import temporary_database
from tests.support.plain_sql import connect, value

TRANSFER = bank.Transfer(id=1, to=2, n=3, tag="tag", writer="ada")
WORK = {
    "request": lambda app, _: app.execute(bank.PatchAccount(id=1, n=3, tag="tag", writer="ada")),
    "handler": lambda app, _: app.execute(TRANSFER),
    "replay": lambda app, _: app.replay(requests_only=True),
    "revert": lambda app, last: app.revert(last),
    "baseline": lambda app, _: app.baseline("account"),
}


@pytest.fixture(scope="module")
def template(server_dsn):
    with temporary_database(server_dsn) as dsn:
        bank.open_bank(dsn)
        with bank.make_app(dsn) as app, connect(dsn) as db:
            app.execute(TRANSFER)
            db.execute("UPDATE account SET n = 7 WHERE id = 9")
        yield conninfo_to_dict(dsn)["dbname"]


@pytest.fixture
def dsn(make_database, template):
    return make_database(template)


def state(dsn):
    return contents(dsn, *bank.TABLES, "sidecar.event")


def attempt(work, dsn, cut_at=None):
    """Gives the number of round trips."""
    with connect(dsn) as db, relayed(db, dsn, cut_at) as relay, bank.make_app(relay.dsn) as app:
        work(app, value(db, "SELECT max(id) FROM sidecar.event"))
        return relay.answers


@pytest.mark.parametrize("name", WORK)
def test_only_a_lost_commit_is_an_unknown_outcome(dsn, make_database, template, name):
    commit, before = attempt(WORK[name], make_database(template)), state(dsn)
    for cut_at in sorted({1, 2, *range(commit - 1, 0, -(commit // 10 + 1))}):
        with pytest.raises(sc.Unavailable):
            attempt(WORK[name], dsn, cut_at)
        assert state(dsn) == before
    with pytest.raises(sc.OutcomeUnknown):
        attempt(WORK[name], dsn, commit)
    assert state(dsn) != before


def test_a_dry_run_has_no_outcome_to_be_unknown(dsn):
    def dry_run(app, _):
        app.replay(dry_run=True)

    with pytest.raises(sc.Unavailable):
        attempt(dry_run, dsn, cut_at=attempt(dry_run, dsn))


def test_an_import_whose_commit_is_lost_says_so(dsn, db):
    def load(cut_at, status):
        with relayed(db, dsn, cut_at) as relay:
            done = sidecar("--dsn", relay.dsn, "import", "receipt", "-", stdin=b"n\n5\n5\n", status=status)
            return relay.answers, done.err

    commit, _ = load(None, status=0)
    assert "may or may not have been imported" in load(commit, status=2)[1]
    assert value(db, "SELECT count(*) FROM receipt WHERE n = 5 AND tag IS NULL") == 4
