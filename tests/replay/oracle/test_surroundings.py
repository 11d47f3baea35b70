"""What a request met outside the tracked rows, which copies of those lack. None of it may change a row."""

import time
import uuid

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import sidecar as sc
from tests.replay.oracle.orders import KEEP_TOTAL, ORDERS, Order, totals
from tests.replay.oracle.sites import savepoint, statements, trigger, value

OUTSIDE = "CREATE SCHEMA outside;"
PARTITIONED_RATE = """
    CREATE TABLE rates (id int PRIMARY KEY, factor int) PARTITION BY RANGE (id);
    CREATE TABLE early_rates PARTITION OF rates DEFAULT;"""
FETCH = "(OUT got int) LANGUAGE plpgsql AS $$ BEGIN got := (SELECT factor FROM public.rates); END $$;"
READERS = {
    "partition": ("", "SELECT factor FROM early_rates"),
    "procedure": (f"CREATE PROCEDURE factor{FETCH}", "CALL factor(NULL)"),
    "function in two schemas": (
        f"{OUTSIDE} CREATE FUNCTION factor{FETCH} CREATE FUNCTION outside.factor{FETCH}",
        "SELECT factor()",
    ),
    "operator": (
        f"""CREATE FUNCTION factor{FETCH.replace("(OUT", "(int, OUT")}
            CREATE OPERATOR ### (FUNCTION = factor, RIGHTARG = int);""",
        "SELECT ### 1",
    ),
    "query in a string": (
        "",
        "SELECT word::int FROM ts_stat('SELECT factor::text::tsvector FROM public.rates')",
    ),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_read_of_the_real_table_is_found_in_a_long_history(site, reader):
    def place(ctx):
        ctx.connection.execute("INSERT INTO orders (total) VALUES (%s)", [10 * value(ctx, query)])

    helper, query = READERS[reader]
    site.create(ORDERS + PARTITIONED_RATE + helper + "INSERT INTO rates VALUES (1, 5)")
    site.deploy(place, on="orders")
    for _ in range(30):
        site.call()
    site.sql("UPDATE rates SET factor = 6")
    site.assert_unchanged_by_replay()


def test_a_handler_met_a_duplicate_in_an_untracked_table(site):
    def place_once(ctx, token):
        with savepoint(ctx):
            ctx.connection.execute("INSERT INTO outside.seen VALUES (%s)", [token])
            ctx.connection.execute("UPDATE orders SET total = total + 10")

    site.create(f"{ORDERS} {OUTSIDE} CREATE TABLE outside.seen (token text PRIMARY KEY)")
    site.sql("INSERT INTO orders DEFAULT VALUES")
    site.deploy(place_once, on="orders")
    site.call(token="a")
    site.call(token="a")
    site.assert_unchanged_by_replay()


def test_a_handler_counted_what_it_inserted_in_an_untracked_table(site):
    def place(ctx):
        queued = ctx.connection.execute("INSERT INTO outside.seen SELECT token FROM outside.waiting").rowcount
        ctx.connection.execute("INSERT INTO orders (total) VALUES (%s)", [queued])

    site.create(f"""{ORDERS} {OUTSIDE} CREATE TABLE outside.seen (token text);
        CREATE TABLE outside.waiting AS SELECT 'a' AS token""")
    site.deploy(place, on="orders")
    site.call()
    site.sql("DELETE FROM outside.waiting")
    site.assert_unchanged_by_replay()


def test_an_untracked_tables_trigger_wrote_a_tracked_one(site):
    take = trigger("take", "AFTER INSERT ON outside.inbox", "INSERT INTO orders (total) VALUES (NEW.total)")
    site.create(f"{ORDERS} {OUTSIDE} CREATE TABLE outside.inbox (total int); {take}")
    site.deploy(statements("INSERT INTO outside.inbox VALUES (10)"), on="orders")
    site.call()
    site.assert_unchanged_by_replay()


def test_a_foreign_key_of_an_untracked_table_refused_a_delete(site):
    def remove(ctx):
        with savepoint(ctx):
            ctx.connection.execute("DELETE FROM orders")
            return
        ctx.connection.execute("UPDATE orders SET note = 'archived'")

    site.create(f"""{ORDERS} {OUTSIDE} CREATE TABLE outside.invoice (order_id int REFERENCES orders);
        INSERT INTO orders DEFAULT VALUES; INSERT INTO outside.invoice VALUES (1)""")
    site.deploy(remove, on="orders")
    site.call()
    site.sql("DELETE FROM outside.invoice")
    site.assert_unchanged_by_replay()


def test_a_foreign_key_to_an_untracked_table_refused_an_insert(site):
    def place(ctx):
        with savepoint(ctx):
            ctx.connection.execute("INSERT INTO orders (note) VALUES ('unheard of')")
            return
        ctx.connection.execute("INSERT INTO orders (note) VALUES ('other')")

    site.create(f"""{ORDERS} {OUTSIDE} CREATE TABLE outside.kind (name text PRIMARY KEY);
        INSERT INTO outside.kind VALUES ('other');
        ALTER TABLE orders ADD FOREIGN KEY (note) REFERENCES outside.kind""")
    site.deploy(place, on="orders")
    site.call()
    site.assert_unchanged_by_replay()


def test_row_level_security_hid_rows_from_the_handler(make_role, site):
    clerk = make_role("clerk")
    site.create(f"""{ORDERS} INSERT INTO line (item) VALUES ('open'), ('hidden');
        ALTER TABLE line ENABLE ROW LEVEL SECURITY; CREATE POLICY visible ON line USING (item = 'open');
        GRANT ALL ON orders, line, orders_id_seq TO {clerk}""")
    app = site.deploy(statements("INSERT INTO orders (total) SELECT count(*) FROM line"), on="orders")
    with psycopg.connect(make_conninfo(site.dsn, user=clerk), autocommit=True) as connection:
        app.execute(site.Call(arguments={}), conn=connection)
    assert totals(site) == [1]
    site.assert_unchanged_by_replay()


def test_the_writers_search_path_chose_the_table(site):
    site.create(f"{ORDERS} CREATE SCHEMA tenant; CREATE TABLE tenant.rate (LIKE rate INCLUDING ALL)")
    app = site.deploy(statements("INSERT INTO orders (total) SELECT factor FROM rate"), on="orders")
    app.track("tenant.rate")
    site.sql("INSERT INTO rate VALUES (1, 5); INSERT INTO tenant.rate VALUES (1, 7)")
    with psycopg.connect(site.dsn, autocommit=True, options="-c search_path=tenant,public") as connection:
        app.execute(site.Call(arguments={}), conn=connection)
    assert totals(site) == [7]
    site.assert_unchanged_by_replay()


def test_the_writers_time_zone_chose_the_day(site, how):
    class AddOrder(sc.Create[Order]):
        total: int

    day = "NEW.note := timestamptz '2030-01-01 20:00Z'::date"
    site.create(ORDERS + trigger("day", "BEFORE INSERT ON orders", day))
    app = site.deploy(statements("INSERT INTO orders (total) VALUES (1)"), on="orders", requests=[AddOrder])
    request = site.Call(arguments={}) if how == "handler" else AddOrder(total=1)
    with psycopg.connect(site.dsn, autocommit=True, options="-c TimeZone=Asia/Tokyo") as connection:
        app.execute(request, conn=connection)
    assert site.value("SELECT note FROM orders") == "2030-01-02"
    site.assert_unchanged_by_replay()


def test_a_trigger_read_a_slow_clock(site, orders):
    clocks = {
        "a": "extract(epoch FROM clock_timestamp())::bigint",
        "b": "date_trunc('second', statement_timestamp())",
        "c": "to_char(timeofday()::timestamptz, 'HH24:MI:SS')",
        "d": "date_trunc('second', 'now'::text::timestamptz)",
    }
    columns = ", ".join(f"ADD {name} text" for name in clocks)
    stamps = "; ".join(f"NEW.{name} := {clock}" for name, clock in clocks.items())
    site.create(
        f"{ORDERS} ALTER TABLE orders {columns};" + trigger("stamp", "BEFORE INSERT ON orders", stamps)
    )
    orders()(10)
    time.sleep(1.1)
    site.assert_unchanged_by_replay()


@pytest.mark.parametrize(
    "shuffle", ["UPDATE line SET item = 'moved' WHERE id IN (3, 1)", "CLUSTER line USING by_amount"]
)
def test_one_statement_wrote_rows_in_the_order_in_which_they_lay(site, shuffle):
    post = """INSERT INTO ledger (line_id, balance)
        SELECT NEW.id, NEW.amount + coalesce((SELECT balance FROM ledger ORDER BY id DESC LIMIT 1), 0)"""
    site.create(f"""{ORDERS} CREATE TABLE ledger (id serial PRIMARY KEY, line_id int, balance int);
        {trigger("post", "AFTER UPDATE OF amount ON line", post)} CREATE INDEX by_amount ON line (amount);
        INSERT INTO line (amount) VALUES (400), (30), (2), (5000)""")
    site.deploy(statements("UPDATE line SET amount = amount + 1"), on="line")
    site.sql("UPDATE line SET item = 'first' WHERE id = 2")
    site.sql(shuffle)
    site.sql("UPDATE line SET item = 'again' WHERE id = 2")
    site.call()
    site.assert_unchanged_by_replay()


def test_a_handler_took_whichever_row_came_first(site):
    site.create(f"{ORDERS} INSERT INTO line (item) VALUES ('free'), ('free'), ('free')")
    take = "UPDATE line SET item = 'taken' WHERE id = (SELECT id FROM line WHERE item = 'free' LIMIT 1)"
    site.deploy(statements(take), on="line")
    site.sql("UPDATE line SET amount = 1 WHERE id = 1")
    site.call()
    site.assert_unchanged_by_replay()


def test_a_handler_read_the_rows_of_an_inheriting_table(site):
    site.create(ORDERS)
    site.sql(f"{OUTSIDE} CREATE TABLE outside.old () INHERITS (rate); INSERT INTO outside.old VALUES (1, 5)")
    site.deploy(statements("INSERT INTO orders (total) SELECT count(*) FROM rate"), on="orders")
    site.call()
    assert not site.app.replay("orders", dry_run=True).differences


def test_a_handler_set_a_cell_to_its_default(site):
    site.create(
        "CREATE TABLE pass (id serial PRIMARY KEY, code uuid DEFAULT gen_random_uuid(), number serial)"
    )
    renew = statements("UPDATE pass SET code = DEFAULT, number = DEFAULT", "INSERT INTO pass DEFAULT VALUES")
    site.deploy(renew, on="pass")
    for _ in range(3):
        site.call()
    site.assert_unchanged_by_replay()


def test_a_handler_emptied_a_table(site):
    site.create(f"{ORDERS} INSERT INTO rate VALUES (1, 5)")
    site.deploy(statements("TRUNCATE rate", "INSERT INTO rate VALUES (2, 6)"), on="rate")
    site.call()
    site.assert_unchanged_by_replay()


def test_a_handler_read_the_log(site):
    def place(ctx):
        ctx.connection.execute("INSERT INTO orders (total) SELECT count(*) FROM sidecar.crud_event")

    site.create(ORDERS)
    site.deploy(place, on="orders")
    site.call()
    site.call()
    site.assert_unchanged_by_replay()


def test_a_handler_counted_on_an_ignored_column(site):
    site.create(f"{ORDERS} INSERT INTO rate VALUES (1, 0)", rate={"ignore": ["factor"]})
    number = statements(
        "UPDATE rate SET factor = factor + 1", "INSERT INTO orders (total) SELECT factor FROM rate"
    )
    site.deploy(number, on="orders")
    for _ in range(3):
        site.call()
    site.assert_unchanged_by_replay()


def test_a_handler_read_a_row_whose_write_was_suppressed(site):
    def handle(ctx, quietly):
        ctx.items[sc.IGNORE_EVENT] = quietly
        write = (
            "INSERT INTO rate VALUES (1, 5)"
            if quietly
            else "INSERT INTO orders (total) SELECT count(*) FROM rate"
        )
        ctx.connection.execute(write)

    site.create(ORDERS)
    site.deploy(handle, on="orders")
    site.call(quietly=True)
    site.call(quietly=False)
    site.assert_unchanged_by_replay()


def test_a_handler_that_wrote_nothing_writes_now(site):
    site.create(f"{ORDERS} INSERT INTO orders (total) VALUES (10)")
    site.deploy(statements("UPDATE orders SET total = 0 WHERE total > 10"), on="orders")
    site.call()
    site.deploy(statements("UPDATE orders SET total = 0 WHERE total >= 10"), on="orders")
    site.mend(allow_other_tables=True)
    assert totals(site) == [0]


def test_keys_that_python_draws_stay_when_a_fix_adds_a_row(site):
    def deploy(items):
        def add(ctx):
            for item in items:
                ctx.connection.execute("INSERT INTO ticket VALUES (%s, %s)", [uuid.uuid4(), item])

        site.deploy(add, on="ticket")

    site.create("CREATE TABLE ticket (id uuid PRIMARY KEY, item text)")
    deploy(["pen", "ink"])
    site.call()
    recorded = site.contents()["ticket"]
    deploy(["pad", "pen", "ink"])
    site.mend(new_keys=True)
    assert len(site.contents()["ticket"]) == 3
    assert set(recorded) < set(site.contents()["ticket"])


def test_a_fix_reaches_a_copy_and_leaves_its_old_defaults(site, make_site):
    add = "INSERT INTO line (order_id, amount) VALUES (1, {})"
    default = "ALTER TABLE line ALTER item SET DEFAULT '{}';"
    site.create(ORDERS + KEEP_TOTAL + default.format("old") + "INSERT INTO orders DEFAULT VALUES")
    site.deploy(statements(add.format(10)), on="line")
    site.call()
    site.sql(default.format("new"))
    site.call()
    copy = make_site(installed=False)
    copy.db.execute(ORDERS + KEEP_TOTAL + default.format("new"))
    site.deploy(statements(add.format(11)), on="line").replay(into=copy.dsn)
    assert copy.rows("SELECT item, amount FROM line ORDER BY id") == [("old", 11), ("new", 11)]
    assert totals(copy) == [22]


def test_a_stamping_trigger_that_was_added_since_holds_for_all_or_none(site, orders):
    site.create(ORDERS + "ALTER TABLE orders ADD made timestamptz")
    place = orders()
    for total in (1, 10, 3):
        place(total)
    site.sql(trigger("stamp", "BEFORE INSERT ON orders", "NEW.made := now()"))
    orders(lambda total: 20 if total == 10 else total)
    site.mend()
    assert site.value("SELECT count(made) FROM orders") in (0, 3)
