"""Filters, event filters, handlers, hooks and named connections, live."""

import asyncio
from contextlib import suppress
from typing import Annotated
from uuid import uuid4

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import sidecar as sc
from tests.requests.support import (
    ANN,
    BOOKING,
    BOOKING_TYPES,
    Booking,
    CreateBooking,
    DeleteBooking,
    PatchBooking,
    logged,
    select,
)


class Night(sc.Model):
    id: int


class CreateNight(sc.Create[Night]):
    booking_id: int


class BookStay(sc.Create[Booking]):
    guest: str
    nights: int


@pytest.fixture
def stays(make_app):
    night = "CREATE TABLE night (id serial PRIMARY KEY, booking_id int REFERENCES booking, code uuid)"
    return make_app(f"{BOOKING}; {night}", *BOOKING_TYPES, CreateNight)


def book_stay(request, ctx):
    made = ctx.execute(CreateBooking(guest=request.guest))
    for _ in range(request.nights):
        ctx.execute(CreateNight(booking_id=made.id))
    ctx.connection.execute("UPDATE night SET code = %s", [ctx.remember("code", uuid4)])
    ctx.execute(PatchBooking(id=made.id, cost=ctx.get(Booking, made.id).cost * request.nights))
    return "done"


async def book_stay_async(request, ctx):
    made = await ctx.execute_async(CreateBooking(guest=request.guest))
    await asyncio.gather(*(ctx.execute_async(CreateNight(booking_id=made.id)) for _ in range(request.nights)))
    await ctx.connection.execute_async(
        "UPDATE night SET code = %s", [await ctx.remember_async("code", uuid4)]
    )
    cost = (await ctx.get_async(Booking, made.id)).cost * request.nights
    await ctx.execute_async(PatchBooking(id=made.id, cost=cost))
    return "done"


@pytest.mark.parametrize("handler", [book_stay, book_stay_async])
def test_a_handler_is_one_event(stays, db, call, handler):
    stays.handler(BookStay)(handler)
    made = call(stays.execute, BookStay(guest="A", nights=2), user=ANN)
    assert (made.id, made.count, made.row.cost, made.value) == (1, 1, 100, "done")
    assert logged(db, "request_type, model, model_id, rows_updated, user_auth_id") == [
        ("BookStay", "booking", "1", 1, "7")
    ]
    assert select(db, "SELECT count(*) FROM sidecar.row_change") == [6]
    with pytest.raises(sc.InvalidRequest, match=r"Request 3 .*booking_cost_check"):
        call(
            stays.execute_many, [CreateBooking(guest="B"), *(BookStay(guest="C", nights=n) for n in (1, -1))]
        )
    assert select(db, "SELECT count(*) FROM booking") == [len(logged(db, "id"))] == [1]


def test_a_sync_call_from_inside_an_event_loop_runs_async_code(stays):
    stays.handler(BookStay)(book_stay_async)

    async def main():
        return stays.execute(BookStay(guest="A", nights=1))

    assert asyncio.run(main()).row.cost == 50


def test_a_handler_that_writes_nothing_is_recorded(stays, db):
    stays.handler(BookStay)(lambda request, ctx: None)
    assert stays.execute(BookStay(guest="A", nights=1)).count == 0
    assert logged(db, "request_type, rows_updated") == [("BookStay", 0)]


def test_a_handler_that_fails_at_once_undoes_its_batch_in_a_callers_transaction(stays, db, dsn):
    stays.handler(BookStay)(lambda request, ctx: 1 / 0)
    with psycopg.connect(dsn) as conn, pytest.raises(ZeroDivisionError, match="index 1"):
        try:
            stays.execute_many([CreateBooking(guest="A"), BookStay(guest="B", nights=1)], conn=conn)
        finally:
            conn.commit()
    assert select(db, "SELECT id FROM booking") == []


def test_a_handler_added_after_first_use_takes_over(stays, db):
    stays.execute(CreateBooking(guest="A"))
    stays.handler(CreateBooking)(lambda request, ctx: "handled")
    stays.execute(PatchBooking(id=1))
    assert stays.execute(CreateBooking(guest="B")).value == "handled"


