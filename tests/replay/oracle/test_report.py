"""The report says what was not worked out."""

import pytest

import sidecar as sc
from tests.replay.oracle.orders import ORDERS, PatchOrder, deploy_writer, totals
from tests.replay.oracle.sites import model, noted, routes, statements, trigger


def refuse_tens(total):
    if total % 10 == 0:
        raise ValueError(f"{total} is too round")
    return total


def test_events_are_counted_by_their_route(site):
    site.create(ORDERS)
    app = site.deploy(
        statements("INSERT INTO orders (total) VALUES (10)"), on="orders", requests=[PatchOrder]
    )
    site.call()
    site.call()
    for note in "abc":
        site.send(PatchOrder(id=1, note=note))
    site.sql("UPDATE orders SET note = 'by hand' WHERE id = 2")
    for report in (app.verify(replay=True), app.replay(dry_run=True), app.replay()):
        assert routes(report) == (3, 2, 1)
        assert report.events == 6


def test_a_request_that_now_plans_otherwise_has_run(site):
    site.create(ORDERS)
    place = deploy_writer(site, "validator", "orders", "total", int)
    for total in (1, 10, 3):
        place(total)
    deploy_writer(site, "validator", "orders", "total", lambda total: 20 if total == 10 else total)
    assert routes(site.mend()) == (2, 1, 0)


def test_replaying_images_runs_nothing(site, orders):
    site.create(ORDERS)
    orders()(10)
    assert routes(site.app.replay(images=True))[:2] == (0, 0)


def test_requests_that_stood_are_counted_by_reason(site):
    site.create(ORDERS)
    make_table = "CREATE TEMP TABLE scratch () ON COMMIT DROP"  # Which no replay may do.
    app = site.deploy(statements(make_table, "INSERT INTO orders (total) VALUES (10)"), on="orders")
    events = [site.call() for _ in range(6)]
    report = app.replay(dry_run=True, since=events[2], keep=[events[5]])
    assert sorted(report.reasons.values()) == [1, 2, 3]
    assert routes(report) == (0, 0, 6)


def test_a_request_that_cannot_run_names_the_cells_that_it_wrote(site):
    def deploy(total):
        insert = f"INSERT INTO orders (total) VALUES ({total})"
        site.deploy(statements("UPDATE outside.hits SET n = n + 1", insert), on="orders")

    site.create(f"{ORDERS} CREATE SCHEMA outside; CREATE TABLE outside.hits AS SELECT 0 AS n")
    site.sql("INSERT INTO rate SELECT 1, 1; " + "UPDATE rate SET factor = factor + 1;" * 20)
    deploy(10)
    first = site.call()
    site.call()
    deploy(20)
    report = site.mend()
    assert totals(site) == [20, 20] or (totals(site) == [10, 10] and noted(report, "orders.total", first))


def test_notes_are_grouped(site):
    def notes_after(rows):
        site.deploy(statements("INSERT INTO orders (total) VALUES (5)"), on="orders")
        events = []
        for _ in range(rows):
            site.call()
            events.append(site.sql("UPDATE orders SET total = 55 WHERE total = 5"))
        site.deploy(statements("INSERT INTO orders (total) VALUES (10)"), on="orders")
        return site.app.replay(dry_run=True), events[0]

    site.create(ORDERS)
    few, first = notes_after(2)
    many, _ = notes_after(40)
    assert noted(few, "orders.total", first)
    assert noted(many, "orders.total", first)
    assert len(many.notes) == len(few.notes)
    assert len("".join(many.notes)) < len("".join(few.notes)) + 50


def test_a_note_says_that_a_baseline_put_requests_out_of_reach(site, orders):
    site.create(ORDERS)
    place = orders()
    place(10)
    baseline = site.app.baseline("orders")
    place(10)
    orders(lambda total: total * 2)
    report = site.mend()
    assert totals(site) == [10, 20]
    assert [note for note in noted(report, "orders", baseline) if "baseline" in note.lower()]


def test_a_note_says_that_a_prune_put_requests_out_of_reach(site, orders, tmp_path):
    site.create(ORDERS)
    place = orders()
    place(10)
    site.app.prune(place(10), tmp_path / "old.jsonl")
    orders(lambda total: total * 2)
    report = site.mend()
    assert totals(site) == [10, 20]
    assert [note for note in report.notes if "prune" in note.lower()]


def test_the_first_baseline_puts_nothing_out_of_reach(site, orders):
    site.create(ORDERS + "INSERT INTO orders (total) VALUES (1)")
    orders()(10)
    orders(lambda total: total * 2)
    assert site.mend().notes == []


def refusals(app):
    """The ids of the events that a dry run says today's code refuses."""
    with pytest.raises(sc.ReplayError) as refused:
        app.replay(dry_run=True)
    return list(refused.value.refusals)


def test_a_dry_run_lists_every_event_that_todays_code_refuses(site, orders):
    site.create(ORDERS)
    place = orders()
    events = {total: place(total) for total in (10, 3, 20, 4, 30)}
    orders(refuse_tens)
    before = site.state()
    assert refusals(site.app) == [events[10], events[20], events[30]]
    with pytest.raises(sc.ReplayError, match=rf"(?s)\b{events[10]}\b.*10 is too round"):
        site.app.replay()
    assert site.state() == before


@pytest.mark.parametrize(
    "rule",
    [
        trigger("limited", "BEFORE INSERT ON orders", "IF NEW.total > 15 THEN RAISE 'too much'; END IF"),
        trigger("limited", "AFTER INSERT ON orders", "IF NEW.total > 15 THEN RAISE 'too much'; END IF"),
        "ALTER TABLE orders ADD CHECK (total <= 15)",
    ],
    ids=["before trigger", "after trigger", "check"],
)
def test_a_dry_run_lists_every_event_that_the_database_refuses(site, orders, rule):
    site.create(ORDERS + rule)
    place = orders()
    events = {total: place(total) for total in (10, 3, 11, 4)}
    orders(lambda total: total * 2)
    assert refusals(site.app) == [events[10], events[11]]


def test_a_refused_event_does_not_take_its_successors_down(site):
    site.create(ORDERS)
    first = deploy_writer(site, "handler", "orders", "total", int)(10)
    site.send(PatchOrder(id=1, note="gift"))
    deploy_writer(site, "handler", "orders", "total", refuse_tens)
    assert refusals(site.app) == [first]


def test_a_request_type_that_has_gone_never_passes_for_ok(site):
    class Gone(sc.Create[model("orders")]):
        total: int

    site.create(ORDERS)
    site.deploy(requests=[Gone])
    events = [site.send(Gone(total=total)) for total in (1, 2)]
    assert refusals(site.deploy(requests=[PatchOrder])) == events
