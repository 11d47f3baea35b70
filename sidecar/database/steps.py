"""What a generator may ask of a runner.

Logic that reaches the database is written once, as a generator that yields these steps. The
runners in `runners.py` carry them out, sync or async, and send back each outcome.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from sidecar.database.pool import Pool
from sidecar.database.wire import Link, Reply, Statement
from sidecar.errors import InvalidRequest

T = TypeVar("T")


class Send(NamedTuple):
    """Statements for one round trip. Gives a `Reply` for each."""

    pool: Pool
    statements: Sequence[Statement]


class Connect(NamedTuple):
    """Gives the `Link` that this pool's statements will use."""

    pool: Pool


class RunUserSql(NamedTuple):
    """An app's own SQL, with psycopg's placeholders. Gives a `Reply`."""

    pool: Pool
    query: Any
    params: Any


class Invoke(NamedTuple):
    """A call of the app's own code, `def` or `async def`. Gives what it returns."""

    function: Callable[..., Any]
    args: tuple[Any, ...]


Steps = Generator[Send | Connect | RunUserSql | Invoke, Any, T]


def fetch(pool: Pool, text: str, *params: object) -> Steps[Reply]:
    """One statement, whose parameters are all spelled right by `str`."""
    statement = Statement(text, [None if value is None else str(value) for value in params])
    replies: list[Reply] = yield Send(pool, (statement,))
    return replies[0]


@dataclass
class Transaction:
    """A transaction of our own, or a savepoint if the connection is in one already."""

    pool: Pool
    link: Link
    nested: bool
    pending: list[Statement]
    begun: bool = False
    _leading: int = 0

    @classmethod
    def begin(cls, pool: Pool, mode: str = "") -> Steps["Transaction"]:
        """Costs no round trip: the BEGIN leaves with the first `send`."""
        link: Link = yield Connect(pool)
        nested = not link.idle
        return cls(pool, link, nested, [Statement("SAVEPOINT sidecar" if nested else f"BEGIN {mode}")])

    def send(self, *statements: Statement) -> Steps[list[Reply]]:
        pending, self.pending = self.pending, []
        if not pending and not statements:
            return []
        was_begun, self.begun, self._leading = self.begun, True, len(pending)
        try:
            replies: list[Reply] = yield Send(self.pool, [*pending, *statements])
        except InvalidRequest:  # Nothing was sent.
            self.begun, self.pending = was_begun, pending
            raise
        return replies[len(pending) :]

    @property
    def answered(self) -> list[Reply]:
        """After `send` has failed, the replies to its statements before the one that failed."""
        return self.link.answered[self._leading :]

    def commit(self, *last: Statement) -> Steps[list[Reply]]:
        return (yield from self.send(*last, Statement("RELEASE sidecar" if self.nested else "COMMIT")))

    def roll_back(self) -> Steps[None]:
        link = self.link
        if not self.begun or link.connection.closed or link.idle or link.pgconn.pipeline_status:
            return
        undo = ["ROLLBACK TO sidecar", "RELEASE sidecar"] if self.nested else ["ROLLBACK"]
        try:
            yield Send(self.pool, [Statement(text) for text in undo])
        except Exception:
            # The error that led here is the one to report. Closing the connection rolls back too.
            if not self.nested:
                link.close()