def test_a_handler_goes_on_after_a_failure_only_from_a_savepoint(stays, db):
    @stays.handler(BookStay)
    def careless(request, ctx):
        ctx.execute(CreateBooking(guest=request.guest))
        ctx.connection.execute("SAVEPOINT mine")
        ctx.execute(CreateNight(booking_id=ctx.execute(CreateBooking(guest="undone")).id))
        with suppress(sc.Conflict):
            ctx.execute(CreateNight(booking_id=99))
        if request.nights:
            ctx.connection.execute("ROLLBACK TO mine")

    with pytest.raises(sc.SetupError, match="set a savepoint"):
        stays.execute(BookStay(guest="A", nights=0))
    assert stays.execute(BookStay(guest="B", nights=1)).row.guest == "B"
    assert select(db, "SELECT new ->> 'guest' FROM sidecar.row_change") == ["B"]


def test_hooks_run_after_the_commit_and_only_then(make_app, db, call, caplog):
    app, seen = make_app(BOOKING, *BOOKING_TYPES, pool_size=1), []

    @app.request_filter
    def notify(ctx):
        async def mail():
            seen.append((ctx.id, ctx.rows_updated, select(db, "SELECT count(*) FROM booking")[0]))
            await app.execute_async(PatchBooking(id=ctx.id, paid=True))

        if ctx.operation == "Create":
            ctx.after_commit(lambda: ctx.execute(DeleteBooking(id=1)))
            ctx.after_commit(mail)

    call(app.execute, CreateBooking(guest="A"))
    with pytest.raises(sc.InvalidRequest):
        call(app.execute_many, [CreateBooking(guest="B"), CreateBooking(guest="C", cost=-1)])
    assert seen == [(1, 1, 1)]
    assert select(db, "SELECT paid FROM booking") == [True]
    assert "This request has ended" in caplog.text


def test_hooks_in_a_callers_transaction_need_on_commit(stays, dsn):
    stays.request_filter(lambda ctx: ctx.after_commit(print))
    waiting = []
    with psycopg.connect(dsn) as conn:
        with pytest.raises(sc.SetupError, match="on_commit"):
            stays.execute(CreateBooking(guest="A"), conn=conn)
        stays.execute(CreateBooking(guest="A"), conn=conn, on_commit=waiting.append)
    assert waiting == [print]


def test_a_filter_changes_a_copy_and_the_log_keeps_the_original(stays, db, call):
    seen = []

    @stays.request_filter
    def shout(ctx):
        if ctx.request.guest == "no":
            raise sc.Forbidden("Not this guest.")
        ctx.request.guest = ctx.request.guest.upper()
        seen.append((ctx.request_type, ctx.operation, ctx.model, ctx.table.key, ctx.user, ctx.remote_ip))
        seen.append((ctx.replaying, ctx.now == ctx.now, ctx.id, len(list(ctx.events.read(sc.Selection())))))

    request = CreateBooking(guest="a")
    assert call(stays.execute, request, user=ANN, remote_ip="192.0.2.1").row.guest == "A"
    with pytest.raises(sc.Forbidden, match="Not this guest"):
        call(stays.execute, CreateBooking(guest="no"))
    assert [request.guest] == logged(db, "request_body ->> 'guest'") == ["a"]
    assert seen == [(CreateBooking, "Create", Booking, ("id",), ANN, "192.0.2.1"), (False, True, None, 0)]


def test_what_a_filter_runs_is_not_filtered_and_joins_the_event(stays, db):
    stays.request_filter(
        lambda ctx: ctx.execute(CreateNight(booking_id=1)) if ctx.operation == "Patch" else None
    )
    stays.request_filter(lambda ctx: ctx.execute(DeleteBooking(id=99)))
    stays.execute_many([CreateBooking(guest="A"), PatchBooking(id=1)])
    assert logged(db, "request_type, model_id, rows_updated") == [
        ("CreateBooking", "1", 1),
        ("PatchBooking", "1", 1),
    ]
    assert select(db, "SELECT model FROM sidecar.row_change ORDER BY event_id, 1") == ["booking"] * 2 + [
        "night"
    ]


def test_a_filter_cannot_swallow_an_earlier_items_failure(stays, db):
    @stays.request_filter
    def look(ctx):
        if ctx.operation == "Create":
            with suppress(sc.NotFound):
                ctx.get(Booking, 5)

    with pytest.raises(sc.NotFound, match="Request 1 "):
        stays.execute_many([PatchBooking(id=9), CreateBooking(guest="A")])
    assert logged(db, "id") == []


