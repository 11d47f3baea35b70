"""PostgreSQL's text forms of a row and of an array, read and written exactly as the server does."""

import re
from collections.abc import Iterable

Cells = list[str | None]
MASKED = "[masked]"

_CELL = re.compile(r'"([^"]*(?:""[^"]*)*)",|([^,"]*),')
_NEEDS_QUOTES = re.compile(r'["\\(), \t\n\r\v\f]').search


def split_image(image: str) -> Cells:
    """Return the text of each cell of a row, with None for NULL."""
    if '"' not in image:
        return [cell or None for cell in image[1:-1].split(",")]
    if '""' not in image and "\\" not in image:
        return [quoted or bare or None for quoted, bare in _CELL.findall(image[1:-1] + ",")]
    return [
        cell[2] or None if cell[1] is None else cell[1].replace('""', '"').replace("\\\\", "\\")
        for cell in _CELL.finditer(image[1:-1] + ",")
    ]


def join_image(cells: Iterable[str | None]) -> str:
    """Return the row that has these cells."""
    return "(" + ",".join([image_cell(cell) for cell in cells]) + ")"


def image_cell(cell: str | None) -> str:
    """Return a cell as it stands in a row, quoted only if it must be."""
    if cell is None:
        return ""
    if cell and not _NEEDS_QUOTES(cell):
        return cell
    return '"' + cell.replace("\\", "\\\\").replace('"', '""') + '"'


def array_element(text: str | None) -> str:
    """Return a text as it stands in an array."""
    return "NULL" if text is None else '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def array_text(items: Iterable[object]) -> str:
    """Return the array of these items' texts."""
    return "{" + ",".join([array_element(None if item is None else str(item)) for item in items]) + "}"
