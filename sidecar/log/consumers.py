"""Which events a named consumer has yet to get.

Ids are not in commit order. So a consumer that passes a missing id notes it as a gap, along with the
transactions that were writing events then, and looks again whenever one of those has ended.
"""

from dataclasses import dataclass

from sidecar.database.sessions import Connection, run, transaction
from sidecar.errors import Conflict, InvalidRequest, NotFound, SetupError
from sidecar.log.layouts import logged_tables
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
BATCH = 500


@dataclass(frozen=True)
class Batch:
    ids: list[int]
    writers: list[str]
    """Every transaction that may hold a missing id."""
    uncommitted: list[str]


class Consumer:
    def __init__(self, connection: Connection, name: str) -> None:
        _check_name(name)
        logged_tables(connection)  # Checks the schema's version.
        is_copy, is_standby = run(connection, SQL["is_copy"]).fetchall()[0]
        if is_copy or is_standby:
            raise SetupError(
                "This database holds a copy of a log, so it cannot tell which events are still to come. "
                "Follow the database in which they are written."
            )
        self.connection, self.name = connection, name
        # Of two that register at once, the loser sees the row only in its next statement.
        found = run(connection, SQL["register"], name).fetchall()
        self.position, self.turn = (found or run(connection, SQL["register"], name).fetchall())[0]

    def newest(self) -> int:
        return int(run(self.connection, SQL["newest"], self.name).fetchall()[0][0])

    def next_batch(self, end: int | None) -> Batch | None:
        """The next ids in order, up to `end`, or None if there are none for now."""
        # The order matters: an id up to `newest` that is not seen last belongs to a writer seen before.
        newest, has_gaps = run(self.connection, SQL["newest"], self.name).fetchall()[0]
        newest = newest if end is None else min(newest, end)
        if newest <= self.position and not has_gaps:
            return None
        writers = _writers(self.connection)
        uncommitted = [name for name, certain in writers.items() if certain]
        due = run(self.connection, SQL["due"], self.name, self.position, newest, uncommitted, BATCH)
        batch = Batch([event_id for (event_id,) in due], list(writers), uncommitted)
        if batch.ids:
            return batch
        with transaction(self.connection):
            # A turn is spent only on a change, so that waiting writes nothing.
            if self._narrow_gaps(batch, [], self.position):
                self._advance(self.position)
        return None

    def save(self, batch: Batch, count: int) -> None:
        """Notes that the batch's first `count` events have been dealt with."""
        if not count:
            return
        done, last, before = batch.ids[:count], batch.ids[count - 1], self.position
        with transaction(self.connection):
            self._advance(last)
            self._narrow_gaps(batch, done, last)
            if batch.writers and last > before:
                run(self.connection, SQL["add_gap"], self.name, done, before, last, batch.writers)

    def _narrow_gaps(self, batch: Batch, done: list[int], last: int) -> bool:
        given = (self.name, done, last, batch.writers, batch.uncommitted)
        if not run(self.connection, SQL["narrow_gaps"], *given).rowcount:
            return False
        run(self.connection, SQL["close_gaps"], self.name)
        return True

    def _advance(self, last: int) -> None:
        if not run(self.connection, SQL["advance"], self.name, self.turn, last, self.position).rowcount:
            raise Conflict(
                f"Consumer {self.name} was moved on or dropped by another process. "
                "Run one follower under each name."
            )
        self.position, self.turn = max(self.position, last), self.turn + 1


def _check_name(name: str) -> None:
    if not name or len(name) > 200 or not name.isprintable():
        raise InvalidRequest("A consumer's name must be 1 to 200 printable characters.")


def _writers(connection: Connection) -> dict[str, bool]:
    return dict(run(connection, SQL["writers"]).fetchall())


def drop_consumer(connection: Connection, name: str) -> None:
    _check_name(name)
    if not run(connection, SQL["drop"], name).rowcount:
        raise NotFound(f"There is no consumer {name}. `sidecar follow --list` lists them.")


def consumer_positions(connection: Connection) -> dict[str, int]:
    """For each consumer, the id up to which it has had every event."""
    return dict(run(connection, SQL["positions"]).fetchall())
