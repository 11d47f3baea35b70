"""eventsourcing. It writes events alone, with no table of current rows."""

from decimal import Decimal
from typing import Any

import psycopg
from eventsourcing.application import Application
from eventsourcing.domain import Aggregate, event

from benchmarks.contenders.base import USER_ID, Contender


class Booking(Aggregate):
    def __init__(
        self, guest: str, email: str, room: str, note: str, nights: int, cost: Decimal, user: int
    ) -> None:
        self.guest, self.email, self.room, self.note = guest, email, room, note
        self.nights, self.cost, self.user = nights, cost, user

    @event("Patched")
    def patch(self, nights: int, user: int) -> None:
        self.nights, self.user = nights, user


class Bookings(Application[Any]):
    pass


class EventSourcing(Contender):
    name = "eventsourcing"
    table = None
    history = (
        "SELECT count(*) FROM bookings_events"
        f" WHERE convert_from(state, 'UTF8')::json ->> 'user' = '{USER_ID}'"
    )

    def install(self) -> None:
        with psycopg.connect(self.dsn) as connection:
            parts = {name: str(getattr(connection.info, name)) for name in ("dbname", "host", "port", "user")}
        parts["password"] = "unused"  # It must have one, and the server asks for none.
        environment = {f"POSTGRES_{name.upper()}": value for name, value in parts.items()}
        self._app = Bookings(env={"PERSISTENCE_MODULE": "eventsourcing.postgres", **environment})

    def create(self, values: dict[str, Any]) -> Any:
        made = Booking(**values, user=USER_ID)
        self._app.save(made)
        return made

    def patch(self, made: Any, nights: int) -> None:
        made.patch(nights, USER_ID)
        self._app.save(made)

    def close(self) -> None:
        self._app.close()
