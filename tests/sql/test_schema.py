"""Installing, tracking, status and uninstalling, and moving a log to a newer server."""

import subprocess
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import psycopg
import pytest
import sqlalchemy

from sidecar.errors import InvalidRequest, NotFound, SetupError
from sidecar.schema.migrations import install, install_script, uninstall
from sidecar.schema.status import TableStatus, status
from sidecar.schema.tracking import baseline, track, track_all, untrack
from sidecar.sqlfile import migration_files
from tests.support.cluster import Cluster, require_bin
from tests.support.plain_sql import (
    assert_whole,
    column,
    connect,
    drift,
    events,
    rows,
    tracked,
    value,
    wait_until_blocked,
)

TABLE = "CREATE TABLE t (id int PRIMARY KEY, note text)"
VERSIONS = "SELECT version FROM sidecar.migration ORDER BY 1"


def psql(bin_dir, dsn, script):
    command = [bin_dir / "psql", "-XqAt", "-v", "ON_ERROR_STOP=1", "-d", dsn]
    done = subprocess.run(command, input=script, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_the_script_is_all_that_sql_needs(dsn, pg_bin):
    use = f"{TABLE}; DO $$ BEGIN PERFORM sidecar.track('t'); END $$; INSERT INTO t VALUES (1, 'a');"
    read = "SELECT model, operation, new FROM sidecar.row_change;"
    printed = psql(pg_bin, dsn, install_script() + use + install_script() + read)
    assert printed == 't|INSERT|{"id": 1, "note": "a"}\n'


def test_the_script_through_sqlalchemy_as_alembic_sends_it(db, dsn):
    engine = sqlalchemy.create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(dsn))
    with engine.begin() as connection:
        connection.execute(
            sqlalchemy.text("SET LOCAL search_path = mine; SET LOCAL standard_conforming_strings = off")
        )
        connection.execute(sqlalchemy.text(install_script()))
        assert connection.scalar(sqlalchemy.text("SHOW search_path")) == "mine"
    engine.dispose()
    tracked(db, TABLE, "t")
    db.execute("""INSERT INTO t VALUES (1, '\\"')""")
    assert value(db, "SELECT new ->> 'note' FROM sidecar.row_change") == '\\"'
    assert "${" not in install_script()  # Flyway would take it for a placeholder.


def test_racing_installs(db, dsn):
    with connect(dsn) as one, connect(dsn) as two, ThreadPoolExecutor() as pool:
        two.execute(
            "SET default_transaction_isolation = serializable; SELECT to_regclass('sidecar.migration')"
        )
        with db.transaction():
            install(db)
            waiting = [pool.submit(one.execute, install_script()), pool.submit(install, two)]
            wait_until_blocked(db, 2)
        for each in waiting:
            each.result()
    assert column(db, VERSIONS) == sorted(migration_files())


def test_installing_and_tracking_again_wait_for_nobody(db, dsn):
    tracked(db, TABLE, "t")
    with connect(dsn) as other, db.transaction():
        db.execute("SELECT pg_advisory_xact_lock(7301, 1); INSERT INTO t VALUES (1)")
        other.execute("SET lock_timeout = '1s'; SET default_transaction_read_only = on")
        install(other)
        assert track(other, "t", mask=[], strict=False) is None


def test_someone_elses_schema_of_that_name_is_left_alone(db):
    db.execute("CREATE SCHEMA sidecar; CREATE TABLE sidecar.motorbike ()")
    with pytest.raises(psycopg.Error, match="is not empty"):
        install(db)
    uninstall(db, drop_events=True)
    assert rows(db, "TABLE sidecar.motorbike") == []


def test_uninstall_keeps_events_unless_told(db):
    tracked(db, f"{TABLE} PARTITION BY LIST (id); CREATE TABLE p PARTITION OF t DEFAULT", "t")
    db.execute("INSERT INTO t VALUES (1)")
    with pytest.raises(SetupError, match="drop_events"):
        uninstall(db)
    uninstall(db, drop_events=True)
    db.execute("INSERT INTO t VALUES (2)")
    assert value(db, "SELECT count(*) FROM pg_trigger") == 0
    assert not status(db).installed


