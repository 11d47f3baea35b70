"""verify, replay and revert."""

import re

import psycopg
import pytest

from tests.support.cli import BOOKING, Keyboard, last_event, on_terminal, sidecar, track_booking, write_app
from tests.support.rows import bypass

ROWS = [(1, "Ada", 99), (2, "Grace", 240)]
SHOP = """
    class Booking(sc.Model):
        id: int

    class Book(sc.Create[Booking]):
        guest: str

        @field_validator("guest")
        @classmethod
        def tidy(cls, guest):
            return {rule}

    app = sc.App(requests=[Book])
"""


@pytest.fixture(autouse=True)
def booking(db, dsn, monkeypatch):
    track_booking(db, dsn, monkeypatch)
    sidecar("exec", "CreateBooking", '{"guest": "Ada", "cost": 120}')
    sidecar("exec", "CreateBooking", '{"guest": "Grace", "cost": 240}')
    sidecar("exec", "PatchBooking", '{"id": 1, "cost": 99}')


def rows(db):
    return db.execute("SELECT id, guest, cost FROM booking ORDER BY id").fetchall()


def test_verify_names_exactly_the_cell_and_replay_mends_it(db):
    done = sidecar("verify")
    assert (done.out, done.err[:3]) == ("", "OK:")
    patch = last_event(db)
    bypass(db, "booking", "UPDATE booking SET cost = 1 WHERE id = 1")
    expected = f"booking 1 differs  (see event {patch})\n    cost  expected 99, actual 1\n"
    assert sidecar("verify", status=1).out == expected
    report = sidecar("verify", "booking", "--format", "json", status=1).json
    cells = {"cost": {"expected": "99", "actual": "1"}}
    assert report["differences"] == [
        {"model": "booking", "model_id": "1", "kind": "changed", "cells": cells, "event_id": patch}
    ]
    assert report["ok"] is False
    assert "    cost  1 → 99\n" in sidecar("replay", "--yes", "--user", "ops").out
    assert rows(db) == ROWS
    newest = sidecar("history", "-n", "1", "--format", "jsonl").json
    assert (newest["event_type"], newest["user_auth_id"]) == ("Replay", "ops")
    assert sidecar("verify", "--format", "json").json["differences"] == []


@pytest.mark.parametrize("options", ["--dry-run", "--yes", "--images --yes"])
def test_a_key_that_no_row_ever_had_is_named(db, options):
    db.execute("DELETE FROM booking WHERE id = 2; UPDATE booking SET id = 7 WHERE id = 1")
    said = {
        key: "".join(sidecar("replay", "booking", key, *options.split())[1:]) for key in ("1", "2", "7", "99")
    }
    assert [key for key, text in said.items() if "Neither" in text] == ["99"]
    assert "Neither booking nor its log since the baseline has a row with the key 99." in said["99"]


def test_verify_shows_missing_and_extra_rows_and_problems(db):
    bypass(db, "booking", "UPDATE booking SET id = 3, guest = E'\\x1b[2J' WHERE id = 2")
    db.execute("ALTER TABLE booking DISABLE TRIGGER USER")
    report = sidecar("verify", status=1).out
    assert "booking 2 is missing" in report
    assert "guest=Grace" in report
    assert "booking 3 should not be there" in report
    assert "disabled" in report
    assert "\x1b" not in report


def test_a_report_is_in_order_of_key_and_whole_in_a_pipe(db, dsn):
    bypass(db, "booking", "INSERT INTO booking SELECT n, 'x' FROM generate_series(52, 3, -1) n")
    assert re.findall(r"booking (\d+) ", sidecar("verify", status=1).out) == [str(n) for n in range(3, 53)]
    status, screen = on_terminal("verify", SIDECAR_DSN=dsn, NO_COLOR="1")
    assert (status, screen.count("guest=x")) == (1, 40)
    assert "10 more rows of booking should not be there" in screen


def test_a_plain_replay_points_to_requests_only(db):
    db.execute("DELETE FROM booking")
    said = sidecar("replay", "booking")
    assert str(last_event(db)) in said.out
    assert "--requests-only" in said.out
    assert "Nothing to change" in said.err
    assert rows(db) == []


