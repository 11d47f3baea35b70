"""Commands that could change or accept rows unawares ask first, and say what they could not do."""

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from tests.support.cli import Keyboard, last_event, sidecar
from tests.support.rows import bypass

pytestmark = pytest.mark.installed

TABLE = "CREATE TABLE t (id int PRIMARY KEY, v int NOT NULL, pw text)"


@pytest.fixture(autouse=True)
def table(db, dsn, monkeypatch):
    monkeypatch.setenv("SIDECAR_DSN", dsn)
    db.execute(f"{TABLE}; INSERT INTO t VALUES (1, 10, 'first-secret'), (2, 20, 'second-secret')")
    sidecar("install")
    sidecar("track", "t")


def values(db):
    return [v for (v,) in db.execute("SELECT v FROM t ORDER BY id")]


def flat(done):
    return " ".join((done.out + done.err).split())


@pytest.mark.parametrize("flags", [[], ["--yes"], ["--dry-run"]])
def test_replay_into_the_source_is_refused(db, dsn, flags):
    db.execute("UPDATE t SET v = v + 1")
    for spelling in (dsn, make_conninfo(dsn, application_name="other")):
        said = sidecar("replay", "--into", spelling, "--until", 1, *flags, status=2).err
        assert "--into names the database that the log is in" in said
    assert values(db) == [11, 21]


def test_replay_into_a_copy_with_rows_asks(db, make_database, tmp_path):
    db.execute("UPDATE t SET v = v + 1")
    (log := tmp_path / "log.jsonl").write_text(sidecar("export").out)
    other = make_database()
    with psycopg.connect(other, autocommit=True) as copy:
        copy.execute(TABLE)
        assert "(2 events, 2 rows)" in sidecar("replay", "--into", other).err
        assert "Nothing to change" in sidecar("replay", "--into", other).err
        for source in ([], ["--from", log]):
            assert "--yes" in sidecar("replay", "--into", other, "--until", 1, *source, status=2).err
        db.execute("UPDATE t SET v = 0 WHERE id = 1")
        sidecar("replay", "--into", other, stdin=Keyboard("n\n"), status=2)
        assert values(copy) == [11, 21]
        assert "1 row in the other database?" in sidecar("replay", "--into", other, stdin=Keyboard("y\n")).err
        assert values(copy) == [0, 21]
        sidecar("replay", "--into", other, "--until", 1, "--yes")
        assert values(copy) == [10, 20]


@pytest.mark.parametrize(
    ("line", "status"), [("verify", 1), ("replay --dry-run", 1), ("baseline t", 2), ("track t --mask pw", 2)]
)
def test_rows_that_drift_keeps_from_being_compared_are_said_to_be(db, line, status):
    bypass(db, "t", "UPDATE t SET v = 99 WHERE id = 1")
    db.execute("ALTER TABLE t ADD COLUMN extra int, ALTER id TYPE bigint")
    done = sidecar(*line.split(), status=status)
    assert "NOT compared" in done.err
    assert "`sidecar baseline t`" in flat(done)
    assert "Nothing to change" not in done.err
    assert "0 rows would" not in done.err
    assert sidecar("verify", "--format", "json", status=1).json["uncompared"] == ["t"]
    assert "99" not in sidecar("as-of", "t", "--at", "now").out


@pytest.mark.parametrize("options", ["t --mask v", "--all --mask v", "t --key v", "t --unmask pw"])
def test_track_asks_before_its_baseline_accepts_a_bypass(db, options):
    sidecar("track", "t", "--mask", "pw")
    bypass(db, "t", "UPDATE t SET v = 99 WHERE id = 1")
    sidecar("track", "t", "--mask", "pw", "--key", "id", "--strict")
    before = last_event(db)
    assert "expected 10, actual 99" in sidecar("track", *options.split(), status=2).out
    assert last_event(db) == before
    sidecar("track", *options.split(), "--yes")
    sidecar("verify")


def test_a_column_masked_later_can_be_erased_while_the_row_holds_it(db):
    assert "recorded before stay in the log" in sidecar("track", "t", "--mask", "pw").err
    assert "stay in the log" not in sidecar("track", "t", "--mask", "pw").err
    sidecar("exec", "PatchT", '{"id": 1, "v": 11}')
    sidecar("seal")
    assert "stays in the table. It is masked" in sidecar("erase", "t", 1, "--column", "pw", "--yes").err
    log = sidecar("export").out
    assert ("first-secret" in log, "second-secret" in log) == (False, True)
    sidecar("verify", "--replay")
    sidecar("replay", "--yes")
    assert db.execute("SELECT v, pw FROM t WHERE id = 1").fetchone() == (11, "first-secret")


