"""Writing the whole log, as of one moment, to a file or into a store."""

import codecs
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import BinaryIO, TextIO

from sidecar.database.sessions import Connection, Progress, no_progress, snapshot
from sidecar.errors import SidecarError
from sidecar.log.delivery import check_store, deliver, held_ids
from sidecar.log.jsonl import sync_folder
from sidecar.log.lines import encode_line
from sidecar.log.manifest import read_extent, read_manifest
from sidecar.log.reading import read_entries
from sidecar.log.store import Entry, EventStore, Selection
from sidecar.log.survey import holds

Write = Callable[[bytes], object]


def export(
    connection: Connection,
    to: TextIO | str | os.PathLike[str] | EventStore,
    *,
    progress: Progress = no_progress,
) -> int:
    """Returns how many events it wrote. A file is replaced only once the new one is whole and durable."""
    if isinstance(to, str | os.PathLike):
        return _to_path(connection, Path(to), progress)
    if isinstance(to, EventStore):
        return _to_store(connection, to, progress)
    return _to_lines(connection, text_writer(to), None, progress)


def write_events(
    connection: Connection, file: BinaryIO, *, through: int | None = None, progress: Progress = no_progress
) -> int:
    """With `through` it is an archive: the events up to that id, without the checkpoint."""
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
            return write_lines(write, manifest.riding(_watched(entries, total, progress)))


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
            return deliver(store, manifest.riding(fresh))


def _watched(entries: Iterable[Entry], total: int, progress: Progress) -> Iterator[Entry]:
    for done, entry in enumerate(entries):
        if done % 1000 == 0:
            progress("Exporting", done, total)
        yield entry
    progress("Exporting", total, total)
