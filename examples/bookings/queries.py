"""What can be asked about rooms and bookings."""

from datetime import date
from decimal import Decimal
from typing import Annotated

import sidecar as sc
from examples.bookings.models import Booking, Charge, Room, RoomKind


class FindRooms(sc.Query[Room], authenticated=True):
    kind__in: list[RoomKind] | None = None
    rate__between: tuple[Decimal, Decimal] | None = None


class FindBookings(sc.Query[Booking], authenticated=True, joins=[sc.Join(Room, on={"id": "room_id"})]):
    """The bookings that stand, each with its room. Given both text filters, either may match."""

    id: int | None = None
    room_id: int | None = None
    room__kind: RoomKind | None = None
    arrives__lt: date | None = None
    leaves__gt: date | None = None
    guest__contains: Annotated[str | None, sc.Or("text")] = None
    note__contains: Annotated[str | None, sc.Or("text")] = None
    min_nights: Annotated[int | None, sc.Where("leaves - arrives >= $1::integer")] = None


class FindAllBookings(FindBookings, include_deleted=True, roles=["manager"]):
    """Cancelled bookings too."""

    deleted_at__isnull: bool | None = None


class FindCharges(sc.Query[Charge], roles=["manager"]):
    booking_id: int | None = None