def test_a_rewind_says_that_a_masked_value_stays(db):
    sidecar("track", "t", "--mask", "pw")
    point = last_event(db)
    db.execute("UPDATE t SET pw = 'new'")
    db.execute("INSERT INTO t VALUES (3, 30, 'a'); UPDATE t SET pw = 'b' WHERE id = 3")

    def noted(*options, status=0):
        notes = sidecar("replay", "t", *options, "--dry-run", "--format", "json", status=status).json["notes"]
        return [note.split(":")[0] for note in notes if "pw keeps its live value" in note]

    assert noted(1, "--until", point) == ["t 1"]
    assert noted("--requests-only", status=1) == ["t 1", "t 2"]
    assert noted("--until", last_event(db)) == []


def test_a_baselines_rows_are_recorded_not_created():
    assert "recorded t 1" in sidecar("history").out
    assert "recorded t 1" in sidecar("show", 1).out
    assert ">recorded</span> t 1" in sidecar("history", "--format", "html").out


def test_history_says_that_a_role_is_no_user(db):
    assert "not the database role" in sidecar("history", "--user", db.info.user).err


def test_a_missing_event_is_explained(db, tmp_path):
    with db.transaction(force_rollback=True):
        db.execute("UPDATE t SET v = 0")
    db.execute("UPDATE t SET v = 1")
    for line in ("replay --until 2", "as-of t --at 2", "show 2", "revert 2"):
        assert "no event 2. The nearest earlier one is 1." in sidecar(*line.split(), status=2).err
    pruned = last_event(db)
    db.execute("UPDATE t SET v = 2")
    sidecar("prune", "--before", last_event(db), "--archive", tmp_path / "old.jsonl", "--yes")
    for line in ("show 1", "revert 1", f"revert {pruned}", "replay --until 1"):
        assert f"up to {pruned} were pruned" in sidecar(*line.split(), status=2).err


def test_revert_says_why_it_cannot(db):
    db.execute("INSERT INTO t VALUES (3, 30)")
    event = last_event(db)
    db.execute("CREATE TABLE child (t int REFERENCES t ON DELETE CASCADE); INSERT INTO child VALUES (3)")
    assert "Revert the events that wrote those rows" in sidecar("revert", event, "--yes", status=2).err
    sidecar("baseline", "t", "--yes")
    assert f"last baseline of t, event {last_event(db)}" in sidecar("revert", event, status=2).err
    sidecar("untrack", "t")
    assert "wrote t, which is not tracked now" in sidecar("revert", event, status=2).err


@pytest.mark.parametrize("line", ["history", "show 1", "blame t 1", "status", "export"])
def test_a_role_that_may_not_read_the_log_is_told_of_the_grant(db, dsn, make_role, line):
    role = make_role("reader")
    arguments = [*line.split(), "--dsn", make_conninfo(dsn, user=role)]
    assert "sidecar.grant_read" in sidecar(*arguments, status=2).err
    db.execute("SELECT sidecar.grant_read(%s)", [role])
    sidecar(*arguments)


def test_baseline_compares_the_columns_that_drift_left_alone(db):
    db.execute("ALTER TABLE t ADD COLUMN extra int DEFAULT 7, DROP COLUMN pw")
    db.execute("INSERT INTO t VALUES (3, 30, 1)")
    assert (
        "0 rows would be accepted against the log, going by id, v." in sidecar("baseline", "t", status=2).err
    )
    bypass(db, "t", "UPDATE t SET v = 99 WHERE id = 1; UPDATE t SET id = 4 WHERE id = 2")
    done = sidecar("baseline", "t", status=2)
    assert "3 rows would be accepted" in done.err
    for finding in ("v expected 10, actual 99", "t 2 is missing", "t 4 should not be there id=4 v=20"):
        assert finding in flat(done)


def test_a_counter_that_a_trigger_keeps_in_another_table_blocks_a_revert(db):
    db.execute(
        """CREATE TABLE tally (id int PRIMARY KEY, n int); INSERT INTO tally VALUES (1, 0);
        CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN UPDATE tally SET n = n + 1; RETURN NULL; END';
        CREATE TRIGGER tally AFTER UPDATE ON t FOR EACH ROW EXECUTE FUNCTION tally()"""
    )
    sidecar("track", "tally")
    db.execute("UPDATE t SET v = 0 WHERE id = 1")
    first = last_event(db)
    db.execute("UPDATE t SET v = 0 WHERE id = 2")
    assert "has changed n of tally 1 since" in sidecar("revert", first, "--yes", status=2).err
