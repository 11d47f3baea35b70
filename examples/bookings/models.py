"""The rows, and the rules that hold for every request that reaches them."""

from datetime import date, datetime
from decimal import Decimal
from typing import Annotated, Literal
from uuid import UUID

import sidecar as sc

RoomKind = Literal["single", "double", "suite"]


class HotelRow(sc.Model, scope={"hotel": lambda ctx: ctx.items["hotel"]}):
    """Each hotel reaches only its own rows. The `choose_hotel` filter says which hotel is calling."""


class Room(HotelRow, table="room"):
    id: int
    number: int
    kind: RoomKind
    rate: Decimal


class Booking(
    HotelRow, table="booking", audit=sc.Audit(), soft_delete=sc.SoftDelete(), version_column="version"
):
    id: int
    room_id: int
    guest: Annotated[str, sc.Column("guest_name")]
    arrives: date
    leaves: date
    cost: Decimal
    note: str | None
    channel: str
    version: int
    created_at: datetime
    created_by: str
    modified_at: datetime
    modified_by: str
    deleted_at: datetime | None
    room: Annotated[Room | None, sc.Unwritten()] = None
    """Filled by the queries that join the room."""


class Charge(HotelRow, table="charge"):
    id: UUID
    booking_id: int
    night: date
    amount: Decimal
