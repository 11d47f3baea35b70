"""Any JSON-like value as an HTML fragment."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, time
from decimal import Decimal
from enum import Enum
from html import escape
from typing import NamedTuple, TypeGuard

from sidecar.rendering.text import printable

# Browsers flatten elements nested about 500 deep, so deeper values are written as text in brackets.
_MAX_TABLE_DEPTH = 24
# Objects that share few keys would make a huge table of mostly empty cells.
_MAX_CELLS_PER_VALUE = 8


class _Child(NamedTuple):
    value: object


_Parts = Iterator[str | _Child]
_Object = Mapping[object, object]


def html_dump(value: object) -> str:
    """`value` as escaped HTML: an object is a table of names and values, a list of objects is one table.

    Takes anything that JSON holds, and decimals, dates, times and pydantic models, at any depth.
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
