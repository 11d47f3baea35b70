"""Python values as readable JSON plus type hints, from which the same values come back.

A validator at replay must be handed the Decimal or datetime that it was handed live, and JSON
alone would give it a string.
"""

import dataclasses
import ipaddress
import math
from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from psycopg.types.multirange import Multirange
from psycopg.types.range import Range
from pydantic import BaseModel
from pydantic_core import PydanticSerializationError, to_jsonable_python

from sidecar.catalog.images import MASKED
from sidecar.catalog.values import SECRETS, ColumnText
from sidecar.errors import InvalidRequest, TooLarge

Hint = str | dict[str, Any] | list[Any] | None
"""A scalar's tag; the hints of a dict's or list's members; or [tag, members' hints, detail]."""

_SCALARS: dict[type, tuple[str, Callable[[Any], Any]]] = {
    Decimal: ("decimal", str),
    UUID: ("uuid", str),
    datetime: ("datetime", datetime.isoformat),
    date: ("date", date.isoformat),
    time: ("time", time.isoformat),
    timedelta: ("timedelta", lambda value: str(Decimal(value // timedelta(microseconds=1)).scaleb(-6))),
    bytes: ("bytes", bytes.hex),
    bytearray: ("bytes", bytearray.hex),
    memoryview: ("bytes", memoryview.hex),
    ipaddress.IPv4Address: ("ip", str),
    ipaddress.IPv6Address: ("ip", str),
    ipaddress.IPv4Interface: ("interface", str),
    ipaddress.IPv6Interface: ("interface", str),
    ipaddress.IPv4Network: ("network", str),
    ipaddress.IPv6Network: ("network", str),
}
_READERS: dict[str, Callable[[Any], Any]] = {
    "decimal": Decimal,
    "uuid": UUID,
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "timedelta": lambda text: timedelta(microseconds=int(Decimal(text).scaleb(6))),
    "bytes": bytes.fromhex,
    "ip": ipaddress.ip_address,
    "interface": ipaddress.ip_interface,
    "network": ipaddress.ip_network,
    "float": float,
    "column": ColumnText,
    "secret": str,
    "tuple": tuple,
    "set": set,
    "frozenset": frozenset,
    "pairs": dict,
    "range": lambda parts: Range(*parts) if parts else Range(empty=True),
    "multirange": Multirange,
}


def pack_fields(values: Mapping[Any, Any], depth: int) -> tuple[dict[str, Any], dict[str, Hint]]:
    """Errors name the field."""
    plain: dict[str, Any] = {}
    hints: dict[str, Hint] = {}
    for name, value in values.items():
        kind = type(value)
        if kind is int or (kind is str and value.isascii() and "\0" not in value):
            plain[name] = value
            continue
        try:
            plain[name], hint = _pack(value, depth - 1)
        except (TooLarge, RecursionError):
            raise TooLarge(f"Field {name} is nested more than {depth} deep (max_depth).") from None
        except ValueError as error:
            raise InvalidRequest(f"Field {name} cannot be recorded: {error}.") from None
        if hint:
            hints[name] = hint
    return plain, hints


def _pack(value: Any, depth: int) -> tuple[Any, Hint]:
    kind = type(value)
    if value is None or kind is int or kind is bool:
        return value, None
    if kind is str or kind is ColumnText:
        return _checked(value), "column" if kind is ColumnText else None
    if kind is float:
        return (value, None) if math.isfinite(value) else (repr(value), "float")
    if kind is datetime and isinstance(value.tzinfo, ZoneInfo):
        return value.isoformat(), ["zoned", None, value.tzinfo.key]
    if scalar := _SCALARS.get(kind):
        return scalar[1](value), scalar[0]
    if isinstance(value, SECRETS):
        return MASKED, "secret"
    if isinstance(value, Enum):
        plain, hint = _pack(value.value, depth)
        return plain, ["enum", hint, kind.__name__]
    if depth <= 0:
        raise TooLarge
    return _pack_compound(value, depth)


def _checked(text: str) -> str:
    if "\0" in text:
        raise ValueError("it holds a NUL character, which PostgreSQL cannot store")
    try:
        return text.encode().decode()
    except UnicodeEncodeError:
        raise ValueError("it holds a lone surrogate, which is not Unicode text") from None


def _pack_compound(value: Any, depth: int) -> tuple[Any, Hint]:
    if isinstance(value, list) or (isinstance(value, Mapping) and all(type(name) is str for name in value)):
        members = enumerate(value) if isinstance(value, list) else value.items()
        packed = {_checked(str(name)): _pack(member, depth - 1) for name, member in members}
        plain = {name: member for name, (member, _) in packed.items()}
        hints = {name: hint for name, (_, hint) in packed.items() if hint}
        return list(plain.values()) if isinstance(value, list) else plain, hints or None
    if simpler := _simplified(value):
        tag, members, detail = simpler
        inner, hint = _pack_compound(members, depth)
        return inner, [tag, hint, detail]
    for kind, (tag, spell) in _SCALARS.items():
        if isinstance(value, kind):
            return spell(value), tag
    try:
        if hasattr(value, "__next__"):
            raise PydanticSerializationError("an iterator")
        return _pack(to_jsonable_python(value), depth)
    except PydanticSerializationError:
        raise ValueError(f"a {type(value).__name__} has no JSON form") from None


def _simplified(value: Any) -> tuple[str, Any, Any] | None:
    name = type(value).__name__
    if isinstance(value, BaseModel):
        return "object", dict(value), [name, sorted(value.model_fields_set)]
    if dataclasses.is_dataclass(value):
        return "object", {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}, [name, []]
    if isinstance(value, Mapping):
        return "pairs", [list(pair) for pair in value.items()], None
    if isinstance(value, Range):
        return "range", [] if value.isempty else [value.lower, value.upper, value.bounds], None
    for kind in (tuple, set, frozenset, Multirange):
        if isinstance(value, kind):
            return kind.__name__.lower(), list(value), None
    return None


def unpack(plain: Any, hint: Hint, classes: Mapping[str, type]) -> Any:
    """`classes` holds the enums and models that may be meant. The log never names code to import."""
    if not hint:
        return plain
    if isinstance(hint, str):
        return _READERS[hint](plain)
    if isinstance(hint, dict):
        if isinstance(plain, list):
            return [unpack(member, hint.get(str(place)), classes) for place, member in enumerate(plain)]
        return {
            name: unpack(member, hint[name], classes) if name in hint else member
            for name, member in plain.items()
        }
    tag, inner, detail = hint
    value = unpack(plain, inner, classes)
    if tag == "zoned":
        return datetime.fromisoformat(value).astimezone(ZoneInfo(detail))
    if tag == "enum":
        return classes[detail](value) if detail in classes else value
    if tag == "object":
        return _rebuilt(classes[detail[0]], value, detail[1]) if detail[0] in classes else value
    return _READERS[tag](value)


def _rebuilt(kind: type, fields: dict[str, Any], given: list[str]) -> Any:
    """The caller passed an instance, so its validators had run already and must not run twice."""
    if issubclass(kind, BaseModel):
        return kind.model_construct(set(given), **fields)
    instance: object = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance
