"""Once a request has ended, nothing of it reaches the connection: no task, thread or saved ctx."""

import asyncio
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
import pytest

import sidecar as sc
from tests.requests.support import ANN, BOB, Booking, CreateBooking, PatchBooking, logged, select
from tests.stress.cutting import relayed
from tests.support import CHECKOUT
from tests.support.plain_sql import wait_until_blocked

INSERT = "INSERT INTO booking (guest) VALUES (%s)"
LOG = "event_type, user_auth_name"


class Party(sc.Create[Booking]):
    guests: list[str]


class Boom(Exception):
    pass


def guests(db):
    return select(db, "SELECT guest FROM booking ORDER BY id")


async def book(ctx, guest):
    if guest == "missing":
        await ctx.get_async(Booking, 999)
    await ctx.connection.execute_async(INSERT, [guest])
    await ctx.execute_async(CreateBooking(guest=f"{guest}+1"))


async def book_all(request, ctx):
    await asyncio.gather(*(book(ctx, guest) for guest in request.guests))


async def other_tasks():
    await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)


def test_when_one_gathered_call_fails_the_others_write_nothing(bookings, db):
    bookings.handler(Party)(book_all)

    async def main():
        with pytest.raises(sc.NotFound):
            await bookings.execute_async(Party(guests=["a", "missing", "b", "c"]), user=ANN)
        await bookings.execute_async(CreateBooking(guest="next"), user=BOB)
        await other_tasks()

    asyncio.run(main())
    assert (guests(db), logged(db, LOG)) == (["next"], [("Create", "bob")])


def test_nor_on_the_callers_connection_whose_next_statement_is_its_own(bookings, db, dsn):
    bookings.handler(Party)(book_all)

    async def main():
        async with await psycopg.AsyncConnection.connect(dsn) as conn:
            with pytest.raises(sc.NotFound):
                await bookings.execute_async(Party(guests=["a", "missing", "b"]), user=ANN, conn=conn)
            await conn.execute(INSERT, ["mine"])
            await other_tasks()

    asyncio.run(main())
    assert (guests(db), logged(db, LOG)) == (["mine"], [("Sql", None)])


def test_a_gathering_handler_works_on_any_loop_and_replays_to_the_same_rows(bookings, db):
    bookings.handler(Party)(book_all)
    for _ in range(3):
        assert asyncio.run(bookings.execute_async(Party(guests=["a", "b"]), user=ANN)).count == 4
    assert logged(db, LOG) == [("Create", "ann")] * 3
    assert sorted(guests(db)) == sorted(["a", "a+1", "b", "b+1"] * 3)
    report = bookings.replay(dry_run=True)
    assert list(report.differences) == []
    assert "tasks or threads" in str(report.notes)


def test_a_handler_that_gathers_only_reads_is_still_mended_by_replay(bookings, db, call):
    separator = "+"

    @bookings.handler(Party)
    async def party(request, ctx):
        found = await asyncio.gather(ctx.get_async(Booking, 1), ctx.get_async(Booking, 2))
        await ctx.execute_async(CreateBooking(guest=separator.join(each.guest for each in found)))

    bookings.execute_many([CreateBooking(guest="a"), CreateBooking(guest="b")])
    call(bookings.execute, Party(guests=[]))
    separator = "&"
    bookings.replay()
    assert guests(db) == ["a", "b", "a&b"]


def test_a_filter_that_gathers_uses_one_connection_and_makes_one_event(bookings, db):
    @bookings.request_filter
    async def greet(ctx):
        await asyncio.gather(*(ctx.connection.execute_async(INSERT, [name]) for name in "abc"))

    asyncio.run(bookings.execute_async(CreateBooking(guest="d"), user=ANN))
    assert (guests(db), logged(db, LOG)) == (list("abcd"), [("Create", "ann")])


