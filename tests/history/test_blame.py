"""Blame, against a model that watches the rows by plain SQL."""

import random

import psycopg
import pytest

import sidecar as sc
from sidecar.errors import Conflict, NotFound
from sidecar.history.blame import blame
from sidecar.history.past import as_of
from tests.support.past import clock, suppressed, tracked, write

pytestmark = pytest.mark.installed

ITEM = "CREATE TABLE item (id int PRIMARY KEY, a text, b text)"


def events(db, key, **options):
    return {column: one.event_id for column, one in blame(db, "item", key, **options).items()}


def bypass(db, statement):
    db.execute(f"SET session_replication_role = replica; {statement}; RESET session_replication_role")


def test_names_the_event_the_user_and_the_time(db):
    tracked(db, ITEM)
    made = write(db, "INSERT INTO item VALUES (1, 'x', 'y')", user="ann")
    start, changed, end = clock(db), write(db, "UPDATE item SET a = NULL, b = 'y'", user="bob"), clock(db)
    found = blame(db, "item", 1)
    assert [(one.value, one.event_id, one.user_auth_id) for one in found.values()] == [
        (1, made, "ann"),
        (None, changed, "bob"),
        ("y", made, "ann"),
    ]
    assert start < found["a"].event_date < end
    assert (found["a"].event_type, found["a"].db_user) == ("Sql", db.info.user)
    assert events(db, 1, at=start) == dict.fromkeys(found, made)
    db.execute("DELETE FROM item")
    with pytest.raises(NotFound, match="has no row 1"):
        blame(db, "item", 1)


@pytest.mark.parametrize("seed", range(3))
def test_random_histories(db, seed):
    """`who` never changes, so the model can tell rows apart whatever happens to their keys."""
    tracked(db, "CREATE TABLE item (id int PRIMARY KEY DEFERRABLE, who serial, a int, b int)")
    db.execute("""
        CREATE FUNCTION rewrite() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            UPDATE item SET a = 0, b = 1 WHERE who = NEW.who AND a = 2;
            UPDATE item SET id = id + 10 * who, b = 0 WHERE who = NEW.who AND b = 2;
            RETURN NULL;
        END $$;
        CREATE TRIGGER rewrite AFTER INSERT OR UPDATE ON item FOR EACH ROW EXECUTE FUNCTION rewrite()""")
    chance, cells, expected, checked = random.Random(seed), {}, {}, 0
    for _ in range(70):
        one, other, value = chance.randrange(5), chance.randrange(5), chance.randrange(3)
        statement = chance.choice(
            [f"INSERT INTO item (id, a) VALUES ({one}, {value})"] * 4
            + [f"UPDATE item SET a = {value} WHERE id >= {one}"] * 2
            + [f"UPDATE item SET b = {value} WHERE id = {one}"] * 2
            + [f"UPDATE item SET id = {one + other} - id WHERE id IN ({one}, {other})"] * 2
            + ["UPDATE item SET id = (id + 1) % 5", f"DELETE FROM item WHERE id = {one}"]
            + ["SELECT sidecar.baseline('item')"]
        )
        try:
            event = write(db, statement)
        except psycopg.errors.UniqueViolation:
            continue
        rows = db.cursor(row_factory=psycopg.rows.dict_row).execute("TABLE item ORDER BY id").fetchall()
        for row in rows:
            for column, cell in row.items():
                if cells.get((row["who"], column), ...) != cell:
                    cells[row["who"], column] = cell
                    expected.setdefault(row["who"], {})[column] = event
        for row in chance.sample(rows, min(len(rows), 1)):
            assert events(db, row["id"]) == expected[row["who"]]
            checked += 1
    assert checked > 30


def test_rows_that_look_alike_keep_their_own_past_when_keys_shift(db):
    tracked(db, "CREATE TABLE item (id int PRIMARY KEY DEFERRABLE, a text)")
    first, second = (write(db, f"INSERT INTO item VALUES ({key}, 'same')") for key in (1, 2))
    shifted = write(db, "UPDATE item SET id = id + 1")
    assert events(db, 2) == {"id": shifted, "a": first}
    assert events(db, 3) == {"id": shifted, "a": second}


