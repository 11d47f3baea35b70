"""Python values as the text that PostgreSQL reads for a column.

Every parameter travels as text, and the server parses it by the column's type. `encoder_for` chooses
between `to_text`, which is PostgreSQL's own syntax, and `json_text`.
"""

import dataclasses
import inspect
import json
import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cached_property
from pathlib import PurePath
from typing import Any
from uuid import UUID

from psycopg.adapt import Transformer
from psycopg.pq import Format
from psycopg.types.multirange import Multirange
from psycopg.types.range import Range
from pydantic import BaseModel, Secret, SecretBytes, SecretStr
from pydantic_core import PydanticSerializationError, to_jsonable_python

from sidecar.catalog.images import array_element, image_cell, join_image
from sidecar.catalog.tables import TableColumn

SECRETS = (Secret, SecretStr, SecretBytes)
_TEXT_ARRAY = 1009
Encoder = Callable[[Any], str | None]


class ColumnText(str):
    """Text that is already in the column's own syntax, such as a CSV cell for a json column."""

    __slots__ = ()


def encoder_for(column: TableColumn) -> Encoder:
    """Return the function that spells a value for this column. It raises ValueError if there is no way."""
    if column.base_type in ("json", "jsonb"):
        return _json_cell
    if column.base_type in ("_json", "_jsonb"):
        return _json_array
    if column.base_type == "_box":
        return lambda value: _array(value, to_text, ";") if isinstance(value, list) else to_text(value)
    if column.base_type in ("int2", "int4", "int8"):
        return _whole_number
    if column.category == "A":
        return lambda value: _array(value, to_text) if isinstance(value, tuple) else to_text(value)
    return to_text


def decoder_for(column: TableColumn) -> Callable[[Any], Any] | None:
    """Return the function that finishes loading this column's values, if they need one.

    The driver leaves an array of a user's type, such as an enum, as text.
    """
    return _loaded_array if column.category == "A" else None


def _loaded_array(value: Any) -> Any:
    if not (isinstance(value, str) and value.startswith("{")):
        return value
    return Transformer().get_loader(_TEXT_ARRAY, Format.TEXT).load(value.encode())


def is_secret(value: Any, private: bool = False) -> bool:
    """Whether it is a pydantic secret, or holds one at any depth. `private` is as in `attributes_of`."""
    if type(value) is str or (type(value) in _SPELLINGS and type(value) is not list):
        return False
    if isinstance(value, SECRETS):
        return True
    if isinstance(value, Mapping):
        members: Iterable[Any] = (*value, *value.values())
    elif isinstance(value, list | tuple | set | frozenset | deque):
        members = value
    else:
        members = (attributes_of(value, private) or {}).values()
    return any(is_secret(member, private) for member in members)


def attributes_of(value: Any, private: bool = False) -> dict[str, Any] | None:
    """Return the fields of a pydantic model or a dataclass, extra ones included, or None for anything else.

    With `private`, also the attributes that are not fields, except what a cached property holds.
    """
    kind = type(value)
    if isinstance(value, BaseModel):
        declared = type(value).model_fields
        fields = {name: member for name, member in value.__dict__.items() if name in declared}
        fields |= value.__pydantic_extra__ or {}
        others = value.__dict__ | (value.__pydantic_private__ or {}) if private else {}
    elif dataclasses.is_dataclass(kind):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(kind) if hasattr(value, f.name)}
        others = getattr(value, "__dict__", {}) if private else {}
    else:
        return None
    return fields | {
        name: member
        for name, member in others.items()
        if not isinstance(inspect.getattr_static(kind, name, None), cached_property)
    }


def to_text(value: Any) -> str | None:
    """Spell a value in PostgreSQL's syntax: a list as an array, a tuple as a composite, None as NULL.

    Raises:
        ValueError: If it has no such spelling, or holds a NUL character.
    """
    kind = type(value)
    if kind is str:
        if "\0" in value:
            raise ValueError("it holds a NUL character, which PostgreSQL cannot store")
        return value  # type: ignore[no-any-return]
    spell = _SPELLINGS.get(kind)
    return spell(value) if spell else _uncommon_text(value)


def _whole_number(value: Any) -> str | None:
    if type(value) is int:
        return str(value)
    if (
        type(value) in (float, Decimal)
        and math.isfinite(value)
        and -(10**19) < value < 10**19
        and value == int(value)
    ):
        return str(int(value))
    return to_text(value)


def _interval(value: timedelta) -> str:
    # A sign on each part reads the same under every IntervalStyle.
    sign, size = ("-", -value) if value < timedelta(0) else ("+", value)
    return f"{sign}{size.days} days {sign}{size.seconds}.{size.microseconds:06} seconds"


