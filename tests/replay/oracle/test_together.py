"""Fixes beside the other things that happen to a log, and in schemas that are spelt in other ways."""

import secrets

import psycopg
from psycopg.conninfo import conninfo_to_dict

from tests.replay.oracle.orders import KEEP_TOTAL, ORDERS, totals
from tests.replay.oracle.sites import function, noted, statements, trigger

WITH_TOTAL = ORDERS + KEEP_TOTAL + "INSERT INTO orders DEFAULT VALUES;"


def test_leaving_out_plain_sql_takes_its_share_from_a_total(site, lines):
    site.create(WITH_TOTAL)
    add = lines()
    add(10)
    site.sql("INSERT INTO line (order_id, amount) VALUES (1, 200)")
    add(3000)
    site.mend(requests_only=True)
    assert totals(site) == [3010]


def test_a_fix_after_a_rewind(site, lines):
    site.create(WITH_TOTAL)
    add = lines()
    first = add(10)
    add(200)
    site.mend(until=first)
    add(3000)
    lines(lambda amount: amount + 1)
    site.mend()
    assert totals(site) == [3012]


def test_a_fix_after_a_revert(site, lines):
    site.create(WITH_TOTAL)
    add = lines()
    add(10)
    site.app.revert(add(200))
    lines(lambda amount: amount + 1)
    report = site.mend()
    assert site.column("SELECT amount FROM line") == [11]
    assert totals(site) == [11] or noted(report, "orders.total")


def test_a_fix_after_a_baseline_of_the_parent_alone(site, lines):
    site.create(WITH_TOTAL)
    add = lines()
    add(10)
    site.app.baseline("orders")
    add(200)
    site.assert_unchanged_by_replay()
    lines(lambda amount: amount + 1)
    report = site.mend()
    assert totals(site) == [site.value("SELECT sum(amount) FROM line")] or noted(report, "orders")
    assert site.value("SELECT max(amount) FROM line") == 201


def test_a_fix_after_a_mend_that_was_pruned(site, lines, tmp_path):
    site.create(WITH_TOTAL)
    lines()(10)
    add = lines(lambda amount: amount + 1)
    site.mend()
    site.app.prune(add(200), tmp_path / "old.jsonl")
    lines(lambda amount: amount + 2)
    site.mend()
    assert totals(site) == [11 + 202]


def test_chance_is_found_in_a_column_that_was_long_steady(site):
    def deploy(text):
        def place(ctx, secret):
            note = secrets.token_hex() if secret else text
            ctx.connection.execute("INSERT INTO orders (note) VALUES (%s)", [note])

        site.deploy(place, on="orders")

    site.create(ORDERS)
    deploy("plian")
    for number in range(25):
        site.call(secret=number == 24)
    drawn = site.value("SELECT note FROM orders WHERE id = 25")
    deploy("plain")
    site.app.replay()
    assert site.column("SELECT note FROM orders ORDER BY id") == ["plain"] * 24 + [drawn]


def test_a_trigger_did_not_see_a_rate_that_was_yet_to_commit(site, orders):
    convert = "NEW.total := NEW.total * (SELECT factor FROM rate)"
    site.create(
        ORDERS + trigger("convert", "BEFORE INSERT ON orders", convert) + "INSERT INTO rate VALUES (1, 5)"
    )
    place = orders()
    with psycopg.connect(site.dsn) as other:
        other.execute("UPDATE rate SET factor = 6")
        place(10)
    assert totals(site) == [50]
    site.assert_unchanged_by_replay()


def test_a_trigger_copies_whole_rows_under_the_databases_time_zone(site, orders):
    copy = "INSERT INTO history (was, day) VALUES (to_jsonb(NEW), NEW.due::date)"
    site.create(f"""{ORDERS} ALTER TABLE orders ADD due timestamptz DEFAULT '2030-01-01 20:00Z';
        CREATE TABLE history (id serial PRIMARY KEY, was jsonb, day date);
        {trigger("copy_row", "AFTER INSERT ON orders", copy)}
        ALTER DATABASE {conninfo_to_dict(site.dsn)["dbname"]} SET TimeZone = 'Asia/Tokyo'""")
    orders()(10)
    site.assert_unchanged_by_replay()
    orders(lambda total: total * 2)
    assert site.mend().notes == []
    found = site.rows("SELECT was ->> 'total', was ->> 'due', day::text FROM history")
    assert found == [("20.00", "2030-01-02T05:00:00+09:00", "2030-01-02")]


