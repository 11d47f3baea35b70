"""Replay and verify of plain requests and plain SQL."""

import uuid
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated

import psycopg
import pytest
from pydantic import Field, field_validator

import sidecar as sc
from tests.support.rows import assert_settled, bypass, event_ids, kinds, text_of

SCHEMA = """
CREATE TABLE guest (id serial PRIMARY KEY, email text NOT NULL UNIQUE, note text DEFAULT 'none',
                    token uuid DEFAULT gen_random_uuid(), made timestamptz DEFAULT clock_timestamp());
CREATE TABLE stay (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
                   guest_id int REFERENCES guest ON DELETE CASCADE ON UPDATE CASCADE, price numeric(8, 2),
                   doubled numeric GENERATED ALWAYS AS (price * 2) STORED);
"""
DESK = sc.User(id="7", name="desk")


class Guest(sc.Model, table="guest"):
    id: int
    email: str


class Stay(sc.Model, table="stay"):
    id: int


class CreateGuest(sc.Create[Guest]):
    email: str
    note: str | None = None


class PatchGuest(sc.Patch[Guest]):
    id: int
    email: str | None = None
    note: str | None = None


class DeleteGuest(sc.Delete[Guest]):
    id: int | None = None
    note: str | None = None


class CreateStay(sc.Create[Stay]):
    guest_id: int
    price: Decimal


TYPES = [CreateGuest, PatchGuest, DeleteGuest, CreateStay]


@pytest.fixture
def make_app(dsn, db):
    db.execute(SCHEMA)
    apps = []

    def make(*changed):
        names = {kind.__name__ for kind in changed}
        apps.append(sc.App(dsn, requests=[*changed, *(kind for kind in TYPES if kind.__name__ not in names)]))
        apps[-1].install()
        return apps[-1]

    yield make
    for app in apps:
        app.close()


@pytest.fixture
def app(make_app):
    app = make_app()
    for email in ("A@x", "b@x", "C@x"):
        guest = app.execute(CreateGuest(email=email), user=DESK)
        app.execute(CreateStay(guest_id=guest.id, price=Decimal(10)), user=DESK)
    app.execute(PatchGuest(id=1, note="quiet room"), user=DESK)
    return app


def lower_casing():
    class CreateGuest(sc.Create[Guest]):
        email: str
        note: str | None = None

        @field_validator("email")
        @classmethod
        def lower(cls, email):
            return email.lower()

    return CreateGuest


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


def test_changed_code_changes_exactly_its_rows(app, make_app, db):
    fixed, before, ids = make_app(lower_casing()), text_of(db, "guest", "stay"), event_ids(db)
    report = fixed.replay(dry_run=True)
    assert [(d.model_id, d.cells, d.event_id) for d in report.differences] == [
        ("1", {"email": ("a@x", "A@x")}, ids[0]),
        ("3", {"email": ("c@x", "C@x")}, ids[4]),
    ]
    assert not report.ok
    assert text_of(db, "guest", "stay") == before
    assert fixed.replay().ok
    assert db.execute("SELECT email FROM guest ORDER BY id").fetchall() == [("a@x",), ("b@x",), ("c@x",)]
    assert_settled(fixed, db)
    app.replay()  # The first replay pinned nothing.
    assert text_of(db, "guest", "stay") == before


def test_a_validator_runs_once_and_generated_columns_follow(app, make_app, db):
    class CreateStay(sc.Create[Stay]):
        guest_id: int
        price: Decimal

        @field_validator("price")
        @classmethod
        def cents(cls, price):
            return price * 100

    cents = make_app(CreateStay)
    cents.execute(CreateStay(guest_id=1, price=Decimal("1.5")))
    differences = cents.replay(dry_run=True).differences
    assert [d.model_id for d in differences] == ["1", "2", "3"]
    assert differences[0].cells == {"price": ("1000.00", "10.00"), "doubled": ("2000.00", "20.00")}
    cents.replay()
    assert db.execute("SELECT sum(price), sum(doubled) FROM stay").fetchone() == (3150, 6300)
    assert_settled(cents, db)


def test_a_column_that_is_no_longer_written_takes_its_default(app, make_app, db):
    app.execute(CreateGuest(email="d@x", note="typed"))

    class Unnoted(sc.Create[Guest], former_names=["CreateGuest"]):
        email: str
        note: Annotated[str | None, sc.Unwritten()] = None

    with sc.App(db.info.dsn, requests=[Unnoted, *TYPES[1:]]) as today:
        assert [d.cells for d in today.verify(replay=True).differences] == [{"note": ("none", "typed")}]


def test_clock_and_chance_in_the_apps_code_come_from_the_record(make_app, db):
    class CreateGuest(sc.Create[Guest], populate={"made": lambda ctx: datetime.now(UTC)}):
        email: str
        token: uuid.UUID = Field(default_factory=uuid.uuid4)
        note: str = ""

        @field_validator("note")
        @classmethod
        def salted(cls, note):
            return note + uuid.uuid4().hex

    app = make_app(CreateGuest)
    app.execute(CreateGuest(email="a", note="n"))
    assert_settled(app, db)


def test_a_filtered_delete_replays_on_the_rows_it_matched_then(app, make_app, db):
    app.execute(DeleteGuest(note="none"))

    class CreateGuest(sc.Create[Guest], populate={"note": "other"}):
        email: str

    assert make_app(CreateGuest).verify(replay=True).ok
    assert db.execute("SELECT id FROM guest").fetchall() == [(1,)]


def test_an_event_that_cannot_run_stops_everything(app, make_app, db):
    class CreateGuest(sc.Create[Guest]):
        email: str = Field(pattern="^[A-Z]")

    bypass(db, "stay", "UPDATE stay SET price = 0")
    before = text_of(db, "guest", "stay")
    with pytest.raises(sc.ReplayError, match=rf"Event {event_ids(db)[2]} \(CreateGuest\).*field email"):
        make_app(CreateGuest).replay()
    assert text_of(db, "guest", "stay") == before


def test_a_value_that_the_column_refuses_stops_at_its_event(app, make_app, db):
    class CreateStay(sc.Create[Stay], populate={"price": 10**9}):
        guest_id: int
        price: Decimal

    with pytest.raises(sc.ReplayError, match=rf"Event {event_ids(db)[1]} .*column price"):
        make_app(CreateStay).replay(dry_run=True)


def test_an_apps_events_need_the_app(app, dsn):
    with sc.App(dsn) as bare:
        with pytest.raises(sc.ReplayError, match="declared by an app"):
            bare.replay()
        assert bare.replay(images=True).ok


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


def test_a_none_key_is_an_error(app):
    with pytest.raises(sc.InvalidRequest, match="None"):
        app.replay(Guest, None)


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


def test_a_forged_request_type_cannot_write_another_table(app, db):
    table = db.execute("SELECT id FROM sidecar.model WHERE name = 'guest'").fetchone()[0]
    with db.transaction():
        db.execute(
            "SELECT sidecar.begin_request(ROW('Create', %s, 'CreateGuest', 1, 0, %s, NULL,"
            " NULL, NULL, NULL, NULL, NULL, NULL, NULL)::sidecar.claims::text)",
            [table, '{"email": "admin"}'],
        )
        db.execute("UPDATE stay SET price = 1")
    with pytest.raises(sc.ReplayError, match="would write guest, which the event did not"):
        app.replay()


def test_dry_run_and_verify_use_up_no_keys(app, make_app, db):
    query = "SELECT sequencename, last_value FROM pg_sequences ORDER BY 1"
    before = db.execute(query).fetchall()
    make_app(lower_casing()).replay(dry_run=True)
    app.verify(replay=True)
    assert db.execute(query).fetchall() == before


def test_into_an_empty_copy(app, db, make_database):
    db.execute("DELETE FROM guest WHERE id = 3")
    target = make_database()
    with psycopg.connect(target, autocommit=True) as copy:
        copy.execute(SCHEMA)
        assert len(app.replay(into=target, dry_run=True).differences) == 4
        assert copy.execute("SELECT to_regnamespace('sidecar')").fetchone() == (None,)
        assert app.replay(into=target).ok
        assert text_of(copy, "guest", "stay") == text_of(db, "guest", "stay")
        assert kinds(copy) == kinds(db)
        with sc.App(target, requests=TYPES) as successor:
            assert_settled(successor, copy)
            assert successor.execute(CreateGuest(email="d@x")).id == 4
            assert_settled(successor, copy)


def test_into_with_changed_code_records_the_difference(app, make_app, db, make_database):
    target, kind = make_database(), lower_casing()
    with psycopg.connect(target, autocommit=True) as copy:
        copy.execute(SCHEMA)
        make_app(kind).replay(into=target)
        assert copy.execute("SELECT string_agg(email, ' ' ORDER BY id) FROM guest").fetchone() == (
            "a@x b@x c@x",
        )
        assert kinds(copy) == [*kinds(db), "Replay"]
        with sc.App(target, requests=[kind, *TYPES[1:]]) as successor:
            assert_settled(successor, copy)


def test_from_an_exported_file_alone(app, db, make_database, tmp_path):
    app.export(tmp_path / "log.jsonl")
    target = make_database()
    with psycopg.connect(target, autocommit=True) as copy, sc.App(target, requests=TYPES) as successor:
        copy.execute(SCHEMA)
        successor.replay(source=tmp_path / "log.jsonl")
        assert text_of(copy, "guest", "stay") == text_of(db, "guest", "stay")
        assert_settled(successor, copy)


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
