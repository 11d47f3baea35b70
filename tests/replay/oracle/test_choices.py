"""`since`, `keep` and `new_keys`, and how later replays remember them."""

import pytest

import sidecar as sc
from tests.replay.oracle.orders import KEEP_TOTAL, ORDERS, DeleteLine, PatchLine, PatchOrder, totals
from tests.replay.oracle.sites import noted, statements, trigger, value

BOTH_WAYS = pytest.mark.parametrize("how", ["validator", "handler"])


def doubled(total):
    return total * 2


def doubled_but_no_tens(total):
    if total == 10:
        raise ValueError("Tens are no longer sold.")
    return total * 2


@pytest.fixture
def how():
    return "handler"


@pytest.fixture
def events(site, orders):
    """Orders of 1, 10 and 100. Today's code doubles them."""
    site.create(ORDERS)
    place = orders()
    events = [place(total) for total in (1, 10, 100)]
    orders(doubled)
    return events


@BOTH_WAYS
def test_events_before_since_stand(site, events):
    site.mend(since=events[1])
    assert totals(site) == [1, 20, 200]
    assert noted(site.app.replay(), events[1])


def test_since_takes_a_time(site, events):
    first, second, _ = (event.event_date for event in site.app.events())
    site.mend(since=first + (second - first) / 2)
    assert totals(site) == [1, 20, 200]


def test_since_is_stored_though_no_row_changed(site, orders, events):
    last = orders(doubled)(1000)
    report = site.mend(since=last)
    assert (list(report.differences), totals(site)) == ([], [1, 10, 100, 2000])
    assert report.event_id is not None


def test_a_new_since_replaces_the_old_one(site, events):
    for since, right in ((2, [1, 10, 200]), (0, [2, 20, 200]), (1, [1, 20, 200])):
        site.mend(since=events[since])
        assert totals(site) == right


def test_a_dry_run_stores_no_choice(site, events):
    assert len(site.app.replay(since=events[2], keep=[events[1]], dry_run=True).differences) == 1
    site.mend()
    assert totals(site) == [2, 20, 200]


def test_since_pins_nothing_that_comes_after_it(site, orders, events):
    site.mend(since=events[1])
    orders(lambda total: total * 3)
    site.mend()
    assert totals(site) == [1, 30, 300]


def test_since_for_one_row_says_nothing_of_the_others(site, events):
    site.mend("orders", 1, since=events[2])
    assert totals(site) == [1, 10, 100]
    site.mend()
    assert totals(site) == [1, 20, 200]


def test_since_and_until_together(site, events):
    site.mend(since=events[1], until=events[1])
    assert totals(site) == [1, 20]


def test_events_before_since_are_not_run_and_so_not_refused(site, orders, events):
    orders(doubled_but_no_tens)
    site.mend(since=events[2])
    assert totals(site) == [1, 10, 200]


@BOTH_WAYS
def test_triggers_go_on_from_the_rows_that_stood(site, lines):
    site.create(ORDERS + KEEP_TOTAL + "INSERT INTO orders DEFAULT VALUES")
    add = lines()
    add(10)
    since = add(200)
    lines(lambda amount: amount + 1)
    site.mend(since=since)
    assert totals(site) == [211]


@BOTH_WAYS
def test_a_kept_event_stands_though_todays_code_refuses_it(site, orders, events):
    orders(doubled_but_no_tens)
    with pytest.raises(sc.ReplayError, match="keep"):
        site.app.replay()
    site.mend(keep=[events[1]])
    assert totals(site) == [2, 10, 200]
    assert noted(site.app.replay(), events[1])


def test_keep_is_stored_though_no_row_changed(site, events):
    assert site.mend(keep=events).event_id is not None
    assert totals(site) == [1, 10, 100]


def test_kept_events_add_up_and_outlast_a_new_since(site, events):
    site.mend(keep=[events[0]])
    site.mend(keep=[events[2]])
    assert totals(site) == [1, 20, 100]
    site.mend(since=events[0])
    assert totals(site) == [1, 20, 100]


