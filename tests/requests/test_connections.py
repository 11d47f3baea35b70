"""Attribution, and what requests do when connections are shared, cancelled, altered under, or lost."""

import asyncio
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from psycopg.conninfo import make_conninfo
from psycopg.rows import dict_row

import sidecar as sc
from tests.requests.support import (
    ANN,
    BOB,
    BOOKING,
    BOOKING_TYPES,
    Booking,
    CreateBooking,
    DeleteBooking,
    PatchBooking,
    SaveBooking,
    logged,
    select,
)
from tests.support import CHECKOUT
from tests.support.cluster import Cluster

WAITING = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"


def blocked_backend(db):
    deadline = time.monotonic() + 30
    while not (waiting := select(db, WAITING)):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return waiting[0]


@pytest.mark.parametrize("pooled", [False, True], ids=["direct", "pgbouncer"])
def test_each_event_names_its_own_user_across_threads_and_tasks(make_app, db, dsn, pgbouncer, pooled):
    app = make_app(BOOKING, *BOOKING_TYPES, dsn=pgbouncer(dsn) if pooled else dsn, pool_size=3)

    def arguments(number):
        user = sc.User(str(number)) if number % 3 else None
        key = str(number) if number % 4 == 0 else None
        return CreateBooking(guest=user.id if user else "nobody"), {"user": user, "idempotency_key": key}

    def in_thread(number):
        request, options = arguments(number)
        app.execute(request, **options)
        app.execute_many([request] * 2, user=options["user"])

    async def in_tasks():
        calls = map(arguments, range(60, 120))
        await asyncio.gather(*(app.execute_async(request, **options) for request, options in calls))

    with ThreadPoolExecutor(6) as threads:
        work = threads.map(in_thread, range(60))
        asyncio.run(in_tasks())
        list(work)
    assert logged(db, "request_body ->> 'guest' = coalesce(user_auth_id, 'nobody')") == [True] * 240


def test_plain_sql_around_a_request_is_not_the_requests(bookings, db, dsn):
    plain = "UPDATE booking SET cost = cost + 1"
    with psycopg.connect(dsn, row_factory=dict_row) as conn:
        bookings.execute(CreateBooking(guest="A"), conn=conn, user=ANN)
        conn.execute(plain)
        conn.execute("SELECT sidecar.set_context(user_id => 'sql')")
        for options in ({}, {"idempotency_key": "k"}, {"idempotency_key": "k"}):
            bookings.execute(PatchBooking(id=1), conn=conn, user=BOB, **options)
            conn.execute(plain)
        with pytest.raises(sc.NotFound):
            bookings.execute(PatchBooking(id=9), conn=conn, user=BOB)
        conn.execute(plain)
        bookings.execute_many([DeleteBooking(id=9), PatchBooking(id=1)], conn=conn)
        conn.execute(plain)
    patch, sql = ("Patch", "8"), ("Sql", "sql")
    assert logged(db, "event_type, user_auth_id") == [
        *(("Create", "7"), ("Sql", None), patch, sql, patch, sql, sql, sql),
        *(("Delete", None), ("Patch", None), sql),
    ]


def test_a_failed_batch_leaves_the_callers_transaction_usable(bookings, db, dsn):
    async def main():
        async with await psycopg.AsyncConnection.connect(dsn) as conn:
            await bookings.execute_async(CreateBooking(guest="A"), conn=conn)
            with pytest.raises(sc.InvalidRequest):
                await bookings.execute_many_async(
                    [CreateBooking(guest="B", cost=c) for c in (1, -1)], conn=conn
                )
            with pytest.raises(sc.SetupError, match=r"must be a psycopg.Connection"):
                bookings.execute(CreateBooking(guest="C"), conn=conn)
            assert logged(db, "id") == []

    asyncio.run(main())
    assert logged(db, "request_body") == [{"guest": "A"}]


