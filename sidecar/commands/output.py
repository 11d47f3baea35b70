"""Data on stdout, as a table, JSON, JSON Lines or CSV. Whatever users wrote stays text."""

import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice, takewhile
from operator import eq
from typing import Any

import click

from sidecar.catalog.values import json_text, to_text
from sidecar.commands.terminal import has_colour
from sidecar.rendering import csv_cell, printable

ROW_FORMATS = ("table", "json", "jsonl", "csv")
_ROWS_MEASURED = 500
_WIDEST_PADDING = 48
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_BUT_LINE_ENDS_AND_TABS = re.compile(r"(?:[^\t\r\n]|\r(?!\n))+")
_LONGEST_VALUE = 120
_SHOWN_BEFORE_DIFFERENCE = 30
_MISLEADING = re.compile(r'\A(?:NULL)?\Z|\A[\s"]|\s\Z|[→…]')

Row = Mapping[str, Any]


class Paint:
    """Makes text printable, and colours it if stdout is a terminal that wants colour."""

    def __init__(self) -> None:
        self._colour = has_colour(sys.stdout)

    def __call__(self, text: str, colour: str | None = None, *, bold: bool = False, dim: bool = False) -> str:
        text = printable(text)
        if self._colour and text and (colour or bold or dim):
            return click.style(text, fg=colour, bold=bold or None, dim=dim or None)
        return text


def value_text(paint: Paint, text: str | None, colour: str | None = None) -> str:
    """A cell as a person reads it. Text that could pass for NULL, or for our own marks, is put in quotes."""
    if text is None:
        return paint("NULL", dim=True)
    if _MISLEADING.search(text) or printable(text) != text:
        text = '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return paint(text, colour)


def shortened(paint: Paint, text: str | None, other: str | None, colour: str | None = None) -> str:
    """Like `value_text`, with a long value cut down to where it starts to differ from `other`."""
    if text is None or len(text) <= _LONGEST_VALUE:
        return value_text(paint, text, colour)
    same = 0 if other in (None, text) else len(list(takewhile(bool, map(eq, text, other or ""))))
    start = same - _SHOWN_BEFORE_DIFFERENCE if same > _LONGEST_VALUE - _SHOWN_BEFORE_DIFFERENCE else 0
    end = start + _LONGEST_VALUE
    return "…" * bool(start) + value_text(paint, text[start:end], colour) + "…" * (end < len(text))


def write_lines(lines: Iterable[str]) -> None:
    """Write lines to stdout. They must be printable already."""
    sys.stdout.writelines(f"{line}\n" for line in lines)


def wrapped(sentence: str) -> list[str]:
    """A sentence as lines that fit the terminal. In a pipe it stays one line, for grep."""
    if not sys.stdout.isatty():
        return [sentence]
    width = max(shutil.get_terminal_size().columns - 4, 40)
    return textwrap.wrap(printable(sentence), width, break_long_words=False, break_on_hyphens=False)


def json_line(value: Any) -> str:
    """JSON with every digit of its numbers, and escapes for all that a terminal would act on."""
    return printable(json_text(value))


def write_json(value: Any) -> None:
    write_lines([json_line(value)])


def json_array(items: Iterable[Any]) -> Iterator[str]:
    """The lines of an array, an item on each."""
    waiting = None
    for item in items:
        yield "[" if waiting is None else f"{waiting},"
        waiting = f"  {json_line(item)}"
    yield from ["[]"] if waiting is None else [waiting, "]"]


def write_rows(rows: Iterable[Row], format: str, columns: Sequence[str] | None = None) -> None:
    """Streams rows in one of `ROW_FORMATS`. The columns are the first row's, unless given."""
    if format in ("json", "jsonl"):
        write_lines(json_array(rows) if format == "json" else map(json_line, rows))
        return
    rest = iter(rows)
    first = list(islice(rest, 1))
    names = list(columns or (first[0] if first else ()))
    cells = ([cell_text(row.get(name)) for name in names] for row in chain(first, rest))
    if names and format == "csv":
        _write_csv(chain([names], cells))
    elif names:
        write_lines(table_lines(names, cells))


def cell_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return json_text(value) if isinstance(value, bool | Mapping | list | tuple) else to_text(value)


def _write_csv(rows: Iterable[Sequence[str | None]]) -> None:
    """Write CSV as COPY does: NULL is nothing, and the empty string is a pair of quotes."""

    def field(text: str | None) -> str:
        if text is None:
            return ""
        text = _BUT_LINE_ENDS_AND_TABS.sub(lambda part: printable(part[0]), csv_cell(text))
        # Semicolons and tabs too: a spreadsheet that splits on them could find a formula after one.
        return '"' + text.replace('"', '""') + '"' if not text or _NEEDS_QUOTES.search(text) else text

    write_lines(",".join(map(field, row)) for row in rows)


def table_lines(headings: Sequence[str], rows: Iterable[Sequence[str | None]]) -> Iterator[str]:
    """A table's lines, aligned by its first rows so that it streams. No value is ever cut short."""
    from rich.cells import cell_len

    paint, rest = Paint(), iter(rows)
    measured = [headings, *islice(rest, _ROWS_MEASURED)]
    widths = [
        min(max(cell_len(_shown(cell)) for cell in column), _WIDEST_PADDING)
        for column in zip(*measured, strict=True)
    ]
    for number, row in enumerate(chain(measured, rest)):
        texts = [paint(_shown(cell), bold=not number, dim=cell is None) for cell in row]
        gaps = [" " * (width - cell_len(_shown(cell))) for cell, width in zip(row, widths, strict=True)]
        yield "  ".join(text + gap for text, gap in zip(texts, gaps, strict=True)).rstrip(" ")


def _shown(cell: str | None) -> str:
    return "NULL" if cell is None else '"NULL"' if cell == "NULL" else printable(cell)
