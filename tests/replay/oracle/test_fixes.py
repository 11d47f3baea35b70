"""With a fix, replay gives what a fresh run under that fix gives, or a note names the cell."""

import pytest

import sidecar as sc
from tests.replay.oracle.orders import (
    KEEP_TOTAL,
    ORDERS,
    AddLine,
    DeleteLine,
    Order,
    PatchLine,
    PatchOrder,
    totals,
)
from tests.replay.oracle.sites import function, noted, statements, trigger, value

EVERY_WAY = pytest.mark.parametrize("how", ["validator", "handler", "nested request"])


@EVERY_WAY
def test_an_after_trigger_keeps_the_total(site, lines):
    site.create(ORDERS + KEEP_TOTAL + "INSERT INTO orders DEFAULT VALUES")
    lines()(10)
    lines(lambda amount: amount + 1)
    assert site.mend().notes == []
    assert (site.value("SELECT amount FROM line"), totals(site)) == (11, [11])


def test_later_requests_that_did_not_change_keep_the_mended_total(site, lines):
    site.create(ORDERS + KEEP_TOTAL + "INSERT INTO orders DEFAULT VALUES")
    add = lines()
    for amount in (10, 200, 10, 10):
        add(amount)
    site.send(PatchLine(id=2, amount=300))
    site.send(PatchLine(id=3, amount=4000))
    site.send(DeleteLine(id=4))
    site.send(PatchOrder(id=1, note="gift"))
    lines(lambda amount: 11 if amount == 10 else amount)
    assert site.mend().notes == []
    assert site.rows("SELECT total, note FROM orders") == [(11 + 300 + 4000, "gift")]


def test_a_trigger_sums_rows_of_which_another_was_mended(site, lines):
    add_up = "UPDATE orders SET total = (SELECT sum(amount) FROM line) WHERE id = NEW.order_id"
    site.create(
        ORDERS + trigger("add_up", "AFTER INSERT ON line", add_up) + "INSERT INTO orders DEFAULT VALUES"
    )
    add = lines()
    add(10)
    add(200)
    lines(lambda amount: 11 if amount == 10 else amount)
    assert site.mend().notes == []
    assert totals(site) == [211]


def test_a_chain_of_triggers_carries_the_fix(site, lines):
    post = "INSERT INTO ledger (change) VALUES (NEW.total - OLD.total)"
    site.create(f"""{ORDERS} {KEEP_TOTAL}
        CREATE TABLE ledger (id serial PRIMARY KEY, change int,
                             doubled int GENERATED ALWAYS AS (change * 2) STORED,
                             made timestamptz DEFAULT clock_timestamp());
        {trigger("post", "AFTER UPDATE ON orders", post)}
        INSERT INTO orders DEFAULT VALUES""")
    add = lines()
    add(10)
    add(20)
    stamps = site.rows("SELECT id, made FROM ledger ORDER BY id")
    lines(lambda amount: amount + 1)
    assert site.mend().notes == []
    assert site.rows("SELECT change, doubled FROM ledger ORDER BY id") == [(11, 22), (21, 42)]
    assert site.rows("SELECT id, made FROM ledger ORDER BY id") == stamps


@EVERY_WAY
def test_a_before_trigger_changes_the_column_that_was_mended(site, orders):
    site.create(ORDERS + trigger("tax", "BEFORE INSERT ON orders", "NEW.total := NEW.total * 1.2"))
    orders()(10)
    orders(lambda total: total * 2)
    assert site.mend().notes == []
    assert totals(site) == [24]


def test_a_fix_that_gives_what_the_trigger_gave_before_is_no_agreement(site, orders):
    site.create(ORDERS + trigger("double", "BEFORE INSERT ON orders", "NEW.total := NEW.total * 2"))
    orders()(10)
    orders(lambda total: total * 2)
    assert site.mend().notes == []
    assert totals(site) == [40]