@pytest.mark.parametrize("many", [False, True])
def test_a_task_that_outlives_its_request_is_refused(bookings, db, call, many):
    tasks, refusals, later = [], [], asyncio.Event()

    async def straggle(ctx):
        await later.wait()
        try:
            await ctx.connection.execute_async(INSERT, ["late"])
        except sc.SetupError as error:
            refusals.append(str(error))

    @bookings.handler(Party)
    async def party(request, ctx):
        if tasks:
            later.set()
            await tasks[0]
        else:
            tasks.append(asyncio.create_task(straggle(ctx)))
        await ctx.connection.execute_async(INSERT, request.guests)

    async def one_by_one():
        for name in "ab":
            await bookings.execute_async(Party(guests=[name]))

    if many:
        call(bookings.execute_many, [Party(guests=["a"]), Party(guests=["b"])])
    else:
        asyncio.run(one_by_one())
    assert guests(db) == ["a", "b"]
    assert ["has ended" in text for text in refusals] == [True]


def test_a_call_in_flight_when_the_handler_returns_is_finished_within_its_event(bookings, db):
    class Slow(sc.Create[Booking]):
        pass

    tasks = []

    @bookings.handler(Slow)
    async def slow(request, ctx):
        await ctx.connection.execute_async(INSERT, ["first half"])
        await asyncio.sleep(0.05)
        await ctx.connection.execute_async(INSERT, ["second half"])

    @bookings.handler(Party)
    async def forget(request, ctx):
        tasks.append(asyncio.create_task(ctx.execute_async(Slow())))
        await asyncio.sleep(0)

    asyncio.run(bookings.execute_async(Party(guests=[]), user=ANN))
    assert (guests(db), logged(db, LOG)) == (["first half", "second half"], [("Create", "ann")])


def test_a_thread_that_outlives_a_failed_request_is_refused(bookings, db, call):
    wrote, work = threading.Event(), []

    def keep_writing(ctx):
        while True:
            ctx.connection.execute(INSERT, ["thread"])
            wrote.set()
            time.sleep(0.001)

    with ThreadPoolExecutor() as threads:

        @bookings.handler(Party)
        def party(request, ctx):
            work.extend(threads.submit(keep_writing, ctx) for _ in range(3))
            wrote.wait()
            raise Boom

        with pytest.raises(Boom):
            call(bookings.execute, Party(guests=[]), user=ANN)
        # The one whose statement was running may have had it cancelled.
        assert {type(each.exception()) for each in work} - {psycopg.errors.QueryCanceled} == {sc.SetupError}
    assert (guests(db), logged(db, LOG)) == ([], [])


def test_a_nested_requests_ctx_ends_with_it_and_its_code_may_use_the_outer_one(bookings, db, call):
    class Inner(sc.Create[Booking]):
        pass

    @bookings.handler(Inner)
    def inner(request, ctx):
        ctx.items["outer"].connection.execute(INSERT, ["through the outer"])
        return ctx

    @bookings.handler(Party)
    def party(request, ctx):
        ctx.items["outer"] = ctx
        saved = ctx.execute(Inner()).value
        for use in (lambda: saved.get(Booking, 1), lambda: saved.after_commit(print)):
            with pytest.raises(sc.SetupError, match="has ended"):
                use()

    call(bookings.execute, Party(guests=[]))
    assert guests(db) == ["through the outer"]


def test_a_handlers_thread_may_run_a_loop_of_its_own(bookings, db):
    bookings.handler(Party)(lambda request, ctx: asyncio.run(book_all(request, ctx)))
    assert asyncio.run(bookings.execute_async(Party(guests=["a", "b"]))).count == 4


def test_a_handler_that_commits_and_goes_on_writes_nothing_more(bookings, db, call):
    @bookings.handler(Party)
    def party(request, ctx):
        for statement in ("COMMIT", "INSERT INTO booking (guest) VALUES ('nobody''s')"):
            with pytest.raises(sc.SetupError):
                ctx.connection.execute(statement)

    with pytest.raises(sc.SetupError):
        call(bookings.execute, Party(guests=[]), user=ANN)
    assert guests(db) == []


