"""What can be done to rooms and bookings, and who may do it."""

from datetime import date, timedelta
from decimal import Decimal
from typing import Annotated, Any

from pydantic import Field

import sidecar as sc
from examples.bookings.models import Booking, Charge, Room, RoomKind

Id = Annotated[int, Field(ge=1, examples=[1])]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Money = Annotated[Decimal, Field(ge=0, max_digits=8, decimal_places=2, examples=["120.00"])]


class CreateRoom(sc.Create[Room], roles=["manager"]):
    """Adds a room to the caller's hotel."""

    number: int = Field(ge=1, le=9999)
    kind: RoomKind = "double"
    rate: Money


class SaveRoom(sc.Save[Room], roles=["manager"]):
    """Changes the given fields of a room, or adds one if there is no id."""

    id: Id | None = None
    number: int | None = Field(None, ge=1, le=9999)
    rate: Money | None = None


def name_became_guest(body: dict[str, Any]) -> dict[str, Any]:
    body["guest"] = body.pop("name")
    return body


def nights_became_leaves(body: dict[str, Any]) -> dict[str, Any]:
    # The body is the caller's own input: a date from Python, a string from HTTP.
    body["leaves"] = date.fromisoformat(str(body["arrives"])) + timedelta(days=int(body.pop("nights")))
    return body


class CreateBooking(
    sc.Create[Booking],
    authenticated=True,
    populate={"channel": lambda ctx: ctx.items.get("channel", "desk")},
    version=3,
    former_names=["AddBooking"],
    upcasters={1: name_became_guest, 2: nights_became_leaves},
):
    """Enters a booking at an agreed cost. Without a day of arrival, the guest arrives today."""

    room_id: Id
    guest: Name
    arrives: Annotated[date | None, sc.Default(lambda ctx: ctx.now.date())] = None
    leaves: date
    cost: Money
    note: str | None = None


class UpdateBooking(sc.Update[Booking], authenticated=True):
    """Replaces the guest and the dates. The note stays unless it is given."""

    id: Id
    version: Id
    guest: Name
    arrives: date
    leaves: date
    note: Annotated[str | None, sc.IfGiven()] = None


def only_managers_change_costs(ctx: sc.CrudContext) -> bool:
    return ctx.user is not None and (ctx.request.cost is None or "manager" in ctx.user.roles)


class PatchBooking(sc.Patch[Booking], allow=only_managers_change_costs):
    """Changes the given fields. Only a manager may change the cost."""

    id: Id
    version: Id
    guest: Name | None = None
    cost: Money | None = None
    note: str | None = None


class CancelBooking(sc.Delete[Booking], authenticated=True):
    """Hides the booking. The reason is kept in the log alone."""

    id: Id
    reason: Annotated[str | None, sc.Unwritten()] = None


class RestoreBooking(sc.Patch[Booking], restore=True, roles=["manager"]):
    """Brings back a cancelled booking."""

    id: Id


class BookRoom(sc.Create[Booking], authenticated=True):
    """Books a room if it is free, and charges each night at its rate."""

    room_id: Id
    guest: Name
    arrives: date
    nights: int = Field(ge=1, le=30)


class ChargeNight(sc.Create[Charge]):
    """Only `BookRoom` sends this. It is not among the app's requests, so no caller can."""

    booking_id: int
    night: date
    amount: Decimal