def test_keys_swapped_over_two_statements(db):
    tracked(db, "CREATE TABLE item (id int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED, a text)")
    x, y = write(db, "INSERT INTO item VALUES (1, 'x')"), write(db, "INSERT INTO item VALUES (2, 'y')")
    with db.transaction():
        moved_x = write(db, "UPDATE item SET id = 2 WHERE a = 'x'")
        moved_y = write(db, "UPDATE item SET id = 1 WHERE a = 'y'")
    assert events(db, 1) == {"id": moved_y, "a": y}
    assert events(db, 2) == {"id": moved_x, "a": x}
    with pytest.raises(Conflict, match="2 rows of item share the key 2"):
        events(db, 2, at=moved_x)


def test_a_move_between_partitions_that_changes_the_key_is_followed(db):
    tracked(
        db,
        """CREATE TABLE item (id int PRIMARY KEY, a text, b text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF item FOR VALUES FROM (0) TO (10);
        CREATE TABLE middle PARTITION OF item FOR VALUES FROM (10) TO (20);
        CREATE TABLE rest PARTITION OF item DEFAULT""",
        "mask => '{b}'",
    )
    first = write(db, "INSERT INTO item VALUES (1, 'x', 'y')")
    second = write(db, "INSERT INTO item VALUES (2, 'x', NULL)")
    moved = write(db, "UPDATE item SET id = id + 10")
    assert events(db, 11) == {"id": moved, "a": first, "b": None}
    assert events(db, 12) == {"id": moved, "a": second, "b": second}
    third = write(db, "INSERT INTO item VALUES (22, 'x', NULL)")
    back = write(db, "UPDATE item SET id = id - 10 WHERE id IN (12, 22)")
    assert events(db, 2) == {"id": back, "a": second, "b": second}
    assert events(db, 12) == {"id": back, "a": third, "b": third}
    unpaired = write(db, "WITH d AS (DELETE FROM item RETURNING a) INSERT INTO item SELECT 5, min(a) FROM d")
    assert set(events(db, 5).values()) == {unpaired}


def test_a_move_between_partitions_is_one_row(db):
    tracked(
        db,
        """CREATE TABLE item (id int, a text, b text) PARTITION BY LIST (a);
        CREATE TABLE item_x PARTITION OF item FOR VALUES IN ('x');
        CREATE TABLE rest PARTITION OF item DEFAULT""",
        "key => '{id}'",
    )
    made = write(db, "INSERT INTO item VALUES (1, 'x', 'y')")
    moved = write(db, "UPDATE item SET a = 'z'")
    assert events(db, 1) == {"id": made, "a": moved, "b": made}


def test_a_baseline_takes_the_blame_only_for_what_it_first_saw(db):
    tracked(db, ITEM)
    made = write(db, "INSERT INTO item VALUES (1, 'x', 'y')")
    bypass(db, "UPDATE item SET b = 'unseen'")
    db.execute("ALTER TABLE item RENAME a TO c; ALTER TABLE item ADD a text DEFAULT 'x'")
    baseline = write(db, "SELECT sidecar.baseline('item')")
    db.execute("SELECT sidecar.track('item', key => '{c}')")
    assert events(db, "x") == {"id": made, "c": made, "b": baseline, "a": baseline}
    resumed = write(db, "SELECT sidecar.untrack('item'); SELECT sidecar.track('item')")
    assert set(events(db, "x").values()) == {resumed}


def test_nobody_is_blamed_for_a_write_that_the_log_missed(db):
    tracked(db, ITEM)
    made = write(db, "INSERT INTO item VALUES (1, 'x', 'y')")
    bypass(db, "UPDATE item SET b = 'unseen'")
    db.execute("ALTER TABLE item ADD c int DEFAULT 1")
    changed = write(db, "UPDATE item SET a = 'z'")
    assert events(db, 1) == {"id": made, "a": changed, "b": None, "c": None}


