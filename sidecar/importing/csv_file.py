"""The rows of a CSV file, by column name.

The header and the delimiter are found by looking for the table's column names near the top. Records are
split here because the standard `csv` module cannot tell NULL from the empty string.
"""

import re
from collections.abc import Collection, Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple

from sidecar.errors import InvalidRequest
from sidecar.importing.columns import ColumnNames
from sidecar.importing.options import ImportOptions
from sidecar.importing.source import TextSource, record_too_large

_TOTAL = re.compile(r"\s*(?:(?:grand )?totals?|sum):?\s*", re.IGNORECASE)

_DELIMITERS = ",;\t|"
_SEARCHED_LINES = 50
_SEARCHED_CHARACTERS = 256 * 1024
_DELIMITER_HINT = re.compile(r'"?sep=(.)"?[\r\n]+', re.IGNORECASE)  # a first line that Excel understands

_Lines = list[tuple[int, str]]

_INSIDE_QUOTES = re.compile(r'(?:[^"]++|"")*+')


class _Dialect(NamedTuple):
    delimiter: str
    spaced: bool = False
    """Whether a space after a delimiter is part of the delimiter."""


class _CsvRecord(NamedTuple):
    line: int
    cells: list[str | None]
    starts_quoted: bool
    all_quoted: bool


class _Header(NamedTuple):
    line: int
    dialect: _Dialect
    known_names: int
    width: int


def csv_rows(
    source: TextSource, names: ColumnNames, options: ImportOptions, text_columns: Collection[str]
) -> Iterator[tuple[int, dict[str, object]]]:
    """Yield each row's line number and cells. Only in `text_columns` can "" differ from NULL."""
    found = _find_header(source, names, options)

    def from_header() -> Iterator[_CsvRecord]:
        lines = islice(source.lines(), found.line - 1, None)
        return _split_records(lines, found.dialect, options.max_record_size)

    @cache
    def quotes_everything() -> bool:
        return all(record.all_quoted for record in from_header())

    records = from_header()
    last = header = next(records)
    headings = [cell if cell and cell.strip() else None for cell in header.cells]
    unnamed = [index for index, heading in enumerate(headings) if heading is None]
    columns = [(name, index) for index, name in enumerate(names.resolve(headings, header.line)) if name]
    if not columns:
        raise InvalidRequest(f"line {header.line}: --skip-column leaves no column to import.")
    for last in records:
        cells = last.cells
        if not any(cells) and options.quoted_empty == "null":
            continue
        _check_shape(last, header, unnamed)
        if options.quoted_empty == "null":
            cells = [cell or None for cell in cells]
        elif options.quoted_empty is None and last.all_quoted:
            for name, index in columns:
                if cells[index] == "" and name in text_columns and quotes_everything():
                    raise InvalidRequest(
                        f'line {last.line}, column {name!r}: "" can be NULL or the empty string, since '
                        "the file quotes every cell. Pass --quoted-empty null or --quoted-empty text."
                    )
        yield last.line, {name: cells[index] for name, index in columns}
    if last is not header:
        _check_is_not_total(last)


def _check_shape(record: _CsvRecord, header: _CsvRecord, unnamed: list[int]) -> None:
    count, expected = len(record.cells), len(header.cells)
    # Even an empty extra cell is refused: a stray delimiter may have pushed the values along.
    if count > expected or (count < expected and not set(range(count, expected)).issubset(unnamed)):
        raise InvalidRequest(
            f"line {record.line}: the row has {count} {'cell' if count == 1 else 'cells'}, but the header on "
            f"line {header.line} has {expected}. Put quotes around a value that holds the delimiter or a "
            "line break, remove a line that is not data, or pass --delimiter."
        )
    for index in unnamed:
        if index < count and (record.cells[index] or "").strip():
            raise InvalidRequest(
                f"line {record.line}: cell {index + 1} has a value, but the header on line {header.line} "
                "gives that column no name. Name it or remove it."
            )
    if expected > 1 and record.cells == header.cells:
        raise InvalidRequest(f"line {record.line}: the header appears again. Remove this line.")


def _check_is_not_total(last: _CsvRecord) -> None:
    if len(last.cells) > 1 and not last.starts_quoted and _TOTAL.fullmatch(last.cells[0] or ""):
        raise InvalidRequest(
            f"line {last.line}: the last row looks like a row of totals. "
            "Remove it or, if it is data, put its first cell in quotes."
        )


def _find_header(source: TextSource, names: ColumnNames, options: ImportOptions) -> _Header:
    """The line near the top, and the delimiter, that give the most column names."""
    lines = _top_lines(source, options.header_line or 1)
    delimiters = options.delimiter or _DELIMITERS
    if lines and (hint := _DELIMITER_HINT.fullmatch(lines[0][1])):
        delimiters, lines = options.delimiter or hint[1], lines[1:]
    best: _Header | None = None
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


def _top_lines(source: TextSource, first: int) -> _Lines:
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
) -> Iterator[_Header]:
    for index, (number, text) in enumerate(islice(lines, 1 if options.header_line else None)):
        for delimiter in delimiters:
            spaced = not options.delimiter and 0 < text.count(delimiter) == text.count(delimiter + " ")
            dialect = _Dialect(delimiter, spaced)
            record = _first_record(lines[index:], dialect)
            if record and record.line == number:
                cells = [cell for cell in record.cells if cell and cell.strip()]
                yield _Header(number, dialect, sum(map(names.knows, cells)), len(cells))


def _first_record(lines: _Lines, dialect: _Dialect) -> _CsvRecord | None:
    try:
        return next(_split_records(iter(lines), dialect, _SEARCHED_CHARACTERS), None)
    except InvalidRequest:  # a title, or the wrong delimiter, need not give valid quoting
        return None


def _check_is_title(line: tuple[int, str], header: _Header) -> None:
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


def _split_records(lines: Iterator[tuple[int, str]], dialect: _Dialect, limit: int) -> Iterator[_CsvRecord]:
    """Each record that is not an empty row. An empty cell without quotes is None."""
    delimiter = dialect.delimiter
    filler = delimiter + " \t\r\n"
    for number, line in lines:
        if not line.strip(filler):
            continue
        if '"' in line or dialect.spaced:
            scanner = _RecordScanner(number, line, lines, limit)
            yield _CsvRecord(number, scanner.cells(dialect), line[0] == '"', scanner.all_quoted)
        else:
            cells = [cell or None for cell in line.rstrip("\r\n").split(delimiter)]
            yield _CsvRecord(number, cells, starts_quoted=False, all_quoted=False)


class _RecordScanner:
    """Reads one record, taking more lines while a quote is open."""

    def __init__(self, number: int, line: str, more: Iterator[tuple[int, str]], limit: int) -> None:
        self._first_number = self._number = number
        self._line = line
        self._more = more
        self._limit = limit
        self._size = len(line)
        self._position = 0
        self.all_quoted = True

    def cells(self, dialect: _Dialect) -> list[str | None]:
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