def test_overlapping_remembered_values_come_back_to_their_own_callers(bookings, db):
    @bookings.handler(Party)
    async def party(request, ctx):
        async def fetch(name):
            await asyncio.sleep(0.05 if name == "slow" else 0)
            return name

        names = await asyncio.gather(*(ctx.remember_async("n", lambda n=n: fetch(n)) for n in request.guests))
        await ctx.execute_async(CreateBooking(guest=" ".join(names)))

    asyncio.run(bookings.execute_async(Party(guests=["slow", "quick"])))
    bookings.replay()
    assert guests(db) == ["slow quick"]


def test_two_requests_cannot_share_the_callers_connection_at_once(bookings, db, dsn):
    @bookings.handler(Party)
    async def party(request, ctx):
        await ctx.connection.execute_async(INSERT, ["before"])
        with pytest.raises(sc.SetupError, match="in use by another request"):
            await bookings.execute_async(CreateBooking(guest="x"), user=BOB, conn=connections[0])
        await ctx.connection.execute_async(INSERT, ["after"])

    async def main():
        async with await psycopg.AsyncConnection.connect(dsn) as conn:
            connections.append(conn)
            await bookings.execute_async(Party(guests=[]), user=ANN, conn=conn)
            await bookings.execute_async(CreateBooking(guest="then"), user=BOB, conn=conn)

    connections = []
    asyncio.run(main())
    assert logged(db, f"{LOG}, rows_updated") == [("Create", "ann", 2), ("Create", "bob", 1)]


@contextmanager
def interrupted_once_blocked(dsn):
    """Row 1 is locked, and a signal handler raises Boom in whoever waits for it."""

    def alarm(*_):
        if holder.execute("SELECT FROM pg_locks WHERE NOT granted").fetchall():
            raise Boom
        signal.setitimer(signal.ITIMER_REAL, 0.02)

    with psycopg.connect(dsn) as holder:
        holder.execute("SELECT FROM booking WHERE id = 1 FOR UPDATE")
        earlier = signal.signal(signal.SIGALRM, alarm)
        signal.setitimer(signal.ITIMER_REAL, 0.02)
        try:
            with pytest.raises(Boom):
                yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, earlier)
        assert holder.execute("SELECT FROM pg_locks WHERE NOT granted").fetchall() == []


@pytest.mark.parametrize("connection", ["pooled", "autocommit", "in a transaction"])
@pytest.mark.parametrize("how", ["one statement", "batch", "nested request", "plain SQL"])
def test_an_exception_from_a_signal_handler_leaves_the_connection_usable(bookings, db, dsn, how, connection):
    patch = PatchBooking(id=1, guest="interrupted")

    @bookings.handler(Party)
    def party(request, ctx):
        ctx.connection.execute(INSERT, ["half"])
        if how == "plain SQL":
            ctx.connection.execute("UPDATE booking SET guest = 'interrupted'")
        ctx.execute(patch)

    bookings.execute(CreateBooking(guest="first"))
    with psycopg.connect(dsn, autocommit=connection != "in a transaction") as theirs:
        conn = None if connection == "pooled" else theirs
        with interrupted_once_blocked(dsn):
            if how == "batch":
                bookings.execute_many([CreateBooking(guest="half"), patch], user=ANN, conn=conn)
            bookings.execute(patch if how == "one statement" else Party(guests=[]), user=ANN, conn=conn)
        if how == "one statement":
            theirs.rollback()  # As after any statement of the caller's that was cancelled.
        theirs.execute(INSERT, ["mine"])
        bookings.execute(CreateBooking(guest="next"), user=BOB, conn=conn)
    assert guests(db) == ["first", "mine", "next"]
    assert logged(db, LOG) == [("Create", None), ("Sql", None), ("Create", "bob")]


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # Boom in a finalizer.
def test_an_exception_at_any_call_leaves_all_of_a_request_or_nothing_and_no_user_behind(bookings, db, dsn):
    """A signal handler can raise as any function starts, so this raises at each in turn."""

    @bookings.handler(Party)
    def party(request, ctx):
        ctx.connection.execute(INSERT, request.guests)
        ctx.execute(CreateBooking(guest=request.guests[0]))

    def trace(frame, event, _):
        nonlocal calls
        if frame.f_code.co_filename.endswith(
            ("runners.py", "concurrency.py", "steps.py", "wire.py", "live.py", "calls.py")
        ):
            calls += 1
            if calls == fatal:
                raise Boom

    fatal = calls = 0
    while calls >= fatal:
        fatal, calls = fatal + 1, 0
        with psycopg.connect(dsn, autocommit=fatal % 2 == 0) as conn:
            sys.settrace(trace)
            try:
                bookings.execute(Party(guests=[str(fatal)]), user=ANN, conn=conn)
            except Boom:
                pass
            finally:
                sys.settrace(None)
            conn.execute(INSERT, ["mine"])
            bookings.execute(Party(guests=["next"]), user=ANN, conn=conn)
    assert fatal > 100
    written = """SELECT DISTINCT user_auth_name, new ->> 'guest' = 'mine', rows_updated
                 FROM sidecar.crud_event e JOIN sidecar.row_change ON event_id = e.id"""
    assert set(select(db, written)) == {("ann", False, 2), (None, True, 1)}


