"""Writing an archive so that it is whole and on disk, or not there at all."""

import glob
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path

from sidecar.database.sessions import Connection, Progress
from sidecar.errors import Conflict, InvalidRequest, SidecarError
from sidecar.log.export import write_events
from sidecar.log.jsonl import JsonLinesStore, check_file, sync_folder


def check_destination(path: Path) -> None:
    if not path.parent.is_dir():
        raise InvalidRequest(f"Cannot write the archive {path}: there is no folder {path.parent}.")
    if os.path.lexists(path) and not path.is_file():
        raise InvalidRequest(f"Cannot write the archive {path}: it must be an ordinary file.")


def write_archive(connection: Connection, path: Path, through: int, progress: Progress) -> int:
    """Returns how many events it holds. A file may be there already only with these very events."""
    try:
        with _scratch_beside(path) as scratch:
            with scratch.open("wb") as file:
                written = write_events(connection, file, through=through, progress=progress)
                file.flush()
                os.fsync(file.fileno())
            progress("Reading the archive back", 0, None)
            if check_file(scratch) != written:
                raise SidecarError(f"The archive {path} did not read back as written. Nothing was pruned.")
            _publish(scratch, path)
        sync_folder(path.parent)
    except OSError as error:
        raise SidecarError(
            f"Cannot write the archive {path}: {error.strerror}. Nothing was pruned."
        ) from error
    return written


@contextmanager
def _scratch_beside(path: Path) -> Iterator[Path]:
    prefix = f".{path.name}."
    # What a killed run left would keep values that `erase` is later asked to remove.
    for leftover in path.parent.glob(f"{glob.escape(prefix)}????????.partial"):
        leftover.unlink(missing_ok=True)
    descriptor, name = tempfile.mkstemp(".partial", prefix, path.parent)
    os.close(descriptor)
    try:
        yield Path(name)
    finally:
        Path(name).unlink(missing_ok=True)


def _publish(scratch: Path, path: Path) -> None:
    try:
        os.link(scratch, path)  # Unlike a rename, it fails if the name is taken.
    except OSError:
        if not os.path.lexists(path):
            scratch.rename(path)  # The file system has no hard links.
        elif _same_events(scratch, path):  # A killed run left it.
            scratch.replace(path)  # Its seals may be newer.
        else:
            raise Conflict(
                f"{path} exists and does not hold exactly these events. Nothing was pruned. "
                "Give each prune an archive of its own."
            ) from None


def _same_events(ours: Path, theirs: Path) -> bool:
    try:
        for one, other in zip_longest(JsonLinesStore(ours)._entries(), JsonLinesStore(theirs)._entries()):
            if one is None or other is None or one.head != other.head:
                return False
            if any(a != b for a, b in zip_longest(one.changes, other.changes)):
                return False
    except InvalidRequest:
        return False
    return True
