"""Shows users' data in HTML, terminals and spreadsheets without letting it act there."""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, time
from decimal import Decimal
from enum import Enum
from html import escape
from typing import NamedTuple, TypeGuard

_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f"  # C0, DEL and C1
    r"\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069"  # bidirectional controls
    r"\u2028\u2029"  # line and paragraph separators
    r"\ud800-\udfff]"
)
_SHORT_ESCAPES = {"\n": r"\n", "\r": r"\r", "\t": r"\t"}

# Spreadsheets may trim a cell first, and East Asian ones also take the full-width signs.
_FORMULA = re.compile(r"[\t\r\n]|[\s\x00-\x1f\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)

# Browsers flatten elements nested about 500 deep, so deeper values are written as text in brackets.
_MAX_TABLE_DEPTH = 24
# Objects that share few keys would make a huge table of mostly empty cells.
_MAX_CELLS_PER_VALUE = 8


def html_dump(value: object) -> str:
    """Render a value as an HTML fragment, with all of its text escaped.

    An object becomes a table of names and values, and a list of objects becomes one table with a row each.

    Args:
        value: Anything that JSON holds, and decimals, dates, times, bytes and pydantic models, at any
            depth. Other objects are shown by their `str`. A value that contains itself is marked there.

    Returns:
        HTML that is safe to put in a page. It has class names, but no styles or scripts.
    """
    html: list[str] = []
    # The values being written, outermost first: a stack with no recursion limit, which also finds cycles.
    unfinished = {id(value): _parts(value, 0)}
    while unfinished:
        part = next(next(reversed(unfinished.values())), None)
        if part is None:
            unfinished.popitem()
        elif isinstance(part, str):
            html.append(part)
        elif id(part.value) in unfinished:
            html.append('<em class="cycle">(contains itself)</em>')
        else:
            unfinished[id(part.value)] = _parts(part.value, len(unfinished))
    return "".join(html)


def printable(text: str) -> str:
    """One line of `text`, with each character that a terminal would act on written as its JSON escape."""
    return _UNPRINTABLE.sub(_json_escape, text)


def csv_cell(text: str) -> str:
    """`text`, behind an apostrophe if a spreadsheet would run it. Quoting is left to the CSV writer."""
    if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        return "'" + text
    return text


def _json_escape(match: re.Match[str]) -> str:
    return _SHORT_ESCAPES.get(match[0]) or f"\\u{ord(match[0]):04x}"


class _Child(NamedTuple):
    value: object


_Parts = Iterator[str | _Child]

_Object = Mapping[object, object]


def _parts(value: object, depth: int) -> _Parts:
    value = _plain(value)
    if isinstance(value, Mapping):
        yield from _object_table(value) if value and depth < _MAX_TABLE_DEPTH else _inline_object(value)
    elif isinstance(value, list | tuple | set | frozenset):
        items = [_plain(item) for item in value]
        yield from _list(items) if items and depth < _MAX_TABLE_DEPTH else _inline_list(items)
    else:
        yield _scalar(value)


def _plain(value: object) -> object:
    # A model can exist only once pydantic is loaded, so this module need not pay for importing it.
    pydantic = sys.modules.get("pydantic")
    if pydantic and isinstance(value, pydantic.BaseModel):
        return value.model_dump()
    return value.value if isinstance(value, Enum) else value


def _object_table(value: _Object) -> _Parts:
    yield '<table class="object"><tbody>'
    for key, item in value.items():
        yield from (f'<tr><th scope="row">{_text(str(key))}</th><td>', _Child(item), "</td></tr>")
    yield "</tbody></table>"


def _list(items: Sequence[object]) -> _Parts:
    if _all_objects(items):
        keys = list(dict.fromkeys(key for item in items for key in item))
        if len(keys) * len(items) <= _MAX_CELLS_PER_VALUE * sum(map(len, items)):
            yield from _rows_table(items, keys)
            return
    yield '<ol class="list">'
    for item in items:
        yield from ("<li>", _Child(item), "</li>")
    yield "</ol>"


def _all_objects(items: Sequence[object]) -> TypeGuard[Sequence[_Object]]:
    return all(isinstance(item, Mapping) and item for item in items)


def _rows_table(rows: Sequence[_Object], keys: Sequence[object]) -> _Parts:
    headings = "".join(f'<th scope="col">{_text(str(key))}</th>' for key in keys)
    yield f'<table class="rows"><thead><tr>{headings}</tr></thead><tbody>'
    for row in rows:
        yield "<tr>"
        for key in keys:
            yield from ("<td>", _Child(row[key]) if key in row else "", "</td>")
        yield "</tr>"
    yield "</tbody></table>"


def _inline_object(value: _Object) -> _Parts:
    yield "{"
    for index, (key, item) in enumerate(value.items()):
        yield from (", " if index else "", f"{_text(str(key))}: ", _Child(item))
    yield "}"


def _inline_list(items: Sequence[object]) -> _Parts:
    yield "["
    for index, item in enumerate(items):
        yield from (", " if index else "", _Child(item))
    yield "]"


def _scalar(value: object) -> str:
    match value:
        case None:
            return '<em class="null">null</em>'
        case bool():
            return f'<em class="boolean">{str(value).lower()}</em>'
        case int() | float() | Decimal():
            digits = Decimal(value) if isinstance(value, int) else value  # str() refuses a very long int
            return f'<span class="number">{escape(str(digits))}</span>'
        case date() | time():
            return f"<time>{escape(value.isoformat())}</time>"
        case bytes() | bytearray() | memoryview():
            return f"<code>\\x{value.hex()}</code>"
        case "":
            return '<em class="empty">""</em>'
        case _:
            return _text(str(value))


def _text(text: str) -> str:
    return "<br>".join(escape(printable(line)) for line in text.split("\n"))
