"""Handing events to a store."""

from array import array
from collections.abc import Iterable, Iterator

from sidecar.database.sessions import Connection
from sidecar.errors import Conflict
from sidecar.log.events import CrudEvent
from sidecar.log.jsonl import JsonLinesStore
from sidecar.log.manifest import checkpoint_of, manifest_of, read_manifest
from sidecar.log.postgres import PostgresStore
from sidecar.log.reading import read_events
from sidecar.log.store import Entry, EventStore, Selection
from sidecar.schema.migrations import install

BATCH_WEIGHT = 5000
"""Events and changes together."""


def deliver(store: EventStore, entries: Iterable[Entry]) -> int:
    """Returns how many there were."""
    count = 0

    def counted() -> Iterator[Entry]:
        nonlocal count
        for entry in entries:
            count += 1
            yield entry

    source = counted()
    if isinstance(store, JsonLinesStore):
        store._append_entries(source)
    else:
        while batch := take_batch(source):
            store.append(batch)
    return count


def take_batch(entries: Iterator[Entry], max_changes: int | None = None) -> list[CrudEvent]:
    """As many whole events as can be held at once, and at least one if there is any."""
    batch, weight = [], 0
    for entry in entries:
        batch.append(event := entry.whole(max_changes))
        weight += 1 + len(event.changes) + len((event.record and event.record.body) or "") // 1000
        if weight >= BATCH_WEIGHT:
            break
    return batch


def check_store(connection: Connection, store: EventStore) -> None:
    """Refuses a store that holds other events under this log's ids: it would skip ours in silence."""
    if isinstance(store, JsonLinesStore):
        store._recover()
    elif isinstance(store, PostgresStore):
        with store._connection() as target:
            install(target)
    for first in list(store.read(Selection(limit=1, max_changes=0))):
        if not _same_log(connection, first):
            raise Conflict("That store holds the events of another log. Give each log a store of its own.")
    for last in list(store.read(Selection(newest_first=True, limit=1, max_changes=0))):
        if not _agrees(connection, last):
            raise Conflict(
                f"That store's event {last.id} is not in this log. This database was restored to an "
                "earlier state, or has gone another way: start a new store."
            )


def held_ids(store: EventStore, since: int | None = None, until: int | None = None) -> "array[int]":
    return array("q", (event.id for event in store.read(Selection(since=since, until=until, max_changes=0))))


def _same_log(connection: Connection, first: CrudEvent) -> bool:
    if manifest := manifest_of(first):
        return manifest.log_id == read_manifest(connection, unlogged=False).log_id
    return _agrees(connection, first)


def _agrees(connection: Connection, theirs: CrudEvent) -> bool:
    for ours in list(read_events(connection, Selection(since=theirs.id, limit=1, max_changes=0))):
        return bool(checkpoint_of(ours)) or (ours.id, ours.transaction_id) == (
            theirs.id,
            theirs.transaction_id,
        )
    return False