def test_a_trigger_uses_its_tables_row_types(site, lines):
    site.create(f"""{ORDERS} INSERT INTO orders DEFAULT VALUES;
        CREATE FUNCTION worth(one public.line) RETURNS int LANGUAGE sql AS 'SELECT one.amount * 2';
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$
        DECLARE parent public.orders%ROWTYPE; added orders.total%TYPE := worth(NEW);
        BEGIN
            SELECT * INTO parent FROM orders WHERE id = NEW.order_id FOR UPDATE;
            UPDATE orders SET total = parent.total + added WHERE id = parent.id;
            RETURN NULL;
        END $$;
        CREATE TRIGGER keep AFTER INSERT ON line FOR EACH ROW EXECUTE FUNCTION keep()""")
    lines()(10)
    site.assert_unchanged_by_replay()
    lines(lambda amount: amount + 1)
    report = site.mend()
    assert totals(site) == [22] or (totals(site) == [20] and noted(report, "orders.total"))


def test_tables_of_one_name_in_two_schemas(site):
    pass_on = "INSERT INTO public.line (amount) VALUES (NEW.amount * 2)"
    add = 'INSERT INTO "Shop B".line (amount) VALUES ({})'
    site.create(f"""{ORDERS} CREATE SCHEMA "Shop B";
        CREATE TABLE "Shop B".line (id serial PRIMARY KEY, amount int);
        {trigger("pass_on", 'AFTER INSERT ON "Shop B".line', pass_on)}""")
    site.deploy().track('"Shop B".line')
    site.deploy(statements(add.format(10)), on="line")
    site.call()
    site.deploy(statements(add.format(11)), on="line")
    assert site.mend().notes == []
    assert site.rows('SELECT b.amount, line.amount FROM "Shop B".line b, public.line') == [(11, 22)]


def test_a_cascade_carries_a_new_key_to_a_mended_row(site):
    def deploy(amount):
        site.deploy(statements(f"INSERT INTO line (order_id, amount) VALUES (1, {amount})"), on="line")

    site.create(
        ORDERS.replace("ON DELETE CASCADE", "ON UPDATE CASCADE") + "INSERT INTO orders DEFAULT VALUES"
    )
    deploy(10)
    site.call()
    site.sql("UPDATE orders SET id = 0")
    deploy("11), (1, 12")
    site.mend(new_keys=True)
    assert site.rows("SELECT order_id, amount FROM line ORDER BY id") == [(0, 11), (0, 12)]


def test_plain_sql_emptied_a_table_to_which_a_fix_adds_a_row(site):
    site.create(ORDERS)
    site.deploy(statements("INSERT INTO line (amount) VALUES (1)"), on="line")
    site.call()
    site.sql("TRUNCATE line")
    site.deploy(statements("INSERT INTO line (amount) VALUES (1), (2)"), on="line")
    site.mend(new_keys=True)
    assert site.rows("SELECT * FROM line") == []


def test_a_number_that_the_handler_draws_stays_with_its_row(site):
    def deploy(items):
        inserts = (f"INSERT INTO line (item, amount) VALUES ('{item}', nextval('n'))" for item in items)
        site.deploy(statements(*inserts), on="line")

    site.create(ORDERS + "CREATE SEQUENCE n")
    deploy(["pen", "ink"])
    site.call()
    deploy(["pad", "pen", "ink"])
    report = site.mend(new_keys=True)
    found = dict(site.rows("SELECT item, amount FROM line"))
    assert (found["pen"], found["ink"]) == (1, 2)
    assert 2 < found["pad"] < site.value("SELECT nextval('n')") if "pad" in found else noted(report, "line")


def test_a_trigger_that_only_plain_sql_fired_is_mended(site):
    site.create(ORDERS + trigger("tax", "BEFORE INSERT ON orders", "NEW.total := NEW.total + 2"))
    site.deploy()
    site.sql("INSERT INTO orders (total) VALUES (10)")
    site.sql(function("tax", "NEW.total := NEW.total * 2"))
    report = site.mend()
    assert totals(site) == [20] or noted(report, "orders.total")


def test_another_table_stays_allowed_though_none_of_its_rows_changed(site):
    def deploy(*extra):
        def handle(ctx, first):
            texts = ["INSERT INTO orders DEFAULT VALUES", *extra] if first else ["DELETE FROM rate"]
            statements(*texts)(ctx)

        site.deploy(handle, on="orders")

    site.create(ORDERS + "INSERT INTO rate VALUES (1, 5)")
    deploy()
    site.call(first=True)
    site.call(first=False)
    deploy("UPDATE rate SET factor = 6", "UPDATE orders SET total = 1")
    site.mend(allow_other_tables=True)
    assert totals(site) == [1]
