"""Where running triggers on copies of the tables could go silently wrong, or reach the real world."""

import psycopg
import pytest

import sidecar as sc
from tests.replay.oracle.orders import KEEP_TOTAL, ORDERS, Order, PatchOrder, totals
from tests.replay.oracle.sites import noted, statements, trigger

ONE_ORDER = "INSERT INTO orders DEFAULT VALUES;"
HELPER = "CREATE FUNCTION factor() RETURNS int"
READERS = {  # What is made first, the trigger function's options, and how it reads the rate.
    "qualified name": ("", "", "(SELECT factor FROM public.rate)"),
    "own search_path": ("", "SET search_path = public, pg_temp", "(SELECT factor FROM rate)"),
    "security definer": ("", "SECURITY DEFINER SET search_path = ''", "(SELECT factor FROM public.rate)"),
    "standard body": (f"{HELPER} RETURN (SELECT factor FROM rate);", "", "factor()"),
    "cached plan": (
        f"{HELPER} LANGUAGE plpgsql AS $$ BEGIN RETURN (SELECT factor FROM rate); END $$;",
        "",
        "factor()",
    ),
    "built name": (
        f"""{HELPER} LANGUAGE plpgsql AS $$ DECLARE found int;
            BEGIN EXECUTE 'SELECT factor FROM pub' || 'lic.ra' || 'te' INTO found; RETURN found; END $$;""",
        "",
        "factor()",
    ),
    "view": ("CREATE VIEW latest AS SELECT factor FROM rate;", "", "(SELECT factor FROM latest)"),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_trigger_that_reaches_the_real_table_never_gives_todays_rate(site, orders, reader):
    helper, options, factor = READERS[reader]
    convert = trigger(
        "convert", "BEFORE INSERT ON orders", f"NEW.total := NEW.total * {factor}", options=options
    )
    site.create(ORDERS + helper + convert + "INSERT INTO rate VALUES (1, 5)")
    place = orders()
    place(10)
    place(10)
    site.sql("UPDATE rate SET factor = 6")
    site.assert_unchanged_by_replay()
    place = orders(lambda total: total * 2)
    place(10)
    report = site.mend()
    assert totals(site) == [100, 100, 120] or (
        totals(site) == [50, 50, 120] and noted(report, "orders.total")
    )


@pytest.mark.parametrize("reader", READERS)
def test_a_handler_that_reaches_the_real_table_never_gives_todays_rate(site, reader):
    helper, _, factor = READERS[reader]
    site.create(ORDERS + helper + "INSERT INTO rate VALUES (1, 5)")
    site.deploy(statements(f"INSERT INTO orders (total) VALUES (10 * {factor})"), on="orders")
    site.call()
    site.sql("UPDATE rate SET factor = 6")
    site.assert_unchanged_by_replay()
    site.deploy(statements(f"INSERT INTO orders (total) VALUES (20 * {factor})"), on="orders")
    site.call()
    report = site.mend()
    assert totals(site) == [100, 120] or (totals(site) == [50, 120] and noted(report, "orders.total"))


@pytest.mark.parametrize(
    "guard", ["{}", "BEGIN {}; EXCEPTION WHEN OTHERS THEN NULL; END"], ids=["", "caught"]
)
def test_a_trigger_that_writes_the_real_table_by_name(site, lines, guard):
    keep = guard.format("UPDATE public.orders SET total = total + NEW.amount WHERE id = NEW.order_id")
    site.create(ORDERS + trigger("keep", "AFTER INSERT ON line", keep) + ONE_ORDER)
    lines()(10)
    site.assert_unchanged_by_replay()
    lines(lambda amount: amount + 1)
    report = site.mend()
    assert totals(site) == [11] or (totals(site) == [10] and noted(report, "orders.total"))


def test_a_trigger_goes_by_its_tables_name_and_its_arguments(site, orders):
    site.create(f"""{ORDERS}
        CREATE FUNCTION label() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            NEW.note := concat_ws(' ', TG_NAME, TG_TABLE_SCHEMA, TG_TABLE_NAME, TG_ARGV[0], NEW.total);
            RETURN NEW;
        END $$;
        CREATE TRIGGER label BEFORE INSERT ON orders FOR EACH ROW EXECUTE FUNCTION label('worth')""")
    orders()(10)
    site.assert_unchanged_by_replay()
    orders(lambda total: total * 2)
    report = site.mend()
    note = site.value("SELECT note FROM orders")
    assert note == "label public orders worth 20.00" or (
        note == "label public orders worth 10.00" and noted(report, "orders.note")
    )


def test_a_trigger_reads_an_untracked_table_that_has_changed(site, orders):
    convert = "NEW.total := NEW.total * (SELECT factor FROM outside.rate)"
    site.create(f"""{ORDERS} CREATE SCHEMA outside; CREATE TABLE outside.rate AS SELECT 5 AS factor;
        {trigger("convert", "BEFORE INSERT ON orders", convert)}""")
    orders()(10)
    site.sql("UPDATE outside.rate SET factor = 6")
    report = site.app.replay(dry_run=True)
    assert not report.differences or noted(report, "outside.rate")


def test_nothing_is_notified_or_enqueued_again(site, lines):
    announce = "PERFORM pg_notify('shop', 'line'); INSERT INTO outside.outbox (message) VALUES (NEW.amount)"
    site.create(f"""{ORDERS} {KEEP_TOTAL} {ONE_ORDER}
        CREATE SCHEMA outside; CREATE TABLE outside.outbox (id serial PRIMARY KEY, message text);
        {trigger("announce", "AFTER INSERT OR UPDATE ON line", announce)}""")
    lines()(10)
    lines(lambda amount: amount + 1)
    with psycopg.connect(site.dsn, autocommit=True) as listener:
        listener.execute("LISTEN shop")
        report = site.mend()
        site.sql("NOTIFY shop, 'done'")
        assert [heard.payload for heard in listener.notifies(timeout=30, stop_after=1)] == ["done"]
    assert site.rows("SELECT message, last_value FROM outside.outbox, outside.outbox_id_seq") == [("10", 1)]
    assert totals(site) == [11] or noted(report, "orders.total")


def test_a_handlers_own_notification_is_not_sent_again(site):
    place = "INSERT INTO orders (total) VALUES ({})"
    site.create(ORDERS)
    site.deploy(statements(place.format(10), "SELECT pg_notify('shop', 'order')"), on="orders")
    site.call()
    site.deploy(statements(place.format(20), "SELECT pg_notify('shop', 'order')"), on="orders")
    with psycopg.connect(site.dsn, autocommit=True) as listener:
        listener.execute("LISTEN shop")
        site.mend()
        site.sql("NOTIFY shop, 'done'")
        assert [heard.payload for heard in listener.notifies(timeout=30, stop_after=1)] == ["done"]
    assert totals(site) == [20]


def deferred(name, body):
    each = "DEFERRABLE INITIALLY DEFERRED FOR EACH ROW"
    return trigger(name, "AFTER INSERT ON line", body, each=each, kind="CONSTRAINT TRIGGER")


def test_a_deferred_trigger_fires_at_the_end_of_its_own_transaction(site, lines):
    snapshot = "INSERT INTO snapshot (total) SELECT sum(amount) FROM line"
    site.create(
        f"{ORDERS} {ONE_ORDER} CREATE TABLE snapshot (id serial PRIMARY KEY, total int);"
        + deferred("snapshot", snapshot)
    )
    add = lines()
    add(10)
    add(200)
    site.assert_unchanged_by_replay()
    lines(lambda amount: amount + 1)
    assert site.mend().notes == []
    assert site.column("SELECT total FROM snapshot ORDER BY id") == [11, 212]


def test_a_deferred_trigger_fires_once_at_the_end_of_a_batch(site):
    keep = "UPDATE orders SET total = total + (SELECT sum(amount) FROM line)"
    add = "INSERT INTO line (order_id, amount) VALUES (1, %(amount)s + {})"
    site.create(ORDERS + ONE_ORDER + deferred("keep", keep))
    app = site.deploy(statements(add.format(0)), on="line")
    app.execute_many([site.Call(arguments={"amount": amount}) for amount in (10, 200)])
    assert totals(site) == [2 * 210]
    site.assert_unchanged_by_replay()
    site.deploy(statements(add.format(1)), on="line")
    report = site.mend()
    assert totals(site) == [2 * 212] or (totals(site) == [2 * 210] and noted(report, "orders.total"))


def test_a_deferred_check_waits_for_the_end_of_its_transaction(site):
    balanced = "IF (SELECT sum(amount) FROM line) <> 0 THEN RAISE 'unbalanced'; END IF"
    post = "INSERT INTO line (amount) VALUES (%(amount)s * {})"
    site.create(ORDERS + deferred("balanced", balanced))
    app = site.deploy(statements(post.format(1)), on="line")
    for amount in (10, 7):
        app.execute_many([site.Call(arguments={"amount": side}) for side in (amount, -amount)])
    site.deploy(statements(post.format(2)), on="line")
    assert site.mend().notes == []
    assert site.column("SELECT amount FROM line ORDER BY id") == [20, -20, 14, -14]


def test_a_deferred_check_refuses_a_transaction_that_a_later_one_would_put_right(site):
    covered = "IF (SELECT sum(amount) FROM line) < 0 THEN RAISE 'overdrawn'; END IF"
    post = "INSERT INTO line (amount) VALUES (%(amount)s - {})"
    site.create(ORDERS + deferred("covered", covered))
    site.deploy(statements(post.format(0)), on="line")
    first = site.call(amount=1)
    site.call(amount=100)
    site.deploy(statements(post.format(2)), on="line")
    with pytest.raises(sc.ReplayError, match=rf"(?s)\b{first}\b.*overdrawn"):
        site.app.replay()
    assert site.column("SELECT amount FROM line ORDER BY id") == [1, 100]


def test_a_child_comes_before_its_parent_under_a_deferred_foreign_key(site):
    class AddOrder(sc.Create[Order]):
        id: int

    add = "INSERT INTO line (order_id, amount) VALUES (7, {})"
    site.create(ORDERS + "ALTER TABLE line ALTER CONSTRAINT line_order_id_fkey DEFERRABLE INITIALLY DEFERRED")
    app = site.deploy(statements(add.format(10)), on="line", requests=[AddOrder])
    app.execute_many([site.Call(arguments={}), AddOrder(id=7)])
    site.deploy(statements(add.format(11)), on="line", requests=[AddOrder])
    assert site.mend().notes == []
    assert site.rows("SELECT order_id, amount FROM line") == [(7, 11)]


@pytest.mark.parametrize(
    "stamp",
    [
        "now()",
        "clock_timestamp()",
        "statement_timestamp()",
        "localtimestamp",
        "gen_random_uuid()",
        "txid_current()",
        "pg_backend_pid()",
        "nextval('counter')",
    ],
)
def test_what_a_trigger_stamps_stays_as_recorded(site, orders, stamp):
    stamping = f"NEW.stamp := {stamp}; NEW.label := 'worth ' || NEW.total::int"
    site.create(
        f"{ORDERS} CREATE SEQUENCE counter; ALTER TABLE orders ADD stamp text, ADD label text;"
        + trigger("stamping", "BEFORE INSERT OR UPDATE ON orders", stamping)
    )
    place = orders()
    place(10)
    place(30)
    site.send(PatchOrder(id=1, note="gift"))
    stamps = site.column("SELECT stamp FROM orders ORDER BY id")
    site.assert_unchanged_by_replay()
    orders(lambda total: total * 2)
    report = site.mend()
    assert site.column("SELECT stamp FROM orders ORDER BY id") == stamps
    labels = site.column("SELECT label FROM orders ORDER BY id")
    assert labels == ["worth 20", "worth 60"] or ("nextval" in stamp and noted(report, "orders.label"))


def test_a_trigger_works_a_time_out_from_the_clock_and_a_mended_cell(site, orders):
    due = "NEW.made := now(); NEW.due := now() + NEW.total * interval '1 hour'"
    site.create(
        f"{ORDERS} ALTER TABLE orders ADD made timestamptz, ADD due timestamptz;"
        + trigger("due", "BEFORE INSERT ON orders", due)
    )
    orders()(10)
    made = site.value("SELECT made FROM orders")
    site.assert_unchanged_by_replay()
    orders(lambda total: total * 2)
    report = site.mend()
    assert site.value("SELECT made FROM orders") == made
    hours = site.value("SELECT extract(epoch FROM due - made) / 3600 FROM orders")
    assert hours == 20 or (hours == 10 and noted(report, "orders.due"))


def test_a_trigger_decides_by_the_clock(site, orders):
    late = "IF now() > (SELECT closes FROM sale) THEN NEW.total := NEW.total + 100; END IF"
    site.create(f"""{ORDERS} CREATE TABLE sale (id int PRIMARY KEY, closes timestamptz);
        {trigger("late", "BEFORE INSERT ON orders", late)}""")
    place = orders()
    site.sql("INSERT INTO sale VALUES (1, now() + interval '1 second')")
    place(10)
    site.sql("SELECT pg_sleep_until(closes) FROM sale")
    (surcharge,) = (total - 10 for total in totals(site))  # 0, unless the machine stalled.
    site.assert_unchanged_by_replay()
    orders(lambda total: total * 2)
    report = site.mend()
    assert totals(site) == [20 + surcharge] or noted(report, "orders.total")


def test_a_trigger_copies_a_setting_of_the_writers_session(site):
    sign = "NEW.note := current_setting('shop.clerk', true)"
    site.create(ORDERS + trigger("sign", "BEFORE INSERT ON orders", sign))
    app = site.deploy()
    site.db.execute("SET shop.clerk = 'ada'")
    app.execute(app.request_type("CreateOrders")(total=10), conn=site.db)
    site.assert_unchanged_by_replay()


def test_images_that_stand_do_not_fire_the_triggers_again(site):
    post = "INSERT INTO ledger (change) VALUES (NEW.total - OLD.total)"
    site.create(f"""{ORDERS} {KEEP_TOTAL}
        CREATE TABLE ledger (id serial PRIMARY KEY, change int);
        {trigger("post", "AFTER UPDATE ON orders", post)}
        {trigger("tax", "BEFORE INSERT ON line", "NEW.amount := NEW.amount * 2")}""")
    look = "INSERT INTO rate SELECT %(id)s, (sum(total) + (SELECT count(*) FROM ledger)) * {} FROM orders"
    site.deploy(statements(look.format(1)), on="rate")
    site.sql("INSERT INTO orders (total) VALUES (0), (0)")
    site.sql("INSERT INTO line (order_id, amount) VALUES (1, 100), (2, 1000)")
    site.call(id=1)
    site.sql("DELETE FROM orders WHERE id = 2")
    site.call(id=2)
    site.assert_unchanged_by_replay()
    site.deploy(statements(look.format(10)), on="rate")
    assert not noted(site.mend(), "rate.factor")
    assert site.column("SELECT factor FROM rate ORDER BY id") == [22020, 2020]


def test_plain_sql_deleted_the_parent_to_which_a_fix_moves_a_row(site):
    add = "INSERT INTO line (order_id, amount) VALUES ({}, 10)"
    site.create(ORDERS + ONE_ORDER + ONE_ORDER)
    site.deploy(statements(add.format(1)), on="line")
    site.call()
    site.sql("DELETE FROM orders WHERE id = 2")
    site.deploy(statements(add.format(2)), on="line")
    report = site.mend()
    assert site.rows("SELECT * FROM line") == [] or noted(report, "line")


CLEAN_UPS = {
    "check": ("UPDATE line SET amount = 0 WHERE amount < 0", "ADD CHECK (amount >= 0)"),
    "unique": ("UPDATE line SET item = item || id", "ADD UNIQUE (item)"),
    "not null": ("UPDATE line SET order_id = 1", "ALTER order_id SET NOT NULL"),
    "foreign key": ("UPDATE line SET rate_id = NULL", "ADD FOREIGN KEY (rate_id) REFERENCES rate"),
    "not valid": ("SELECT", "ADD CHECK (amount >= 0) NOT VALID"),
}


@pytest.mark.parametrize("writer", ["handler", "plain SQL"])
@pytest.mark.parametrize("constraint", CLEAN_UPS)
def test_older_rows_break_a_constraint_that_was_added_after_a_clean_up(site, constraint, writer):
    dirty = "INSERT INTO line (item, amount, rate_id) VALUES ('pen', -1, 9), ('pen', -2, 9)"

    def deploy(factor):
        def handle(ctx, text):
            ctx.connection.execute(text)
            ctx.connection.execute("INSERT INTO orders (total) SELECT count(*) * %s FROM line", [factor])

        site.deploy(handle, on="orders")

    site.create(f"{ORDERS} {ONE_ORDER} ALTER TABLE line ADD rate_id int")
    deploy(1)
    if writer == "plain SQL":
        site.sql(dirty)
    site.call(text=dirty if writer == "handler" else "SELECT")
    clean_up, rule = CLEAN_UPS[constraint]
    site.sql(f"{clean_up}; ALTER TABLE line {rule}")
    site.call(text="INSERT INTO line (order_id, item, amount) VALUES (1, 'ink', 3)")
    site.assert_unchanged_by_replay()
    deploy(10)
    report = site.mend()
    assert totals(site) == [0, 20, 30] or (totals(site) == [0, 2, 30] and noted(report, "orders.total"))


def test_an_upsert_needs_a_unique_index_that_older_rows_break(site):
    upsert = "INSERT INTO line (item, amount) VALUES ('pen', 1) ON CONFLICT (item) DO UPDATE SET amount = {}"
    site.create(ORDERS)
    site.sql("INSERT INTO line (item) VALUES ('pen'), ('pen')")
    site.sql("DELETE FROM line WHERE id = 2; CREATE UNIQUE INDEX ON line (item)")
    site.deploy(statements(upsert.format(5)), on="line")
    site.call()
    site.deploy(statements(upsert.format(6)), on="line")
    site.mend()
    assert site.rows("SELECT id, amount FROM line") == [(1, 6)]


def test_a_trigger_that_skips_a_row_skips_it_again(site):
    skip = "IF NEW.amount < 10 THEN RETURN NULL; END IF"
    add = "INSERT INTO line (item, amount) VALUES ('pin', 1), ('pen', {}), ('pin', 2), ('ink', 30)"
    site.create(ORDERS + trigger("skip", "BEFORE INSERT ON line", skip))
    site.deploy(statements(add.format(10)), on="line")
    site.call()
    site.assert_unchanged_by_replay()
    site.deploy(statements(add.format(11)), on="line")
    assert site.mend().notes == []
    assert site.rows("SELECT id, item, amount FROM line ORDER BY id") == [(2, "pen", 11), (4, "ink", 30)]


def test_a_partitions_own_trigger_fires(site):
    site.create(f"""
        CREATE TABLE sale (id int PRIMARY KEY, total int) PARTITION BY RANGE (id);
        CREATE TABLE early PARTITION OF sale FOR VALUES FROM (0) TO (10);
        CREATE TABLE late PARTITION OF sale DEFAULT;
        {trigger("tax", "BEFORE INSERT ON late", "NEW.total := NEW.total * 2")}""")
    sell = "INSERT INTO sale VALUES (1, {0}), (11, {0})"
    site.deploy(statements(sell.format(10)), on="sale")
    site.call()
    site.assert_unchanged_by_replay()
    site.deploy(statements(sell.format(11)), on="sale")
    report = site.mend()
    found = site.column("SELECT total FROM sale ORDER BY id")
    assert found == [11, 22] or (found[1] == 20 and noted(report, "sale.total"))


def test_a_rule_does_its_work_or_is_noted(site):
    add = "INSERT INTO line (order_id, amount) VALUES (1, {})"
    site.create(f"""{ORDERS} {ONE_ORDER}
        CREATE RULE keep AS ON INSERT TO line DO ALSO UPDATE orders SET total = total + NEW.amount""")
    site.deploy(statements(add.format(10)), on="line")
    site.call()
    site.assert_unchanged_by_replay()
    site.deploy(statements(add.format(11)), on="line")
    report = site.mend()
    assert totals(site) == [11] or (totals(site) == [10] and noted(report, "orders.total"))


def test_live_requests_reach_the_real_tables_after_a_replay(site, lines):
    site.create(ORDERS + KEEP_TOTAL + ONE_ORDER)
    lines()(10)
    add = lines(lambda amount: amount + 1)
    site.mend()
    add(200)
    assert totals(site) == [212]
    site.assert_unchanged_by_replay()
