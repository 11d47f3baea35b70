"""Reads the rows of a CSV, JSON or JSON Lines file, as people save them, for `sidecar import`."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import PurePath

from sidecar.errors import InvalidRequest
from sidecar.importing.columns import ColumnNames, ImportColumn
from sidecar.importing.csv_file import csv_rows
from sidecar.importing.json_file import json_rows
from sidecar.importing.options import ImportOptions
from sidecar.importing.source import TextSource, open_source
from sidecar.importing.values import JsonText, ValueConverter

__all__ = ["ImportColumn", "ImportOptions", "JsonText", "read_rows"]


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
        converter = ValueConverter(columns, options, raw_rows, is_csv)
        for line, row in raw_rows():
            yield line, converter.convert(line, row)


def _is_csv(source: TextSource, path: str, options: ImportOptions) -> bool:
    start = next(filter(None, (chunk.lstrip() for chunk in source.chunks())), "")
    if not start:
        raise InvalidRequest("The file is empty: it has no header and no rows.")
    if options.format:
        return options.format == "csv"
    suffix = PurePath(path).suffix.lower()
    if suffix in (".json", ".jsonl", ".ndjson"):
        return False
    return suffix in (".csv", ".tsv") or start[0] not in "[{"
