"""Replay of handlers, and of filters that use the database."""

import asyncio
import uuid
from datetime import UTC, datetime
from decimal import Decimal

import psycopg
import pytest

import sidecar as sc
from tests.support.rows import assert_settled, bypass, event_ids, text_of

SCHEMA = """
CREATE TABLE product (id int PRIMARY KEY, price numeric(6, 2) NOT NULL, stock int NOT NULL);
CREATE TABLE orders (id serial PRIMARY KEY, code uuid, total numeric(8, 2), lines int NOT NULL DEFAULT 0,
                     placed timestamptz DEFAULT now(), seen timestamptz);
CREATE TABLE line (id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
                   order_id int NOT NULL REFERENCES orders ON DELETE CASCADE,
                   product_id int, amount numeric(8, 2));
CREATE TABLE outbox (id serial PRIMARY KEY, message text);
INSERT INTO product VALUES (1, 10, 100), (2, 4, 100);
"""
TABLES = ("product", "orders", "line")


class Product(sc.Model, table="product"):
    id: int
    price: Decimal
    stock: int


class Order(sc.Model, table="orders"):
    id: int


class Line(sc.Model, table="line"):
    id: uuid.UUID


class PatchProduct(sc.Patch[Product]):
    id: int
    price: Decimal | None = None
    stock: int | None = None


class NewOrder(sc.Create[Order]):
    code: uuid.UUID
    total: Decimal


class NewLine(sc.Create[Line]):
    order_id: int
    product_id: int
    amount: Decimal


class Place(sc.Create[Order]):
    wanted: dict[int, int]


def placing(discount=lambda count: 1):
    def place(request, ctx):
        products = {key: ctx.get(Product, key) for key in request.wanted}
        amounts = {key: products[key].price * n * discount(n) for key, n in request.wanted.items()}
        order = ctx.execute(NewOrder(code=uuid.uuid4(), total=sum(amounts.values())))
        for key, amount in amounts.items():
            ctx.execute(NewLine(order_id=order.id, product_id=key, amount=amount))
            ctx.connection.execute(
                "UPDATE public.product SET stock = stock - %s WHERE id = %s", [request.wanted[key], key]
            )
        return order

    return place


def half_price_from_five(count):
    return Decimal("0.5") if count >= 5 else 1


@pytest.fixture
def make_app(dsn, db):
    db.execute(SCHEMA)
    apps = []

    def make(handler):
        apps.append(sc.App(dsn, requests=[PatchProduct, NewOrder, NewLine]))
        apps[-1].handler(Place)(handler)
        apps[-1].install()
        return apps[-1]

    yield make
    for app in apps:
        app.close()


@pytest.fixture
def app(make_app):
    app = make_app(placing())
    app.execute(Place(wanted={1: 1, 2: 5}))
    app.execute(PatchProduct(id=1, price=Decimal(20)))
    app.execute(Place(wanted={1: 2}))
    return app


def found(report):
    return sorted((d.model, d.kind, d.cells) for d in report.differences)


def test_an_order_its_lines_and_a_uuid_replay_identically(app, db, make_database):
    assert_settled(app, db)
    assert app.verify(replay=True).notes == []
    with psycopg.connect(target := make_database(), autocommit=True) as copy:
        copy.execute(SCHEMA + "DELETE FROM product")
        app.replay(into=target)
        assert text_of(copy, *TABLES) == text_of(db, *TABLES)


def test_a_fixed_price_rule_changes_just_the_totals(app, make_app, db):
    fixed, sequences = make_app(placing(half_price_from_five)), text_of(db, "pg_sequences")
    assert found(fixed.replay(dry_run=True)) == [
        ("line", "changed", {"amount": ("10.00", "20.00")}),
        ("orders", "changed", {"total": ("20.00", "30.00")}),
    ]
    assert text_of(db, "pg_sequences") == sequences
    fixed.replay()
    assert db.execute("SELECT total FROM orders ORDER BY id").fetchall() == [(20,), (40,)]
    assert_settled(fixed, db)


