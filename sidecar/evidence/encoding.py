"""The chain's hashes, exactly as docs/evidence.md gives them. Changing one breaks every anchor."""

import json
import re
from collections.abc import Iterable, Mapping
from hashlib import sha256, shake_256
from typing import NamedTuple

from sidecar.catalog.images import Cells, split_image
from sidecar.database.sql_ascii import to_bytes
from sidecar.evidence.members import Member, split_members

ERASED = '"[erased]"'
"""What stands in a body for an erased member. In a context it is null."""
MARK = '"erased"'
"""The member of a context that says what was erased from the event."""
NO_HEAD = bytes(32)
SALT_SIZE = 16
_BLOCK = 1024
_NULL_COMMITMENT = bytes(32)
_CELL = r'(?:"(?:[^"\\]++|""|\\\\)*+"|[^,"\\()]*+)'
_WELL_FORMED = re.compile(rf"\({_CELL}(?:,{_CELL})*+\)").fullmatch


class Part(NamedTuple):
    """An event's own row, or one of its changes."""

    header: str
    """All that can never be erased."""
    mark: str
    """Says what was erased, so only an Erase event can change it."""
    cells: Cells


def event_part(fixed: str, body: str | None, context: str | None, *attribution: str | None) -> Part:
    cells = list(attribution)
    body_names, context_names, marks = [], [], []
    for name, value in split_members(body):
        body_names.append(name)
        cells.append(None if value == ERASED else value)
    for name, value in split_members(context):
        if name == MARK:
            marks.append(value)
        else:
            context_names.append(name)
            cells.append(None if value == "null" else value)
    return Part(f"{fixed}\0{','.join(body_names)}\0{','.join(context_names)}", ",".join(marks), cells)


def change_part(fixed: str, mark: str | None, old: str | None, new: str | None) -> Part:
    (old_size, old_cells), (new_size, new_cells) = _image(old), _image(new)
    return Part(f"{fixed}\0{old_size}\0{new_size}", mark or "", old_cells + new_cells)


def _image(image: str | None) -> tuple[int, Cells]:
    if image is None:
        return 0, []
    # Splitting skips what makes no sense, and an edit could hide there.
    if not _WELL_FORMED(image):
        return -1, [image]
    cells = split_image(image)
    return len(cells), cells


def mark_of(context: Iterable[Member]) -> list[str]:
    marks = [json.loads(value) for name, value in context if name == MARK]
    return [str(item) for mark in marks if isinstance(mark, list) for item in mark]


class Salts:
    """A tree: the event's salt gives each block's, those each part's, and those each cell's.

    To forget one cell's salt, each node above it is replaced by the list of its children's salts.
    """

    def __init__(self, root: bytes | None, kept: Mapping[str, str] | None) -> None:
        self._root = root or b""
        self.kept = dict(kept or {})
        self._latest: dict[str, tuple[str, bytes]] = {}

    def of_cells(self, part: int, count: int) -> bytes:
        block, index = divmod(part, _BLOCK)
        block_salt = self._child("event", "event", self._root, block)
        part_salt = self._child("block", f"block {block}", block_salt, index)
        return self._children(f"part {part}", part_salt, count)

    def forget(self, part: int, parts: int, cell: int, cells: int) -> None:
        block, index = divmod(part, _BLOCK)
        path = [
            ("event", block, -(-parts // _BLOCK)),
            (f"block {block}", index, min(_BLOCK, parts - block * _BLOCK)),
            (f"part {part}", cell, cells),
        ]
        salt = self._root
        for node, child, count in path:
            children = self._children(node, salt, count)
            start, end = child * SALT_SIZE, (child + 1) * SALT_SIZE
            salt = children[start:end]
            self.kept[node] = (children[:start] + bytes(SALT_SIZE) + children[end:]).hex()
        self._root, self._latest = b"", {}

    def _child(self, level: str, node: str, salt: bytes, index: int) -> bytes:
        end = (index + 1) * SALT_SIZE
        known, children = self._latest.get(level, ("", b""))
        if known != node or len(children) < end:
            children = self._children(node, salt, 4 * (index + 1))
            self._latest[level] = node, children
        return children[end - SALT_SIZE : end]

    def _children(self, node: str, salt: bytes, count: int) -> bytes:
        size = count * SALT_SIZE
        if node in self.kept:
            # A short salt would let bytes move between it and the value.
            return bytes.fromhex(self.kept[node]).ljust(size, b"\0")[:size]
        return shake_256(salt).digest(size)


def commitments(cells: Cells, salts: bytes) -> list[bytes]:
    """Hash each cell with its own salt, so that one can be erased and the others still checked."""
    return [
        _NULL_COMMITMENT if cell is None else sha256(salts[at : at + SALT_SIZE] + to_bytes(cell)).digest()
        for cell, at in zip(cells, range(0, len(salts), SALT_SIZE), strict=True)
    ]


class Removal(NamedTuple):
    """What one Erase event says that it did to one part."""

    was: str
    now: str
    """The part's mark, before and after."""
    cells: dict[str, str]
    """The commitment that each erased cell had, by its index."""


def event_digest(
    parts: Iterable[Part], salts: Salts, removals: Mapping[int, list[Removal]] | None = None
) -> bytes:
    """Hash an event. Given each part's removals, newest first, return the digest from before them."""
    digest = sha256()
    for number, (header, mark, cells) in enumerate(parts):
        committed = commitments(cells, salts.of_cells(number, len(cells)))
        for removal in removals.get(number, ()) if removals else ():
            if mark != removal.now:
                raise ValueError("the mark is not as the Erase event left it")
            mark = removal.was
            for index, commitment in removal.cells.items():
                if cells[int(index)] is not None or len(commitment) != 64:
                    raise ValueError("an erased cell has a value")
                committed[int(index)] = bytes.fromhex(commitment)
        digest.update(sha256(to_bytes(f"{header}\0{mark}\0") + b"".join(committed)).digest())
    return digest.digest()


def digest_of_events(digests: Iterable[tuple[int, bytes]]) -> bytes:
    return digest_of_lines(f"{event_id} {digest.hex()}" for event_id, digest in digests)


def digest_of_lines(lines: Iterable[str]) -> bytes:
    digest = sha256()
    for line in lines:
        digest.update(to_bytes(f"{line}\0"))
    return digest.digest()


class Seal(NamedTuple):
    """The fields of a seal that its head covers."""

    number: int
    microseconds: str
    settled: int
    pruned: int | None
    last_id: int | None
    events_digest: bytes
    facts_digest: bytes

    def head(self, previous: bytes) -> bytes:
        numbers = ["" if value is None else str(value) for value in self[:5]]
        digests = [self.events_digest.hex(), self.facts_digest.hex()]
        return digest_of_lines(["sidecar seal 1", previous.hex(), *numbers, *digests])