def test_a_trigger_reads_the_rate_of_its_time(site, orders):
    convert = "NEW.total := NEW.total * (SELECT factor FROM rate)"
    site.create(
        ORDERS + trigger("convert", "BEFORE INSERT ON orders", convert) + "INSERT INTO rate VALUES (1, 5)"
    )
    place = orders()
    place(10)
    site.sql("UPDATE rate SET factor = 6")
    place(10)
    site.assert_unchanged_by_replay()
    orders(lambda total: total * 2)
    assert site.mend().notes == []
    assert totals(site) == [100, 120]


def test_a_trigger_reads_a_row_that_was_mended(site, orders):
    copy = "NEW.amount := (SELECT total FROM orders WHERE id = NEW.order_id)"
    site.create(ORDERS + trigger("copy_total", "BEFORE INSERT ON line", copy))
    orders()(10)
    site.send(AddLine(order_id=1))
    orders(lambda total: total * 2)
    assert site.mend().notes == []
    assert site.value("SELECT amount FROM line") == 20


@EVERY_WAY
def test_a_before_trigger_is_mended(site, orders):
    site.create(ORDERS + trigger("adjust", "BEFORE INSERT ON orders", "NEW.total := NEW.total + 2"))
    place = orders()
    for total in (2, 10, 2, 7):  # For 2, the two versions agree.
        place(total)
    site.sql(function("adjust", "NEW.total := NEW.total * 2"))
    assert site.mend().notes == []
    assert totals(site) == [4, 20, 4, 14]


def test_an_after_trigger_is_mended(site, lines):
    keep = "UPDATE orders SET total = total + NEW.amount * {} WHERE id = NEW.order_id"
    site.create(
        ORDERS + trigger("keep", "AFTER INSERT ON line", keep.format(2)) + "INSERT INTO orders DEFAULT VALUES"
    )
    add = lines()
    add(10)
    add(5)
    site.sql(function("keep", keep.format(1)))
    assert site.mend().notes == []
    assert totals(site) == [15]


def test_a_function_that_a_trigger_calls_is_mended(site, orders):
    taxed = "CREATE OR REPLACE FUNCTION taxed(net numeric) RETURNS numeric LANGUAGE sql AS 'SELECT net * {}';"
    site.create(
        ORDERS + taxed.format(1) + trigger("tax", "BEFORE INSERT ON orders", "NEW.total := taxed(NEW.total)")
    )
    orders()(10)
    site.sql(taxed.format(1.2))
    assert site.mend().notes == []
    assert totals(site) == [12]


@pytest.mark.parametrize("fixed", [False, True], ids=["alone", "with a fix to one event"])
def test_a_trigger_that_was_added_since_holds_for_every_request(site, orders, fixed):
    site.create(ORDERS)
    place = orders()
    for total in (1, 10, 3):
        place(total)
    site.sql(trigger("label", "BEFORE INSERT ON orders", "NEW.note := 'worth ' || NEW.total::int"))
    place(4)
    orders(lambda total: 20 if fixed and total == 10 else total)
    site.mend()
    worth = [1, 20 if fixed else 10, 3, 4]
    assert site.column("SELECT note FROM orders ORDER BY id") == [f"worth {total}" for total in worth]


@pytest.mark.parametrize("gone", ["DROP TRIGGER tax ON orders", "ALTER TABLE orders DISABLE TRIGGER tax"])
def test_a_trigger_that_has_gone_holds_for_no_request(site, orders, gone):
    site.create(ORDERS + trigger("tax", "BEFORE INSERT ON orders", "NEW.total := NEW.total * 1.2"))
    place = orders()
    place(10)
    place(20)
    site.sql(gone)
    site.mend()
    assert totals(site) == [10, 20]


def test_a_dropped_after_trigger_leaves_no_total_unless_a_note_says_so(site, lines):
    site.create(ORDERS + KEEP_TOTAL + "INSERT INTO orders DEFAULT VALUES")
    lines()(10)
    site.sql("DROP TRIGGER keep_total ON line")
    report = site.mend()
    assert totals(site) == [0] or noted(report, "orders.total")