def test_replay_changes_nothing_without_a_yes(db):
    db.execute("DELETE FROM booking")
    replay = ["replay", "booking", "--requests-only"]
    assert sidecar(*replay, "--dry-run", "--yes", status=1).out.count("would be inserted") == 2
    refused = sidecar(*replay, status=2)
    assert "booking 1 would be inserted" in refused.out
    assert "--yes" in refused.err
    for answer in ("n\n", "\n", ""):
        assert "Cancelled" in sidecar(*replay, stdin=Keyboard(answer), status=2).err
    assert rows(db) == []
    done = sidecar(*replay, "--format", "json", stdin=Keyboard("y\n"))
    assert "would be inserted" in done.err
    assert (done.json["applied"], done.json["event_id"]) == (True, last_event(db))
    assert rows(db) == ROWS


def test_replay_says_so_if_it_did_more_than_it_showed(db):
    db.execute("DELETE FROM booking WHERE id = 1")
    keyboard = Keyboard("y\n", meanwhile=lambda: db.execute("DELETE FROM booking"))
    done = sidecar("replay", "--requests-only", stdin=keyboard)
    assert "booking 2 would be" not in done.out
    assert "booking 2 was inserted" in done.out
    assert "meanwhile" in done.err


def test_replay_of_one_row_until_an_event(db):
    patch = last_event(db)
    db.execute("UPDATE booking SET cost = 0")
    sidecar("replay", "booking", "1", "--until", patch, "--yes")
    assert rows(db) == [(1, "Ada", 99), (2, "Grace", 0)]


def test_replay_runs_todays_code(db, tmp_path, monkeypatch):
    sidecar("untrack", "booking")
    sidecar("track", "booking")
    old, new = (
        write_app(tmp_path, monkeypatch, SHOP.format(rule=rule)) for rule in ("guest", "guest.lower()")
    )
    for guest in ("Alan", "edsger"):
        sidecar("exec", "Book", f'{{"guest": "{guest}"}}', "--app", old)
    sidecar("verify", "--replay", "--app", old)
    assert "--app" in sidecar("replay", "--dry-run", status=2).err
    sidecar("replay", "--images", "--dry-run")
    report = sidecar("replay", "--dry-run", "--app", new, "--format", "json", status=1).json
    assert [(d["model_id"], d["cells"]) for d in report["differences"]] == [
        ("3", {"guest": {"expected": "alan", "actual": "Alan"}})
    ]
    sidecar("replay", "--yes", "--app", new)
    assert [guest for _, guest, _ in rows(db)] == ["Ada", "Grace", "alan", "edsger"]


def test_replay_into_another_database_and_from_a_file(db, make_database, tmp_path, monkeypatch):
    log = tmp_path / "log.jsonl"
    log.write_text(sidecar("export").out)
    for options in (["--into"], ["--from", log, "--yes", "--dsn"], ["--from", log, "--into"]):
        other = make_database()
        with psycopg.connect(other, autocommit=True) as copy:
            copy.execute(BOOKING)
            assert sidecar("replay", *options, other).out == "2 rows of booking were inserted\n"
            assert rows(copy) == ROWS
        sidecar("verify", "--dsn", other)
        monkeypatch.delenv("SIDECAR_DSN", raising=False)


def test_revert(db):
    patch = last_event(db)
    assert "cost  expected 120, actual 99" in sidecar("revert", patch, "--dry-run", status=1).out
    sidecar("revert", patch, status=2)
    assert rows(db) == ROWS
    sidecar("revert", patch, stdin=Keyboard("yes\n"))
    assert rows(db) == [(1, "Ada", 120), (2, "Grace", 240)]
    assert "no event 999" in sidecar("revert", "999", "--yes", status=2).err


def test_revert_a_whole_transaction(db):
    with db.transaction():
        db.execute("DELETE FROM booking WHERE id = 1")
        db.execute("SELECT sidecar.set_context(user_id => 'another')")
        db.execute("DELETE FROM booking WHERE id = 2")
    sidecar("revert", last_event(db), "--transaction", "--yes")
    assert rows(db) == ROWS
