"""Picks the file's format and streams its rows."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import PurePath

from sidecar.errors import InvalidRequest
from sidecar.importing.csv_rows import csv_rows
from sidecar.importing.json_rows import json_rows
from sidecar.importing.names import ColumnNames
from sidecar.importing.options import ImportColumn, ImportOptions
from sidecar.importing.source import Source, open_source
from sidecar.importing.values import Converter


def read_rows(
    path: str | os.PathLike[str], columns: Sequence[ImportColumn], options: ImportOptions
) -> Iterator[tuple[int, dict[str, object]]]:
    """Yields each row's first line number, and its values by exact column name. `-` is standard input.

    CSV gives text or None. JSON gives what the file holds, with `int` or `Decimal` for a number.
    `InvalidRequest` can come after any row, the last included: commit only when the rows have ended.
    """
    path = os.fspath(path)
    with open_source(path, options) as source:
        is_csv = _is_csv(source, path, options)
        names = ColumnNames((column.name for column in columns), options.skip_columns)
        texts = {column.name for column in columns if column.category == "S" or column.base_type == "bytea"}
        raw_rows = (
            partial(csv_rows, source, names, options, texts)
            if is_csv
            else partial(json_rows, source, names, options)
        )
        converter = Converter(columns, options, raw_rows, is_csv)
        for line, row in raw_rows():
            yield line, converter.convert(line, row)


def _is_csv(source: Source, path: str, options: ImportOptions) -> bool:
    start = next(filter(None, (chunk.lstrip() for chunk in source.chunks())), "")
    if not start:
        raise InvalidRequest("The file is empty: it has no header and no rows.")
    if options.format:
        return options.format == "csv"
    suffix = PurePath(path).suffix.lower()
    if suffix in (".json", ".jsonl", ".ndjson"):
        return False
    return suffix in (".csv", ".tsv") or start[0] not in "[{"
