"""Replay over keys and constraints of every kind."""

import pytest

import sidecar as sc
from tests.replay.guests import Guest
from tests.support.rows import assert_settled, bypass, event_ids, text_of


def test_changed_swapped_and_reused_keys(app, db):
    db.execute("CREATE TABLE seat (n int PRIMARY KEY DEFERRABLE, who text); SELECT sidecar.track('seat')")
    db.execute("INSERT INTO seat VALUES (1, 'a'), (2, 'b')")
    start = event_ids(db)[-1]
    db.execute("UPDATE seat SET n = 3 - n")
    db.execute("WITH gone AS (DELETE FROM seat WHERE n = 1 RETURNING *) INSERT INTO seat SELECT * FROM gone")
    db.execute("UPDATE seat SET n = 5 WHERE n = 2")
    db.execute("INSERT INTO seat VALUES (2, 'c')")
    assert_settled(app, db)
    bypass(db, "seat", "UPDATE seat SET who = 'x'")
    app.replay("seat", 5)
    assert db.execute("SELECT * FROM seat ORDER BY n").fetchall() == [(1, "x"), (2, "x"), (5, "a")]
    app.replay("seat", until=start)
    assert db.execute("SELECT * FROM seat ORDER BY n").fetchall() == [(1, "a"), (2, "b")]
    assert_settled(app, db)


def test_rows_can_trade_unique_values(app, db):
    db.execute("CREATE TABLE rank (id int PRIMARY KEY, place int UNIQUE); SELECT sidecar.track('rank')")
    db.execute("INSERT INTO rank VALUES (1, 1), (2, 2)")
    start = event_ids(db)[-1]
    for row, place in ((1, 0), (2, 1), (1, 2)):
        db.execute("UPDATE rank SET place = %s WHERE id = %s", [place, row])
    app.replay("rank", until=start)
    assert db.execute("SELECT * FROM rank ORDER BY id").fetchall() == [(1, 1), (2, 2)]


def test_circular_foreign_keys_come_back_together(app, db):
    db.execute("""
        CREATE TABLE a (id int PRIMARY KEY, b int);
        CREATE TABLE b (id int PRIMARY KEY, a int NOT NULL REFERENCES a);
        ALTER TABLE a ADD FOREIGN KEY (b) REFERENCES b; SELECT sidecar.track('a'), sidecar.track('b');
        INSERT INTO a VALUES (1, NULL); INSERT INTO b VALUES (1, 1); UPDATE a SET b = 1""")
    before, start = text_of(db, "a", "b"), event_ids(db)[-1]
    db.execute("TRUNCATE a, b")
    app.replay(until=start)
    assert text_of(db, "a", "b") == before


def test_a_none_key_is_an_error(app):
    with pytest.raises(sc.InvalidRequest, match="None"):
        app.replay(Guest, None)


def test_a_key_that_two_rows_share_is_a_problem_and_no_row_is_lost(app, db):
    db.execute("CREATE TABLE tag (name text, n int)")
    app.track("tag", key=["name"])
    db.execute("INSERT INTO tag VALUES ('a', 1)")
    db.execute("INSERT INTO tag VALUES ('a', 2)")
    assert "several rows have the key a" in app.replay().problems[0]
    db.execute("DELETE FROM tag WHERE n = 2")
    assert_settled(app, db)
    assert db.execute("SELECT * FROM tag").fetchall() == [("a", 1)]


def test_a_deferred_key_can_be_shared_between_the_events_of_a_transaction(app, db):
    db.execute("CREATE TABLE seat (n int PRIMARY KEY DEFERRABLE, who text); SELECT sidecar.track('seat')")
    db.execute("INSERT INTO seat VALUES (1, 'a'), (2, 'b')")
    before = text_of(db, "seat")
    with db.transaction():
        db.execute("SET CONSTRAINTS ALL DEFERRED")
        db.execute("UPDATE seat SET n = 2 WHERE who = 'a'")
        db.execute("UPDATE seat SET n = 1 WHERE who = 'b'")
    assert_settled(app, db)
    app.revert(event_ids(db)[-1], transaction=True)
    assert text_of(db, "seat") == before
    assert_settled(app, db)


def test_object_names_in_cells_compare_whatever_the_search_path(app, db):
    db.execute("CREATE TABLE pointer (id int PRIMARY KEY, target regclass); SELECT sidecar.track('pointer')")
    app.execute(app.request_type("CreatePointer")(id=1, target="guest"))
    assert_settled(app, db)
    db.execute("DELETE FROM pointer")
    app.replay("pointer", 1, requests_only=True)
    assert db.execute("SELECT target::text FROM pointer").fetchall() == [("guest",)]
    assert_settled(app, db)


def test_rows_can_trade_ranges_under_an_exclusion_constraint(app, db):
    db.execute("CREATE TABLE slot (id int PRIMARY KEY, span int4range, EXCLUDE USING gist (span WITH &&))")
    db.execute("SELECT sidecar.track('slot'); INSERT INTO slot VALUES (1, '[1,5)'), (2, '[5,9)')")
    before, start = text_of(db, "slot"), event_ids(db)[-1]
    with db.transaction():
        for row, span in ((1, "empty"), (2, "[1,5)"), (1, "[5,9)")):
            db.execute("UPDATE slot SET span = %s WHERE id = %s", [span, row])
    traded = text_of(db, "slot")
    rewind = app.replay("slot", until=start).event_id
    assert text_of(db, "slot") == before
    app.revert(rewind)
    assert text_of(db, "slot") == traded


@pytest.mark.parametrize("spelling", ["1.5", "1.500"])
def test_one_row_is_found_by_its_keys_own_equality(app, db, spelling):
    db.execute("CREATE TABLE size (k numeric PRIMARY KEY, name text); SELECT sidecar.track('size')")
    db.execute("INSERT INTO size VALUES (1.50, 'small'), (2, 'large')")
    start = event_ids(db)[-1]
    db.execute("UPDATE size SET k = round(k, 1), name = 'x'")
    app.replay("size", spelling, until=start)
    assert text_of(db, "size") == {"size": ["(1.50,small)", "(2.0,x)"]}
    assert_settled(app, db)
