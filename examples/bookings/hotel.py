"""The app: its filters, and the one request that has code of its own."""

import logging
from datetime import date, timedelta
from decimal import Decimal
from ipaddress import ip_network
from pathlib import Path

import psycopg

import sidecar as sc
from examples.bookings import queries, requests
from examples.bookings.models import Booking, Charge, Room

WEEKEND_SURCHARGE = Decimal("15.00")
mail = logging.getLogger("bookings.mail")


def make_app(dsn: str | None = None) -> sc.App:
    app = sc.App(
        dsn,
        models=[Charge],
        requests=[
            *(requests.CreateRoom, requests.SaveRoom),
            *(requests.CreateBooking, requests.UpdateBooking, requests.PatchBooking),
            *(requests.CancelBooking, requests.RestoreBooking),
            *(queries.FindRooms, queries.FindBookings, queries.FindAllBookings, queries.FindCharges),
        ],
    )
    app.request_filter(choose_hotel)
    app.handler(requests.BookRoom)(book_room)
    app.event_filter(shorten_address)
    return app


def create_tables(dsn: str) -> None:
    with psycopg.connect(dsn) as connection:
        connection.execute(Path(__file__).with_name("tables.sql").read_bytes())


async def choose_hotel(ctx: sc.CrudContext) -> None:
    """The hotel asked for, or the user's first. The user and items are recorded, so replay gets the same."""
    if ctx.user is None:
        raise sc.Unauthenticated("Sign in first.")
    hotels = ctx.user.attributes.get("hotels", [])
    hotel = ctx.items.get("wanted_hotel") or next(iter(hotels), None)
    if hotel not in hotels:
        raise sc.Forbidden("You do not work at that hotel.")
    ctx.items["hotel"] = hotel


def price(room: Room, night: date) -> Decimal:
    return room.rate + WEEKEND_SURCHARGE if night.weekday() in (4, 5) else room.rate


def book_room(request: requests.BookRoom, ctx: sc.CrudContext) -> sc.Result[Booking]:
    """All that it writes is one event. `ctx.get` locks the room, so two calls cannot both find it free."""
    room = ctx.get(Room, request.room_id)
    if (date.max - request.arrives).days < request.nights:
        raise sc.InvalidRequest("The stay would end after the last day of the calendar.")
    leaves = request.arrives + timedelta(days=request.nights)
    if ctx.query(queries.FindBookings(room_id=room.id, arrives__lt=leaves, leaves__gt=request.arrives)).rows:
        raise sc.Conflict(f"Room {room.number} is taken on some of those nights.")

    nights = [request.arrives + timedelta(days=day) for day in range(request.nights)]
    cost = sum((price(room, night) for night in nights), Decimal(0))
    booking = ctx.execute(
        requests.CreateBooking(
            room_id=room.id, guest=request.guest, arrives=request.arrives, leaves=leaves, cost=cost
        )
    )
    for night in nights:
        ctx.execute(requests.ChargeNight(booking_id=booking.id, night=night, amount=price(room, night)))
    ctx.after_commit(lambda: mail.info("Booking %s is confirmed.", booking.id))
    return booking


def shorten_address(event: sc.CrudEvent, ctx: sc.CrudContext) -> sc.CrudEvent:
    """Keeps the caller's network rather than their address, and files the event under its hotel."""
    address = event.remote_ip
    if address is not None:
        address = str(ip_network((address, 48 if ":" in address else 24), strict=False).network_address)
    return event.model_copy(update={"remote_ip": address, "ref_id_str": ctx.items["hotel"]})
