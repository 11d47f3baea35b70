"""A shop whose totals, stock and ledger are kept by triggers, and two bugs for replay to mend."""

from decimal import Decimal
from pathlib import Path

import psycopg

import sidecar as sc
from examples.shop import handlers
from examples.shop.models import (
    AddLine,
    AddProduct,
    CancelOrder,
    ChangePrice,
    Item,
    Ledger,
    OpenOrder,
    PlaceOrder,
    Restock,
)

__all__ = ["app", "create_tables", "make_app", "trade"]


def make_app(dsn: str | None = None, *, with_bugs: bool = False) -> sc.App:
    app = sc.App(dsn, requests=[AddProduct, ChangePrice, OpenOrder, AddLine, CancelOrder], models=[Ledger])
    app.handler(PlaceOrder)(handlers.place_order_with_bugs if with_bugs else handlers.place_order)
    app.handler(Restock)(handlers.restock)
    return app


def create_tables(dsn: str) -> None:
    with psycopg.connect(dsn) as connection:
        connection.execute(Path(__file__).with_name("tables.sql").read_bytes())


def trade(app: sc.App) -> None:
    """Does a week's business."""

    def order(customer: str, *wanted: tuple[int, int]) -> int:
        items = [Item(product_id=product, quantity=quantity) for product, quantity in wanted]
        return app.execute(PlaceOrder(customer=customer, items=items)).row.id

    pen = app.execute(AddProduct(name="pen", price=Decimal(2))).id
    ink = app.execute(AddProduct(name="ink", price=Decimal(5))).id
    app.execute(Restock(product_id=pen, units=100))
    app.execute(Restock(product_id=ink, units=50))

    order("Ada", (pen, 10), (ink, 1))  # Is overcharged.
    order("Bo", (pen, 3), (ink, 2), (pen, 4))  # Loses three pens.
    app.execute(ChangePrice(id=pen, price=Decimal(3)))
    cancelled = order("Cy", (ink, 10))  # Is overcharged, and refunded as much.
    order("Di", (pen, 20))  # Meets neither bug.
    app.execute(CancelOrder(id=cancelled))
    app.execute(Restock(product_id=pen, units=25))


app = make_app()
