"""Named consumers: every committed event at least once, and each row's events in order."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from threading import Event
from typing import TextIO

import psycopg

from sidecar.database.sessions import Connection, snapshot
from sidecar.log.consumers import Batch, Consumer, consumer_positions, drop_consumer
from sidecar.log.delivery import check_store, deliver, held_ids, take_batch
from sidecar.log.events import CrudEvent
from sidecar.log.export import text_writer, write_lines
from sidecar.log.manifest import Manifest, count_unlogged, read_extent, read_manifest
from sidecar.log.reading import read_entries
from sidecar.log.store import Entry, EventStore, Selection

__all__ = ["drop_consumer", "follow", "follow_lines", "relay"]

SHORTEST_PAUSE, LONGEST_PAUSE = 0.01, 0.5


def follow(
    connection: Connection,
    name: str,
    *,
    wait: bool = True,
    stop: Event | None = None,
    max_changes: int | None = None,
) -> Generator[CrudEvent, None, None]:
    """An event counts as done once the next is asked for. No transaction is open while the caller has one."""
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
    """Returns how many events it appended."""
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
        # A store skips an event that it has, so the manifest must ride on one that it lacks.
        held = set() if store is None else set(held_ids(store, batch.ids[0], batch.ids[-1]))
        with snapshot(connection), closing(read_entries(connection, Selection(), batch.ids)) as entries:
            manifest = manifests.news()
            fresh = (entry for entry in entries if entry.head.id not in held)
            sent = send(manifest.riding(fresh) if manifest else fresh)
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


def _batches(consumer: Consumer, wait: bool, stop: Event | None) -> Iterator[Batch]:
    """NOTIFY would queue all writers' commits behind one lock, so an idle consumer looks, less and less."""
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
