"""install, uninstall, status, track, untrack and baseline."""

import subprocess

import pytest
from psycopg.conninfo import make_conninfo

from tests.support.cli import BOOKING, Keyboard, sidecar, track_booking, write_app


@pytest.fixture
def booking(db, dsn, monkeypatch):
    track_booking(db, dsn, monkeypatch)


def tables():
    return {table["name"]: table for table in sidecar("status", "--format", "json").json["tables"]}


def event_types(db):
    return [kind for (kind,) in db.execute("SELECT event_type FROM sidecar.crud_event ORDER BY id")]


def test_the_printed_script_installs_through_psql(dsn, db, pg_bin):
    script = sidecar("install", "--print").out
    assert "not installed" in sidecar("status", "--dsn", dsn, status=1).out
    psql = [pg_bin / "psql", "-X", "-v", "ON_ERROR_STOP=1", dsn]
    subprocess.run(psql, input=script, text=True, check=True, capture_output=True)
    assert "holds 0 events and tracks 0 tables" in sidecar("status", "--dsn", dsn).out


def test_install_tracks_an_apps_models(dsn, db, tmp_path, monkeypatch):
    db.execute(BOOKING)
    source = f"class Booking(sc.Model):\n    id: int\napp = sc.App({dsn!r}, models=[Booking])"
    sidecar("install", "--app", write_app(tmp_path, monkeypatch, source))
    assert sidecar("status", "--dsn", dsn, "--format", "json").json["tables"][0]["name"] == "booking"


@pytest.mark.parametrize(
    "line", ["track booking", "track --all", "history", "show 1", "verify", "requests", "replay --yes"]
)
def test_commands_say_when_there_is_no_log(line, dsn, db):
    db.execute(BOOKING)
    assert "sidecar install" in sidecar(*line.split(), "--dsn", dsn, status=2).err


def test_uninstall_keeps_events_unless_told(booking, db):
    db.execute("INSERT INTO booking (guest) VALUES ('Ada')")
    assert "--drop-events" in sidecar("uninstall", status=2).err
    assert "--yes" in sidecar("uninstall", "--drop-events", status=2).err
    sidecar("uninstall", "--drop-events", stdin=Keyboard("n\n"), status=2)
    assert event_types(db) == ["Sql"]
    sidecar("uninstall", "--drop-events", "--yes")
    assert db.execute("SELECT to_regnamespace('sidecar'), count(*) FROM booking").fetchone() == (None, 1)
    assert "not installed" in sidecar("uninstall").err


def test_track_all_lists_what_it_left_out(booking, db):
    db.execute(
        "CREATE TABLE room (id int PRIMARY KEY); CREATE TABLE visit (day date NOT NULL, room int NOT NULL)"
    )
    db.execute("INSERT INTO visit VALUES ('2025-01-01', 1), ('2025-01-01', 2)")
    said = sidecar("track", "--all").err
    assert "Tracking 2 tables: booking, room." in said
    assert "Left out visit: " in said
    assert "Not tracked: visit" in sidecar("status").out
    assert "with 2 rows" in sidecar("track", "visit", "--key", "day", "--key", "room").err
    assert tables()["visit"]["key"] == ["day", "room"]


def test_masking_one_more_column_keeps_the_others_masked(booking, db):
    sidecar("track", "booking", "--mask", "note", "--ignore", "cost")
    sidecar("track", "public.booking", "--mask", "guest", "--strict")
    table = tables()["booking"]
    assert (sorted(table["masked"]), table["ignored"], table["strict"]) == (["guest", "note"], ["cost"], True)
    sidecar("track", "booking", "--unmask", "guest", "--unignore", "cost", "--no-strict")
    table = tables()["booking"]
    assert (table["masked"], table["ignored"], table["strict"]) == (["note"], [], False)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("track", "--all"),
        ("track booking --all", "not both"),
        ("track --all --key id", "--key"),
        ("track boking", "no table boking"),
        ("track booking --mask nte", "nte"),
        ("track booking --unmask note", "does not mask"),
        ("untrack boking", "no table boking"),
        ("baseline boking --yes", "no table boking"),
    ],
)
def test_mistakes(booking, line, complaint):
    assert complaint in sidecar(*line.split(), status=2).err


def test_untrack_keeps_the_history(booking, db):
    db.execute("INSERT INTO booking (guest) VALUES ('Ada')")
    sidecar("untrack", "booking")
    db.execute("INSERT INTO booking (guest) VALUES ('Grace')")
    history = sidecar("history", "booking").out
    assert "Ada" in history
    assert "Grace" not in history
    assert "history only" in sidecar("status").out


def test_status_names_drift_until_a_baseline_records_it(booking, db):
    db.execute("ALTER TABLE booking ADD COLUMN nights int DEFAULT 1")
    assert "sidecar baseline booking" in sidecar("status", status=1).out
    assert "--yes" in sidecar("baseline", "booking", status=2).err
    sidecar("baseline", "booking", stdin=Keyboard("\n"), status=2)
    assert event_types(db) == []
    sidecar("baseline", "booking", "--user", "7", stdin=Keyboard("y\n"))
    sidecar("status")
    assert db.execute("SELECT max(user_auth_id), count(*) FROM sidecar.crud_event").fetchone() == ("7", 1)


def test_baseline_shows_what_would_be_accepted(booking, db):
    db.execute("ALTER TABLE booking DISABLE TRIGGER ALL")
    db.execute("INSERT INTO booking (guest) VALUES ('Intruder'); ALTER TABLE booking ENABLE TRIGGER ALL")
    assert "Intruder" in sidecar("baseline", "booking", status=2).out


def test_track_all_fails_when_it_tracks_nothing(db, dsn, make_role):
    sidecar("install", "--dsn", dsn)
    db.execute("CREATE TABLE keyless (n int)")
    assert "Every table was left out" in sidecar("track", "--all", "--dsn", dsn, status=2).err
    db.execute("CREATE TABLE t (id int PRIMARY KEY)")
    stranger = make_conninfo(dsn, user=make_role())
    assert "permission denied" in sidecar("track", "--all", "--dsn", stranger, status=2).err


def test_track_all_does_not_blame_a_table_for_a_fault_of_the_log(booking, db):
    db.execute("CREATE TABLE t (id int PRIMARY KEY); ALTER TABLE sidecar.sighting REPLICA IDENTITY NOTHING")
    db.execute("CREATE PUBLICATION everything FOR ALL TABLES")
    said = sidecar("track", "--all", status=2).err
    assert ("replica identity" in said, "Left out" in said) == (True, False)
