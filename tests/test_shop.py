"""The shop example: two bugs are mended by replay, as its README says."""

import re
import shlex

import psycopg
import pytest
from click.testing import CliRunner

import sidecar as sc
from examples.shop import create_tables, make_app, trade
from examples.shop.__main__ import main
from examples.shop.models import Item, PlaceOrder
from tests.support import CHECKOUT
from tests.support.cli import sidecar
from tests.support.rows import assert_settled, text_of

README = (CHECKOUT / "examples" / "shop" / "README.md").read_text(encoding="utf-8")
# Every column but the times, and the keys that a lost line would have used up.
COMPARED = [
    "product",
    "stock",
    "(SELECT id, customer, total FROM orders)",
    "(SELECT order_id, product_id, quantity, amount FROM line)",
    "(SELECT order_id, product_id, amount FROM ledger)",
]
KEPT = [
    "(SELECT id, placed FROM orders)",
    "(SELECT id, order_id, product_id, quantity FROM line)",
    "(SELECT id, order_id, product_id, sign(amount), posted FROM ledger)",
]
FIGURES = {
    "Ada's total": "SELECT total::text FROM orders WHERE customer = 'Ada'",
    "Bo's total": "SELECT total::text FROM orders WHERE customer = 'Bo'",
    "Pens in stock": "SELECT units::text FROM stock WHERE product_id = 1",
    "Cy's ledger entries": "SELECT string_agg(amount::text, ', ' ORDER BY id) FROM ledger WHERE order_id = 3",
}


def open_shop(dsn, *, with_bugs):
    create_tables(dsn)
    with make_app(dsn, with_bugs=with_bugs) as app:
        app.install()
        trade(app)


def test_the_mended_shop_equals_one_that_never_had_the_bugs(dsn, db, make_database):
    open_shop(dsn, with_bugs=True)
    open_shop(fresh_dsn := make_database(), with_bugs=False)
    with make_app(dsn) as app, psycopg.connect(fresh_dsn) as fresh:
        right, recorded = text_of(fresh, *COMPARED), text_of(db, *KEPT)
        assert [rows for rows in COMPARED if text_of(db, rows)[rows] == right[rows]] == ["product"]
        with pytest.raises(sc.ReplayError, match=r"new.keys"):
            app.replay()

        report = app.replay(new_keys=True)
        assert (report.notes, report.reasons) == ([], {})
        assert text_of(db, *COMPARED) == right
        assert all(set(recorded[name]) <= set(rows) for name, rows in text_of(db, *KEPT).items())
        assert_settled(app, db)
        app.execute(PlaceOrder(customer="Ed", items=[Item(product_id=1, quantity=1)]))
        assert_settled(app, db)


def test_the_release_with_the_bugs_replays_to_what_it_made(dsn, db):
    open_shop(dsn, with_bugs=True)
    with make_app(dsn, with_bugs=True) as app:
        assert_settled(app, db)


def test_the_readmes_commands_give_its_figures(dsn, db, monkeypatch):
    def assert_figures(column):
        for name, query in FIGURES.items():
            (row,) = re.findall(rf"^\| {name} \|.*", README, re.MULTILINE)
            assert db.execute(query).fetchone() == (row.split(" | ")[column],)

    monkeypatch.setenv("SIDECAR_DSN", dsn)
    monkeypatch.chdir(CHECKOUT)
    dry_run, *applying = re.findall(r"^sidecar (.*)", README, re.MULTILINE)
    assert f"sidecar {dry_run}" in CliRunner().invoke(main).output
    assert "expected 23.00, actual 25.00" in sidecar(*shlex.split(dry_run), status=1).out
    assert_figures(1)
    for command in applying:
        sidecar(*shlex.split(command))
    assert_figures(2)
    assert "needs an empty database" in CliRunner().invoke(main).output
