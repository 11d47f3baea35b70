"""Replay through code that has changed."""

import uuid
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated

import psycopg
import pytest
from pydantic import Field, field_validator

import sidecar as sc
from tests.replay.guests import (
    TYPES,
    CreateGuest,
    CreateStay,
    DeleteGuest,
    Guest,
    Stay,
    lower_casing,
)
from tests.support.rows import assert_settled, bypass, event_ids, text_of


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


def test_a_filtered_delete_takes_the_rows_that_it_would_match_today(app, make_app, db):
    app.execute(DeleteGuest(note="none"))

    class CreateGuest(sc.Create[Guest], populate={"note": "other"}):
        email: str

    assert_settled(app, db)
    assert db.execute("SELECT id FROM guest").fetchall() == [(1,)]
    fixed = make_app(CreateGuest)
    assert "DeleteGuest matches other rows of guest than it did" in fixed.replay().notes[0]
    rows = db.execute(
        "SELECT guest.id, note FROM guest JOIN stay ON guest_id = guest.id ORDER BY 1"
    ).fetchall()
    assert rows == [(1, "quiet room"), (2, "other"), (3, "other")]
    assert_settled(fixed, db)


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


def test_a_forged_request_type_cannot_write_another_table(app, db):
    table = db.execute("SELECT id FROM sidecar.model WHERE name = 'guest'").fetchone()[0]
    with db.transaction():
        db.execute(
            "SELECT sidecar.begin_request(ROW('Create', %s, 'CreateGuest', 1, NULL, %s, NULL,"
            " NULL, NULL, NULL, NULL, NULL, NULL, NULL)::sidecar.claims::text)",
            [table, '{"email": "admin"}'],
        )
        db.execute("UPDATE stay SET price = 1")
    with pytest.raises(sc.ReplayError, match="would write guest, which the event did not"):
        app.replay()


def test_a_row_that_came_to_match_while_a_handler_ran_is_left_alone(make_app, db):
    app = make_app()
    app.execute(CreateGuest(email="old", note="stale"))

    @app.handler(CreateStay)
    def tidy_and_book(request, ctx):
        ctx.execute(DeleteGuest(note="stale"))
        if not ctx.replaying:
            app.execute(CreateGuest(email="latecomer", note="stale"))
        ctx.connection.execute("INSERT INTO stay (price) VALUES (%s)", [request.price])

    app.execute(CreateStay(guest_id=1, price=1))
    (note,) = app.replay().notes
    assert f"would now write a row that event {event_ids(db)[1]} wrote while it ran" in note
    assert db.execute("SELECT email FROM guest").fetchall() == [("latecomer",)]


@pytest.mark.parametrize("fixed", [False, True])
def test_a_filtered_delete_leaves_a_row_that_was_not_committed_when_it_ran(app, make_app, db, dsn, fixed):
    with psycopg.connect(dsn) as slow:
        app.execute(CreateGuest(email="Late@x"), conn=slow)
        app.execute(DeleteGuest(note="none"))
    report = make_app(*[lower_casing()] * fixed).replay()
    assert report.notes == []
    emails = db.execute("SELECT email FROM guest ORDER BY id").fetchall()
    assert emails == ([("a@x",), ("late@x",)] if fixed else [("A@x",), ("Late@x",)])


def test_a_request_with_more_changes_than_are_held_in_memory_stands(app, db, monkeypatch):
    monkeypatch.setattr("sidecar.replay.records._MOST_CHANGES", 10)
    monkeypatch.setattr("sidecar.replay.records.MOST_FOR_A_RUN", 20)
    db.execute("INSERT INTO guest (email) SELECT n FROM generate_series(1, 50) n")
    assert app.execute(DeleteGuest(note="none")).count == 52
    report = app.replay()
    assert (report.agreed, report.stood, sum(report.reasons.values()), report.differences) == (7, 2, 1, [])
    assert "DeleteGuest changed more than" in report.notes[0]


def test_plain_sql_that_may_have_read_a_mended_row_is_noted(app, make_app, db):
    db.execute("INSERT INTO stay (price) SELECT ascii(email) FROM guest")
    assert app.replay().notes == []
    (note,) = make_app(lower_casing()).replay().notes
    assert "stay.price" in note
    assert note.endswith(f"(event {event_ids(db)[-2]}).")
