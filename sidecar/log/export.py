"""Writing the whole log, as of one moment, to a file or into a store.

`follow` hands its events to a store by the same means: `check_store` first, and then `deliver`.
"""

import codecs
import os
import tempfile
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import BinaryIO, TextIO

from sidecar.database.sessions import Connection, Progress, no_progress, snapshot
from sidecar.errors import Conflict, SidecarError
from sidecar.log.events import CrudEvent
from sidecar.log.jsonl import JsonLinesStore, encode_line, sync_folder
from sidecar.log.manifest import checkpoint_of, holds, manifest_of, read_extent, read_manifest
from sidecar.log.postgres import PostgresStore
from sidecar.log.reading import read_entries, read_events
from sidecar.log.store import Entry, EventStore, Selection
from sidecar.schema.migrations import install

Write = Callable[[bytes], object]

BATCH_WEIGHT = 5000
"""Events and changes together."""


def export(
    connection: Connection,
    to: TextIO | str | os.PathLike[str] | EventStore,
    *,
    progress: Progress = no_progress,
) -> int:
    """Write the log, and return its number of events.

    A file is replaced only once the new one is whole and durable.
    """
    if isinstance(to, str | os.PathLike):
        return _to_path(connection, Path(to), progress)
    if isinstance(to, EventStore):
        return _to_store(connection, to, progress)
    return _to_lines(connection, text_writer(to), None, progress)


def write_events(
    connection: Connection, file: BinaryIO, *, through: int | None = None, progress: Progress = no_progress
) -> int:
    """Write the log to an open file. With `through`, write an archive: no later event, and no checkpoint."""
    return _to_lines(connection, file.write, through, progress)


def text_writer(stream: TextIO) -> Write:
    """JSON is UTF-8 whatever the stream's encoding, so bytes go underneath it where they can."""
    if buffer := getattr(stream, "buffer", None):
        stream.flush()
        return buffer.write  # type: ignore[no-any-return]
    return lambda piece: stream.write(codecs.decode(piece))


def write_lines(write: Write, entries: Iterable[Entry]) -> int:
    count = 0
    for entry in entries:
        for piece in encode_line(entry):
            write(piece)
        count += 1
    return count


def _to_lines(connection: Connection, write: Write, through: int | None, progress: Progress) -> int:
    with snapshot(connection):
        manifest = read_manifest(connection, seals=True)
        manifest.extent = extent = read_extent(connection, manifest, through or manifest.newest)
        selection = Selection() if through is None else Selection(after=extent.after, until=through)
        with closing(read_entries(connection, selection, sealed=True)) as entries:
            total = extent.events + bool(manifest.checkpoint and through is None)
            return write_lines(write, manifest.attached_to(_watched(entries, total, progress)))


def _to_path(connection: Connection, path: Path, progress: Progress) -> int:
    try:
        if path.exists() and not path.is_file():
            with path.open("wb") as device:
                return write_events(connection, device, progress=progress)
        return _replace(connection, path.resolve(), progress)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise SidecarError(f"Cannot write {path}: {error.strerror}.") from error


def _replace(connection: Connection, path: Path, progress: Progress) -> int:
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.", suffix=".part")
    try:
        with os.fdopen(descriptor, "wb") as file:
            count = write_events(connection, file, progress=progress)
            file.flush()
            os.fsync(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
    sync_folder(path.parent)
    return count


def _to_store(connection: Connection, store: EventStore, progress: Progress) -> int:
    check_store(connection, store)
    held = held_ids(store)
    with snapshot(connection):
        # Seals hold only if every event that they cover brings its part in them.
        manifest = read_manifest(connection, seals=not held)
        manifest.extent = read_extent(connection, manifest, manifest.newest)
        total = manifest.extent.events + bool(manifest.checkpoint)
        with closing(read_entries(connection, Selection(), sealed=True)) as entries:
            fresh = (entry for entry in _watched(entries, total, progress) if not holds(held, entry.head.id))
            return deliver(store, manifest.attached_to(fresh))


def _watched(entries: Iterable[Entry], total: int, progress: Progress) -> Iterator[Entry]:
    for done, entry in enumerate(entries):
        if done % 1000 == 0:
            progress("Exporting", done, total)
        yield entry
    progress("Exporting", total, total)


def deliver(store: EventStore, entries: Iterable[Entry]) -> int:
    """Append the entries to the store in batches, and return how many there were."""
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
