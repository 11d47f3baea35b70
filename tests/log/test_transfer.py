"""copy_log and load_log, which must behave alike."""

import subprocess

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

import sidecar as sc
from sidecar.evidence.erasure import erase
from sidecar.evidence.pruning import prune
from sidecar.evidence.seals import check_chain, seal
from sidecar.log import postgres, transfer
from sidecar.log.export import export
from sidecar.log.follow import relay
from sidecar.log.transfer import copy_log, load_log
from sidecar.schema.status import status
from tests.support import logs
from tests.support.logs import connected, event_ids, raw_log

ITEM = "CREATE TABLE item (id integer PRIMARY KEY, n integer)"
SEALS = ("seal", "sealed_event", "sealed_fact")


@pytest.fixture
def target(make_database):
    with connected(make_database()) as connection:
        yield connection


@pytest.fixture(params=["copy", "load"])
def bring(request, db, tmp_path, monkeypatch):
    monkeypatch.setattr(transfer, "COPY_BATCH", 3)
    monkeypatch.setattr(postgres, "BATCH_EVENTS", 3)

    def bring(target, tables=None, **options):
        if request.param == "load":
            export(db, tmp_path / "log")
            return load_log(sc.JsonLinesStore(tmp_path / "log"), target, tables=tables, **options)
        found = db.execute("SELECT id FROM sidecar.model WHERE name = ANY (%s)", [tables])
        return copy_log(db, target, table_ids=tables and [table_id for (table_id,) in found], **options)

    return bring


def fill(db, count=8):
    logs.start(db, "item")
    for key in range(count):
        db.execute("INSERT INTO item VALUES (%s, 0)", [key])


def restoring(db):
    return db.execute("SELECT restoring FROM sidecar.origin").fetchone()[0]


def test_the_log_and_its_seals_arrive_and_recording_goes_on(db, dsn, target, bring):
    logs.write_history(dsn)
    head = seal(db)
    target.execute(logs.TABLES)
    bring(target)
    assert raw_log(target, *SEALS) == raw_log(db, *SEALS)
    assert check_chain(target, anchor=head) == []
    assert restoring(target)
    assert [table.problems for table in status(target).tables if table.problems] == []
    target.execute("INSERT INTO unused VALUES (1)")
    last = "SELECT event_id, model FROM sidecar.row_change WHERE event_id > %s"
    assert target.execute(last, [event_ids(db)[-1]]).fetchall() == [(event_ids(db)[-1] + 1, "unused")]


def test_only_the_chosen_tables_are_needed_and_tracked(db, target, bring):
    fill(db)
    logs.start(db, "other")
    target.execute(ITEM)
    bring(target, ["item"])
    assert dict(target.execute("SELECT name, active FROM sidecar.model").fetchall()) == {
        "item": True,
        "other": False,
    }


def test_a_dropped_table_is_not_needed(db, target, bring):
    fill(db)
    logs.start(db, "other")
    db.execute("DROP TABLE other")
    target.execute(ITEM)
    bring(target)
    assert event_ids(target) == event_ids(db)


def test_it_resumes_and_finds_an_event_that_committed_late(db, dsn, target, bring):
    def interrupt(stage, done, total):
        if done == 6:
            raise KeyboardInterrupt

    fill(db, 1)
    target.execute(ITEM)
    with psycopg.connect(dsn) as slow:
        slow.execute("INSERT INTO item VALUES (100)")
        for key in range(1, 9):
            db.execute("INSERT INTO item VALUES (%s)", [key])
        with pytest.raises(KeyboardInterrupt):
            bring(target, progress=interrupt)
    assert event_ids(target) == [1, 3, 4, 5, 6, 7]
    seal(db)
    bring(target)
    assert raw_log(target, *SEALS) == raw_log(db, *SEALS)


def test_inside_a_transaction_it_commits_nothing(db, target, bring):
    fill(db)
    target.execute(ITEM)
    with target.transaction(force_rollback=True):
        bring(target)
        assert event_ids(target) == event_ids(db)
    assert target.execute("SELECT to_regnamespace('sidecar')").fetchone() == (None,)


def test_a_database_that_has_it_all_is_left_alone(db, dsn, bring):
    fill(db)
    logs.start(db, "other")
    before = raw_log(db)
    with connected(dsn) as itself:
        bring(itself, ["item"])
    assert (raw_log(db), restoring(db)) == (before, False)


def test_a_target_that_an_app_has_installed_in(db, target, bring):
    fill(db)
    logs.start(target, "mine", "item")
    with target.transaction(force_rollback=True):
        target.execute("INSERT INTO item VALUES (1)")  # Leaves tokens in this session's cache.
    bring(target)
    assert raw_log(target) == raw_log(db)
    target.execute("INSERT INTO mine VALUES (1); INSERT INTO item VALUES (100)")
    assert target.execute("SELECT count(*), count(DISTINCT token) FROM sidecar.event").fetchone() == (9, 9)


def test_a_target_made_by_pg_dump_schema_only(db, dsn, make_database, bring, pg_bin):
    fill(db)
    dump = subprocess.run([pg_bin / "pg_dump", "-s", "-d", dsn], check=True, capture_output=True).stdout
    made = make_database()
    subprocess.run([pg_bin / "psql", "-qv", "ON_ERROR_STOP=1", "-d", made], input=dump, check=True)
    with connected(made) as target:
        bring(target)
        assert raw_log(target) == raw_log(db)


