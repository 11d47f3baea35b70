"""P3 through the request layer: the first request writes row 1, a second writes row 2 and commits, and then
the first writes row 2. The first must sort last, although it began first."""

import pytest

import sidecar as sc
from tests.support.plain_sql import connect, events, rows

TABLE = "CREATE TABLE counter (id int PRIMARY KEY, n int)"


class Counter(sc.Model):
    id: int
    n: int


class SetCounter(sc.Patch[Counter]):
    id: int
    n: int


class AddToBoth(sc.Create[Counter]):
    n: int


def by_sql(ctx, key):
    ctx.connection.execute("UPDATE counter SET n = n + %s WHERE id = %s", [ctx.request.n, key])


def by_request(ctx, key):
    ctx.execute(SetCounter(id=key, n=ctx.get(Counter, key).n + ctx.request.n))


@pytest.fixture
def app(make_app):
    return make_app(f"{TABLE}; INSERT INTO counter VALUES (1, 1), (2, 2)", SetCounter, AddToBoth)


@pytest.fixture
def check(app, db, make_database):
    def check_order(users, counters):
        assert [user for (user,) in events(db, "user_auth_id")[1:]] == users
        copy = make_database()
        with connect(copy) as other:
            other.execute(TABLE)
            assert app.replay(into=copy).notes == []
            assert [rows(each, "TABLE counter ORDER BY id") for each in (db, other)] == [counters] * 2

    return check_order


@pytest.mark.parametrize("add", [by_sql, by_request])
def test_a_handler_sorts_after_whoever_wrote_its_rows_first(app, check, call, add):
    @app.handler(AddToBoth)
    def add_to_both(request, ctx):
        add(ctx, 1)
        if not ctx.replaying:
            app.execute(SetCounter(id=2, n=50), user=sc.User("second"))
        add(ctx, 2)

    call(app.execute, AddToBoth(n=10), user=sc.User("first"))
    check(["second", "first"], [(1, 11), (2, 60)])


def test_each_request_of_a_batch_sorts_by_its_own_write(app, db, check):
    @app.request_filter
    def step_in(ctx):
        if ctx.request.n == 60 and not ctx.replaying:
            ctx.get(Counter, 1)  # Sends the batch's first request.
            app.execute(SetCounter(id=2, n=50), user=sc.User("second"))

    app.execute_many([SetCounter(id=1, n=11), SetCounter(id=2, n=60)], user=sc.User("first"))
    check(["first", "second", "first"], [(1, 11), (2, 60)])


def test_each_request_in_a_callers_transaction_sorts_by_its_own_write(app, db, check):
    with db.transaction():
        app.execute(SetCounter(id=1, n=11), user=sc.User("first"), conn=db)
        app.execute(SetCounter(id=2, n=50), user=sc.User("second"))
        app.execute(SetCounter(id=2, n=60), user=sc.User("first"), conn=db)
    check(["first", "second", "first"], [(1, 11), (2, 60)])


def test_remembered_keys_keep_a_row_that_was_added_meanwhile_out_of_a_handler(app, db, check):
    @app.handler(AddToBoth)
    def add_to_all(request, ctx):
        select = "SELECT id FROM counter ORDER BY id FOR UPDATE"
        keys = ctx.remember("keys", lambda: [key for (key,) in ctx.connection.execute(select).fetchall()])
        if not ctx.replaying:
            db.execute("INSERT INTO counter VALUES (3, 3)")
        for key in keys:
            by_sql(ctx, key)

    app.execute(AddToBoth(n=10), user=sc.User("first"))
    check([None, "first"], [(1, 11), (2, 12), (3, 3)])
