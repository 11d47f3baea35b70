"""The bare statement, and Sidecar."""

from decimal import Decimal
from typing import Any

import psycopg

import sidecar as sc
from benchmarks.contenders.base import COLUMNS, TABLE, USER_ID, Contender
from benchmarks.server import ask

USER = sc.User(id=str(USER_ID), name="desk")
HISTORY = (
    "SELECT count(*) FROM sidecar.row_change c JOIN sidecar.crud_event ON id = event_id"
    f" WHERE user_auth_id = '{USER_ID}' AND c.model = '{{}}'"
)


class Bare(Contender):
    name = "bare psycopg"
    table = "bare_booking"
    _INSERT = f"INSERT INTO {table} ({COLUMNS}) VALUES (%s, %s, %s, %s, %s, %s) RETURNING id"
    _UPDATE = f"UPDATE {table} SET nights = %s WHERE id = %s"

    def __init__(self, dsn: str) -> None:
        super().__init__(dsn)
        self._connection = psycopg.connect(dsn, autocommit=True)
        self._cursor = self._connection.cursor()

    def install(self) -> None:
        ask(self.dsn, TABLE.format(self.table))

    def create(self, values: dict[str, Any]) -> Any:
        return self._cursor.execute(self._INSERT, tuple(values.values()), prepare=True).fetchall()[0][0]

    def patch(self, made: Any, nights: int) -> None:
        self._cursor.execute(self._UPDATE, (nights, made), prepare=True)

    def script(self, statements: list[str]) -> None:
        with self._connection.transaction():
            for statement in statements:
                self._cursor.execute(statement)

    def close(self) -> None:
        self._connection.close()


class Booking(sc.Model, table="booking"):
    id: int
    guest: str
    email: str
    room: str
    note: str
    nights: int
    cost: Decimal


class CreateBooking(sc.Create[Booking]):
    guest: str
    email: str
    room: str
    note: str
    nights: int
    cost: Decimal


class PatchBooking(sc.Patch[Booking]):
    id: int
    nights: int | None = None


def bookings(dsn: str) -> sc.App:
    return sc.App(dsn, requests=[CreateBooking, PatchBooking])


class Sidecar(Contender):
    name = "Sidecar"
    table = "booking"
    history = HISTORY.format(table)

    def __init__(self, dsn: str) -> None:
        super().__init__(dsn)
        self.app = bookings(dsn)
        self._connection: psycopg.Connection[Any] | None = None

    def install(self) -> None:
        ask(self.dsn, TABLE.format(self.table))
        self.app.install()

    def create(self, values: dict[str, Any]) -> Any:
        return self.app.execute(CreateBooking(**values), user=USER).id

    def patch(self, made: Any, nights: int) -> None:
        self.app.execute(PatchBooking(id=made, nights=nights), user=USER)

    def script(self, statements: list[str]) -> None:
        self._connection = self._connection or psycopg.connect(self.dsn, autocommit=True)
        with sc.attributed(self._connection, USER):
            for statement in statements:
                self._connection.execute(statement)

    def close(self) -> None:
        self.app.close()
        if self._connection:
            self._connection.close()
