"""Replay and revert after a table is altered, with masked columns, and across tangled foreign keys."""

from functools import partial

import pytest

import sidecar as sc
from tests.support.plain_sql import connect, value
from tests.support.rows import assert_settled, bypass, event_ids, text_of


@pytest.fixture
def app(dsn):
    with sc.App(dsn) as app:
        app.install()
        yield app


def request(app, kind, **fields):
    return app.execute(app.request_type(kind)(**fields))


@pytest.mark.parametrize(
    "change",
    [
        "ADD age integer NOT NULL DEFAULT 3",
        "DROP gone",
        "RENAME gone TO other",
        "RENAME id TO number",
        "ALTER gone TYPE numeric(5, 2)",
        "ALTER gone TYPE integer USING gone + 1",
        "ALTER id TYPE text",
        "DROP CONSTRAINT item_pkey, ADD PRIMARY KEY (name)",
        "RENAME TO thing",
    ],
)
def test_drift_stops_every_rewrite_until_a_baseline(app, db, make_database, tmp_path, change):
    definition = "CREATE TABLE item (id integer PRIMARY KEY, gone integer, name text)"
    db.execute(definition)
    app.track("item")
    request(app, "CreateItem", id=1, gone=5, name="a")
    anchor, early = app.seal(), event_ids(db)[-1]
    db.execute(f"ALTER TABLE item {change}")
    table = "thing" if "thing" in change else "item"
    db.execute(f"UPDATE {table} SET name = 'b'")
    right = text_of(db, table)
    assert app.verify().problems
    assert app.verify(replay=True).problems
    for command in (app.replay, lambda: app.revert(early), lambda: app.replay_event(early)):
        with pytest.raises(sc.ReplayError, match="baseline"):
            command()

    app.baseline(table)
    assert_settled(app, db)
    db.execute(f"DELETE FROM {table}")
    app.revert(event_ids(db)[-1])
    bypass(db, table, f"UPDATE {table} SET name = 'x'")
    app.replay()
    assert text_of(db, table) == right
    app.export(tmp_path / "log.jsonl")
    for source in (None, tmp_path / "log.jsonl"):
        with connect(target := make_database()) as copy, sc.App(target) as successor:
            copy.execute(f"{definition}; ALTER TABLE item {change}")
            app.replay(into=target, source=source)
            assert text_of(copy, table) == right
            assert successor.verify(anchor=anchor, replay=True).ok


ACCOUNT = """
CREATE TABLE account (id integer PRIMARY KEY, name text, password varchar(20) NOT NULL UNIQUE, pin integer,
                      seed bytea NOT NULL, born date NOT NULL DEFAULT '1900-01-01')
"""
MASKED = ["password", "pin", "seed", "born"]


@pytest.fixture
def account(app, db):
    db.execute(ACCOUNT)
    app.track("account", mask=MASKED)
    request(app, "CreateAccount", id=1, name="a", password="hunter2", pin=4711, seed=b"s", born="1980-05-06")


@pytest.mark.usefixtures("account")
def test_masked_values_of_any_type_outlive_rewinds_and_reverts(app, db):
    start = event_ids(db)[-1]
    request(app, "PatchAccount", id=1, name="b", pin=1234)
    right = [row.replace("(1,b,", "(1,a,") for row in text_of(db, "account")["account"]]
    app.replay(until=start)
    db.execute("UPDATE account SET name = 'c'")
    app.revert(event_ids(db)[-1])
    assert text_of(db, "account")["account"] == right
    assert_settled(app, db)
    assert "hunter2" not in str(text_of(db, "sidecar.event", "sidecar.change"))


@pytest.mark.usefixtures("account")
@pytest.mark.parametrize("way", ["revert", "until", "requests_only"])
def test_a_row_is_not_parted_from_its_masked_values_by_undoing_a_change_of_key(app, db, way):
    right, start = text_of(db, "account"), event_ids(db)[-1]
    db.execute("UPDATE account SET id = 2, name = 'b'")
    moving = event_ids(db)[-1]
    undo = partial(app.replay, **{way: start if way == "until" else True})
    with pytest.raises(sc.SidecarError, match=f"Event {moving} changed the key of account"):
        app.revert(moving) if way == "revert" else undo()
    db.execute("UPDATE account SET id = 1")
    app.replay(until=start) if way == "revert" else undo()
    assert text_of(db, "account") == right
    assert_settled(app, db)


