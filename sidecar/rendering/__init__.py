"""Shows users' data in HTML, terminals and spreadsheets without letting it act there."""

from sidecar.rendering.markup import html_dump
from sidecar.rendering.text import csv_cell, printable

__all__ = ["csv_cell", "html_dump", "printable"]
