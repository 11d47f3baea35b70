"""Room bookings for several hotels: `sidecar --app examples.bookings:app verify --replay`."""

import sidecar as sc
from examples.bookings.hotel import create_tables, make_app

DESK = sc.User("1", "desk", attributes={"hotels": ["harbour"]})
MANAGER = sc.User("2", "manager", roles=["manager", "auditor"], attributes={"hotels": ["harbour", "alpine"]})

app = make_app()

__all__ = ["DESK", "MANAGER", "app", "create_tables", "make_app"]