@pytest.mark.usefixtures("account")
def test_a_dry_run_warns_of_masked_values_that_are_lost_or_another_rows(app, db):
    start = event_ids(db)[-1]
    db.execute("DELETE FROM account")
    assert "no live value to keep" in app.revert(event_ids(db)[-1], dry_run=True).notes[0]
    request(app, "CreateAccount", id=1, name="other", password="letmein", seed=b"t")
    (note,) = app.replay(until=start, dry_run=True).notes
    assert f"stays that of the row which event {event_ids(db)[-1]} inserted" in note


@pytest.mark.usefixtures("account")
def test_a_copy_lacks_masked_values_and_says_so(app, make_database):
    with connect(target := make_database()) as copy, sc.App(target) as successor:
        copy.execute(ACCOUNT)
        (note,) = app.replay(into=target).notes
        assert note.startswith("account 1: the masked password, pin, seed, born is not in the log")
        assert (
            value(copy, "SELECT (name, length(password), pin, born)::text FROM account")
            == "(a,20,,1900-01-01)"
        )
        assert_settled(successor, copy)


def test_a_lost_masked_value_with_no_stand_in_is_refused_by_name(app, db):
    db.execute(
        "CREATE TABLE card (id integer PRIMARY KEY, pin integer NOT NULL); INSERT INTO card VALUES (1, 7)"
    )
    app.track("card", mask=["pin"])
    db.execute("DELETE FROM card")
    with pytest.raises(sc.Conflict, match=r"card\.pin is masked.*default"):
        app.revert(event_ids(db)[-1])
    db.execute("ALTER TABLE card ALTER pin SET DEFAULT 0")
    app.revert(event_ids(db)[-1])
    assert text_of(db, "card") == {"card": ["(1,0)"]}


@pytest.mark.parametrize(
    "rule", ["", "DEFERRABLE INITIALLY DEFERRED", "ON DELETE CASCADE ON UPDATE CASCADE", "ON DELETE RESTRICT"]
)
def test_circular_and_self_referring_rows(app, db, make_database, rule):
    definition = f"""
        CREATE TABLE team (id integer PRIMARY KEY, head integer NOT NULL);
        CREATE TABLE staff (id integer PRIMARY KEY, team integer NOT NULL REFERENCES team {rule},
                            boss integer NOT NULL REFERENCES staff {rule});
        ALTER TABLE team ADD FOREIGN KEY (head) REFERENCES staff {rule}"""
    db.execute(f"{definition}; SELECT sidecar.track('team'), sidecar.track('staff')")
    db.execute("WITH t AS (INSERT INTO team VALUES (1, 2)) INSERT INTO staff VALUES (1, 1, 2), (2, 1, 1)")
    right, start = text_of(db, "team", "staff"), event_ids(db)[-1]
    app.revert(start, transaction=True)
    assert text_of(db, "team", "staff") == {"team": [], "staff": []}
    app.revert(event_ids(db)[-1])
    assert text_of(db, "team", "staff") == right
    db.execute(
        "INSERT INTO staff VALUES (3, 1, 3); UPDATE team SET head = 3; UPDATE staff SET boss = 3;"
        "DELETE FROM staff WHERE id < 3"
    )
    app.replay(until=start)
    assert text_of(db, "team", "staff") == right
    assert_settled(app, db)
    with connect(target := make_database()) as copy:
        copy.execute(definition)
        app.replay(into=target)
        assert text_of(copy, "team", "staff") == right


def test_trading_unique_values_never_costs_a_row_its_children(app, db):
    db.execute("""
        CREATE TABLE rank (id integer PRIMARY KEY, place integer UNIQUE);
        CREATE TABLE prize (id integer PRIMARY KEY, rank integer REFERENCES rank ON DELETE CASCADE);
        INSERT INTO rank VALUES (1, 1), (2, 2); INSERT INTO prize VALUES (1, 1);
        SELECT sidecar.track('rank'), sidecar.track('prize')""")
    right, start = text_of(db, "rank", "prize"), event_ids(db)[-1]
    for row, place in ((1, 0), (2, 1), (1, 2)):
        db.execute("UPDATE rank SET place = %s WHERE id = %s", [place, row])
    with pytest.raises(sc.ReplayError, match=r"trade unique values.*free those values first"):
        app.replay(until=start)
    db.execute("UPDATE rank SET place = NULL")
    app.replay(until=start)
    assert text_of(db, "rank", "prize") == right