def _range(value: Range[Any]) -> str:
    if value.isempty:
        return "empty"
    lower, upper = (image_cell(to_text(bound)) for bound in (value.lower, value.upper))
    return f"{value.bounds[0]}{lower},{upper}{value.bounds[1]}"


def _array(items: Any, encode: Encoder, delimiter: str = ",") -> str:
    elements = [
        _array(item, encode, delimiter) if isinstance(item, list) else array_element(encode(item))
        for item in items
    ]
    return "{" + delimiter.join(elements) + "}"


_SPELLINGS: dict[type, Encoder] = {
    type(None): lambda _: None,
    bool: lambda value: "t" if value else "f",
    int: str,
    float: repr,
    Decimal: str,
    UUID: str,
    datetime: lambda value: datetime.isoformat(value, " "),
    date: date.isoformat,
    time: time.isoformat,
    timedelta: _interval,
    bytes: lambda value: "\\x" + value.hex(),
    bytearray: lambda value: "\\x" + value.hex(),
    memoryview: lambda value: "\\x" + value.hex(),
    list: lambda value: _array(value, to_text),
    Range: _range,
    Multirange: lambda value: "{" + ",".join(map(_range, value)) + "}",
}


def _uncommon_text(value: Any) -> str | None:
    if isinstance(value, SECRETS):
        return to_text(value.get_secret_value())
    if isinstance(value, Enum):
        return to_text(value.value)
    if isinstance(value, str):
        return to_text(str.__str__(value) + "")
    if isinstance(value, set | frozenset):
        return _array(sorted(value, key=lambda item: to_text(item) or ""), to_text)
    if isinstance(value, deque):
        return _array(value, to_text)
    if isinstance(value, tuple):
        return join_image(map(to_text, value))
    for kind, spell in _SPELLINGS.items():
        if isinstance(value, kind):
            return spell(value)
    plain = _jsonable(value)
    if isinstance(plain, dict):
        raise ValueError("an object fits only a json column")
    return to_text(plain)


def _json_cell(value: Any) -> str | None:
    return to_text(value) if value is None or isinstance(value, ColumnText) else json_text(value)


def _json_array(value: Any) -> str | None:
    if isinstance(value, list | tuple):
        return "{" + ",".join([array_element(_json_cell(item)) for item in value]) + "}"
    return to_text(value)


def json_text(value: Any) -> str:
    """Spell a value as JSON, in which a Decimal is a number with all its digits."""
    if spell := _JSON_SPELLINGS.get(type(value)):
        return spell(value)
    if isinstance(value, SECRETS):
        return json_text(value.get_secret_value())
    if isinstance(value, BaseModel):
        return json_text(value.model_dump())
    if dataclasses.is_dataclass(value):
        return json_text({field.name: getattr(value, field.name) for field in dataclasses.fields(value)})
    if isinstance(value, Mapping):
        return _json_object(value)
    if isinstance(value, list | tuple | deque):
        return "[" + ", ".join(map(json_text, value)) + "]"
    if isinstance(value, set | frozenset):
        return "[" + ", ".join(sorted(map(json_text, value))) + "]"
    if isinstance(value, float) and not math.isfinite(value):
        value = Decimal.from_float(value)
    if isinstance(value, Decimal):
        return str(value) if value.is_finite() else f'"{value}"'
    if isinstance(value, bytes | Range | Multirange):
        return json_text(to_text(value))
    if value is None or isinstance(value, str | int | float):
        return json.dumps(value, ensure_ascii=False)
    return json_text(_jsonable(value))


def _json_object(value: Mapping[Any, Any]) -> str:
    names = [name if isinstance(name, str) else str(_jsonable(name)) for name in value]
    pairs = zip(names, value.values(), strict=True)
    return "{" + ", ".join([f"{json_text(name)}: {json_text(item)}" for name, item in pairs]) + "}"


_JSON_SPELLINGS: dict[type, Callable[[Any], str]] = {
    str: json.encoder.encode_basestring,
    int: str,
    type(None): lambda _: "null",
    dict: _json_object,
}
"""For the commonest exact types, which skip the slow `isinstance` checks."""


def _jsonable(value: Any) -> Any:
    if isinstance(value, PurePath | Fraction):
        return str(value)
    if hasattr(value, "__next__"):
        value = list(value)
    if is_secret(value):  # pydantic would spell it as asterisks.
        raise ValueError(
            "a secret cannot be a key, or come from an iterator. Put it in a list or a dict's value"
        )
    try:
        return to_jsonable_python(value)
    except PydanticSerializationError:
        raise ValueError(f"a {type(value).__name__} has no text form") from None