def test_a_request_that_is_cancelled_again_and_again_leaves_nothing(bookings, db, dsn):
    @bookings.handler(Party)
    async def party(request, ctx):
        await book_all(request, ctx)
        await ctx.connection.execute_async("SELECT pg_sleep(60)")

    async def main():
        for delay in range(12):
            async with await psycopg.AsyncConnection.connect(dsn) as conn:
                request = Party(guests=["a", "b"])
                running = bookings.execute_async(request, user=ANN, conn=conn if delay % 2 else None)
                task = asyncio.create_task(running)
                await asyncio.sleep(delay / 1000)
                while task.cancel():
                    await asyncio.sleep(delay / 4000)
                if not conn.closed and conn.info.transaction_status != psycopg.pq.TransactionStatus.INERROR:
                    await conn.execute(INSERT, ["mine"])
        await other_tasks()

    asyncio.run(main())
    assert (set(guests(db)), set(logged(db, LOG))) == ({"mine"}, {("Sql", None)})


@pytest.mark.parametrize("how", ["def is cancelled", "gathered task fails"])
def test_a_running_statement_is_cancelled_with_its_request(bookings, db, how):
    wait_for_ever, outcomes = "SELECT pg_advisory_xact_lock(1)", []

    async def once_blocked():
        while not select(db, "SELECT pid FROM pg_locks WHERE NOT granted"):
            await asyncio.sleep(0.01)

    def blocking(request, ctx):
        for statement in (wait_for_ever, "SELECT"):
            try:
                ctx.connection.execute(statement)
            except Exception as error:
                outcomes.append(type(error))

    async def gathering(request, ctx):
        async def fail():
            await once_blocked()
            raise Boom

        await asyncio.gather(asyncio.to_thread(blocking, request, ctx), fail())

    async def main():
        task = asyncio.create_task(bookings.execute_async(Party(guests=[])))
        if how == "def is cancelled":
            await once_blocked()
            task.cancel()
        with pytest.raises((Boom, asyncio.CancelledError)):
            await task

    db.execute("SELECT pg_advisory_lock(1)")
    bookings.handler(Party)(blocking if how == "def is cancelled" else gathering)
    asyncio.run(main())
    assert outcomes == [psycopg.errors.QueryCanceled, sc.SetupError]


