"""Python values as readable JSON plus type hints, from which the same values come back.

A validator at replay must be handed the Decimal or datetime that it was handed live, and JSON
alone would give it a string.
"""

import dataclasses
import ipaddress
import math
from collections import deque
from collections.abc import Callable, Collection, ItemsView, Iterable, KeysView, Mapping, ValuesView
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from psycopg.types.multirange import Multirange
from psycopg.types.range import Range
from pydantic import BaseModel
from pydantic_core import PydanticSerializationError, to_jsonable_python

from sidecar.catalog.images import MASKED
from sidecar.catalog.values import SECRETS, ColumnText, attributes_of
from sidecar.errors import InvalidRequest, ReplayError, TooLarge
from sidecar.requests.given import in_order

Hint = str | dict[str, Any] | list[Any] | None
"""A scalar's tag; the hints of a dict's or list's members; or [tag, members' hints, detail]."""
Classes = Mapping[str, type]
"""The enums, models and dataclasses that a hint may mean, by the names of `class_names`."""


class InexactBody(ReplayError):
    """A recorded value has lost part of what it was, so its request must not be run again."""


def _seconds(value: timedelta) -> str:
    # Decimal arithmetic would round to the precision of the caller's context.
    return str(Decimal(f"{value // timedelta(microseconds=1)}e-6"))


def _duration(seconds: str) -> timedelta:
    if Decimal(seconds).as_tuple().exponent != -6:
        raise InexactBody("it holds a duration that was rounded when it was recorded")
    return timedelta(microseconds=int(Fraction(seconds) * 10**6))


_SCALARS: dict[type, tuple[str, Callable[[Any], Any]]] = {
    Decimal: ("decimal", str),
    Fraction: ("fraction", str),
    UUID: ("uuid", str),
    type(Path()): ("path", lambda value: _checked(str(value))),
    PurePosixPath: ("posix_path", lambda value: _checked(str(value))),
    datetime: ("datetime", datetime.isoformat),
    date: ("date", date.isoformat),
    time: ("time", time.isoformat),
    timedelta: ("timedelta", _seconds),
    bytes: ("bytes", bytes.hex),
    bytearray: ("bytearray", bytearray.hex),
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
    "fraction": Fraction,
    "uuid": UUID,
    "path": Path,
    "posix_path": PurePosixPath,
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "timedelta": _duration,
    "bytes": bytes.fromhex,
    "bytearray": bytearray.fromhex,
    "ip": ipaddress.ip_address,
    "interface": ipaddress.ip_interface,
    "network": ipaddress.ip_network,
    "float": float,
    "column": ColumnText,
    "secret": str,
    "tuple": tuple,
    "set": partial(in_order, set),
    "frozenset": partial(in_order, frozenset),
    "deque": deque,
    "pairs": dict,
    "range": lambda parts: Range(*parts) if parts else Range(empty=True),
    "multirange": Multirange,
}


def pack_fields(
    values: Mapping[Any, Any], depth: int, classes: Classes | None = None
) -> tuple[dict[str, Any], dict[str, Hint]]:
    """Return the values as JSON, and the hints of those that need one.

    Args:
        values: The values, by name.
        depth: How deeply they may be nested.
        classes: What `unpack` will be given. It is needed only to tell apart classes of one name.

    Raises:
        InvalidRequest: If a value has no JSON form, or `TooLarge` if it is too deep. It names the field.
    """
    plain: dict[str, Any] = {}
    hints: dict[str, Hint] = {}
    for name, value in values.items():
        kind = type(value)
        if kind is int or (kind is str and value.isascii() and "\0" not in value):
            plain[name] = value
            continue
        try:
            plain[name], hint = _pack(value, depth - 1, classes)
        except (TooLarge, RecursionError):
            raise TooLarge(f"Field {name} is nested more than {depth} deep (max_depth).") from None
        except ValueError as error:
            raise InvalidRequest(f"Field {name} cannot be recorded: {error}.") from None
        if hint:
            hints[name] = hint
    return plain, hints


def _pack(value: Any, depth: int, classes: Classes | None) -> tuple[Any, Hint]:
    kind = type(value)
    if value is None or kind is int or kind is bool:
        return value, None
    if kind is str or kind is ColumnText:
        return _checked(value), "column" if kind is ColumnText else None
    if kind is float:
        return (value, None) if math.isfinite(value) else (repr(value), "float")
    if kind is datetime and value.tzinfo is not None and value.tzinfo.utcoffset(None) is None:
        # A zone with rules. Only ZoneInfo's can be named; any other comes back as its offset.
        return value.isoformat(), ["zoned", None, getattr(value.tzinfo, "key", None)]
    if kind is datetime and isinstance(value.tzinfo, ZoneInfo) and value.tzinfo.key:
        return value.isoformat(), ["zoned", None, value.tzinfo.key]
    if scalar := _SCALARS.get(kind):
        return scalar[1](value), scalar[0]
    if isinstance(value, SECRETS):
        return MASKED, "secret"
    if isinstance(value, Enum):
        plain, hint = _pack(value.value, depth, classes)
        return plain, ["enum", hint, _name_of(kind, classes)]
    if depth <= 0:
        raise TooLarge
    return _pack_compound(value, depth, classes)


def _checked(text: str) -> str:
    if "\0" in text:
        raise ValueError("it holds a NUL character, which PostgreSQL cannot store")
    try:
        return text.encode().decode()
    except UnicodeEncodeError:
        raise ValueError("it holds a lone surrogate, which is not Unicode text") from None


