"""The same choices and counts, from the command line."""

import re

import pytest

from tests.replay.oracle.orders import ORDERS, totals
from tests.support.cli import Keyboard, sidecar, write_app

APP = """
    class Order(sc.Model, table="orders"):
        id: int

    class Place(sc.Create[Order]):
        total: int

    app = sc.App()

    @app.handler(Place)
    def place(request, ctx):
        for total in {totals}:
            if total < 0:
                raise sc.InvalidRequest("Refunds have a request of their own.")
            ctx.connection.execute("INSERT INTO orders (total) VALUES (%s)", [total])
"""


@pytest.fixture
def deploy(site, tmp_path, monkeypatch):
    """`deploy(totals)` gives the command line of an app whose handler inserts those totals."""
    monkeypatch.setenv("SIDECAR_DSN", site.dsn)
    site.create(ORDERS)

    def deploy(totals):
        app = write_app(tmp_path, monkeypatch, APP.format(totals=totals))
        return lambda *arguments, **options: sidecar("--app", app, *arguments, **options)

    return deploy


@pytest.fixture
def events(site, deploy):
    site.sql("INSERT INTO rate VALUES (1, 1);" + "UPDATE rate SET factor = factor + 1;" * 40)
    run, events = deploy("[abs(request.total)]"), []
    for total in (1, -10, 100, -1000):
        run("exec", "Place", f'{{"total": {total}}}')
        events.append(site.last_event())
    return events


def assert_nothing_left(run, site):
    before = site.state()
    assert run("replay", "--yes", "--format", "json").json["differences"] == []
    run("verify", "--replay")
    assert site.state() == before


def test_since(site, deploy, events):
    run = deploy("[abs(request.total) * 2]")
    run("replay", "--since", events[2], "--yes")
    assert totals(site) == [1, 10, 200, 2000]
    assert_nothing_left(run, site)


def test_since_a_time(site, deploy, events):
    time = site.value(f"SELECT event_date FROM sidecar.crud_event WHERE id = {events[2]}")
    deploy("[abs(request.total) * 2]")("replay", "--since", time.isoformat(), "--yes")
    assert totals(site) == [1, 10, 200, 2000]


def test_a_dry_run_lists_the_events_to_keep(site, deploy, events):
    run = deploy("[request.total * 2]")
    said = run("replay", "--dry-run", status=2)
    assert {events[1], events[3]} <= set(map(int, re.findall(r"\d+", said.out + said.err)))
    run("replay", "--keep", events[1], "--keep", events[3], "--yes")
    assert totals(site) == [2, 10, 200, 1000]
    assert_nothing_left(run, site)


@pytest.mark.parametrize("agreeing", [["--yes"], []], ids=["--yes", "asked"])
def test_a_choice_is_stored_though_no_row_changes(site, deploy, events, agreeing):
    run = deploy("[request.total]")
    run("replay", "--keep", events[1], "--keep", events[3], *agreeing, stdin=Keyboard("y\n"))
    assert_nothing_left(run, site)


def test_new_keys(site, deploy, events):
    run = deploy("[abs(request.total), 7]")
    said = run("replay", "--new-keys", stdin=Keyboard("y\n"))
    assert "otherwise" not in said.err  # What it did is what it had shown.
    assert totals(site) == [1, 10, 100, 1000, 7, 7, 7, 7]
    site.assert_next_keys_unused()
    assert_nothing_left(run, site)


def test_ok_says_how_many_requests_ran_and_stood(site, deploy, events):
    run = deploy("[abs(request.total)]")
    run("replay", "--since", events[3], "--yes")
    said = run("verify", "--replay")
    assert re.search(r"\b1 ran\b", said.out + said.err)
    assert re.search(r"\b\d+ stood\b", said.out + said.err)
    report = run("verify", "--replay", "--format", "json").json
    assert (report["agreed"], report["ran"]) == (0, 1)
    assert 3 in report["reasons"].values()


def test_requests_only_says_what_it_will_remove_before_it_asks(site, deploy, events):
    site.sql("INSERT INTO orders (total) SELECT 5 FROM generate_series(1, 37)")
    site.sql("DELETE FROM orders WHERE id = 1")
    before = site.state()
    said = deploy("[abs(request.total)]")(
        "replay", "orders", "--requests-only", stdin=Keyboard("n\n"), status=2
    )
    assert re.search(r"\b37 rows\b", said.out + said.err)
    assert "revert" in said.out + said.err
    assert site.state() == before
