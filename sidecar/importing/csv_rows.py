"""The rows of a CSV file, by column name."""

import re
from collections.abc import Collection, Iterator
from functools import cache
from itertools import islice

from sidecar.errors import InvalidRequest
from sidecar.importing.csv_header import find_header
from sidecar.importing.csv_records import Record, split_records
from sidecar.importing.names import ColumnNames
from sidecar.importing.options import ImportOptions
from sidecar.importing.source import Source

_TOTAL = re.compile(r"\s*(?:(?:grand )?totals?|sum):?\s*", re.IGNORECASE)


def csv_rows(
    source: Source, names: ColumnNames, options: ImportOptions, text_columns: Collection[str]
) -> Iterator[tuple[int, dict[str, object]]]:
    found = find_header(source, names, options)

    def from_header() -> Iterator[Record]:
        lines = islice(source.lines(), found.line - 1, None)
        return split_records(lines, found.dialect, options.max_record_size)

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


def _check_shape(record: Record, header: Record, unnamed: list[int]) -> None:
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


def _check_is_not_total(last: Record) -> None:
    if len(last.cells) > 1 and not last.starts_quoted and _TOTAL.fullmatch(last.cells[0] or ""):
        raise InvalidRequest(
            f"line {last.line}: the last row looks like a row of totals. "
            "Remove it or, if it is data, put its first cell in quotes."
        )