def test_keeping_an_event_that_is_not_there_is_an_error(site, events):
    before = site.state()
    with pytest.raises(sc.SidecarError, match="987654"):
        site.app.replay(keep=[987654])
    assert site.state() == before


def test_a_kept_event_wrote_a_total_that_was_mended(site, lines):
    site.create(ORDERS + KEEP_TOTAL + "INSERT INTO orders DEFAULT VALUES")
    add = lines()
    add(10)
    kept = add(200)
    lines(lambda amount: amount + 1)
    report = site.mend(keep=[kept])
    assert site.column("SELECT amount FROM line ORDER BY id") == [11, 200]
    assert totals(site) == [211] or noted(report, "orders.total")


@pytest.mark.parametrize("route", ["into", "file"])
def test_choices_travel_with_the_log(site, make_site, events, route, tmp_path):
    site.mend(since=events[1], keep=[events[2]])
    copy = make_site(installed=False)
    copy.db.execute(ORDERS)
    if route == "file":
        site.app.export(tmp_path / "log.jsonl")
    assert site.app.replay(into=copy.dsn, source=tmp_path / "log.jsonl" if route == "file" else None).ok
    assert totals(copy) == [1, 20, 100]


def test_choices_outlast_a_prune_of_older_events(site, events, tmp_path):
    site.mend(since=events[1], keep=[events[2]])
    site.app.prune(events[1], tmp_path / "old.jsonl")
    site.assert_unchanged_by_replay()


def deploy_basket(site, items):
    def place(ctx):
        key = value(ctx, "INSERT INTO orders DEFAULT VALUES RETURNING id")
        for item in items:
            insert = "INSERT INTO line (order_id, item, amount) VALUES (%s, %s, %s)"
            ctx.connection.execute(insert, [key, item, {"pen": 1, "ink": 20, "pad": 300, "box": 4000}[item]])

    return site.deploy(place, on="orders", requests=[PatchLine, DeleteLine, PatchOrder])


@pytest.fixture
def recorded(site):
    """Two orders of a pen and ink. Gives the lines."""
    site.create(ORDERS + KEEP_TOTAL)
    deploy_basket(site, ["pen", "ink"])
    site.call()
    site.call()
    return all_lines(site)


def all_lines(site):
    return site.rows("SELECT id, order_id, item FROM line ORDER BY id")


def test_a_row_that_the_record_lacks_needs_new_keys(site, recorded):
    before = site.state()
    with pytest.raises(sc.ReplayError, match=r"new.keys"):
        deploy_basket(site, ["pen", "ink", "pad"]).replay()
    assert site.state() == before


@pytest.mark.parametrize("items", ["pad pen ink", "pen pad ink", "pen ink pad"])
def test_new_rows_get_unused_keys_and_recorded_rows_keep_theirs(site, recorded, items):
    deploy_basket(site, items.split())
    site.mend(new_keys=True)
    assert all_lines(site)[:4] == recorded
    assert sorted(row[1:] for row in all_lines(site)[4:]) == [(1, "pad"), (2, "pad")]
    assert totals(site) == [321, 321]
    site.call()
    site.assert_unchanged_by_replay()


def test_a_new_row_does_not_get_the_key_of_one_that_was_deleted(site, recorded):
    site.send(DeleteLine(id=4))
    deploy_basket(site, ["pen", "ink", "pad"])
    site.mend(new_keys=True)
    assert min(site.column("SELECT id FROM line WHERE item = 'pad'")) > 4
    assert totals(site) == [321, 301]


def test_a_new_row_does_not_get_a_key_that_a_writer_has_drawn(site, recorded):
    drawn = site.value("SELECT nextval('line_id_seq')")
    deploy_basket(site, ["pen", "ink", "pad"])
    site.mend(new_keys=True)
    assert drawn not in site.column("SELECT id FROM line")