def test_a_cascade_follows_a_row_to_its_mended_parent(site):
    class DeleteOrder(sc.Delete[Order]):
        id: int

    site.create(ORDERS + "INSERT INTO orders (total) VALUES (0), (0)")
    add = "INSERT INTO line (order_id, item) VALUES ({}, 'pen'), ({}, 'ink')"
    site.deploy(statements(add.format(1, 2)), on="line", requests=[DeleteOrder])
    site.call()
    site.send(DeleteOrder(id=1))
    site.deploy(statements(add.format(2, 1)), on="line", requests=[DeleteOrder])
    site.mend()
    assert site.rows("SELECT order_id, item FROM line") == [(2, "pen")]


@pytest.mark.parametrize("blank", [0, 1, 2], ids=["first", "between", "last"])
def test_a_handler_stops_inserting_a_blank_line(site, blank):
    def adding(items):
        inserts = (f"INSERT INTO line (item, amount) VALUES ('{item}', 1)" for item in items)
        site.deploy(statements(*inserts), on="line", requests=[PatchLine])

    site.create(ORDERS)
    items = ["pen", "ink"]
    adding([*items[:blank], "", *items[blank:]])
    site.call()
    site.send(PatchLine(id=site.value("SELECT id FROM line WHERE item = 'pen'"), amount=9))
    keys = site.rows("SELECT id, item FROM line WHERE item <> '' ORDER BY id")
    adding(items)
    site.mend()
    assert site.rows("SELECT item, amount FROM line ORDER BY id") == [("pen", 9), ("ink", 1)]
    assert site.rows("SELECT id, item FROM line ORDER BY id") == keys


def test_a_handler_inserts_its_rows_in_another_order(site):
    site.create(ORDERS)
    add = "INSERT INTO line (item, amount) VALUES ('{}', 1), ('{}', 1)"
    site.deploy(statements(add.format("pen", "ink")), on="line", requests=[PatchLine])
    site.call()
    site.send(PatchLine(id=1, amount=9))
    site.deploy(statements(add.format("ink", "pen")), on="line", requests=[PatchLine])
    report = site.mend()
    assert site.value("SELECT item FROM line WHERE amount = 9") == "pen" or noted(report, "line")


def test_a_handler_drops_a_line_and_changes_the_others(site):
    site.create(ORDERS)
    add = "INSERT INTO line (item, amount) VALUES {}"
    site.deploy(statements(add.format("('', 0), ('pen', 1), ('ink', 2)")), on="line", requests=[PatchLine])
    site.call()
    site.send(PatchLine(id=2, amount=9))
    site.deploy(statements(add.format("('pen', 3), ('ink', 4)")), on="line", requests=[PatchLine])
    report = site.mend()
    assert site.value("SELECT item FROM line WHERE amount = 9") == "pen" or noted(report, "line")


def test_children_follow_their_parent_when_a_blank_parent_goes(site):
    def placing(notes):
        def place(ctx):
            for note in notes:
                key = value(ctx, "INSERT INTO orders (note) VALUES (%s) RETURNING id", note)
                ctx.connection.execute("INSERT INTO line (order_id, item) VALUES (%s, %s)", [key, note])

        site.deploy(place, on="orders", requests=[PatchOrder])

    site.create(ORDERS)
    placing(["", "pen", "ink"])
    site.call()
    site.send(PatchOrder(id=2, total=9))
    placing(["pen", "ink"])
    report = site.mend()
    found = site.rows("SELECT note, item, total FROM orders JOIN line ON orders.id = order_id ORDER BY 1")
    assert [row[:2] for row in found] == [("ink", "ink"), ("pen", "pen")]
    assert [row[2] for row in found] == [0, 9] or noted(report, "orders")