def test_uninstall_notices_a_first_event_that_commits_while_it_waits(db, dsn):
    tracked(db, TABLE, "t")
    with connect(dsn) as other, ThreadPoolExecutor() as pool:
        with db.transaction():
            db.execute("INSERT INTO t VALUES (1)")
            waiting = pool.submit(uninstall, other)
            wait_until_blocked(db)
        with pytest.raises(SetupError, match="has events"):
            waiting.result()
    db.execute("INSERT INTO t VALUES (2)")
    assert len(events(db)) == 2


@pytest.mark.parametrize(
    ("theirs", "named"),
    [
        ("CREATE VIEW report AS TABLE sidecar.crud_event", "view report"),
        ("CREATE TABLE sidecar.my_notes ()", "table sidecar.my_notes"),
        ("CREATE TABLE review (event bigint REFERENCES sidecar.event)", "constraint review_event_fkey"),
        ("CREATE TABLE kept (event sidecar.crud_event)", "column event of table kept"),
        ("CREATE FUNCTION me() RETURNS void RETURN sidecar.set_context('me')", "function me"),
    ],
)
def test_uninstall_drops_nothing_of_the_users(db, theirs, named):
    tracked(db, f"{TABLE}; {theirs}", "t")
    with pytest.raises(SetupError, match=named):
        uninstall(db, drop_events=True)
    assert status(db).tables[0].active


def test_a_baseline_leaves_no_gap_for_concurrent_writers(db, dsn):
    tracked(db, f"{TABLE}; INSERT INTO t VALUES (1)")
    with connect(dsn) as tracker, connect(dsn) as late, ThreadPoolExecutor() as pool:
        tracker.execute("SET default_transaction_isolation = 'repeatable read'")
        late.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        with db.transaction():
            db.execute("INSERT INTO t VALUES (2)")
            tracking = pool.submit(track, tracker, "t", user=SimpleNamespace(id="7", name="desk"))
            wait_until_blocked(db)
            writing = pool.submit(late.execute, "UPDATE t SET note = 'late'; COMMIT")
            wait_until_blocked(db, 2)
        writing.result()
        assert events(db, "id")[0] == (tracking.result(),)
    assert events(db, "event_type, rows_updated, user_auth_id") == [("Baseline", 2, "7"), ("Sql", 1, None)]
    assert_whole(db, "t")


def test_sql_refuses_a_baseline_from_an_old_snapshot(db):
    tracked(db, TABLE)
    with pytest.raises(psycopg.Error, match="isolation level"), db.transaction():
        db.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT sidecar.track('t')")


def test_racing_tracks_record_one_baseline(db, dsn):
    tracked(db, f"{TABLE}; INSERT INTO t VALUES (1)")
    with connect(dsn) as other, ThreadPoolExecutor() as pool:
        with db.transaction():
            track(db, "t")
            waiting = pool.submit(track, other, "t")
            wait_until_blocked(db)
        assert waiting.result() is None
    assert len(events(db)) == 1


def test_untrack_keeps_the_history_and_tracking_again_records_a_baseline(db):
    tracked(db, TABLE)
    track(db, "t", mask=["note"])
    db.execute("INSERT INTO t VALUES (1)")
    untrack(db, "t")
    db.execute("INSERT INTO t VALUES (2, 'hush')")
    assert (status(db).untracked, value(db, "SELECT count(*) FROM pg_trigger")) == (["t"], 0)
    track(db, "t")
    assert events(db, "id, event_type, rows_updated") == [(1, "Sql", 1), (2, "Baseline", 2)]
    assert rows(db, "SELECT until_event, masked FROM sidecar.layout ORDER BY id") == [
        (1, ["note"]),
        (None, ["note"]),
    ]
    db.execute("DROP TABLE t")
    assert not status(db).ok
    untrack(db, "t")
    assert status(db).ok


