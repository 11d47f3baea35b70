"""Transactions for long work: reading the log, replay and upkeep."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import psycopg
from psycopg import pq

from sidecar.database import sql_ascii
from sidecar.errors import OutcomeUnknown, ReplayError, Unavailable

Connection = psycopg.Connection[Any]
Progress = Callable[[str, int, int | None], None]
"""Told the stage, how much of it is done, and its total if that is known."""

_LOST = "The connection to the database was lost. Run this again."
_LOST_IN_COMMIT = (
    "The connection broke during the commit, so the change may or may not have been made. "
    "Look in the history before you run this again."
)


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The `Progress` of a caller who is not watching."""


def run(connection: Connection, text: str, *params: object) -> psycopg.Cursor[Any]:
    """A statement with `$n` parameters, so that a `%` in a name needs no care."""
    return sql_ascii.execute(connection, text, params)


@contextmanager
def transaction(
    connection: Connection, mode: str = "ISOLATION LEVEL READ COMMITTED", *, writes: bool = True
) -> Iterator[None]:
    """Under the settings in which images are written. Inside another transaction, it just joins that.

    If it `writes`, a connection that is lost in the commit leaves the outcome unknown.
    """
    if connection.pgconn.transaction_status != pq.TransactionStatus.IDLE:
        yield
        return
    committing = False
    try:
        with connection.transaction():
            # SET takes no snapshot, so the caller can still lock tables before it gets one.
            connection.execute(f"SET TRANSACTION {mode}; {_PINNED}")
            yield
            if connection.broken:  # The driver would skip the commit, and say nothing.
                raise Unavailable(_LOST)
            committing = writes
    except (psycopg.Error, ReplayError) as error:
        if connection.broken and committing:
            raise OutcomeUnknown(_LOST_IN_COMMIT) from error
        if connection.broken and isinstance(error, ReplayError):  # The event that it names is not to blame.
            raise Unavailable(_LOST) from error
        raise


@contextmanager
def snapshot(connection: Connection) -> Iterator[None]:
    """One consistent view, which a standby can give too."""
    with transaction(connection, "ISOLATION LEVEL REPEATABLE READ READ ONLY", writes=False):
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
