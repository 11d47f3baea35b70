"""An event as one line of JSON, written and read in pieces so that its size does not matter.

A tab, which JSON allows between values and never inside one, comes before each change.
"""

import codecs
import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple
from zlib import crc32

from pydantic import ValidationError

from sidecar.catalog.values import json_text
from sidecar.log.events import CrudEvent, RowChange
from sidecar.log.exact_json import decode
from sidecar.log.store import Entry

START = b'{"id":'
CHUNK = 1 << 20
_ID = re.compile(rb'\{"id":(\d{1,18}),')
_END = b'],"checksum":"%08x"}'
_END_SIZE = len(_END % 0)
_ENDING = re.compile(rb'\],"checksum":"[0-9a-f]{8}"\}')
_SECOND = b'"event_type":"'
_SPACE = b" \r\n"
_APART = {"changes", "request_body", "meta"}


class DamagedLine(Exception):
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


def encode_line(entry: Entry) -> Iterator[bytes]:
    event = entry.head
    piece = event.__pydantic_serializer__.to_json(event, exclude=_APART)[:-1] + (
        f',"request_body":{json_text(event.request_body)},"meta":{json_text(event.meta)},"changes":['.encode()
    )
    checksum, separator = 0, b"\t"
    for change in entry.changes:
        piece += separator + change.__pydantic_serializer__.to_json(change)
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


_CUT_SHORT = "the file ends in the middle of an event. Copy or export it again."
_EDITED = "Use the file as `sidecar export` or `sidecar follow` wrote it, not edited or reformatted."


def _foreign(chunk: bytes) -> str:
    if chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in chunk[:2]:
        return "the file is not UTF-8. Convert it, or use `sidecar export FILE` rather than `>`."
    if chunk.startswith((b"\x1f\x8b", b"PK\x03\x04", b"\x28\xb5\x2f\xfd")):
        return "the file is compressed. Unpack it first."
    return f"it is not an exported event. {_EDITED}"


def read_entry(file: BinaryIO, start: int) -> Entry:
    """The line must have passed `scan_lines`."""
    pieces = _pieces(file, start)
    head = next(pieces)
    try:
        event = CrudEvent.model_validate(decode(head.decode() + "]}"))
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