def _pack_compound(value: Any, depth: int, classes: Classes | None) -> tuple[Any, Hint]:
    if isinstance(value, list) or (isinstance(value, Mapping) and all(type(name) is str for name in value)):
        members = enumerate(value) if isinstance(value, list) else value.items()
        packed = {_checked(str(name)): _pack(member, depth - 1, classes) for name, member in members}
        plain = {name: member for name, (member, _) in packed.items()}
        hints = {name: hint for name, (_, hint) in packed.items() if hint}
        return list(plain.values()) if isinstance(value, list) else plain, hints or None
    if simpler := _simplified(value, classes):
        tag, members, detail = simpler
        inner, hint = _pack_compound(members, depth, classes)
        return inner, [tag, hint, detail]
    for kind, (tag, spell) in _SCALARS.items():
        if isinstance(value, kind):
            return spell(value), tag
    if isinstance(value, range | KeysView | ValuesView | ItemsView):
        return _pack_compound(list(value), depth, classes)
    try:
        if hasattr(value, "__next__"):
            raise PydanticSerializationError("an iterator")
        return _pack(to_jsonable_python(value), depth, classes)
    except PydanticSerializationError:
        raise ValueError(f"a {type(value).__name__} has no JSON form") from None


def _simplified(value: Any, classes: Classes | None) -> tuple[str, Any, Any] | None:
    """Return the tag, the members and the detail of a value that is packed as a dict or a list."""
    if (attributes := attributes_of(value)) is not None:
        given = sorted(value.model_fields_set) if isinstance(value, BaseModel) else []
        return "object", attributes, [_name_of(type(value), classes), given]
    if isinstance(value, Mapping):
        return "pairs", [list(pair) for pair in value.items()], None
    if isinstance(value, Range):
        return "range", [] if value.isempty else [value.lower, value.upper, value.bounds], None
    for kind in (tuple, set, frozenset, deque, Multirange):
        if isinstance(value, kind):
            return kind.__name__.lower(), list(value), None
    return None


def class_names(kinds: Iterable[type]) -> dict[str, type]:
    """Return the classes under each name that a hint may use. Of two with one name, the later has it."""
    return {name: kind for kind in kinds for name in _names(kind)}


def _names(kind: type) -> list[str]:
    names = [kind.__name__, kind.__qualname__]
    # A script is imported under another name when it is replayed.
    return names if kind.__module__ == "__main__" else [*names, f"{kind.__module__}:{kind.__qualname__}"]


def _name_of(kind: type, classes: Classes | None) -> str:
    """Return the shortest name that leads back to the class."""
    if classes is None or classes.get(kind.__name__, kind) is kind:
        return kind.__name__
    return next((name for name in _names(kind) if classes.get(name) is kind), _names(kind)[-1])


def unpack(plain: Any, hint: Hint, classes: Classes, expected: Collection[type] = ()) -> Any:
    """Return the value that was packed as `plain` and `hint`.

    The log never names code to import. An enum that is not among `classes` comes back as its value, and a
    model or a dataclass as a dict.

    Args:
        plain: The value's JSON.
        hint: Its hint.
        classes: The classes that the hint may mean.
        expected: The classes that the value's field declares.

    Raises:
        InexactBody: If the value was rounded, or is of an unknown class that extends an expected one.
    """
    if not hint:
        return plain
    if isinstance(hint, str):
        return _READERS[hint](plain)
    if isinstance(hint, dict):
        if isinstance(plain, list):
            return [unpack(item, hint.get(str(index)), classes, expected) for index, item in enumerate(plain)]
        return {
            name: unpack(member, hint[name], classes, expected) if name in hint else member
            for name, member in plain.items()
        }
    tag, inner, detail = hint
    value = unpack(plain, inner, classes, expected)
    if tag == "zoned":
        return _zoned(datetime.fromisoformat(value), detail)
    if tag == "enum":
        return classes[detail](value) if detail in classes else value
    if tag == "object":
        if detail[0] in classes:
            return _instance(classes[detail[0]], value, detail[1])
        _refuse_unknown_subclass(detail[0], value.keys(), expected)
        return value
    return _READERS[tag](value)


def _zoned(moment: datetime, key: str | None) -> datetime:
    """Put a time back in its zone with the wall time that it had, even one that the clocks skipped."""
    if key is None:
        return moment
    for fold in (0, 1):
        zoned = moment.replace(tzinfo=ZoneInfo(key), fold=fold)
        if zoned.utcoffset() == moment.utcoffset():
            return zoned
    return moment.astimezone(ZoneInfo(key))  # The zone's rules have changed since.


def _instance(kind: type, fields: dict[str, Any], given: list[str]) -> Any:
    """Make an instance without validation, which had already run when the caller passed it."""
    if issubclass(kind, BaseModel):
        # BaseModel's own, since a RootModel's takes other arguments.
        model = BaseModel.model_construct.__func__(kind, set(given), **fields)  # type: ignore[attr-defined]
        # That looked the fields up by alias first, and ran `model_post_init`.
        model.__dict__.update({name: fields[name] for name in kind.model_fields if name in fields})
        return model
    instance: object = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


def _refuse_unknown_subclass(name: str, fields: Collection[str], expected: Collection[type]) -> None:
    """Validating its dict as the class that it extends would drop the fields that it adds."""
    shapes = [set(kind.model_fields) for kind in expected if issubclass(kind, BaseModel)]
    shapes += [
        {f.name for f in dataclasses.fields(kind)} for kind in expected if dataclasses.is_dataclass(kind)
    ]
    if any(shape < set(fields) for shape in shapes) and not any(shape >= set(fields) for shape in shapes):
        raise InexactBody(f"it holds an instance of {name}, a class that its type does not declare")