def test_it_needs_no_superuser(db, make_database, make_role, bring):
    fill(db)
    made, owner = make_database(), make_role("owner")
    db.execute(f"ALTER DATABASE {conninfo_to_dict(made)['dbname']} OWNER TO {owner}")
    with connected(make_conninfo(made, user=owner)) as target:
        target.execute(ITEM)
        bring(target)
        assert raw_log(target) == raw_log(db)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ("SELECT", "has no table item"),
        ("CREATE VIEW item AS SELECT 1 AS id", "not a table"),
        ("CREATE TABLE item (id integer, n bigint)", r"\(id integer, n bigint\) in the target"),
        ("CREATE TABLE item (n integer, id integer)", r"\(id integer, n integer\) in the log"),
        (ITEM + "; INSERT INTO item VALUES (1)", "must be empty"),
    ],
)
def test_tables_that_do_not_fit(db, target, bring, tables, message):
    fill(db)
    target.execute(tables)
    with pytest.raises(sc.SetupError, match=message):
        bring(target)
    assert (event_ids(target), restoring(target)) == ([], False)


def test_another_log(db, target, bring):
    fill(db)
    fill(target, 1)
    with pytest.raises(sc.Conflict, match="another log"):
        bring(target)


def test_a_copy_that_has_gone_its_own_way(db, target, bring):
    fill(db)
    target.execute(ITEM)
    bring(target)
    for each in (db, target):
        each.execute("INSERT INTO item VALUES (100)")
    before = raw_log(target)
    with pytest.raises(sc.Conflict, match=r"event 9, .* its own way"):
        bring(target)
    assert raw_log(target) == before


def test_what_was_erased_since_is_erased_in_the_copy(db, target, bring):
    fill(db)
    db.execute("UPDATE item SET n = 987654 WHERE id = 1")
    db.execute("DELETE FROM item WHERE id = 1")
    head = seal(db)
    target.execute(ITEM)
    bring(target)
    erase(db, "item", 1, ["n"])
    assert check_chain(db, anchor=head) == []
    bring(target)
    assert raw_log(target, *SEALS) == raw_log(db, *SEALS)
    assert "987654)" not in str(raw_log(target)["change"])
    assert check_chain(target, anchor=head) == []


def test_a_pruned_log_arrives_with_its_checkpoint(db, target, bring, tmp_path):
    fill(db)
    head = seal(db)
    prune(db, 5, tmp_path / "archive")
    target.execute(ITEM)
    bring(target)
    assert raw_log(target, *SEALS) == raw_log(db, *SEALS)
    assert check_chain(target, anchor=head) == []


def test_a_backup_rolled_forward_from_a_relay_keeps_its_seals(db, target):
    fill(db)
    head = seal(db)
    target.execute(ITEM)
    copy_log(db, target)
    db.execute("DELETE FROM item")
    store = logs.memory_store()
    relay(db, "copy", store, wait=False)
    load_log(store, target)
    assert raw_log(target, *SEALS) == raw_log(db, *SEALS)
    assert check_chain(target, anchor=head) == []


def load_joined(target, folder, *names):
    (folder / "all").write_bytes(b"".join((folder / name).read_bytes() for name in names))
    target.execute(ITEM)
    load_log(sc.JsonLinesStore(folder / "all"), target)


def prune_twice(db, folder, between=lambda: None):
    prune(db, 4, folder / "first")
    between()
    prune(db, 7, folder / "second")
    export(db, folder / "live")


@pytest.mark.parametrize("order", [("first", "second", "live"), ("live", "second", "first")])
def test_the_archives_and_the_live_log_are_the_whole_history(db, target, tmp_path, order):
    fill(db)
    head, whole = seal(db), raw_log(db)
    prune_twice(db, tmp_path)
    load_joined(target, tmp_path, *order)
    assert raw_log(target) == whole
    assert check_chain(target, anchor=head) == []


def test_a_chain_that_began_after_a_prune_is_left_behind(db, target, tmp_path):
    fill(db)
    whole = raw_log(db)
    prune_twice(db, tmp_path, lambda: seal(db))
    load_joined(target, tmp_path, "first", "second", "live")
    assert raw_log(target, *SEALS) == whole | {name: [] for name in SEALS}


def test_the_first_archive_alone_is_the_history_until_then(db, target, tmp_path):
    fill(db)
    seal(db)
    prune_twice(db, tmp_path)
    load_joined(target, tmp_path, "first")
    assert (event_ids(target), check_chain(target, anchor=None)) == ([1, 2, 3], [])


@pytest.mark.parametrize("names", [("first", "live"), ("second", "live"), ("second",)])
def test_a_missing_archive(db, target, tmp_path, names):
    fill(db)
    prune_twice(db, tmp_path)
    with pytest.raises(sc.InvalidRequest, match="with every archive"):
        load_joined(target, tmp_path, *names)


@pytest.mark.parametrize("kind", ["memory", "postgres"])
def test_a_relay_keeps_the_whole_history_through_a_prune(db, target, make_database, tmp_path, kind):
    store = logs.memory_store() if kind == "memory" else sc.PostgresStore(make_database())
    fill(db)
    whole = raw_log(db)
    relay(db, "copy", store, wait=False)
    prune(db, 5, tmp_path / "archive")
    db.execute("DELETE FROM item")
    assert relay(db, "copy", store, wait=False) == 1
    target.execute(ITEM)
    load_log(store, target)
    assert event_ids(target)[:-1] == list(range(1, 9))
    assert raw_log(target)["layout"] == whole["layout"]
