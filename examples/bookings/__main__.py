"""`python -m examples.bookings` takes a booking through its life, and with --serve runs the HTTP API."""

import secrets
from datetime import date
from decimal import Decimal

import click

import sidecar as sc
from examples.bookings import DESK, MANAGER, create_tables, make_app
from examples.bookings.models import Booking
from examples.bookings.queries import FindBookings, FindRooms
from examples.bookings.requests import BookRoom, CancelBooking, CreateRoom, PatchBooking, RestoreBooking


def tour(app: sc.App) -> None:
    rooms = app.query(FindRooms(), user=DESK, order_by="-number", take=1).rows
    number = rooms[0].number + 1 if rooms else 101
    room = app.execute(CreateRoom(number=number, rate=Decimal(120)), user=MANAGER).row

    stay = BookRoom(room_id=room.id, guest="First Guest", arrives=date(2030, 5, 2), nights=3)
    booking = app.execute(stay, user=DESK, remote_ip="203.0.113.9").row
    app.execute(PatchBooking(id=booking.id, version=booking.version, note="Arrives late"), user=DESK)
    app.execute(CancelBooking(id=booking.id, reason="Entered twice"), user=DESK)
    app.execute(RestoreBooking(id=booking.id), user=MANAGER)

    for event in app.events(Booking, booking.id):
        click.echo(f"{event.id:>3}  {event.user_auth_name:<8} {event.request_type}")
    page = app.query(FindBookings(min_nights=2), user=DESK, total=True, aggregates=["sum(cost)"])
    click.echo(f"Stays of two nights or more: {page.total}, worth {page.aggregates['sum(cost)']}")
    if not app.verify(replay=True).ok:
        raise click.ClickException("A replay gives other rows. See `sidecar verify --replay`.")
    click.echo("A replay gives the same rows.")


def serve(app: sc.App, port: int) -> None:
    import uvicorn

    from examples.bookings.api import make_api

    users_by_token = {secrets.token_urlsafe(): user for user in (DESK, MANAGER)}
    for token, user in users_by_token.items():
        click.echo(f"Bearer token of {user.name}: {token}")
    click.echo(f"Open http://127.0.0.1:{port}/docs")
    uvicorn.run(make_api(app, users_by_token), port=port, proxy_headers=False)


@click.command()
@click.option("--dsn", envvar="SIDECAR_DSN", show_envvar=True, required=True, help="A database to play in.")
@click.option("--serve", "port", type=int, metavar="PORT", help="Serve the API instead of the tour.")
def main(dsn: str, port: int | None) -> None:
    """Creates the tables room, booking and charge, and takes a booking through its life."""
    try:
        with make_app(dsn) as app:
            app.status()  # Reports a bad DSN without quoting its password.
            create_tables(dsn)
            app.install()
            if port is None:
                tour(app)
            else:
                serve(app, port)
    except sc.SidecarError as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