@pytest.mark.parametrize("borrowed", [False, True])
@pytest.mark.parametrize("how", ["async def", "def", "sync"])
def test_a_cancel_request_that_arrives_late_hits_no_other_statement(bookings, db, dsn, how, borrowed):
    wait, request, next_is_waiting = "SELECT pg_advisory_xact_lock(1)", Party(guests=[]), threading.Event()

    def blocking(request, ctx):
        ctx.connection.execute(wait)

    async def awaiting(request, ctx):
        await ctx.connection.execute_async(wait)

    def interrupt_twice(interrupt):
        """The second time is while the cancel request is on its way, and the statement has just ended."""

        def hold(deliver):
            db.execute("SELECT pg_advisory_unlock(1)")
            db.execute("SELECT pg_sleep(0.05)")
            interrupt()
            assert next_is_waiting.wait(30)
            deliver()
            db.execute("SELECT pg_advisory_unlock(1)")

        relay.on_cancel = hold
        wait_until_blocked(db)
        interrupt()

    def let_it_arrive():
        wait_until_blocked(db)
        next_is_waiting.set()

    def in_this_thread():
        with psycopg.connect(relay.dsn, autocommit=True) as conn:
            main = threading.get_ident()
            threads.submit(interrupt_twice, lambda: signal.pthread_kill(main, signal.SIGUSR1))
            with pytest.raises(KeyboardInterrupt):
                app.execute(request, conn=conn if borrowed else None)
            db.execute("SELECT pg_advisory_lock(1)")
            threads.submit(let_it_arrive)
            app.execute(request, conn=conn if borrowed and not conn.closed else None)

    async def in_a_task():
        async with await psycopg.AsyncConnection.connect(relay.dsn, autocommit=True) as conn:
            task = asyncio.create_task(app.execute_async(request, conn=conn if borrowed else None))
            threads.submit(interrupt_twice, lambda: task.get_loop().call_soon_threadsafe(task.cancel))
            with pytest.raises(asyncio.CancelledError):
                await task
            db.execute("SELECT pg_advisory_lock(1)")
            threads.submit(let_it_arrive)
            await app.execute_async(request, conn=conn if borrowed and not conn.closed else None)

    db.execute("SELECT pg_advisory_lock(1)")
    usual = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with (
        relayed(db, dsn) as relay,
        sc.App(relay.dsn, requests=[Party]) as app,
        ThreadPoolExecutor() as threads,
    ):
        app.handler(Party)(awaiting if how == "async def" else blocking)
        try:
            in_this_thread() if how == "sync" else asyncio.run(in_a_task())
        finally:
            next_is_waiting.set()
            signal.signal(signal.SIGUSR1, usual)
    assert logged(db, LOG) == [("Create", None)]


UNDER_GEVENT = """
from gevent import monkey; monkey.patch_all()
import sys, gevent, psycopg
import sidecar as sc
from tests.requests.support import BOOKING_TYPES, PatchBooking
from tests.requests.test_ending import Party, book_all

app = sc.App(sys.argv[1], requests=BOOKING_TYPES, pool_size=3)
app.handler(Party)(book_all)

def party(name):
    try:
        app.execute(Party(guests=[name, name] + ["missing"] * (int(name) % 2)), user=sc.User(name, name))
    except sc.NotFound:
        pass

gevent.joinall([gevent.spawn(party, str(n)) for n in range(12)], raise_error=True)
with psycopg.connect(sys.argv[1]) as holder, psycopg.connect(sys.argv[1], autocommit=True) as conn:
    [key] = holder.execute("SELECT id FROM booking FOR UPDATE").fetchone()
    with gevent.Timeout(0.2, False):
        app.execute(PatchBooking(id=key, guest="timed out"), conn=conn)
    holder.rollback()
    conn.execute("SELECT")
"""


def test_greenlets_run_async_handlers_side_by_side_and_can_time_out(bookings, db, dsn):
    done = subprocess.run(
        [sys.executable, "-c", UNDER_GEVENT, dsn], cwd=CHECKOUT, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    written = """SELECT user_auth_name::int, array_agg(DISTINCT new ->> 'guest'), count(*)
                 FROM sidecar.crud_event e JOIN sidecar.row_change ON event_id = e.id GROUP BY 1 ORDER BY 1"""
    assert select(db, written) == [(n, [f"{n}", f"{n}+1"], 4) for n in range(0, 12, 2)]
