"""Undoing events."""

from datetime import datetime

import pytest

import sidecar as sc
from tests.support.rows import assert_settled, bypass, event_ids, kinds, text_of

SCHEMA = """
CREATE TABLE shop (id int PRIMARY KEY, name text, city text, words tsvector, last_update timestamptz);
CREATE TABLE shelf (id int PRIMARY KEY, shop_id int REFERENCES shop ON DELETE CASCADE ON UPDATE CASCADE);
CREATE TABLE item (id int PRIMARY KEY, shelf_id int REFERENCES shelf ON DELETE CASCADE, price int);
CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN NEW.last_update := now(); RETURN NEW; END $$;
CREATE TRIGGER stamp BEFORE UPDATE ON shop FOR EACH ROW EXECUTE FUNCTION stamp();
CREATE TRIGGER words BEFORE INSERT OR UPDATE ON shop FOR EACH ROW
    EXECUTE FUNCTION tsvector_update_trigger(words, 'pg_catalog.simple', name, city);
INSERT INTO shop VALUES (1, 'one', 'oslo'), (2, 'two', 'rome');
INSERT INTO shelf VALUES (1, 1), (2, 1), (3, 2);
INSERT INTO item SELECT n, 1 + n % 3, n FROM generate_series(1, 30) n;
"""
TABLES = ("shop", "shelf", "item")


@pytest.fixture
def app(dsn, db):
    db.execute(SCHEMA)
    with sc.App(dsn) as app:
        app.install()
        for table in TABLES:
            app.track(table)
        yield app


def did(db, statement):
    db.execute(statement)
    return event_ids(db)[-1]


@pytest.mark.parametrize(
    "mistake",
    [
        "DELETE FROM shop WHERE id = 1",
        "UPDATE shop SET name = 'x'",
        "UPDATE shop SET id = id + 10",
        "INSERT INTO shop VALUES (3)",
        "TRUNCATE shop CASCADE",
    ],
)
def test_one_revert_undoes_it(app, db, mistake):
    before = text_of(db, *TABLES)
    event = did(db, mistake)
    after = text_of(db, *TABLES)
    assert app.revert(event, dry_run=True).differences
    assert text_of(db, *TABLES) == after
    report = app.revert(event, user=sc.User(id="9"))
    assert text_of(db, *TABLES) == before
    assert kinds(db)[-2:] == ["Sql", "Revert"]
    assert app.event(report.event_id).user_auth_id == "9"
    assert_settled(app, db)


def test_an_update_of_16000_rows_with_no_where(app, db):
    db.execute("INSERT INTO item SELECT n, 1, n FROM generate_series(31, 16000) n")
    before = text_of(db, "item")
    assert len(app.revert(did(db, "UPDATE item SET price = 0")).differences) == 16000
    assert text_of(db, "item") == before
    assert app.verify(replay=True).ok


def test_later_changes_to_other_columns_survive_and_stamps_do_not_block(app, db):
    event = did(db, "UPDATE shop SET name = 'x' WHERE id = 1")
    (stamp,) = db.execute("UPDATE shop SET city = 'bern' WHERE id = 1 RETURNING last_update").fetchone()
    app.revert(event)
    row = db.execute("SELECT name, city, words::text, last_update FROM shop WHERE id = 1").fetchone()
    assert row == ("one", "bern", "'bern':2 'one':1", stamp)
    assert_settled(app, db)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("UPDATE item SET price = 0", "UPDATE item SET price = 5 WHERE id = 30"),
        ("UPDATE shop SET name = 'x'", "UPDATE shop SET name = 'y' WHERE id = 2"),
        ("UPDATE item SET price = 0", "DELETE FROM item WHERE id = 3"),
        ("DELETE FROM item", "INSERT INTO item VALUES (1)"),
        ("INSERT INTO item VALUES (99)", "UPDATE item SET price = 1 WHERE id = 99"),
    ],
)
def test_a_later_change_to_the_same_cell_is_named(app, db, first, second):
    before = text_of(db, *TABLES)
    event, later = did(db, first), did(db, second)
    after = text_of(db, *TABLES)
    with pytest.raises(sc.Conflict, match=f"event {later} has"):
        app.revert(event)
    assert text_of(db, *TABLES) == after
    app.revert(later)
    app.revert(event)
    assert text_of(db, *TABLES) == before


def test_reverting_twice_is_refused_and_a_revert_can_be_reverted(app, db):
    event = did(db, "UPDATE item SET price = 0")
    after, revert = text_of(db, "item"), app.revert(event).event_id
    with pytest.raises(sc.Conflict, match=f"event {revert} has"):
        app.revert(event)
    app.revert(revert)
    assert text_of(db, "item") == after


def test_a_whole_transaction(app, db):
    before = text_of(db, *TABLES)
    with db.transaction():
        first = did(db, "UPDATE item SET price = price + 1")
        db.execute("UPDATE item SET price = price * 2")
        db.execute("DELETE FROM shop WHERE id = 2")
    app.revert(first, transaction=True)
    assert text_of(db, *TABLES) == before
    assert kinds(db).count("Revert") == 1


def test_rows_added_since_are_not_cascaded_away(app, db):
    event = did(db, "INSERT INTO shop VALUES (3)")
    db.execute("INSERT INTO shelf VALUES (9, 3)")
    with pytest.raises(sc.Conflict, match="cascade into rows of shelf"):
        app.revert(event)
    assert db.execute("SELECT count(*) FROM shelf").fetchone() == (4,)


def test_what_the_log_does_not_know_blocks_it(app, db):
    event = did(db, "UPDATE item SET price = 0")
    bypass(db, "item", "UPDATE item SET price = 7 WHERE id = 1")
    with pytest.raises(sc.Conflict, match="item 1 is not as the log has it"):
        app.revert(event)
    app.track("item", mask=["price"])
    with pytest.raises(sc.Conflict, match="before the last baseline of item"):
        app.revert(event)
    with pytest.raises(sc.InvalidRequest, match="is a Baseline"):
        app.revert(event_ids(db)[-1])
    with pytest.raises(sc.Conflict, match="masked price"):
        app.revert(did(db, "UPDATE item SET price = 1"))
    with pytest.raises(sc.NotFound):
        app.revert(10**6)


def test_audit_and_version_columns_do_not_block_it(dsn, db):
    db.execute("CREATE TABLE doc (id int PRIMARY KEY, a text, b text, version int, modified_at timestamptz)")
    audit = sc.Audit(created_at=None, created_by=None, modified_by=None)

    class Doc(sc.Model, audit=audit, version_column="version"):
        modified_at: datetime

    class SaveDoc(sc.Save[Doc]):
        id: int = 1
        version: int | None = None
        a: str | None = None
        b: str | None = None

    with sc.App(dsn, requests=[SaveDoc]) as app:
        app.install()
        app.execute_many([SaveDoc(), SaveDoc(version=1, a="a"), SaveDoc(version=2, b="b")])
        app.revert(event_ids(db)[1])
        assert db.execute("SELECT a, b, version FROM doc").fetchone() == (None, "b", 4)
        assert_settled(app, db)
