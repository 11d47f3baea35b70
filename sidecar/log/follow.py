"""Named consumers, which get every committed event at least once, and each row's events in order.

Ids are not in commit order. So a consumer that passes a missing id notes it as a gap, along with the
transactions that were writing events then, and looks again whenever one of those has ended.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import TextIO

import psycopg

from sidecar.database.sessions import Connection, run, snapshot, transaction
from sidecar.errors import Conflict, InvalidRequest, NotFound, SetupError
from sidecar.log.events import CrudEvent
from sidecar.log.export import check_store, deliver, held_ids, take_batch, text_writer, write_lines
from sidecar.log.layouts import logged_tables
from sidecar.log.manifest import Manifest, count_unlogged, read_extent, read_manifest
from sidecar.log.reading import read_entries
from sidecar.log.store import Entry, EventStore, Selection
from sidecar.sqlfile import statements_beside

SHORTEST_PAUSE, LONGEST_PAUSE = 0.01, 0.5

SQL = statements_beside(__file__)
BATCH = 500


def follow(
    connection: Connection,
    name: str,
    *,
    wait: bool = True,
    stop: Event | None = None,
    max_changes: int | None = None,
) -> Generator[CrudEvent, None, None]:
    """Stream the consumer's events. One counts as done once the next is asked for.

    No transaction is open while the caller has an event.
    """
    consumer = Consumer(connection, name)
    selection = Selection(max_changes=max_changes)
    for batch in _batches(consumer, wait, stop):
        with closing(read_entries(connection, selection, batch.ids)) as entries:
            events = take_batch(entries, max_changes)
        for event in events:
            try:
                yield event
            except GeneratorExit:
                # Unsaved events merely come again.
                with suppress(psycopg.OperationalError):
                    consumer.save(batch, batch.ids.index(event.id))
                raise
        consumer.save(batch, batch.ids.index(events[-1].id) + 1 if events else len(batch.ids))


def relay(
    connection: Connection, name: str, store: EventStore, *, wait: bool = True, stop: Event | None = None
) -> int:
    """Follow the log into a store, and return how many events were appended."""
    check_store(connection, store)
    return _pump(Consumer(connection, name), partial(deliver, store), store, wait, stop)


def follow_lines(
    connection: Connection, name: str, stream: TextIO, *, wait: bool = True, stop: Event | None = None
) -> int:
    """Writes the lines of an export, and flushes them before it moves on."""

    def send(entries: Iterable[Entry]) -> int:
        count = write_lines(text_writer(stream), entries)
        stream.flush()
        return count

    return _pump(Consumer(connection, name), send, None, wait, stop)


def drop_consumer(connection: Connection, name: str) -> None:
    _check_name(name)
    if not run(connection, SQL["drop"], name).rowcount:
        raise NotFound(f"There is no consumer {name}. `sidecar follow --list` lists them.")


def consumer_positions(connection: Connection) -> dict[str, int]:
    """For each consumer, the id up to which it has had every event."""
    return dict(run(connection, SQL["positions"]).fetchall())


@dataclass(frozen=True)
class DueEvents:
    ids: list[int]
    writers: list[str]
    """Every transaction that may hold a missing id."""
    uncommitted: list[str]


class Consumer:
    """A consumer's stored position and gaps, from which it learns which events are due."""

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
        self.position, self.saves = (found or run(connection, SQL["register"], name).fetchall())[0]

    def newest(self) -> int:
        return int(run(self.connection, SQL["newest"], self.name).fetchall()[0][0])

    def next_batch(self, end: int | None) -> DueEvents | None:
        """The next ids in order, up to `end`, or None if there are none for now."""
        # The order matters: an id up to `newest` that is not seen last belongs to a writer seen before.
        newest, has_gaps = run(self.connection, SQL["newest"], self.name).fetchall()[0]
        newest = newest if end is None else min(newest, end)
        if newest <= self.position and not has_gaps:
            return None
        writers = _writers(self.connection)
        uncommitted = [name for name, certain in writers.items() if certain]
        due = run(self.connection, SQL["due"], self.name, self.position, newest, uncommitted, BATCH)
        batch = DueEvents([event_id for (event_id,) in due], list(writers), uncommitted)
        if batch.ids:
            return batch
        with transaction(self.connection):
            # The count of saves moves only with a change, so that waiting writes nothing.
            if self._narrow_gaps(batch, [], self.position):
                self._advance(self.position)
        return None

    def save(self, batch: DueEvents, count: int) -> None:
        """Notes that the batch's first `count` events have been dealt with."""
        if not count:
            return
        done, last, before = batch.ids[:count], batch.ids[count - 1], self.position
        with transaction(self.connection):
            self._advance(last)
            self._narrow_gaps(batch, done, last)
            if batch.writers and last > before:
                run(self.connection, SQL["add_gap"], self.name, done, before, last, batch.writers)

    def _narrow_gaps(self, batch: DueEvents, done: list[int], last: int) -> bool:
        given = (self.name, done, last, batch.writers, batch.uncommitted)
        if not run(self.connection, SQL["narrow_gaps"], *given).rowcount:
            return False
        run(self.connection, SQL["close_gaps"], self.name)
        return True

    def _advance(self, last: int) -> None:
        if not run(self.connection, SQL["advance"], self.name, self.saves, last, self.position).rowcount:
            raise Conflict(
                f"Consumer {self.name} was moved on or dropped by another process. "
                "Run one follower under each name."
            )
        self.position, self.saves = max(self.position, last), self.saves + 1