def test_a_character_that_the_callers_encoding_lacks(bookings, dsn):
    with psycopg.connect(dsn, client_encoding="LATIN1") as conn:
        for run in (bookings.execute, lambda request, conn: bookings.execute_many([request], conn=conn)[0]):
            with pytest.raises(sc.InvalidRequest, match="cannot encode"):
                run(CreateBooking(guest="€"), conn=conn)
            assert run(CreateBooking(guest="é"), conn=conn).row.guest == "é"


def test_a_plain_request_is_one_round_trip(make_app, tmp_path):
    app = make_app(BOOKING, *BOOKING_TYPES)
    app.request_filter(lambda ctx: None)
    with app._database() as connection, (tmp_path / "trace").open("w") as trace:
        connection.pgconn.trace(os.dup(trace.fileno()))
    writes = [CreateBooking(guest="A"), PatchBooking(id=1), SaveBooking(id=1), DeleteBooking(id=1)]
    for write in (*writes, CreateBooking(guest="B")):
        app.execute(write, user=ANN)
    connection.pgconn.untrace()
    assert (tmp_path / "trace").read_text().count("\tReadyForQuery") == 5


@pytest.mark.parametrize("key", [None, "k"], ids=["plain", "bracketed"])
def test_a_cancelled_task_writes_nothing_and_frees_its_connection(make_app, db, dsn, key):
    app = make_app(BOOKING, *BOOKING_TYPES, pool_size=1)
    app.execute(CreateBooking(guest="A"))

    async def main():
        with psycopg.connect(dsn) as blocker:
            blocker.execute("SELECT FROM booking FOR UPDATE")
            patch = PatchBooking(id=1, guest="B")
            tasks = [
                asyncio.create_task(app.execute_async(patch, user=ANN, idempotency_key=key)) for _ in "ab"
            ]
            await asyncio.to_thread(blocked_backend, db)
            for task in tasks:
                task.cancel()
            outcomes = await asyncio.gather(*tasks, return_exceptions=True)
        assert [type(outcome) for outcome in outcomes] == [asyncio.CancelledError] * 2
        return await app.execute_async(PatchBooking(id=1))

    assert asyncio.run(main()).row.guest == "A"
    assert logged(db, "user_auth_id") == [None, None]


FORKING = """
import os, sys
import sidecar as sc
from tests.requests.support import CreateBooking
app = sc.App(sys.argv[1], requests=[CreateBooking])
@app.request_filter
async def nothing(ctx): pass
app.execute(CreateBooking(guest="first"), user=sc.User("first"))
child = os.fork()
name = "parent" if child else "child"
for _ in range(50):
    assert app.execute(CreateBooking(guest=name), user=sc.User(name)).row.guest == name
if child:
    assert os.waitpid(child, 0)[1] == 0
    app.execute(CreateBooking(guest="last"), user=sc.User("last"))
app.close()
"""


def test_a_forked_process_gets_connections_of_its_own(bookings, db, dsn):
    subprocess.run([sys.executable, "-c", FORKING, dsn], cwd=CHECKOUT, check=True, timeout=120)
    assert logged(db, "request_body ->> 'guest' = user_auth_id") == [True] * 102


ALTERATIONS = ["ADD extra int DEFAULT 1", "RENAME extra TO more", "ALTER more TYPE text", "DROP more"]


@pytest.mark.parametrize("size", [None, 2, 501])
def test_a_table_altered_under_a_running_pool(bookings, db, size):
    def write(request):
        return bookings.execute(request) if size is None else bookings.execute_many([request] * size)[-1]

    for alteration in ["ALTER note DROP DEFAULT", *ALTERATIONS, "ALTER id TYPE bigint"]:
        db.execute(f"ALTER TABLE booking {alteration}")
        assert write(PatchBooking(id=write(CreateBooking(guest="A")).id, guest="B")).row.guest == "B"
    assert len(logged(db, "id")) == 12 * (size or 1)
    with pytest.raises(sc.NotFound):
        write(PatchBooking(id=2**40, guest="B"))
    db.execute("ALTER TABLE booking DROP guest")
    with pytest.raises(sc.SetupError, match="guest"):
        write(CreateBooking(guest="A"))


