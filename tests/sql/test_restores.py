"""pg_restore over a live database: the damage is named, and its cure works."""

import re
import subprocess

import psycopg
import pytest

import sidecar as sc
from sidecar.schema.status import log_damage, status
from sidecar.schema.tracking import track
from tests.support.cli import sidecar
from tests.support.plain_sql import assert_whole, column, connect, events, rows, tracked, value

TABLE = "CREATE TABLE t (id serial PRIMARY KEY, note text)"
HISTORY = """SELECT e::text, c::text FROM sidecar.crud_event e LEFT JOIN sidecar.row_change c ON event_id = id
             ORDER BY id, 2"""


def write(dsn, times, statement="INSERT INTO t (note) VALUES ('a'), ('b')"):
    """Each from a session of its own, which takes new tokens."""
    for _ in range(times):
        with connect(dsn) as db:
            db.execute(statement)


@pytest.fixture
def restore(db, dsn, pg_bin, tmp_path, monkeypatch):
    """Dumps a log of three events, adds three more, and gives the call that restores the dump."""
    monkeypatch.setenv("SIDECAR_DSN", dsn)
    tracked(db, TABLE, "t")
    write(dsn, 3)
    subprocess.run([pg_bin / "pg_dump", "-Fc", "-f", tmp_path / "dump", dsn], check=True)
    write(dsn, 3)
    command = [pg_bin / "pg_restore", tmp_path / "dump", "-d"]
    return lambda *options, into=dsn: subprocess.run([*command, into, *options], capture_output=True)


def named(dsn, damage):
    """Checks that each way of asking names the damage, and returns what `status` says."""
    said = " ".join(sidecar("status", "--dsn", dsn, status=1).out.split())
    assert damage in said
    # A log that cannot even be read is an error.
    verified = sidecar("verify", "--dsn", dsn, status=2 if "lost their keys" in damage else 1)
    assert damage in " ".join((verified.out + verified.err).split())
    with connect(dsn) as db:
        assert damage in " ".join(column(db, "SELECT problem FROM sidecar.problems() WHERE model IS NULL"))
    return said


def follow_the_cure(dsn, said):
    with connect(dsn) as db:
        db.execute(re.search(r"run (SELECT .*?\))", said)[1])
    for command in ("status", "verify", "history"):
        sidecar(command, "--dsn", dsn)


def test_data_only(restore, db, dsn):
    anchor, history = sidecar("seal").out.strip(), rows(db, HISTORY)
    restore("--data-only")
    with pytest.raises(psycopg.errors.UniqueViolation, match="event_pkey"):
        write(dsn, 1, "INSERT INTO t VALUES (99)")
    named(dsn, "holds changes twice")
    follow_the_cure(dsn, named(dsn, "counters are behind"))
    assert rows(db, HISTORY) == history
    write(dsn, 2)
    assert events(db, "id")[6:] == [(7,), (8,)]
    assert column(db, "SELECT id FROM t ORDER BY 1") == list(range(1, 17))
    assert_whole(db, "t")
    sidecar("verify", "--anchor", anchor)


def test_writes_that_got_through_with_the_tokens_of_older_events(restore, db, dsn):
    history = rows(db, HISTORY)
    restore("--data-only")
    db.execute("SELECT setval('sidecar.event_id', 6)")  # As three failed writes would.
    write(dsn, 3, "INSERT INTO t SELECT max(id) + 1, 'after' FROM t")
    assert value(db, "SELECT count(*) - count(DISTINCT token) FROM sidecar.event") == 3
    follow_the_cure(dsn, named(dsn, "under two events"))
    assert rows(db, HISTORY)[: len(history)] == history
    later = "SELECT event_id, model_id FROM sidecar.row_change WHERE event_id > 6 ORDER BY 1"
    assert rows(db, later) == [(7, "13"), (8, "14"), (9, "15")]
    assert_whole(db, "t")


def test_the_copy_that_stays_is_the_erased_one(restore, db, dsn):
    db.execute("UPDATE t SET note = NULL WHERE id = 1")
    sidecar("erase", "t", 1, "--column", "note", "--yes")
    history = rows(db, HISTORY)
    restore("--data-only")
    follow_the_cure(dsn, named(dsn, "holds changes twice"))
    assert rows(db, HISTORY) == history


def test_changes_that_were_pruned_do_not_come_back(restore, db, dsn, tmp_path):
    db.execute("UPDATE t SET note = NULL WHERE id = 1")
    sidecar("seal")
    sidecar("prune", "--before", 4, "--archive", tmp_path / "archive", "--yes")
    changes = "SELECT c::text FROM sidecar.change c ORDER BY 1"
    before = rows(db, changes)
    assert status(db).ok
    restore("--data-only")
    follow_the_cure(dsn, named(dsn, "changes of pruned events are back"))
    assert rows(db, changes) == before


