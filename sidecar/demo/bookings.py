"""A guest house's bookings: one model, and the requests that can reach its table."""

from decimal import Decimal

from pydantic import field_validator

from sidecar.app import App
from sidecar.requests.base import Create, Delete, Model, Patch, Query
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


class Booking(Model, table="booking"):
    id: int
    guest: str
    cost: Decimal
    note: str | None = None
    door_code: int


class CreateBooking(Create[Booking]):
    guest: str
    cost: Decimal
    note: str | None = None

    @field_validator("guest")
    @classmethod
    def tidy(cls, guest: str) -> str:
        """Return `guest.upper()` here, and `sidecar replay --dry-run` lists the rows that would change."""
        return guest.strip()


class PatchBooking(Patch[Booking]):
    id: int
    guest: str | None = None
    cost: Decimal | None = None
    note: str | None = None


class DeleteBooking(Delete[Booking]):
    id: int


class QueryBooking(Query[Booking]):
    id: int | None = None
    guest__contains: str | None = None
    cost__gt: Decimal | None = None


def make_app(dsn: str | None = None) -> App:
    return App(dsn, requests=[CreateBooking, PatchBooking, DeleteBooking, QueryBooking])


app = make_app()
"""For `--app sidecar.demo.bookings:app`."""
