"""A JSON Lines file as an EventStore."""

import os
import sys
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from threading import Lock
from typing import BinaryIO

from sidecar.errors import InvalidRequest, SidecarError
from sidecar.log.events import CrudEvent
from sidecar.log.lines import START, DamagedLine, Line, encode_line, read_entry, scan_lines
from sidecar.log.manifest import checkpoint_of
from sidecar.log.store import Entry, Selection, apply_to_entries, as_entries
from sidecar.log.survey import Survey


class JsonLinesStore:
    """Lines are only ever added. The index of their places is in memory, at 16 bytes an event."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._index = _Index()
        self._guard = Lock()

    def __str__(self) -> str:
        return str(self.path)

    def read(self, selection: Selection) -> Iterator[CrudEvent]:
        return apply_to_entries(selection, self._entries(selection.ids, newest_first=selection.newest_first))

    def append(self, events: Iterable[CrudEvent]) -> None:
        self._append_entries(as_entries(events))

    def _entries(self, ids: range | None = None, *, newest_first: bool = False) -> Iterator[Entry]:
        with self._opened("rb") as file:
            with self._guard, _locked(file, exclusive=False):
                self._index.refresh(file)
                offsets = self._index.between(Selection().ids if ids is None else ids)
            for offset in reversed(offsets) if newest_first else offsets:
                yield read_entry(file, offset)

    def _hidden_entries(self) -> Iterator[Entry]:
        """The lines that lost to another with the same id, as in overlapping files that were joined."""
        with self._opened("rb") as file:
            for offset in list(self._index.hidden):
                yield read_entry(file, offset)

    def _append_entries(self, entries: Iterable[Entry]) -> None:
        rest = iter(entries)
        first = list(islice(rest, 1))  # They may come from this very file, so start them before locking it.
        created = not self.path.exists()
        with self._opened("a+b") as file, _locked(file, exclusive=True), self._guard:
            self._catch_up(file)
            for entry in chain(first, rest):
                if not self._index.has(entry.head.id):
                    self._write(file, entry)
            file.flush()
            os.fsync(file.fileno())
        if created:
            sync_folder(self.path.parent)

    def _recover(self) -> None:
        """Creates the file if need be, and removes the half line that a killed writer left."""
        self._append_entries(())

    def _catch_up(self, file: BinaryIO) -> None:
        try:
            self._index.refresh(file)
        except DamagedLine as damage:
            file.seek(damage.offset)
            if not (damage.cut_short and START.startswith(file.read(len(START)))):
                raise
            file.truncate(damage.offset)
        if file.seek(0, os.SEEK_END):
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.write(b"\n")
        self._index.end = file.seek(0, os.SEEK_END)

    def _write(self, file: BinaryIO, entry: Entry) -> None:
        start = self._index.end
        try:
            size = sum(map(file.write, encode_line(entry)))
        except BaseException:
            file.truncate(start)
            raise
        self._index.add(file, Line(entry.head.id, start, start + size))

    @contextmanager
    def _opened(self, mode: str) -> Iterator[BinaryIO]:
        try:
            file: BinaryIO = self.path.open(mode)  # type: ignore[assignment]
            with file:
                try:
                    yield file
                except DamagedLine as damage:
                    raise InvalidRequest(f"{self}, line {damage.number(file)}: {damage}") from None
        except OSError as error:
            cause = error.strerror or "it must be an ordinary file"
            raise SidecarError(f"Cannot {'read' if mode == 'rb' else 'write'} {self}: {cause}.") from error


class _Index:
    def __init__(self) -> None:
        self._reset(None)

    def _reset(self, inode: int | None) -> None:
        self.inode, self.end = inode, 0
        self.last: Line | None = None
        self.ids, self.offsets, self.hidden = array("q"), array("q"), array("q")

    def refresh(self, file: BinaryIO) -> None:
        facts = os.fstat(file.fileno())
        if facts.st_ino != self.inode or facts.st_size < self.end or not self._still_there(file):
            self._reset(facts.st_ino)
        for line in scan_lines(file, self.end):
            self.add(file, line)

    def _still_there(self, file: BinaryIO) -> bool:
        if self.last is None:
            return True
        start = b"%b%d," % (START, self.last.id)
        file.seek(self.last.start)
        return file.read(len(start)) == start

    def has(self, event_id: int) -> bool:
        place = bisect_left(self.ids, event_id)
        return place < len(self.ids) and self.ids[place] == event_id

    def add(self, file: BinaryIO, line: Line) -> None:
        self.last, self.end = line, line.end
        place = bisect_left(self.ids, line.id)
        if place == len(self.ids) or self.ids[place] != line.id:
            self.ids.insert(place, line.id)
            self.offsets.insert(place, line.start)
            return
        first, second = read_entry(file, self.offsets[place]).head, read_entry(file, line.start).head
        if not (checkpoint_of(first) or checkpoint_of(second) or first.event_date == second.event_date):
            self._reset(None)
            raise DamagedLine(line.start, f"an earlier line has another event {line.id}. It mixes two logs.")
        # The later copy may have had something erased, but a checkpoint only stands in for what it replaced.
        loser = line.start
        if not checkpoint_of(second) or (checkpoint_of(first) and first.event_date >= second.event_date):
            loser, self.offsets[place] = self.offsets[place], loser
        self.hidden.append(loser)

    def between(self, ids: range) -> "array[int]":
        return self.offsets[bisect_left(self.ids, ids.start) : bisect_left(self.ids, ids.stop)]


def check_file(path: str | os.PathLike[str]) -> int:
    """Reads a whole export back, and returns its number of events."""
    store = JsonLinesStore(path)
    survey = Survey(str(store))
    for entry in store._entries():
        survey.note(entry.head)
    survey.check_extents()
    return len(survey.ids)


@contextmanager
def _locked(file: BinaryIO, *, exclusive: bool) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
    try:
        yield
    finally:
        file.flush()
        fcntl.flock(file, fcntl.LOCK_UN)


def sync_folder(folder: Path) -> None:
    """Makes a new file's name durable."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
