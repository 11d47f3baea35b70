"""What a generator may ask of a runner.

Logic that reaches the database is written once, as a generator that yields these steps. The
runners in `runners.py` carry them out, sync or async, and send back each outcome.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import psycopg

from sidecar.database.pool import Pool
from sidecar.database.wire import Reply, Statement, WireConnection, replies_before
from sidecar.errors import InvalidRequest

T = TypeVar("T")


class Send(NamedTuple):
    """Statements for one round trip. Gives a `Reply` for each."""

    pool: Pool
    statements: Sequence[Statement]


class Connect(NamedTuple):
    """Gives the `WireConnection` that this pool's statements will use."""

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
    on_cancel: Callable[[], None] | None = None
    """Called if the caller is cancelled while a `def` runs in a thread, which cannot be stopped."""


class Cancel(NamedTuple):
    """Asks the server to cancel any statement of this call that another task or thread is waiting for."""


class Lock(Protocol):
    """A lock from `Runner.new_lock`: asyncio's or threading's."""

    def acquire(self, *args: Any, **options: Any) -> Any: ...

    def release(self) -> None: ...


class Acquire(NamedTuple):
    """Waits for the lock, at most `seconds`. Gives whether it was taken."""

    lock: Lock
    seconds: float | None = None


Step = Send | Connect | RunUserSql | Invoke | Acquire | Cancel
Steps = Generator[Step, Any, T]


def fetch(pool: Pool, text: str, *params: object) -> Steps[Reply]:
    """One statement, whose parameters are all spelled right by `str`."""
    statement = Statement(text, [None if value is None else str(value) for value in params])
    replies: list[Reply] = yield Send(pool, (statement,))
    return replies[0]


class Transaction:
    """A transaction of our own, or a savepoint if the connection is in one already.

    Statements in `pending` leave with the next `send`. The BEGIN is one, so it costs no round trip.
    """

    def __init__(self, pool: Pool, wire: WireConnection) -> None:
        self.pool, self.wire = pool, wire
        self.nested = not wire.idle
        self._opening = Statement("SAVEPOINT sidecar" if self.nested else "BEGIN")
        self.pending = [self._opening]

    def send(self, statements: Sequence[Statement] = ()) -> Steps[list[Reply]]:
        """Send what is pending and then `statements`, and give the replies to the latter."""
        pending, self.pending = self.pending, []
        if not pending and not statements:
            return []
        had_begun, self.wire.unfinished = self.wire.unfinished, True
        try:
            replies: list[Reply] = yield Send(self.pool, [*pending, *statements])
        except InvalidRequest:  # Nothing was sent.
            self.wire.unfinished, self.pending = had_begun, pending
            raise
        except psycopg.Error as error:
            del replies_before(error)[: len(pending)]
            raise
        return replies[len(pending) :]

    def commit(self) -> Steps[None]:
        yield from self.send([Statement("RELEASE sidecar" if self.nested else "COMMIT")])
        self.wire.unfinished = False

    def roll_back(self) -> Steps[None]:
        """Undo all that was sent. The next `send` would begin again.

        It raises nothing, since the error that led here is the one to report. If it fails, the connection
        stays `unfinished`, and the runner closes it.
        """
        wire, self.pending = self.wire, [self._opening]
        if wire.unfinished and not (wire.connection.closed or wire.idle):
            try:
                yield from (self._undo_savepoint() if self.nested else self._commands("ROLLBACK"))
            except Exception:
                return
        wire.unfinished = False

    def _undo_savepoint(self) -> Steps[None]:
        # After an interruption ours may not be set yet, or be released already. Trying it from under another
        # savepoint keeps that from aborting the caller's transaction.
        guard = [] if self.wire.failed else ["SAVEPOINT sidecar_guard"]
        try:
            yield from self._commands(*guard, "ROLLBACK TO sidecar", "RELEASE sidecar")
        except psycopg.errors.InvalidSavepointSpecification:
            if guard:
                yield from self._commands("ROLLBACK TO sidecar_guard", "RELEASE sidecar_guard")

    def _commands(self, *texts: str) -> Steps[None]:
        yield Send(self.pool, [Statement(text) for text in texts])