def test_later_writes_to_a_new_row_hold_through_the_next_replay(site, recorded):
    deploy_basket(site, ["pad", "pen", "ink"])
    site.mend(new_keys=True)
    first, second = site.column("SELECT id FROM line WHERE item = 'pad' ORDER BY order_id")
    site.send(PatchLine(id=first, amount=500))
    site.send(DeleteLine(id=second))
    site.sql(f"UPDATE line SET item = 'big pad' WHERE id = {first}")
    site.assert_unchanged_by_replay()
    assert totals(site) == [521, 21]


def test_a_second_fix_leaves_the_first_fixs_rows_their_keys(site, recorded):
    deploy_basket(site, ["pen", "ink", "pad"])
    site.mend(new_keys=True)
    mended = all_lines(site)
    deploy_basket(site, ["box", "pen", "ink", "pad"])
    site.mend(new_keys=True)
    assert all_lines(site)[:6] == mended
    assert totals(site) == [4321, 4321]


def test_new_rows_go_when_their_fix_does(site, recorded):
    deploy_basket(site, ["pen", "ink", "pad"])
    site.mend(new_keys=True)
    deploy_basket(site, ["pen", "ink"])
    site.mend()
    assert (all_lines(site), totals(site)) == (recorded, [21, 21])


def test_new_rows_keep_their_keys_in_a_copy(site, make_site, recorded):
    deploy_basket(site, ["pad", "pen", "ink"])
    site.mend(new_keys=True)
    copy = make_site(installed=False)
    copy.db.execute(ORDERS + KEEP_TOTAL)
    assert site.app.replay(into=copy.dsn).ok
    assert copy.contents() == site.contents()
    copy.assert_next_keys_unused()


@pytest.mark.parametrize(
    "key",
    [
        "bigint GENERATED ALWAYS AS IDENTITY",
        "uuid DEFAULT gen_random_uuid()",
        "text DEFAULT 'N' || nextval('n')",
    ],
)
def test_what_a_new_row_drew_from_the_clock_or_chance_is_drawn_once(site, key):
    site.create(f"""CREATE SEQUENCE n;
        CREATE TABLE ticket (id {key} PRIMARY KEY, seat int, made timestamptz DEFAULT clock_timestamp(),
                             code uuid DEFAULT gen_random_uuid(), number serial UNIQUE)""")
    site.deploy(statements("INSERT INTO ticket (seat) VALUES (1)"), on="ticket")
    site.call()
    (old,) = site.contents()["ticket"]
    site.deploy(statements("INSERT INTO ticket (seat) VALUES (1), (2)"), on="ticket")
    site.mend(new_keys=True)
    assert old in site.contents()["ticket"]
    site.call()
    assert site.rows("SELECT count(DISTINCT code), count(made), sum(seat) FROM ticket") == [(4, 4, 6)]


def test_a_new_parent_and_its_children_are_joined_by_the_new_key(site, recorded):
    def place_two(ctx):
        for items in (["pen", "ink"], ["pad"]):
            key = value(ctx, "INSERT INTO orders DEFAULT VALUES RETURNING id")
            for item in items:
                insert = "INSERT INTO line (order_id, item, amount) VALUES (%s, %s, %s)"
                ctx.connection.execute(insert, [key, item, {"pen": 1, "ink": 20, "pad": 300}[item]])

    site.deploy(place_two, on="orders")
    site.mend(new_keys=True)
    assert totals(site) == [21, 21, 300, 300]
    assert site.value("SELECT count(DISTINCT order_id) FROM line WHERE item = 'pad' AND order_id > 2") == 2


@BOTH_WAYS
def test_a_mended_trigger_inserts_rows_that_the_record_lacks(site, orders):
    post = "IF NEW.total > 15 THEN INSERT INTO line (order_id, amount) VALUES (NEW.id, NEW.total); END IF"
    site.create(ORDERS + trigger("post", "AFTER INSERT ON orders", post))
    place = orders()
    place(10)
    place(100)
    orders(doubled)
    site.mend(new_keys=True, allow_other_tables=True)
    assert site.rows("SELECT order_id, amount FROM line ORDER BY id") == [(2, 200), (1, 20)]