def test_event_filters_see_the_event_and_change_it(stays, db, call):
    @stays.event_filter
    async def tag(event, ctx):
        seen = f"{event.id}:{event.model_id}:{event.rows_updated}:{ctx.id}:{event.request_body}"
        return event.model_copy(update={"ref_id": 5, "ref_id_str": seen, "remote_ip": None})

    @stays.event_filter
    def annotate(event, ctx):
        event.meta["rows"] = ctx.rows_updated
        return event

    meta = {"a": 1}
    call(
        stays.execute_many, [CreateBooking(guest="A"), DeleteBooking(id=4)], remote_ip="192.0.2.1", meta=meta
    )
    first, second = logged(db, "id")
    assert logged(db, "ref_id, ref_id_str, remote_ip, meta") == [
        (5, f"{first}:1:1:1:{{'guest': 'A'}}", None, {"a": 1, "rows": 1}),
        (5, f"{second}:4:0:None:{{'id': 4}}", None, {"a": 1, "rows": 0}),
    ]
    assert meta == {"a": 1}


def test_an_event_filter_cannot_forge_the_user(stays, db):
    stays.event_filter(lambda event, ctx: event.model_copy(update={"user_auth_id": "1"}))
    with pytest.raises(sc.SetupError, match="cannot change user_auth_id"):
        stays.execute(CreateBooking(guest="A"))
    assert select(db, "SELECT id FROM booking") == []


def test_ignored_and_dropped_events_leave_only_a_key(stays, db):
    @stays.request_filter
    def skip(ctx):
        if ctx.model is Night or getattr(ctx.request, "guest", None) == "probe":
            ctx.items[sc.IGNORE_EVENT] = True

    stays.event_filter(lambda event, ctx: None if ctx.request.guest == "drop" else event)
    stays.handler(BookStay)(book_stay)
    stays.execute_many([CreateBooking(guest=guest) for guest in ("probe", "A", "drop")])
    stays.execute(BookStay(guest="B", nights=1))
    assert logged(db, "model_id") == ["2", "4"]
    assert select(db, "SELECT key FROM sidecar.unlogged ORDER BY 1") == ["1", "3"]


def test_suppressing_takes_a_right(stays, db, dsn, make_role):
    writer = make_role("writer")
    db.execute(f"GRANT ALL ON booking, booking_id_seq TO {writer}")
    with sc.App(make_conninfo(dsn, user=writer), requests=BOOKING_TYPES) as app:
        app.install()
        app.execute_many([CreateBooking(guest="A"), DeleteBooking(id=9)])
        with pytest.raises(sc.Forbidden, match="grant_suppress"):
            app.execute(CreateBooking(guest="B"), items={sc.IGNORE_EVENT: True})
        db.execute("SELECT sidecar.grant_suppress(%s)", [writer])
        app.execute(CreateBooking(guest="C"), items={sc.IGNORE_EVENT: True})
    assert select(db, "SELECT guest FROM booking ORDER BY id") == ["A", "C"]
    assert logged(db, "db_user") == [writer] * 2


@pytest.fixture
def two(make_database, db, dsn):
    with psycopg.connect(other := make_database(), autocommit=True) as second:
        db.execute(BOOKING)
        second.execute(BOOKING)
        yield {"east": dsn, "west": other}, db, second


def test_a_function_of_the_context_picks_the_database(two, call):
    class Book(sc.Create[Booking]):
        region: Annotated[str | None, sc.Unwritten]

    connections, east, west = two
    with sc.App(connections=connections, choose_connection=lambda ctx: ctx.request.region) as app:
        app.handler(Book)(lambda request, ctx: ctx.execute(CreateBooking(guest=request.region)))
        app.request_filter(lambda ctx: None)
        app.install()
        for region in ("west", "east", "west"):
            call(app.execute, Book(region=region))
        for regions, message in [
            (["north"], "no connection named"),
            ([None], "named no"),
            (connections, "two"),
        ]:
            with pytest.raises(sc.SetupError, match=message):
                call(app.execute_many, [Book(region=region) for region in regions])
    assert [logged(side, "request_body ->> 'region'") for side in (east, west)] == [["east"], ["west"] * 2]


def test_a_model_names_its_database(two):
    class Western(sc.Model, table="booking", connection="west"):
        id: int

    class CreateWestern(sc.Create[Western]):
        guest: str

    connections, east, west = two
    with sc.App(connections["east"], connections=connections, requests=[CreateBooking, CreateWestern]) as app:
        app.install()
        app.execute(CreateWestern(guest="A"))
        app.execute(CreateBooking(guest="B"))
    assert [logged(side, "request_type") for side in (east, west)] == [["CreateBooking"], ["CreateWestern"]]
    with pytest.raises(sc.SetupError, match="no connection named 'west'"):
        sc.App(connections["east"], requests=[CreateWestern])