def test_one_row_is_rebuilt_from_the_other_tables_as_they_stood(app, make_app, db):
    others = text_of(db, "product", "line")
    make_app(placing(half_price_from_five)).replay(Order, 1)
    assert db.execute("SELECT total FROM orders WHERE id = 1").fetchone() == (20,)  # Not at today's price.
    assert text_of(db, "product", "line") == others
    assert app.verify().ok


def test_rewinding_a_row_does_not_rewrite_what_handlers_saw(app, db):
    before = text_of(db, "orders", "line")
    app.replay(Product, 1, until=event_ids(db)[1])
    assert db.execute("SELECT price, stock FROM product WHERE id = 1").fetchone() == (10, 99)
    app.execute(Place(wanted={1: 1}))
    assert_settled(app, db)
    assert set(before["orders"]) < set(text_of(db, "orders")["orders"])


def test_replay_event_sees_the_live_tables(app, db):
    first = event_ids(db)[1]
    db.execute("DELETE FROM orders WHERE id = 1")
    app.replay_event(first)
    assert db.execute("SELECT total FROM orders WHERE id = 1").fetchone() == (40,)
    assert db.execute("SELECT count(*) FROM line WHERE order_id = 1").fetchone() == (2,)
    assert_settled(app, db)


def test_async_handlers_remembered_values_clocks_and_hooks(make_app, db):
    calls = []

    async def place(request, ctx):
        rate = await ctx.remember_async("rate", lambda: calls.append("rate") or Decimal("1.25"))
        ctx.after_commit(lambda: calls.append("mail"))
        await ctx.connection.execute_async(
            "INSERT INTO orders (total, placed, seen) VALUES (%s, now(), %s), (1, %s, DEFAULT)",
            [rate, ctx.now, datetime.now(UTC)],
        )

    app = make_app(place)
    app.execute(Place(wanted={}))
    assert_settled(app, db)
    assert asyncio.run(app.verify_async(replay=True)).ok
    assert calls == ["rate", "mail"]


def test_keys_made_by_chance_in_python(make_app, db):
    def placing_at(amount):
        def place(request, ctx):
            order = ctx.execute(NewOrder(code=uuid.uuid4(), total=0))
            for n in (1, 2):
                key = uuid.uuid4()
                ctx.connection.execute("INSERT INTO line VALUES (%s, %s, %s, 0)", [key, order.id, n])
                ctx.connection.execute("UPDATE line SET amount = %s WHERE id = %s", [amount * n, key])

        return place

    app = make_app(placing_at(1))
    app.execute(Place(wanted={}))
    assert_settled(app, db)
    make_app(placing_at(3)).replay()
    assert db.execute("SELECT product_id, amount FROM line ORDER BY 1").fetchall() == [(1, 3), (2, 6)]


@pytest.mark.parametrize("outbox", ["outbox", "public.outbox"])
def test_an_untracked_outbox_is_not_written_again(make_app, db, outbox):
    def placing_at(total):
        def place(request, ctx):
            ctx.connection.execute(f"INSERT INTO {outbox} (message) VALUES ('hello')")
            return ctx.execute(NewOrder(code=uuid.UUID(int=1), total=total))

        return place

    make_app(placing_at(1)).execute(Place(wanted={}))
    make_app(placing_at(2)).replay()
    assert db.execute("SELECT total FROM orders").fetchall() == [(2,)]
    assert db.execute("SELECT count(*), (SELECT last_value FROM outbox_id_seq) FROM outbox").fetchone() == (
        1,
        1,
    )