def _pump(
    consumer: Consumer,
    send: Callable[[Iterable[Entry]], int],
    store: EventStore | None,
    wait: bool,
    stop: Event | None,
) -> int:
    connection, total = consumer.connection, 0
    manifests = _Manifests(consumer)
    for batch in _batches(consumer, wait, stop):
        # A store skips an event that it has, so the manifest must go with one that it lacks.
        held = set() if store is None else set(held_ids(store, batch.ids[0], batch.ids[-1]))
        with snapshot(connection), closing(read_entries(connection, Selection(), batch.ids)) as entries:
            manifest = manifests.news()
            fresh = (entry for entry in entries if entry.head.id not in held)
            sent = send(manifest.attached_to(fresh) if manifest else fresh)
        if sent:
            manifests.mark_sent()
        total += sent
        consumer.save(batch, len(batch.ids))
    return total


class _Manifests:
    """A manifest is sent when it has changed, with only the unlogged rows that are new."""

    def __init__(self, consumer: Consumer) -> None:
        self._connection, self._name = consumer.connection, consumer.name
        self._sent: object = None
        self._seen: object = None
        self._markers_sent: set[tuple[int, str]] = set()
        self._markers_seen: list[tuple[int, str]] = []

    def news(self) -> Manifest | None:
        brief = read_manifest(self._connection, unlogged=False)
        self._seen = (brief.tables, brief.layouts, brief.checkpoint, count_unlogged(self._connection))
        if self._seen == self._sent:
            return None
        manifest = read_manifest(self._connection)
        if self._sent is None:
            # What this name has had before must be in the same store, or nothing can be rebuilt from it.
            done = consumer_positions(self._connection).get(self._name, 0)
            manifest.extent = read_extent(self._connection, manifest, done)
        self._markers_seen = [marker for marker in manifest.unlogged if marker not in self._markers_sent]
        return manifest.model_copy(update={"unlogged": self._markers_seen})

    def mark_sent(self) -> None:
        self._sent = self._seen
        self._markers_sent.update(self._markers_seen)
        self._markers_seen = []


def _batches(consumer: Consumer, wait: bool, stop: Event | None) -> Iterator[DueEvents]:
    """Poll for events, less often while idle. NOTIFY would queue all writers' commits behind one lock."""
    stop, pause = stop or Event(), SHORTEST_PAUSE
    # Without an end, busy writers could keep a consumer that does not wait going for ever.
    end = None if wait else consumer.newest()
    while not stop.is_set():
        if batch := consumer.next_batch(end):
            yield batch
            pause = SHORTEST_PAUSE
        elif not wait:
            return
        else:
            stop.wait(pause)
            pause = min(2 * pause, LONGEST_PAUSE)


def _check_name(name: str) -> None:
    if not name or len(name) > 200 or not name.isprintable():
        raise InvalidRequest("A consumer's name must be 1 to 200 printable characters.")


def _writers(connection: Connection) -> dict[str, bool]:
    return dict(run(connection, SQL["writers"]).fetchall())