def test_a_handler_that_deallocates_does_not_spoil_the_connection(bookings):
    class Reset(sc.Create[Booking]):
        pass

    bookings.handler(Reset)(lambda request, ctx: ctx.connection.execute("DEALLOCATE ALL"))
    bookings.execute(CreateBooking(guest="A"), idempotency_key="a")
    with pytest.raises(sc.SidecarError):
        bookings.execute(Reset())
    assert bookings.execute(CreateBooking(guest="B"), idempotency_key="b").id == 2


def test_a_restarted_server_costs_no_later_request(call):
    with Cluster() as cluster, sc.App(cluster.dsn, requests=BOOKING_TYPES) as app:
        with psycopg.connect(cluster.dsn) as connection:
            connection.execute(BOOKING)
        app.install()
        call(app.execute, CreateBooking(guest="A"))
        cluster.restart()
        call(app.execute, CreateBooking(guest="B"))
        cluster.kill()
        with pytest.raises(sc.Unavailable):
            call(app.execute, CreateBooking(guest="C"))
        cluster.start()
        call(app.execute, CreateBooking(guest="D"))
        assert [event.request_body["guest"] for event in app.events()] == ["A", "B", "D"]


@pytest.mark.parametrize(("key", "error"), [(None, sc.OutcomeUnknown), ("k", sc.Unavailable)])
def test_a_connection_lost_in_flight_is_not_retried(bookings, db, dsn, call, key, error):
    bookings.execute(CreateBooking(guest="A"))
    with ThreadPoolExecutor(1) as threads, psycopg.connect(dsn) as blocker:
        blocker.execute("SELECT FROM booking FOR UPDATE")
        work = threads.submit(call, bookings.execute, PatchBooking(id=1, guest="B"), idempotency_key=key)
        db.execute("SELECT pg_terminate_backend(%s)", [blocked_backend(db)])
        with pytest.raises(error):
            work.result(60)
    assert call(bookings.execute, PatchBooking(id=1)).row.guest == "A"


def test_a_connection_lost_in_the_commit_is_an_unknown_outcome(bookings, db):
    db.execute("""
        CREATE FUNCTION die() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(30); RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER die AFTER INSERT ON booking INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION die()""")
    with pytest.raises(sc.OutcomeUnknown, match="idempotency_key"):
        bookings.execute_many([CreateBooking(guest="A")])


def test_a_deferred_constraint_fails_the_request(bookings, db):
    db.execute("ALTER TABLE booking ADD CONSTRAINT one_each UNIQUE (guest) INITIALLY DEFERRED")
    bookings.execute(CreateBooking(guest="A"))
    for run in (bookings.execute, lambda request: bookings.execute_many([request])):
        with pytest.raises(sc.Conflict, match="one_each"):
            run(CreateBooking(guest="A"))
    assert len(logged(db, "id")) == 1


def test_what_deferred_triggers_write_is_the_users(bookings, db):
    db.execute("""
        CREATE FUNCTION pay() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN UPDATE booking SET paid = true WHERE id = NEW.id; RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER pay AFTER INSERT ON booking INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION pay()""")
    bookings.execute(CreateBooking(guest="A"), user=ANN)
    bookings.execute(CreateBooking(guest="A"), user=ANN, idempotency_key="k")
    bookings.execute_many([CreateBooking(guest="B")], user=BOB)
    assert logged(db, "event_type, user_auth_id") == [("Create", "7")] * 2 + [("Create", "8"), ("Sql", "8")]


def test_racing_saves_all_succeed(bookings, db):
    with ThreadPoolExecutor(8) as threads:
        saved = threads.map(
            lambda n: bookings.execute(SaveBooking(id=n // 8, guest=str(n))).count, range(160)
        )
        assert sum(saved) == len(logged(db, "id")) == 160


def test_a_bad_dsn_does_not_show_its_password(tmp_path, call):
    secret = "hunter2"
    for dsn in (f"postgres:{secret}", make_conninfo(host=str(tmp_path), password=secret)):
        with pytest.raises(sc.SidecarError) as caught:
            call(sc.App(dsn, requests=BOOKING_TYPES).execute, CreateBooking(guest="A"))
        assert secret not in str(caught.value)
