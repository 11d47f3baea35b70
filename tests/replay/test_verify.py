"""Finding and mending writes that bypassed the log."""

import pytest

import sidecar as sc
from tests.replay.guests import DESK, CreateGuest, Guest, PatchGuest, Stay, lower_casing
from tests.support.rows import assert_settled, bypass, event_ids, text_of


def test_unchanged_code_changes_nothing(app, db):
    report = app.replay()
    assert (report.ok, report.events, report.rows, report.event_id) == (True, 7, 6, None)
    assert_settled(app, db)


def test_a_bypassed_cell_is_named_and_mended(app, db):
    before = text_of(db, "guest")
    bypass(db, "guest", "UPDATE guest SET note = 'forged' WHERE id = 2")
    (difference,) = app.verify().differences
    assert (difference.model, difference.model_id, difference.kind) == ("guest", "2", "changed")
    assert difference.cells == {"note": ("none", "forged")}
    report = app.replay(user=DESK)
    assert text_of(db, "guest") == before
    event = app.event(report.event_id)
    assert (event.event_type, event.user_auth_id, event.model_id) == ("Replay", "7", "2")
    assert_settled(app, db)


def test_a_bypassed_cell_is_found_after_later_writes_to_its_row(app, db):
    bypass(db, "guest", "UPDATE guest SET note = 'forged' WHERE id = 2")
    db.execute("UPDATE guest SET email = 'new@x' WHERE id = 2")
    assert [d.cells for d in app.verify().differences] == [{"note": ("none", "forged")}]
    app.replay(Guest, 2)
    assert db.execute("SELECT email, note FROM guest WHERE id = 2").fetchone() == ("new@x", "none")
    assert_settled(app, db)


def test_bypassed_inserts_and_deletes(app, db):
    before = text_of(db, "stay")
    bypass(db, "stay", "DELETE FROM stay WHERE id = 1; INSERT INTO stay (price) VALUES (1)")
    assert {(d.model_id, d.kind) for d in app.verify().differences} == {("1", "missing"), ("4", "unexpected")}
    app.replay(Stay, images=True)
    assert text_of(db, "stay") == before
    assert_settled(app, db)


def test_a_disabled_trigger_fails_verify_and_stays_disabled(app, db):
    db.execute("ALTER TABLE guest DISABLE TRIGGER sidecar_update; UPDATE guest SET note = 'x'")
    assert "sidecar_update is disabled" in app.verify().problems[0]
    assert not app.replay().ok
    assert not app.verify().differences
    assert "sidecar_update is disabled" in app.verify().problems[0]


def test_drift_is_named_and_refused_until_a_baseline(app, db):
    db.execute("ALTER TABLE guest ADD COLUMN age int DEFAULT 3")
    app.execute(PatchGuest(id=2, note="x"))
    assert app.verify().problems == ["guest: column age was added."]
    with pytest.raises(sc.ReplayError, match=r"age was added.*baseline"):
        app.replay()
    app.baseline(Guest)
    assert_settled(app, db)
    with pytest.raises(sc.ReplayError, match="rebuilt from its baseline"):
        app.replay(until=event_ids(db)[0])


def test_ignored_writes_are_left_alone_and_listed(app, db):
    app.execute(CreateGuest(email="probe"), items={sc.IGNORE_EVENT: True})
    app.execute(PatchGuest(id=4, note="seen"))
    before = text_of(db, "guest")
    for report in (app.verify(), app.replay(), app.replay(Guest, 4)):
        assert report.ok
        assert report.unlogged == [("guest", "4")]
    assert text_of(db, "guest") == before


def test_ignored_columns_keep_their_live_values(app, db):
    app.track(Guest, ignore=["note"])
    db.execute("UPDATE guest SET note = 'noise'")
    assert_settled(app, db)
    bypass(db, "guest", "UPDATE guest SET email = 'x' WHERE id = 1")
    app.replay()
    assert db.execute("SELECT email, note FROM guest WHERE id = 1").fetchone() == ("A@x", "noise")


def test_masked_columns_keep_their_live_values_or_say_that_they_are_lost(app, db):
    app.track(Guest, mask=["email"])
    app.execute(PatchGuest(id=1, email="secret@x", note="new"))
    bypass(db, "guest", "UPDATE guest SET note = 'x'")
    db.execute("DELETE FROM guest WHERE id = 2")
    report = app.replay(requests_only=True)
    assert any("guest 2: the masked email" in note for note in report.notes)
    rows = db.execute("SELECT email, note FROM guest ORDER BY id").fetchall()
    assert (rows[0], rows[1][1], rows[2]) == (("secret@x", "new"), "none", ("C@x", "none"))
    assert "masked" not in rows[1][0]
    assert_settled(app, db)


def test_dry_run_and_verify_use_up_no_keys(app, make_app, db):
    query = "SELECT sequencename, last_value FROM pg_sequences ORDER BY 1"
    before = db.execute(query).fetchall()
    make_app(lower_casing()).replay(dry_run=True)
    app.verify(replay=True)
    assert db.execute(query).fetchall() == before


def test_revert_does_not_pass_off_an_erased_value_as_restored(app, db):
    db.execute("UPDATE guest SET email = 'new@x' WHERE id = 1")
    db.execute("UPDATE guest SET note = NULL WHERE id = 1")
    *_, other_column, blanking = event_ids(db)
    app.erase(Guest, 1, ["note"])
    with pytest.raises(sc.Conflict, match="note of guest 1 has been erased"):
        app.revert(blanking)
    app.revert(other_column)
    assert db.execute("SELECT email, note FROM guest WHERE id = 1").fetchone() == ("A@x", None)