def test_what_triggers_wrote_comes_from_the_images(make_app, db):
    app = make_app(placing())
    db.execute("""
        CREATE FUNCTION count_line() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            UPDATE orders SET lines = lines + 1 WHERE id = NEW.order_id; RETURN NULL; END $$;
        CREATE FUNCTION mail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO public.outbox (message) VALUES ('order'); RETURN NEW; END $$;
        CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            NEW.seen := now(); RETURN NEW; END $$;
        CREATE TRIGGER count_line AFTER INSERT ON line FOR EACH ROW EXECUTE FUNCTION count_line();
        CREATE TRIGGER mail BEFORE INSERT ON orders FOR EACH ROW EXECUTE FUNCTION mail();
        CREATE TRIGGER stamp BEFORE INSERT OR UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION stamp()""")
    app.execute(Place(wanted={1: 1, 2: 5}))
    assert_settled(app, db)
    fixed = make_app(placing(half_price_from_five))
    assert [set(cells) for _, _, cells in found(fixed.replay())] == [{"amount"}, {"total"}]
    assert db.execute("SELECT lines, (SELECT count(*) FROM outbox) FROM orders").fetchall() == [(2, 1)]
    assert_settled(fixed, db)


def test_a_cascade_follows_its_parent(app, make_app, db):
    class Cancel(sc.Delete[Order]):
        id: int

    def cancelling(really):
        def cancel(request, ctx):
            ctx.connection.execute("DELETE FROM orders WHERE id = %s AND %s", [request.id, really])

        made = make_app(placing())
        made.handler(Cancel)(cancel)
        return made

    before = text_of(db, *TABLES)
    cancelling(True).execute(Cancel(id=1))
    assert_settled(cancelling(True), db)
    cancelling(False).replay()
    assert text_of(db, *TABLES) == before


def test_a_table_absent_from_the_images_needs_leave(app, make_app, db):
    def place(request, ctx):
        return ctx.execute(NewOrder(code=uuid.UUID(int=1), total=0))

    def place_and_restock(request, ctx):
        ctx.connection.execute("UPDATE product SET stock = 7 WHERE id = 2")
        return place(request, ctx)

    db.execute("DELETE FROM orders")
    for table in TABLES:
        app.baseline(table)
    make_app(place).execute(Place(wanted={}))
    today = make_app(place_and_restock)
    with pytest.raises(sc.ReplayError, match="would write product, which the event did not"):
        today.replay()
    today.replay(allow_other_tables=True)
    assert db.execute("SELECT stock FROM product WHERE id = 2").fetchone() == (7,)


def test_a_row_more_than_was_recorded_has_no_key(app, make_app):
    def place(request, ctx):
        for _ in range(2):
            ctx.execute(NewOrder(code=uuid.UUID(int=1), total=0))

    with pytest.raises(sc.ReplayError, match=r"no orders\.id"):
        make_app(place).replay(dry_run=True)


def test_a_handler_that_reads_through_a_view_keeps_its_images_and_says_so(make_app, db):
    def place(request, ctx):
        (total,) = ctx.connection.execute("SELECT total FROM worth").fetchone()
        return ctx.execute(NewOrder(code=uuid.UUID(int=1), total=total))

    app = make_app(place)
    db.execute("CREATE VIEW worth AS SELECT sum(price) AS total FROM product")
    app.execute(Place(wanted={}))
    app.execute(PatchProduct(id=1, price=Decimal(1)))
    assert_settled(app, db)
    assert "through a view" in app.verify(replay=True).notes[0]


def test_a_handler_from_before_a_baseline_keeps_its_images(app, db):
    app.baseline(Product)
    assert_settled(app, db)
    assert "its images were used" in app.verify(replay=True).notes[0]


def test_a_bypassed_write_does_not_leak_into_a_handlers_view(app, db):
    bypass(db, "product", "UPDATE product SET price = 999")
    assert {d.model for d in app.verify(replay=True).differences} == {"product"}


def test_a_filter_that_reads_the_database_sees_it_as_it_stood(make_app, db):
    def adding(extra):
        made = make_app(placing())

        @made.request_filter
        def at_list_price(ctx):
            if isinstance(ctx.request, NewOrder):
                ctx.request.total = ctx.get(Product, 1).price + extra

        return made

    app = adding(0)
    app.execute(NewOrder(code=uuid.uuid4(), total=0))
    app.execute(PatchProduct(id=1, price=Decimal(50)))
    assert_settled(app, db)
    assert found(adding(1).verify(Order, replay=True)) == [
        ("orders", "changed", {"total": ("11.00", "10.00")})
    ]