def test_mistakes_are_named(db):
    with pytest.raises(SetupError, match="not installed"):
        track(db, "t")
    tracked(db, f"{TABLE}; INSERT INTO t VALUES (1, 'a'), (2, 'a')")
    for name in ("nope", "a.b.c.d", '"', "", "t\0"):
        for call in (track, baseline, untrack):
            with pytest.raises(NotFound, match="There is no table"):
                call(db, name)
    with pytest.raises(SetupError, match="not tracked"):
        untrack(db, "t")
    for options, cause in [
        ({"mask": ["Note"]}, 'no column "Note"'),
        ({"ignore": ["id"]}, "part of the key"),
        ({"key": ["note"]}, "several rows have the key a"),
    ]:
        with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match=cause):
            track(db, "t", **options)
    assert status(db).tables == []


def test_track_all(db):
    tracked(
        db,
        f"{TABLE} PARTITION BY LIST (id); CREATE TABLE p PARTITION OF t DEFAULT; CREATE VIEW v AS TABLE t;"
        "CREATE SCHEMA s; CREATE TABLE s.account (id int PRIMARY KEY, pin text, hash text, seen date);"
        "CREATE TABLE keyless (n int); CREATE UNLOGGED TABLE cache (id int PRIMARY KEY)",
    )
    track(db, "s.account", mask=["pin"])
    with pytest.raises(InvalidRequest, match='No table has a column "hsah"'):
        track_all(db, mask=["hsah"])
    assert track_all(db, mask=["hash"], ignore=["seen", "note"], strict=True) == {
        "cache": "it is unlogged, so a crash would empty it without a trace.",
        "keyless": "it has no primary key. Add one, or name the columns that identify a row with --key.",
        "s.account": None,
        "t": None,
    }
    assert status(db).tables == [
        TableStatus("s.account", True, ["id"], ["pin", "hash"], ["seen"], True, []),
        TableStatus("t", True, ["id"], [], ["note"], True, []),
    ]
    assert status(db).untracked == ["cache", "keyless"]


def test_a_dump_of_15_restored_into_18():
    everything = (
        "SELECT e::text, c::text FROM sidecar.crud_event e LEFT JOIN"
        " sidecar.row_change c ON event_id = id ORDER BY id, 2"
    )
    new_bin = require_bin(18)
    with (
        Cluster(require_bin(15)) as old,
        Cluster(new_bin) as new,
        connect(old.dsn) as before,
        connect(new.dsn) as after,
    ):
        tracked(
            before,
            "CREATE TYPE mood AS ENUM ('a'); CREATE TABLE t (gone int, id int PRIMARY KEY, m mood);"
            "ALTER TABLE t DROP gone; CREATE TABLE split (id int PRIMARY KEY) PARTITION BY LIST (id);"
            "CREATE TABLE one PARTITION OF split FOR VALUES IN (1)",
            *("t", "split"),
        )
        before.execute(
            "CREATE TABLE two PARTITION OF split FOR VALUES IN (2);"
            " CREATE TABLE empty PARTITION OF split FOR VALUES IN (3);"
            "INSERT INTO t VALUES (1, 'a'), (2, NULL); INSERT INTO split VALUES (1),"
            " (2); DELETE FROM t WHERE id = 2"
        )
        # The old server's own pg_dump: 18.6's copies 15.20's column option pg_attver, which 18.6 refuses.
        dump = subprocess.run(
            [old.bin_dir / "pg_dump", "-d", old.dsn], capture_output=True, text=True, check=True
        )
        psql(new_bin, new.dsn, dump.stdout)

        history = rows(before, everything)
        assert rows(after, everything) == history
        assert status(after).ok
        after.execute("UPDATE t SET id = 5; TRUNCATE split; INSERT INTO split VALUES (2)")
        assert rows(after, everything)[: len(history)] == history
        assert len(set(events(after, "transaction_id"))) == 2
        assert rows(after, "SELECT FROM sidecar.change WHERE drifted IS NOT NULL") == []
        assert status(after).ok
        assert_whole(after, "t", "split")

        after.execute("ALTER TABLE t RENAME m TO mood; DROP TABLE one; CREATE TABLE four AS SELECT 4 AS id")
        after.execute(
            "ALTER TABLE four ALTER id SET NOT NULL;"
            " ALTER TABLE split ATTACH PARTITION four FOR VALUES IN (4)"
        )
        assert drift(after, "t") == ["column m was renamed to mood"]
        assert drift(after, "split") == [
            "partition public.four was attached",
            "partition public.one was detached or dropped",
        ]