def test_masked_and_ignored_columns(db):
    tracked(db, ITEM, "mask => '{a}', ignore => '{b}'")
    made = write(db, "INSERT INTO item VALUES (1, 'x', 'y')")
    secret = write(db, "UPDATE item SET a = 'z'")
    db.execute("SELECT sidecar.baseline('item')")
    assert events(db, 1) == {"id": made, "a": secret, "b": None}
    assert [one.value for one in blame(db, "item", 1).values()] == [1, "[masked]", "[ignored]"]


def test_a_row_with_a_suppressed_write_is_refused(db, dsn):
    tracked(db, ITEM + "; INSERT INTO item VALUES (1, 'x', 'y')")
    suppressed(dsn, "PatchItem", id=1, a="z")
    with pytest.raises(NotFound, match="cannot vouch"):
        blame(db, "item", 1)
    baseline = write(db, "SELECT sidecar.baseline('item')")
    assert set(events(db, 1).values()) == {baseline}


def test_a_replay_takes_the_blame_only_for_what_it_mended(db, dsn):
    tracked(db, ITEM)
    made = write(db, "INSERT INTO item VALUES (1, 'x', 'y')")
    bypass(db, "UPDATE item SET b = 'unseen'")
    with sc.App(dsn) as app:
        app.replay("item")
        found = app.blame("item", 1)
        assert list(app.as_of("item", at=clock(db))) == [{"id": 1, "a": "x", "b": "y"}]
    assert (found["a"].event_id, found["b"].event_type) == (made, "Replay")


def test_after_an_erase(db, dsn):
    tracked(db, ITEM)
    made = write(db, "INSERT INTO item VALUES (1, 'private', 'y')")
    cleared = write(db, "UPDATE item SET a = NULL")
    with sc.App(dsn) as app:
        app.erase("item", 1, ["a"])
    for _ in ("as the erase left it", "after another write"):
        assert list(as_of(db, "item", at=made)) == [{"id": 1, "a": "[erased]", "b": "y"}]
        assert list(as_of(db, "item", at=cleared)) == [{"id": 1, "a": None, "b": "y"}]
        assert events(db, 1)["a"] == cleared
        db.execute("UPDATE item SET b = 'z'")


def test_after_a_prune(db, dsn, tmp_path):
    tracked(db, ITEM)
    made, early = write(db, "INSERT INTO item VALUES (1, 'x', 'y')"), clock(db)
    db.execute("SELECT sidecar.baseline('item')")
    db.execute("UPDATE item SET a = 'z'")
    kept = write(db, "UPDATE item SET b = 'z'")
    db.execute("SELECT sidecar.baseline('item')")
    with sc.App(dsn) as app:
        checkpoint = app.prune(kept, tmp_path / "archive.jsonl").checkpoint_id
    assert events(db, 1) == {"id": checkpoint, "a": checkpoint, "b": kept}
    assert list(as_of(db, "item", at=checkpoint)) == [{"id": 1, "a": "z", "b": "y"}]
    for point in (made, early):
        with pytest.raises(NotFound, match="pruned"):
            list(as_of(db, "item", at=point))


def test_python_warns_of_a_trigger_that_is_off(dsn, db, caplog):
    db.execute("CREATE TABLE lamp (id int PRIMARY KEY); INSERT INTO lamp VALUES (1)")
    with sc.App(dsn) as app:
        app.install()
        at = app.track("lamp")
        for warnings in (0, 2):
            assert (list(app.as_of("lamp", at=at)), app.blame("lamp", 1)["id"].value) == ([{"id": 1}], 1)
            assert caplog.text.count("may have missed changes") == warnings
            db.execute("ALTER TABLE lamp DISABLE TRIGGER sidecar_update")
