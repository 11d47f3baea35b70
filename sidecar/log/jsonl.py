"""The JSON Lines format of exports and archives, and such a file as an EventStore.

Each event is one line that ends with a checksum. A line is written and read in pieces, so that its size
does not matter: a tab, which JSON allows between values and never inside one, comes before each change.
"""

import codecs
import os
import re
import sys
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from threading import Lock
from typing import BinaryIO, NamedTuple
from zlib import crc32

from pydantic import ValidationError

from sidecar.catalog.values import json_text
from sidecar.errors import InvalidRequest, SidecarError
from sidecar.log.events import CrudEvent, RowChange, decode_json
from sidecar.log.manifest import Inventory, checkpoint_of
from sidecar.log.store import Entry, Selection, apply_to_entries, as_entries

START = b'{"id":'
CHUNK = 1 << 20
_ID = re.compile(rb'\{"id":(\d{1,18}),')
_END = b'],"checksum":"%08x"}'
_END_SIZE = len(_END % 0)
_ENDING = re.compile(rb'\],"checksum":"[0-9a-f]{8}"\}')
_SECOND = b'"event_type":"'
_SPACE = b" \r\n"
_APART = {"changes", "request_body", "meta"}
_CUT_SHORT = "the file ends in the middle of an event. Copy or export it again."
_EDITED = "Use the file as `sidecar export` or `sidecar follow` wrote it, not edited or reformatted."


class JsonLinesStore:
    """An EventStore in a JSON Lines file, such as an export or an archive.

    Lines are only ever added. The index of their offsets is in memory, at 16 bytes an event.

    Args:
        path: The file. `append` creates it if need be.

    Attributes:
        path: The same, as a `Path`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._index = _Index()
        self._guard = Lock()

    def __str__(self) -> str:
        return str(self.path)

    def read(self, selection: Selection) -> Iterator[CrudEvent]:
        """Stream the selected events in order of id, downwards if `newest_first`.

        Args:
            selection: Which events. `Selection()` means all of them, whole.

        Raises:
            InvalidRequest: A line is damaged, or is not an exported event.
            SidecarError: The file cannot be read.
        """
        return apply_to_entries(selection, self._entries(selection.ids, newest_first=selection.newest_first))

    def append(self, events: Iterable[CrudEvent]) -> None:
        """Store each event whose id is new, durably, and skip the others.

        Args:
            events: Whole events of one log, in any order.

        Raises:
            InvalidRequest: The file holds a damaged line, or something other than events.
            SidecarError: The file cannot be written.
        """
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


class DamagedLine(Exception):
    """A line is not as it was written. `cut_short` says that its writer may have been killed."""

    def __init__(self, offset: int, cause: str, *, cut_short: bool = False) -> None:
        super().__init__(cause)
        self.offset, self.cut_short = offset, cut_short

    def number(self, file: BinaryIO) -> int:
        file.seek(0)
        sizes = (min(CHUNK, self.offset - start) for start in range(0, self.offset, CHUNK))
        return 1 + sum(file.read(size).count(b"\n") for size in sizes)


class Line(NamedTuple):
    id: int
    start: int
    end: int


class _Index:
    """Where each event's line starts, by id."""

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
        at = bisect_left(self.ids, event_id)
        return at < len(self.ids) and self.ids[at] == event_id

    def add(self, file: BinaryIO, line: Line) -> None:
        self.last, self.end = line, line.end
        at = bisect_left(self.ids, line.id)
        if at == len(self.ids) or self.ids[at] != line.id:
            self.ids.insert(at, line.id)
            self.offsets.insert(at, line.start)
            return
        first, second = read_entry(file, self.offsets[at]).head, read_entry(file, line.start).head
        if not (checkpoint_of(first) or checkpoint_of(second) or first.event_date == second.event_date):
            self._reset(None)
            raise DamagedLine(line.start, f"an earlier line has another event {line.id}. It mixes two logs.")
        # The later copy may have had something erased, but a checkpoint only stands in for what it replaced.
        loser = line.start
        if not checkpoint_of(second) or (checkpoint_of(first) and first.event_date >= second.event_date):
            loser, self.offsets[at] = self.offsets[at], loser
        self.hidden.append(loser)

    def between(self, ids: range) -> "array[int]":
        return self.offsets[bisect_left(self.ids, ids.start) : bisect_left(self.ids, ids.stop)]


def check_file(path: str | os.PathLike[str]) -> int:
    """Reads a whole export back, and returns its number of events."""
    store = JsonLinesStore(path)
    inventory = Inventory(str(store))
    for entry in store._entries():
        inventory.note(entry.head)
    inventory.check_extents()
    return len(inventory.ids)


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


