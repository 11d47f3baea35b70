"""Finds a CSV file's header and delimiter, by looking for the table's column names."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from sidecar.errors import InvalidRequest
from sidecar.importing.csv_records import Dialect, Record, split_records
from sidecar.importing.names import ColumnNames
from sidecar.importing.options import ImportOptions
from sidecar.importing.source import Source

_DELIMITERS = ",;\t|"
_SEARCHED_LINES = 50
_SEARCHED_CHARACTERS = 256 * 1024
_DELIMITER_HINT = re.compile(r'"?sep=(.)"?[\r\n]+', re.IGNORECASE)  # a first line that Excel understands

_Lines = list[tuple[int, str]]


class Header(NamedTuple):
    line: int
    dialect: Dialect
    known_names: int
    width: int


def find_header(source: Source, names: ColumnNames, options: ImportOptions) -> Header:
    """The line near the top, and the delimiter, that give the most column names."""
    lines = _top_lines(source, options.header_line or 1)
    delimiters = options.delimiter or _DELIMITERS
    if lines and (hint := _DELIMITER_HINT.fullmatch(lines[0][1])):
        delimiters, lines = options.delimiter or hint[1], lines[1:]
    best: Header | None = None
    for header in _candidates(lines, delimiters, names, options):
        if header.known_names > (best.known_names if best else 0):
            best = header
        if header.known_names == header.width > 1:
            break
    if best is None:
        raise InvalidRequest(
            f"line {options.header_line or 1}: found no header with any of the table's columns "
            f"({names.listing()}). Add one, or point to it with --header-line, --delimiter or --encoding."
        )
    for line in lines:
        if line[0] < best.line:
            _check_is_title(line, best)
    return best


def _top_lines(source: Source, first: int) -> _Lines:
    lines: _Lines = []
    size = 0
    for line in source.lines():
        if line[0] >= first:
            lines.append(line)
            size += len(line[1])
        if len(lines) == _SEARCHED_LINES or size > _SEARCHED_CHARACTERS:
            break
    return lines


def _candidates(
    lines: _Lines, delimiters: str, names: ColumnNames, options: ImportOptions
) -> Iterator[Header]:
    for index, (number, text) in enumerate(islice(lines, 1 if options.header_line else None)):
        for delimiter in delimiters:
            spaced = not options.delimiter and 0 < text.count(delimiter) == text.count(delimiter + " ")
            dialect = Dialect(delimiter, spaced)
            record = _first_record(lines[index:], dialect)
            if record and record.line == number:
                cells = [cell for cell in record.cells if cell and cell.strip()]
                yield Header(number, dialect, sum(map(names.knows, cells)), len(cells))


def _first_record(lines: _Lines, dialect: Dialect) -> Record | None:
    try:
        return next(split_records(iter(lines), dialect, _SEARCHED_CHARACTERS), None)
    except InvalidRequest:  # a title, or the wrong delimiter, need not give valid quoting
        return None


def _check_is_title(line: tuple[int, str], header: Header) -> None:
    """Sorting a sheet can move its header below some rows, and those must not be dropped as a title."""
    record = _first_record([line], header.dialect)
    if record is None or len(record.cells) < header.width:
        return
    first, *others = record.cells
    if header.width == 1 or any(others) or (first or "").strip().isdigit():
        raise InvalidRequest(
            f"line {record.line}: this could be a row of data, but the header seems to be on line "
            f"{header.line}. To leave out everything above the header, pass --header-line {header.line}."
        )