def test_what_is_left_of_a_removed_event_is_not_cleared_away(restore, db, tmp_path):
    sidecar("seal")
    sidecar("prune", "--before", 4, "--archive", tmp_path / "archive", "--yes")
    count = value(db, "SELECT count(*) FROM sidecar.change")
    db.execute("DELETE FROM sidecar.event WHERE id = 5")
    assert log_damage(db, thorough=True) == []
    db.execute("SELECT sidecar.repair()")
    assert value(db, "SELECT count(*) FROM sidecar.change") == count


def test_data_only_into_tables_that_are_tracked_afresh(restore, make_database):
    fresh = make_database()
    with connect(fresh) as db:
        tracked(db, TABLE, "t")
        # The load's own event gets a token that the dump does not have.
        db.execute("SELECT setval('sidecar.event_token', 1000)")
        restore("--data-only", into=fresh)
        follow_the_cure(fresh, named(fresh, "counters are behind"))
        write(fresh, 1)
        assert events(db) == [("Sql", "t", None, 6), ("Sql", "t", None, 2)]
        assert value(db, "SELECT count(*) FROM sidecar.change") == 8


def test_two_logs_that_are_mixed(restore, db, make_database):
    fresh = make_database()
    with connect(fresh) as other:
        tracked(other, TABLE, "t")
        rows(
            other,
            "SELECT setval('sidecar.event_token', $1, false)",
            column(db, "SELECT token FROM sidecar.event ORDER BY id")[1],
        )
        restore("--data-only", into=fresh)
        assert "Restore the dump into an empty database" in named(fresh, "two logs are mixed")
    restore(into=(empty := make_database()))
    sidecar("verify", "--dsn", empty)


@pytest.mark.parametrize("how", ["", "PARTITION BY LIST (id); CREATE TABLE p PARTITION OF later DEFAULT"])
def test_clean_with_a_table_that_was_tracked_after_the_dump(restore, db, dsn, how):
    db.execute(f"""CREATE TABLE later (id int PRIMARY KEY, "it's" text, n int) {how}""")
    track(db, "later", mask=["it's"], strict=True)
    restore("--clean")
    write(dsn, 1, "SELECT sidecar.set_context('7'); INSERT INTO later VALUES (1, 'hush', 5)")
    sidecar("history", status=2)
    follow_the_cure(dsn, named(dsn, "public.later writes to a log that does not know it"))
    later = status(db).tables[0]
    assert (later.name, later.masked, later.strict) == ("later", ["it's"], True)
    assert events(db, "event_type, model, user_auth_id")[3:] == [
        ("Sql", "later", "7"),
        ("Baseline", "later", None),
    ]
    assert (
        column(db, "SELECT new FROM sidecar.row_change WHERE model = 'later'")
        == [{"id": 1, "it's": "[masked]", "n": 5}] * 2
    )


def test_clean_with_such_a_table_that_is_then_dropped(restore, db, dsn):
    tracked(db, "CREATE TABLE later (id int PRIMARY KEY)", "later")
    restore("--clean")
    write(dsn, 1, "INSERT INTO later VALUES (1)")
    db.execute("DROP TABLE later")
    follow_the_cure(dsn, named(dsn, "table that is gone"))
    assert value(db, "SELECT new FROM sidecar.row_change WHERE event_id = 4") == {"id": 1}


def test_clean_with_a_view_in_the_way(restore, db, dsn, make_database):
    db.execute("CREATE VIEW report AS TABLE sidecar.crud_event")
    restore("--clean")
    assert "Restore the dump into an empty database" in named(dsn, "lost their keys (event, tracked)")
    with pytest.raises(psycopg.Error, match="lost their keys"):
        db.execute("SELECT sidecar.repair()")
    with pytest.raises(sc.SetupError, match="lost their keys"):
        log_damage(db)
    restore(into=(empty := make_database()))
    for command in ("status", "verify"):
        sidecar(command, "--dsn", empty)


def test_a_clean_restore_that_went_well_is_no_damage(restore, db, dsn):
    assert restore("--clean").returncode == 0
    write(dsn, 1)
    assert (status(db).ok, log_damage(db, thorough=True)) == (True, [])
    history = rows(db, HISTORY)
    db.execute("SELECT sidecar.repair()")
    assert rows(db, HISTORY) == history


def test_only_a_thorough_look_reads_the_middle_of_the_log(db):
    tracked(db, TABLE, "t")
    db.execute("DO $$ BEGIN FOR i IN 1..150 LOOP INSERT INTO t DEFAULT VALUES; END LOOP; END $$")
    db.execute("INSERT INTO sidecar.change SELECT * FROM sidecar.change WHERE key = '75'")
    assert log_damage(db) == []
    assert "holds changes twice" in log_damage(db, thorough=True)[0]


def test_a_reader_who_may_not_see_the_counters_is_told_of_no_damage(restore, db, dsn, make_role):
    reader = make_role("reader")
    db.execute(f"GRANT SELECT ON ALL TABLES IN SCHEMA sidecar TO {reader}")
    with connect(dsn, user=reader) as connection:
        assert status(connection).ok
