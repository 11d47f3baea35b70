"""What the tests of the request layer share."""

from decimal import Decimal

import sidecar as sc

ANN, BOB = sc.User(id="7", name="ann"), sc.User(id="8", name="bob")
BOOKING = """
    CREATE TABLE booking (
        id serial PRIMARY KEY, guest text NOT NULL, cost numeric NOT NULL DEFAULT 50 CHECK (cost >= 0),
        note text DEFAULT 'none', paid boolean)
"""


class Booking(sc.Model, table="booking"):
    id: int
    guest: str
    cost: Decimal
    note: str | None = None
    paid: bool | None = None


class CreateBooking(sc.Create[Booking]):
    guest: str
    cost: Decimal | None = None
    note: str | None = None


class UpdateBooking(sc.Update[Booking]):
    id: int
    guest: str
    cost: Decimal
    note: str | None = None


class PatchBooking(sc.Patch[Booking]):
    id: int
    guest: str | None = None
    cost: Decimal | None = None
    note: str | None = None
    paid: bool | None = None


class DeleteBooking(sc.Delete[Booking]):
    id: int | list[int] | None = None
    guest: str | None = None
    note: str | list[str | None] | None = None


class SaveBooking(sc.Save[Booking]):
    id: int | None = None
    guest: str | None = None
    cost: Decimal | None = None


BOOKING_TYPES = (CreateBooking, UpdateBooking, PatchBooking, DeleteBooking, SaveBooking)


def select(db, query, *params):
    """The rows, or for one column just its values."""
    return [row[0] if len(row) == 1 else row for row in db.execute(query, params or None)]


def logged(db, columns):
    return select(db, f"SELECT {columns} FROM sidecar.crud_event ORDER BY id")
