"""Leaving events out, and running one again."""

import psycopg
import pytest

import sidecar as sc
from tests.replay.guests import CreateGuest, CreateStay, Guest, PatchGuest, Stay, lower_casing
from tests.support.rows import assert_settled, bypass, event_ids, kinds, text_of


def test_plain_sql_is_agreed_with_unless_requests_only(app, db):
    before = text_of(db, "guest", "stay")
    db.execute("DELETE FROM guest")
    report = app.replay()
    assert report.event_id is None
    assert f"Event {event_ids(db)[-1]} removed 3 rows" in report.notes[0]
    app.replay(requests_only=True)
    assert text_of(db, "guest", "stay") == before
    assert kinds(db)[-2:] == ["Sql", "Replay"]
    assert_settled(app, db)
    assert app.execute(CreateGuest(email="d@x")).id == 4


def test_one_row_comes_back_alone(app, db):
    db.execute("TRUNCATE guest CASCADE")
    app.replay(Guest, 2, requests_only=True)
    assert db.execute("SELECT id FROM guest").fetchall() == [(2,)]
    assert_settled(app, db)


def test_a_child_cannot_come_back_without_its_parent(app, db):
    db.execute("DELETE FROM guest")
    with pytest.raises(sc.ReplayError, match="stay_guest_id_fkey"):
        app.replay(Stay, requests_only=True)
    assert kinds(db)[-1] == "Sql"


def test_a_change_that_would_cascade_out_of_scope_is_refused(app, db):
    before = text_of(db, "guest", "stay")
    with pytest.raises(sc.ReplayError, match="cascade into rows of stay"):
        app.replay(Guest, until=event_ids(db)[0])
    assert text_of(db, "guest", "stay") == before
    assert_settled(app, db)


def test_until_is_honoured_later_and_can_itself_be_undone(app, db):
    latest, ids = text_of(db, "guest", "stay"), event_ids(db)
    app.replay(until=ids[1])
    assert db.execute("SELECT id, note FROM guest").fetchall() == [(1, "none")]
    assert_settled(app, db)
    app.replay(until=ids[-1])
    assert text_of(db, "guest", "stay") == latest
    assert_settled(app, db)


def test_requests_go_on_after_a_rewind(app, db):
    app.replay(Guest, 1, until=event_ids(db)[0])
    app.execute(PatchGuest(id=1, email="z@x"))
    assert db.execute("SELECT email, note FROM guest WHERE id = 1").fetchone() == ("z@x", "none")
    assert_settled(app, db)


def test_until_takes_a_time(app, db):
    moment = db.execute("SELECT clock_timestamp()").fetchone()[0]
    before = text_of(db, "guest")
    app.execute(PatchGuest(id=2, note="later"))
    app.replay(until=moment)
    assert text_of(db, "guest") == before


def test_a_truncate_that_missed_rows_still_empties_the_table(app, dsn, db):
    with psycopg.connect(dsn) as other:
        other.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        other.execute("SELECT 1")
        app.execute(CreateStay(guest_id=1, price=1))
        other.execute("TRUNCATE stay")
    assert_settled(app, db)


def test_replay_event_one_by_one(app, db):
    before = text_of(db, "guest")
    db.execute("DELETE FROM guest WHERE id = 1")
    for event in list(app.events(Guest, 1, requests_only=True)):
        app.replay_event(event)
        assert_settled(app, db)
    assert text_of(db, "guest") == before


def test_replay_event_needs_its_row(app, db):
    db.execute("DELETE FROM guest WHERE id = 1")
    with pytest.raises(sc.ReplayError, match="guest 1, which is not there"):
        app.replay_event(event_ids(db)[6])


def test_more_rows_than_are_kept_in_memory(app, db, monkeypatch):
    monkeypatch.setattr("sidecar.replay.spill._MOST_IN_MEMORY", 100)
    monkeypatch.setattr("sidecar.replay.records._MOST_CHANGES", 700)
    db.execute("INSERT INTO guest (email) SELECT n FROM generate_series(1, 3000) n")
    before, start = text_of(db, "guest"), event_ids(db)[-1]
    db.execute("UPDATE guest SET note = id")
    report = app.replay(Guest, until=start)
    assert len(report.differences) == 3003
    assert report.differences[2500].cells["note"] == ("none", report.differences[2500].model_id)
    assert text_of(db, "guest") == before
    assert_settled(app, db)


def test_replay_event_does_not_move_a_row_that_is_not_there(app, db):
    db.execute("UPDATE guest SET id = 9 WHERE id = 1")
    before = text_of(db, "guest", "stay")
    with pytest.raises(sc.ReplayError, match="changes the key of guest 1, which is not there"):
        app.replay_event(event_ids(db)[-1])
    assert text_of(db, "guest", "stay") == before


def test_images_leave_out_a_request_whose_row_plain_sql_made(app, db):
    db.execute("INSERT INTO guest (id, email) VALUES (9, 'by hand')")
    app.execute(PatchGuest(id=9, note="x"))
    with pytest.raises(sc.ReplayError, match="guest 9, which is not there"):
        app.replay(requests_only=True)
    report = app.replay(requests_only=True, images=True)
    assert [note.split(" (event ")[0] for note in report.notes] == [
        "PatchGuest changes a row that is not there, so it was left out"
    ]
    assert db.execute("SELECT max(id) FROM guest").fetchone() == (3,)
    assert_settled(app, db)


def test_images_keep_a_request_that_set_what_plain_sql_had_set(app, db):
    db.execute("UPDATE guest SET note = 'same'")
    app.execute(PatchGuest(id=2, note="same"))
    app.replay(requests_only=True, images=True)
    assert db.execute("SELECT note FROM guest ORDER BY id").fetchall() == [
        ("quiet room",),
        ("same",),
        ("none",),
    ]
    assert_settled(app, db)


def test_images_leave_out_plain_sql_that_an_earlier_replay_wrote_again(app, make_app, db):
    fixed = make_app(lower_casing())
    db.execute("INSERT INTO guest (id, email) VALUES (9, 'by hand'); UPDATE guest SET note = 'by hand'")
    start = event_ids(db)[-1]
    db.execute("DELETE FROM guest WHERE id = 9")
    app.replay(until=start)
    bypass(db, "stay", "DELETE FROM stay")
    fixed.replay()
    fixed.replay(requests_only=True, images=True)
    rows = db.execute("SELECT email, note FROM guest ORDER BY id").fetchall()
    assert rows == [("a@x", "quiet room"), ("b@x", "none"), ("c@x", "none")]
    assert db.execute("SELECT count(*) FROM stay").fetchone() == (3,)
    assert_settled(fixed, db)