def take_five_then_ten(site, later):
    site.create(
        "CREATE TABLE stock (id int PRIMARY KEY, units int, shelf text); INSERT INTO stock VALUES (1, 100)"
    )
    site.deploy(statements("UPDATE stock SET units = units - 5"), on="stock")
    site.call()
    event = site.sql(later)
    site.deploy(statements("UPDATE stock SET units = units - 10"), on="stock")
    return site.mend(), event


def test_plain_sql_wrote_over_a_cell_that_was_mended(site):
    report, event = take_five_then_ten(site, "UPDATE stock SET units = units + 50")
    units = site.value("SELECT units FROM stock")
    assert units == 140 or (units == 145 and noted(report, "stock.units", event))


def test_plain_sql_wrote_beside_a_cell_that_was_mended(site):
    report, _ = take_five_then_ten(site, "UPDATE stock SET shelf = 'top'")
    assert site.rows("SELECT units, shelf FROM stock") == [(90, "top")]
    assert not noted(report, "stock.units")


def test_a_trigger_of_plain_sql_wrote_over_a_total_that_was_mended(site, lines):
    site.create(ORDERS + KEEP_TOTAL + "INSERT INTO orders DEFAULT VALUES")
    lines()(10)
    event = site.sql("INSERT INTO line (order_id, amount) VALUES (1, 200)")
    lines(lambda amount: amount + 1)
    report = site.mend()
    assert totals(site) == [211] or (totals(site) == [210] and noted(report, "orders.total", event))


def test_plain_sql_wrote_beside_a_cell_from_which_a_trigger_derives_another(site, orders):
    label = "NEW.label := NEW.total::int || coalesce(NEW.note, '')"
    site.create(
        f"{ORDERS} ALTER TABLE orders ADD label text;"
        + trigger("label", "BEFORE INSERT OR UPDATE ON orders", label)
    )
    orders()(10)
    site.sql("UPDATE orders SET note = ' paid'")
    orders(lambda total: total * 2)
    report = site.mend()
    assert site.value("SELECT label FROM orders") == "20 paid" or noted(report, "orders.label")


def test_a_new_default_is_for_new_rows(site, orders):
    site.create(ORDERS + "ALTER TABLE orders ALTER note SET DEFAULT 'old'")
    place = orders()
    place(10)
    site.sql("ALTER TABLE orders ALTER note SET DEFAULT 'new'")
    place(10)
    site.assert_unchanged_by_replay()
    orders(lambda total: total * 2)
    site.mend()
    assert site.rows("SELECT total, note FROM orders ORDER BY id") == [(20, "old"), (20, "new")]


def test_a_column_that_the_fix_leaves_out_gets_its_default(site):
    site.create(ORDERS + "ALTER TABLE orders ALTER note SET DEFAULT 'plain'")
    site.deploy(statements("INSERT INTO orders (total, note) VALUES (10, 'oops')"), on="orders")
    site.call()
    site.deploy(statements("INSERT INTO orders (total) VALUES (10)"), on="orders")
    report = site.mend()
    assert site.value("SELECT note FROM orders") == "plain" or noted(report, "orders.note")


def test_replaying_one_table_changes_no_other(site, lines):
    site.create(ORDERS + KEEP_TOTAL + "INSERT INTO orders DEFAULT VALUES")
    lines()(10)
    lines(lambda amount: amount + 1)
    site.mend("orders")
    assert (site.value("SELECT amount FROM line"), totals(site)) == (10, [11])
    site.mend("line", 1)
    assert (site.value("SELECT amount FROM line"), totals(site)) == (11, [11])


def test_going_back_to_the_old_code_undoes_the_mending(site, lines):
    site.create(ORDERS + KEEP_TOTAL + "INSERT INTO orders DEFAULT VALUES")
    lines()(10)
    add = lines(lambda amount: amount + 1)
    site.mend()
    add(200)
    site.assert_unchanged_by_replay()
    lines()
    site.mend()
    assert totals(site) == [210]
