"""Splits CSV text into records. The standard `csv` module cannot tell NULL from the empty string."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from sidecar.errors import InvalidRequest
from sidecar.importing.messages import record_too_large

_INSIDE_QUOTES = re.compile(r'(?:[^"]++|"")*+')


class Dialect(NamedTuple):
    delimiter: str
    spaced: bool = False
    """Whether a space after a delimiter is part of the delimiter."""


class Record(NamedTuple):
    line: int
    cells: list[str | None]
    starts_quoted: bool
    all_quoted: bool


def split_records(lines: Iterator[tuple[int, str]], dialect: Dialect, limit: int) -> Iterator[Record]:
    """Each record that is not an empty row. An empty cell without quotes is None."""
    delimiter = dialect.delimiter
    filler = delimiter + " \t\r\n"
    for number, line in lines:
        if not line.strip(filler):
            continue
        if '"' in line or dialect.spaced:
            scanner = _Scanner(number, line, lines, limit)
            yield Record(number, scanner.cells(dialect), line[0] == '"', scanner.all_quoted)
        else:
            cells = [cell or None for cell in line.rstrip("\r\n").split(delimiter)]
            yield Record(number, cells, starts_quoted=False, all_quoted=False)


class _Scanner:
    """Reads one record, taking more lines while a quote is open."""

    def __init__(self, number: int, line: str, more: Iterator[tuple[int, str]], limit: int) -> None:
        self._first_number = self._number = number
        self._line = line
        self._more = more
        self._limit = limit
        self._size = len(line)
        self._position = 0
        self.all_quoted = True

    def cells(self, dialect: Dialect) -> list[str | None]:
        cells: list[str | None] = []
        while True:
            quoted = self._skip('"')
            self.all_quoted &= quoted
            cells.append(self._quoted() if quoted else self._bare(dialect.delimiter))
            if not self._skip(dialect.delimiter):
                break
            if dialect.spaced:
                self._skip(" ")
        if self._line[self._position :].strip(" \r\n"):
            raise InvalidRequest(
                f"line {self._number}: text follows the closing quote of cell {len(cells)} of the row that "
                f'starts on line {self._first_number}. Inside quotes, write a quote twice ("").'
            )
        return cells

    def _skip(self, character: str) -> bool:
        found = self._line.startswith(character, self._position)
        self._position += found
        return found

    def _bare(self, delimiter: str) -> str | None:
        end = self._line.find(delimiter, self._position)
        if end < 0:
            end = len(self._line.rstrip("\r\n"))
        cell = self._line[self._position : end]
        if cell.lstrip(" ").startswith('"'):
            raise InvalidRequest(
                f"line {self._number}: a space comes before an opening quote. "
                "Remove it, or put the whole cell in quotes."
            )
        self._position = end
        return cell or None

    def _quoted(self) -> str:
        opened_on = self._number
        pieces = []
        while True:
            inside = _INSIDE_QUOTES.match(self._line, self._position)
            assert inside  # the pattern matches empty text too
            pieces.append(inside[0])
            self._position = inside.end()
            if self._skip('"'):
                return "".join(pieces).replace('""', '"')
            self._next_line(opened_on)

    def _next_line(self, opened_on: int) -> None:
        following = next(self._more, None)
        if following is None:
            raise InvalidRequest(f"line {opened_on}: a quote is opened and never closed.")
        self._number, self._line = following
        self._position = 0
        self._size += len(self._line)
        if self._size > self._limit:
            raise record_too_large(self._first_number, self._limit)
