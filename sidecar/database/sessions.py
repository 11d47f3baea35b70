"""Transactions for long work: reading the log, replay and upkeep."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import psycopg
from psycopg import pq

Connection = psycopg.Connection[Any]
Progress = Callable[[str, int, int | None], None]
"""Told the stage, how much of it is done, and its total if that is known."""


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The `Progress` of a caller who is not watching."""


def run(connection: Connection, text: str, *params: object) -> psycopg.Cursor[Any]:
    """A statement with `$n` parameters, so that a `%` in a name needs no care."""
    return psycopg.RawCursor(connection).execute(text, params or None)


@contextmanager
def transaction(connection: Connection, mode: str = "ISOLATION LEVEL READ COMMITTED") -> Iterator[None]:
    """Under the settings in which images are written. Inside another transaction, it just joins that."""
    if connection.pgconn.transaction_status != pq.TransactionStatus.IDLE:
        yield
        return
    with connection.transaction():
        # SET takes no snapshot, so the caller can still lock tables before it gets one.
        connection.execute(f"SET TRANSACTION {mode}; {_PINNED}")
        yield


@contextmanager
def snapshot(connection: Connection) -> Iterator[None]:
    """One consistent view, which a standby can give too."""
    with transaction(connection, "ISOLATION LEVEL REPEATABLE READ READ ONLY"):
        yield


IMAGE_SETTINGS = {
    "DateStyle": "ISO, MDY",
    "TimeZone": "UTC",
    "IntervalStyle": "postgres",
    "extra_float_digits": "3",
    "bytea_output": "hex",
    "lc_monetary": "C",
    "quote_all_identifiers": "off",
}
"""The same as the view sidecar.image_setting."""
_OTHER_SETTINGS = {
    "row_security": "off",
    "jit": "off",
    "standard_conforming_strings": "on",
    "array_nulls": "on",
    "xmloption": "content",
}
_PINNED = "; ".join(
    f"SET LOCAL {name} = '{value}'" for name, value in (IMAGE_SETTINGS | _OTHER_SETTINGS).items()
)


class Actor(Protocol):
    @property
    def id(self) -> str: ...

    @property
    def name(self) -> str | None: ...


def attribute(connection: Connection, user: Actor | None) -> None:
    """Names who is behind the Baseline, Replay, Revert or Erase that this transaction records."""
    if user is not None:
        run(connection, "SELECT sidecar.set_context($1, $2)", user.id, user.name)
