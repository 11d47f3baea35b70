"""A row's cells as a person reads them."""

import re
from collections.abc import Iterator
from itertools import takewhile
from operator import eq
from typing import NamedTuple

from sidecar.commands.output import Paint
from sidecar.log.events import RowChange
from sidecar.rendering import printable

_LONGEST = 120
_LEAD = 30
_MISLEADING = re.compile(r'\A(?:NULL)?\Z|\A[\s"]|\s\Z|[→…]')


class CellChange(NamedTuple):
    column: str
    old: str | None
    new: str | None


def changed_cells(change: RowChange) -> Iterator[CellChange]:
    """All the cells of a row that came or went, and those that differ in one that was updated."""
    old, new = change.old or {}, change.new or {}
    for column in new or old:
        before, after = old.get(column), new.get(column)
        if change.operation != "UPDATE" or before != after or column in change.masked_changed:
            yield CellChange(column, before, after)


def value_text(paint: Paint, text: str | None, colour: str | None = None) -> str:
    """Text that could pass for NULL, or for our own marks, is put in quotes."""
    if text is None:
        return paint("NULL", dim=True)
    if _MISLEADING.search(text) or printable(text) != text:
        text = '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return paint(text, colour)


def shortened(paint: Paint, text: str | None, other: str | None, colour: str | None = None) -> str:
    """A long value is cut down to where it starts to differ from `other`."""
    if text is None or len(text) <= _LONGEST:
        return value_text(paint, text, colour)
    same = 0 if other in (None, text) else len(list(takewhile(bool, map(eq, text, other or ""))))
    start = same - _LEAD if same > _LONGEST - _LEAD else 0
    end = start + _LONGEST
    return "…" * bool(start) + value_text(paint, text[start:end], colour) + "…" * (end < len(text))
