"""The shop's rows, and the requests that write them."""

from decimal import Decimal

from pydantic import BaseModel, PositiveInt

import sidecar as sc


class Product(sc.Model):
    id: int
    name: str
    price: Decimal


class Stock(sc.Model):
    product_id: int
    units: int


class Order(sc.Model, table="orders"):
    id: int
    customer: str
    total: Decimal


class Line(sc.Model):
    id: int
    order_id: int
    product_id: int
    quantity: int
    amount: Decimal


class Ledger(sc.Model):
    id: int
    order_id: int
    product_id: int
    amount: Decimal


class AddProduct(sc.Create[Product]):
    name: str
    price: Decimal


class ChangePrice(sc.Patch[Product]):
    id: int
    price: Decimal


class Restock(sc.Save[Stock]):
    """Adds a delivery to the stock."""

    product_id: int
    units: PositiveInt


class Item(BaseModel):
    product_id: int
    quantity: PositiveInt


class PlaceOrder(sc.Create[Order]):
    """What the customer asked for. The log keeps this, so a replay can price it again."""

    customer: str
    items: list[Item]


class OpenOrder(sc.Create[Order]):
    customer: str


class AddLine(sc.Create[Line]):
    order_id: int
    product_id: int
    quantity: int
    amount: Decimal


class CancelOrder(sc.Delete[Order]):
    id: int
