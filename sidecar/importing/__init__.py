"""Reads the rows of a CSV, JSON or JSON Lines file, as people save them, for `sidecar import`."""

from sidecar.importing.options import ImportColumn, ImportOptions
from sidecar.importing.reader import read_rows
from sidecar.importing.values import JsonText

__all__ = ["ImportColumn", "ImportOptions", "JsonText", "read_rows"]
