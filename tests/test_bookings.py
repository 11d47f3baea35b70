"""The bookings example, from Python, from its command and under Schemathesis."""

import logging
import os
from collections import Counter
from datetime import date
from decimal import Decimal
from typing import Annotated

import pytest
import schemathesis
from click.testing import CliRunner
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance, status_code_conformance

import sidecar as sc
from examples.bookings import DESK, MANAGER, create_tables, hotel, make_app
from examples.bookings.__main__ import main
from examples.bookings.api import make_api
from examples.bookings.models import Booking, Room
from examples.bookings.queries import FindAllBookings, FindBookings
from examples.bookings.requests import (
    BookRoom,
    CancelBooking,
    ChargeNight,
    CreateBooking,
    CreateRoom,
    PatchBooking,
    RestoreBooking,
    UpdateBooking,
)

EXAMPLES = int(os.environ.get("SIDECAR_TEST_FUZZ_EXAMPLES", "20"))
THURSDAY = date(2030, 5, 2)
STAY = BookRoom(room_id=1, guest="A", arrives=THURSDAY, nights=3)
ALPINE = {"user": MANAGER, "items": {"wanted_hotel": "alpine"}}


@pytest.fixture
def app(dsn):
    create_tables(dsn)
    with make_app(dsn) as app:
        app.install()
        app.execute(CreateRoom(number=101, rate=100), user=MANAGER)
        yield app


def test_the_tour_runs_twice(dsn):
    outputs = [CliRunner().invoke(main, ["--dsn", dsn], catch_exceptions=False).output for _ in range(2)]
    assert "Stays of two nights or more: 1, worth 390.00\nA replay gives the same rows." in outputs[0]
    assert "Stays of two nights or more: 2, worth 780.00\nA replay gives the same rows." in outputs[1]


def test_a_bookings_life(app, db):
    db.execute("SET TimeZone = 'UTC'")
    app.execute(CreateBooking(room_id=1, guest="A", leaves=date(2999, 1, 1), cost=5, note="n"), user=DESK)
    defaults = "SELECT hotel, guest_name, channel, arrives = created_at::date FROM booking"
    assert db.execute(defaults).fetchall() == [("harbour", "A", "desk", True)]

    app.execute(
        UpdateBooking(id=1, version=1, guest="B", arrives=THURSDAY, leaves=date(2030, 5, 3)), user=DESK
    )
    with pytest.raises(sc.Conflict):
        app.execute(PatchBooking(id=1, version=1, note="stale"), user=DESK)
    with pytest.raises(sc.Forbidden):
        app.execute(PatchBooking(id=1, version=2, cost=1), user=DESK)
    row = app.execute(PatchBooking(id=1, version=2, cost=1), user=MANAGER).row
    assert (row.guest, row.note, row.cost, row.created_by, row.modified_by) == ("B", "n", 1, "1", "2")

    app.execute(CancelBooking(id=1, reason="why"), user=DESK, remote_ip="203.0.113.9")
    [event] = app.events(type="CancelBooking")
    assert (event.request_body["reason"], event.remote_ip, event.ref_id_str) == (
        "why",
        "203.0.113.0",
        "harbour",
    )
    assert app.query(FindBookings(), user=DESK).rows == []
    assert len(app.query(FindAllBookings(deleted_at__isnull=False), user=MANAGER).rows) == 1
    app.execute(RestoreBooking(id=1), user=MANAGER)
    assert [booking.room.number for booking in app.query(FindBookings(), user=DESK).rows] == [101]
    assert app.verify(replay=True).ok


def test_a_hotel_reaches_only_its_own_rows(app):
    app.execute(STAY, user=DESK)
    assert app.query(FindBookings(), **ALPINE).rows == []
    assert app.execute(CancelBooking(id=1), **ALPINE).count == 0
    for request in (STAY, PatchBooking(id=1, version=1, note="x")):
        with pytest.raises(sc.NotFound):
            app.execute(request, **ALPINE)
    with pytest.raises(sc.Forbidden):
        app.query(FindBookings(), **ALPINE | {"user": DESK})
    with pytest.raises(sc.SetupError):
        app.execute(ChargeNight(booking_id=1, night=THURSDAY, amount=1), user=MANAGER)


