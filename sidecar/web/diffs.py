"""A change, column by column from old to new."""

from bisect import bisect_left
from dataclasses import dataclass

from sidecar.catalog.images import MASKED
from sidecar.history.past import Hidden
from sidecar.log.events import RowChange

_SHORT = 24
"""Values up to this long are marked as a whole."""


@dataclass(frozen=True)
class ShownValue:
    """Text in three parts, of which the middle one differs from the other side's."""

    parts: tuple[str, str, str] = ("", "", "")
    placeholder: str | None = None
    """A word to show instead: null, empty, masked and so on."""
    left_out: int = 0


@dataclass(frozen=True)
class ColumnChange:
    name: str
    old: ShownValue | None
    new: ShownValue | None
    changed: bool

    @property
    def is_long(self) -> bool:
        return any(value and len("".join(value.parts)) > _SHORT for value in (self.old, self.new))


def column_changes(change: RowChange, width: int) -> list[ColumnChange]:
    """Each column's old and new value, cut to about `width` characters."""
    found = []
    for name in change.new or change.old or ():
        old, new = _cell(change, change.old, name), _cell(change, change.new, name)
        changed = change.operation == "UPDATE" and (old != new or name in change.masked_changed)
        same = _same_ends(old, new) if changed and old and new else None
        before = None if change.old is None else shown(old, width, same)
        after = None if change.new is None else shown(new, width, same)
        found.append(ColumnChange(name, before, after, changed))
    return found


def _cell(change: RowChange, image: dict[str, str | None] | None, name: str) -> str | None:
    text = image.get(name) if image else None
    if text is None and name in change.erased:
        return Hidden.ERASED
    return Hidden.MASKED if text == MASKED else text


def _same_ends(old: str, new: str) -> tuple[int, int] | None:
    """How many characters two long values share at the start and at the end, in whole words."""
    if max(len(old), len(new)) <= _SHORT:
        return None
    head = _shared_start(old, new)
    tail = _shared_start(old[head:][::-1], new[head:][::-1])
    for _ in range(_SHORT):
        head -= bool(head and old[head - 1].isalnum())
        tail -= bool(tail and old[-tail].isalnum())
    # Two times share little but their zone, and marking all the rest would only add noise.
    return (head, tail) if head + tail > _SHORT // 3 else None


def _shared_start(one: str, other: str) -> int:
    lengths = range(1, min(len(one), len(other)) + 1)
    return bisect_left(lengths, True, key=lambda length: one[:length] != other[:length])


def shown(text: str | None, width: int, same_ends: tuple[int, int] | None = None) -> ShownValue:
    """A cell's text, cut to about `width` characters around the part that changed."""
    if isinstance(text, Hidden):
        return ShownValue(placeholder=text.name.lower())
    if not text:
        return ShownValue(placeholder="null" if text is None else "empty")
    if same_ends is None:
        return ShownValue(
            (text[:width] + "…" * (len(text) > width), "", ""), left_out=max(len(text) - width, 0)
        )
    start, end = same_ends[0], len(text) - same_ends[1]
    # Cut around the difference, wherever in the value it lies.
    margin = width // 3 if len(text) > width else width
    head, middle, tail = (
        text[max(start - margin, 0) : start],
        text[start:end][:width],
        text[end : end + margin],
    )
    parts = (
        "…" * (start > margin) + head,
        middle + "…" * (end - start > width),
        tail + "…" * (same_ends[1] > margin),
    )
    return ShownValue(parts, left_out=len(text) - len(head) - len(middle) - len(tail))
