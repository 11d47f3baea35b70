"""history and show."""

import csv
import io
import re

import pytest
from psycopg.rows import dict_row

from tests.support.cli import last_event, sidecar, track_booking

pytestmark = pytest.mark.installed


@pytest.fixture(autouse=True)
def ids(db, dsn, monkeypatch):
    """Two creates, a patch of row 1, and a plain DELETE of row 2."""
    track_booking(db, dsn, monkeypatch)
    sidecar("exec", "CreateBooking", '{"guest": "Ada", "cost": 120}', "--user", "7", "--user-name", "desk")
    sidecar("exec", "CreateBooking", '{"guest": "Grace"}', "--user", "7", "--user-name", "desk")
    sidecar("exec", "PatchBooking", '{"id": 1, "cost": 99.50, "note": "NULL"}', "--user", "1")
    db.execute("DELETE FROM booking WHERE id = 2")
    return [found for (found,) in db.execute("SELECT id FROM sidecar.crud_event ORDER BY id")]


def listed(*arguments):
    return [event["id"] for event in sidecar("history", *arguments, "--format", "jsonl").jsonl]


def test_a_rows_history_reads_like_git_log(ids):
    text = re.sub(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d [-+]\d{4}", "WHEN", sidecar("history", "booking", "1").out)
    assert text.splitlines() == [
        f"event {ids[2]}  PatchBooking",
        "WHEN  user 1",
        "  changed booking 1",
        "    cost  120 → 99.50",
        '    note  NULL → "NULL"',
        "",
        f"event {ids[0]}  CreateBooking",
        "WHEN  desk (user 7)",
        "  created booking 1",
        "    id     1",
        "    guest  Ada",
        "    cost   120",
    ]


def test_jsonl_has_the_columns_of_crud_event_oldest_first(db):
    query = "SELECT * FROM sidecar.crud_event ORDER BY id"
    expected = db.cursor(row_factory=dict_row).execute(query).fetchall()
    events = sidecar("history", "--format", "jsonl").jsonl
    assert sidecar("history", "--format", "json").json == events
    for event in events:
        event["event_date"] = db.execute("SELECT %s::timestamptz", [event["event_date"]]).fetchone()[0]
    assert events == expected


def test_filters(ids, db):
    assert listed("booking", "2") == [ids[1], ids[3]]
    assert listed("--user", "7") == listed("--user", "desk") == listed("--type", "Create") == ids[:2]
    assert listed("--since", ids[1], "--until", ids[2]) == ids[1:3]
    (moment,) = db.execute("SELECT event_date FROM sidecar.crud_event WHERE id = %s", [ids[1]]).fetchone()
    assert listed("--until", moment) == ids[:2]
    assert listed("--until", re.search(r"when +(.*)", sidecar("show", ids[1]).out)[1]) == ids[:2]
    assert listed("--limit", "2") == ids[-2:]
    assert listed("--limit", "2", "--reverse") == [ids[3], ids[2]]
    assert listed("--limit", "1", "--user", "7") == [ids[1]]
    assert listed("--limit", "0") == listed("--user", "nobody", "--limit", "3") == []
    assert sidecar("history", "--user", "nobody", "--format", "json").json == []


def test_a_composite_key_is_its_parts(db):
    db.execute("CREATE TABLE seat (line text, number int, PRIMARY KEY (line, number))")
    sidecar("track", "seat")
    db.execute("INSERT INTO seat VALUES ('a b', -1)")
    wanted = last_event(db)
    db.execute("INSERT INTO seat VALUES ('a b', 2)")
    assert [e["id"] for e in sidecar("history", "--format", "jsonl", "--", "seat", "a b", "-1").jsonl] == [
        wanted
    ]
    assert "line, number" in sidecar("history", "seat", "a b", status=2).err


def test_mistakes():
    assert "boking" in sidecar("history", "boking", status=2).err
    assert "seven" in sidecar("history", "booking", "seven", status=2).err
    assert "no event 999" in sidecar("show", "999", status=2).err
    assert sidecar("history", "boking", "--format", "html", status=2).out == ""


def test_a_many_row_event_is_cut_short_only_where_it_says_so(db):
    db.execute("INSERT INTO booking (guest) SELECT 'many' FROM generate_series(1, 300)")
    event = last_event(db)
    brief = sidecar("history", "-n", "1").out
    assert brief.count("many") == 5
    assert f"`sidecar show {event}`" in brief
    assert sidecar("history", "-n", "1", "--changes").out.count("many") == 300
    assert sidecar("show", event).out.count("many") == 300
    changes = sidecar("show", event, "--format", "json").json["changes"]
    assert [change["model_id"] for change in changes] == [str(key) for key in range(3, 303)]
    assert sidecar("history", "-n", "1", "--changes", "--format", "jsonl").json["changes"] == changes


def test_a_long_value_is_cut_to_where_it_differs(db):
    for middle in ("before", "after"):
        db.execute("UPDATE booking SET note = %s", ["x" * 500 + middle + "y" * 500])
    assert re.search(r"note  …x+beforey+… → …x+aftery+…\n", sidecar("history", "-n", "1").out)
    assert "x" * 500 + "after" + "y" * 500 in sidecar("show", last_event(db)).out


def test_a_masked_column_shows_that_it_changed(db):
    sidecar("track", "booking", "--mask", "note")
    db.execute("UPDATE booking SET note = 'hunter2'")
    assert "    note  [masked] → [masked]\n" in sidecar("history", "-n", "1").out


def test_users_text_stays_text(db):
    hostile = "=1+1;=2 <script>alert(1)</script> \x1b[2J \x9b \u202e\nevent 999"
    db.execute('CREATE TABLE "<b>\x1b" ("<i>\x1b" text PRIMARY KEY)')
    sidecar("track", '"<b>\x1b"')
    with db.transaction():
        db.execute("SELECT sidecar.set_context(user_id => %s, user_name => %s)", [hostile, hostile])
        db.execute('INSERT INTO "<b>\x1b" VALUES (%s)', [hostile])
    shown = {
        name: sidecar("history", "-n", "1", "--changes", "--format", name)
        for name in ("table", "json", "jsonl", "csv", "html")
    }
    for done in (*shown.values(), sidecar("show", last_event(db)), sidecar("status"), sidecar("requests")):
        assert not re.search("[\x1b\x9b\u202e]", done.out + done.err)
    assert "\nevent 999" not in shown["table"].out
    assert shown["jsonl"].json["changes"][0]["new"] == {"<i>\x1b": hostile}
    (row,) = csv.DictReader(io.StringIO(shown["csv"].out))
    assert [name for name, cell in row.items() if cell.startswith("=")] == []
    assert row["new"].startswith("'=1+1")
    assert not re.search("<script|<b>|<i>", shown["html"].out)
    assert "&lt;script&gt;" in shown["html"].out


def test_the_page_is_self_contained(ids):
    page = sidecar("history", "booking", "1", "--format", "html").out
    assert page.startswith("<!doctype html>")
    assert page.endswith("</html>\n")
    assert re.findall(r'(?:href|src)="([^"]*)"', page) == [f"#event-{ids[2]}", f"#event-{ids[0]}"]
    assert "<td>cost</td><td>120</td><td>99.50</td>" in page


def test_csv_has_a_line_for_each_event_or_each_changed_cell(ids):
    events = list(csv.DictReader(io.StringIO(sidecar("history", "--format", "csv").out)))
    assert [int(event["id"]) for event in events] == ids
    assert events[1]["request_body"] == '{"guest": "Grace"}'
    cells = csv.DictReader(
        io.StringIO(sidecar("history", "--type", "Patch", "--changes", "--format", "csv").out)
    )
    assert [(c["column"], c["old"], c["new"]) for c in cells] == [
        ("cost", "120", "99.50"),
        ("note", "", "NULL"),
    ]
