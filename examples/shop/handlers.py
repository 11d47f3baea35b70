"""The shop's own code. `place_order` is here twice: as it was released, and mended."""

from decimal import Decimal

import sidecar as sc
from examples.shop.models import AddLine, Item, OpenOrder, Order, PlaceOrder, Product, Restock

BULK = 10
"""So many of one product, or more, cost a tenth less."""


def place_order_with_bugs(request: PlaceOrder, ctx: sc.CrudContext) -> sc.Result[Order]:
    order = ctx.execute(OpenOrder(customer=request.customer))
    items = {item.product_id: item for item in request.items}  # Bug: a product's earlier line is lost.
    for item in items.values():
        _add_line(ctx, order.id, item, discounted=item.quantity > BULK)  # Bug: exactly ten pay in full.
    return order


def place_order(request: PlaceOrder, ctx: sc.CrudContext) -> sc.Result[Order]:
    order = ctx.execute(OpenOrder(customer=request.customer))
    for item in request.items:
        _add_line(ctx, order.id, item, discounted=item.quantity >= BULK)
    return order


def _add_line(ctx: sc.CrudContext, order_id: int, item: Item, *, discounted: bool) -> None:
    price = ctx.get(Product, item.product_id).price  # At replay, the price on the day of the order.
    amount = price * item.quantity * Decimal("0.9" if discounted else "1")
    ctx.execute(AddLine(order_id=order_id, product_id=item.product_id, quantity=item.quantity, amount=amount))


def restock(request: Restock, ctx: sc.CrudContext) -> None:
    """Adds to the units that are there, so that it still holds once a replay has changed those."""
    ctx.connection.execute(
        """INSERT INTO stock VALUES (%s, %s)
           ON CONFLICT (product_id) DO UPDATE SET units = stock.units + excluded.units""",
        [request.product_id, request.units],
    )