def encode_line(entry: Entry) -> Iterator[bytes]:
    """Give the pieces of an event's line."""
    event = entry.head
    rest = f',"request_body":{json_text(event.request_body)},"meta":{json_text(event.meta)},"changes":['
    piece = event.model_dump_json(exclude=_APART).encode()[:-1] + rest.encode(errors="backslashreplace")
    checksum, separator = 0, b"\t"
    for change in entry.changes:
        piece += separator + change.model_dump_json().encode()
        separator = b",\t"
        if len(piece) > 16384:
            checksum = crc32(piece, checksum)
            yield piece
            piece = b""
    yield piece + _END % crc32(piece, checksum) + b"\n"


def scan_lines(file: BinaryIO, offset: int) -> Iterator[Line]:
    """Checks each line from `offset` on. The file may be read elsewhere between lines."""
    while True:
        file.seek(offset)
        chunk = file.readline(CHUNK)
        if not chunk:
            return
        first = chunk.removeprefix(codecs.BOM_UTF8).lstrip(_SPACE)
        if first:
            line = _checked(file, first, offset + len(chunk) - len(first))
            yield line
            offset = line.end
        else:
            offset += len(chunk)


def _checked(file: BinaryIO, chunk: bytes, start: int) -> Line:
    found = _ID.match(chunk)
    if not found:
        cut_short = not chunk.endswith(b"\n") and bool(re.fullmatch(rb"\d*", chunk[len(START) :]))
        if cut_short and START.startswith(chunk[: len(START)]):
            raise DamagedLine(start, _CUT_SHORT, cut_short=True)
        raise DamagedLine(start, _foreign(chunk))
    ours = _SECOND.startswith(chunk[found.end() :][: len(_SECOND)])
    checksum = 0
    while not chunk.endswith(b"\n") and (more := file.readline(CHUNK)):
        checksum, chunk = crc32(chunk[:-256], checksum), chunk[-256:] + more
    text = chunk.rstrip(_SPACE + b"\t")
    if text[-_END_SIZE:] == _END % crc32(text[:-_END_SIZE], checksum):
        return Line(int(found[1]), start, file.tell())
    if _ENDING.fullmatch(text[-_END_SIZE:]):
        raise DamagedLine(start, f"event {int(found[1])} does not match its checksum. {_EDITED}")
    if chunk.endswith(b"\n") or not ours:
        raise DamagedLine(start, f"it does not end with a checksum, as an exported event does. {_EDITED}")
    raise DamagedLine(start, _CUT_SHORT, cut_short=True)


def _foreign(chunk: bytes) -> str:
    if chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in chunk[:2]:
        return "the file is not UTF-8. Convert it, or use `sidecar export FILE` rather than `>`."
    if chunk.startswith((b"\x1f\x8b", b"PK\x03\x04", b"\x28\xb5\x2f\xfd")):
        return "the file is compressed. Unpack it first."
    return f"it is not an exported event. {_EDITED}"


def read_entry(file: BinaryIO, start: int) -> Entry:
    """Read the event at this offset. Its line must have passed `scan_lines`."""
    pieces = _pieces(file, start)
    head = next(pieces)
    try:
        event = CrudEvent.model_validate(decode_json(head.decode() + "]}"))
    except (ValueError, RecursionError) as error:
        raise _unreadable(start, error) from None
    return Entry(event, _changes(pieces, start))


def _changes(pieces: Iterator[bytes], start: int) -> Iterator[RowChange]:
    try:
        for piece in pieces:
            yield RowChange.model_validate_json(piece.removesuffix(b","))
    except ValueError as error:
        raise _unreadable(start, error) from None


def _pieces(file: BinaryIO, offset: int) -> Iterator[bytes]:
    """What lies between a line's tabs, without the line's ending."""
    rest = b""
    while True:
        file.seek(offset)
        chunk = file.readline(CHUNK)
        offset += len(chunk)
        if chunk.endswith(b"\n") or len(chunk) < CHUNK:
            yield from (rest + chunk).rstrip(_SPACE + b"\t")[:-_END_SIZE].split(b"\t")
            return
        *whole, rest = (rest + chunk).split(b"\t")
        yield from whole


def _unreadable(start: int, error: Exception) -> DamagedLine:
    cause = "its JSON cannot be read"
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    return DamagedLine(start, f"it is not an event of this version of Sidecar ({cause}).")