def test_the_handler_is_one_event_and_replays_without_its_mail(app, db, caplog, monkeypatch):
    caplog.set_level(logging.INFO, "bookings.mail")
    app.execute(STAY, user=DESK)
    with pytest.raises(sc.Conflict, match="taken"):
        app.execute(STAY, user=DESK)
    # Its query must see the bookings as they stood: at the end, the room is taken again.
    app.execute(CancelBooking(id=1), user=DESK)
    app.execute(STAY, user=DESK)
    charges = "SELECT amount FROM charge WHERE booking_id = 2 ORDER BY night"
    assert db.execute(charges).fetchall() == [(100,), (115,), (115,)]
    assert [len(event.changes) for event in app.events(type="BookRoom")] == [4, 4]
    assert app.verify(replay=True).ok

    monkeypatch.setattr(hotel, "WEEKEND_SURCHARGE", Decimal(20))
    app.replay()
    assert db.execute(charges).fetchall() == [(100,), (120,), (120,)]
    assert caplog.messages == ["Booking 1 is confirmed.", "Booking 2 is confirmed."]


def test_events_of_the_first_version_still_replay(app, dsn, db):
    class AddBooking(sc.Create[Booking], populate={"channel": "desk"}):
        room_id: int
        name: Annotated[str, sc.Column("guest_name")]
        arrives: date
        nights: Annotated[int, sc.Unwritten()]
        cost: Decimal
        leaves: Annotated[date | None, sc.Default(date(2030, 5, 4))] = None

    with sc.App(dsn, requests=[AddBooking], models=[Room]) as old:
        old.request_filter(hotel.choose_hotel)
        old.execute(AddBooking(room_id=1, name="A", arrives=THURSDAY, nights=2, cost=9), user=DESK)
    before = db.execute("DELETE FROM booking RETURNING *").fetchall()
    app.replay(Booking, requests_only=True)
    assert db.execute("SELECT * FROM booking").fetchall() == before


def plausible(path, body, db):
    """Made-up ids, versions and amounts are nearly always refused, and then nothing is left to replay."""
    booking = "SELECT id, version FROM booking ORDER BY (deleted_at IS NULL) = %s, modified_at LIMIT 1"
    id, version = db.execute(booking, [path == "/RestoreBooking"]).fetchone()
    [(number,)] = db.execute(
        "SELECT min(number) + 1 FROM room WHERE number + 1 NOT IN (SELECT number FROM room)"
    )
    room = 2 if path == "/BookRoom" else 1  # The other requests fill room 1 for all time.
    known = {"id": id, "version": version, "room_id": room, "number": number}
    known |= {"rate": 80.25, "cost": "7.10", "leaves": "9999-12-31"}
    body = body | {"id": id} if path == "/SaveRoom" else body
    return body | {name: known[name] for name in known.keys() & body.keys()}


def test_schemathesis_finds_no_server_error_and_the_log_replays(app, db):
    for number in range(2, 9):
        room = app.execute(CreateRoom(number=number, rate=50), user=MANAGER)
        app.execute(STAY.model_copy(update={"room_id": room.id}), user=DESK)
    schema = schemathesis.openapi.from_asgi("/openapi.json", make_api(app, {"token": MANAGER}))
    checks = [not_a_server_error, status_code_conformance, response_schema_conformance]
    answers = Counter()

    def fuzz(operation, mode, count):
        @settings(max_examples=count, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
        @given(operation.as_strategy(generation_mode=mode), st.sampled_from([True, True, False]))
        def check(case, helped):
            if helped:
                case.headers = {}
                if (
                    mode is GenerationMode.POSITIVE
                    and isinstance(case.body, dict)
                    and "Find" not in case.path
                ):
                    case.body = plausible(operation.path, case.body, db)
            response = case.call(headers={"Authorization": "Bearer token"})
            case.validate_response(response, checks=checks)
            answers[operation.label, response.status_code] += 1

        check()

    operations = [found.ok() for found in schema.get_all_operations()]
    for operation in operations:
        # Hypothesis draws on the constants of whatever modules are loaded, so its examples can vary.
        for count in (EXAMPLES, 5 * EXAMPLES, 25 * EXAMPLES):
            fuzz(operation, GenerationMode.POSITIVE, count)
            if answers[operation.label, 200]:
                break
        fuzz(operation, GenerationMode.NEGATIVE, EXAMPLES // 2)

    assert [operation.label for operation in operations if not answers[operation.label, 200]] == []
    assert {status for _, status in answers} >= {200, 404, 409, 422}
    assert app.verify(replay=True).ok
