"""Keeps what a caller gave a request, as it was before any validator ran."""

import dataclasses
import typing
from collections import deque
from collections.abc import Iterator, Mapping
from copy import deepcopy
from datetime import datetime, time
from decimal import Decimal
from enum import Enum
from functools import cache
from typing import Any

from pydantic import AliasChoices, AliasPath, BaseModel
from pydantic.fields import FieldInfo

_MUTABLE = (list, dict, set, tuple, deque, bytearray, BaseModel)


@dataclasses.dataclass(slots=True)
class Given:
    fields: dict[str, Any]
    """The input, plus what default factories made."""
    made: list[str]
    """The fields that default factories made."""
    validated: dict[str, Any]
    """With `validated_set`, shows whether the caller changed the request after building it."""
    validated_set: frozenset[str]


def snapshot(values: Mapping[str, Any]) -> dict[str, Any]:
    copied = dict(values)
    if _SETTLED.issuperset(map(type, copied.values())):
        return copied
    for name, value in values.items():
        if type(value) in _SETTLED:
            continue
        if isinstance(value, _MUTABLE) or dataclasses.is_dataclass(value):
            try:
                copied[name] = deepcopy(value)
            except (RecursionError, TypeError):
                continue  # Recording will refuse it, and name the field.
        else:
            _SETTLED.add(type(value))
    return copied


_SETTLED: set[type] = {str, int}
"""Types known to need no copy: checking against BaseModel is slow."""


def is_same(one: Any, other: Any) -> bool:
    """Stricter than `==`, by which 1.0 is 1.00 and True, and a time is the same in any zone."""
    if one is other or type(one) is not type(other):
        return one is other
    if isinstance(one, BaseModel):
        return is_same(one.__dict__, other.__dict__)
    if isinstance(one, dict):
        return list(one) == list(other) and all(map(is_same, one.values(), other.values()))
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(is_same, one, other))
    if isinstance(one, Decimal | float | datetime | time):
        return str(one) == str(other)
    return bool(one == other)


def capture(fields: dict[str, Any], request: BaseModel) -> Given:
    made = _add_made(fields, request) if _has_factories(type(request)) else []
    return Given(fields, made, snapshot(request.__dict__), frozenset(request.__pydantic_fields_set__))


def _add_made(given: Any, validated: Any) -> list[str]:
    made = []
    if isinstance(given, dict) and isinstance(validated, BaseModel):
        for name, info in type(validated).model_fields.items():
            keys = input_keys(name, info)
            present = [key for key in keys if key in given]
            if present:
                _add_made(given[present[0]], getattr(validated, name))
            elif info.default_factory is not None:
                given[keys[0]] = deepcopy(getattr(validated, name))
                made.append(keys[0])
    elif isinstance(given, dict) and isinstance(validated, dict):
        for key in given.keys() & validated.keys():
            _add_made(given[key], validated[key])
    elif isinstance(given, list | tuple) and isinstance(validated, list | tuple):
        for pair in zip(given, validated, strict=False):
            _add_made(*pair)
    return made


def input_keys(name: str, info: FieldInfo) -> list[str]:
    """The keys under which input may hold a field, the preferred one first."""
    alias = info.validation_alias
    choices = alias.choices if isinstance(alias, AliasChoices) else [alias] if alias else []
    return [*(str(c.path[0]) if isinstance(c, AliasPath) else c for c in choices), name]


def types_within(annotation: Any, seen: set[int] | None = None) -> Iterator[type]:
    """Every class that a value of this type can hold, at any depth."""
    seen = set() if seen is None else seen
    if id(annotation) in seen:
        return
    seen.add(id(annotation))
    inner = [typing.get_origin(annotation), getattr(annotation, "__value__", None)]
    inner += typing.get_args(annotation)
    if isinstance(annotation, Enum):
        yield type(annotation)
    elif isinstance(annotation, type):
        yield annotation
        if issubclass(annotation, BaseModel):
            inner += [info.annotation for info in annotation.model_fields.values()]
        elif dataclasses.is_dataclass(annotation) or hasattr(annotation, "__required_keys__"):
            try:
                inner += typing.get_type_hints(annotation).values()
            except NameError:
                inner += annotation.__annotations__.values()
    for member in inner:
        if member is not None:
            yield from types_within(member, seen)


@cache
def _has_factories(request_type: type[BaseModel]) -> bool:
    models = [kind for kind in types_within(request_type) if issubclass(kind, BaseModel)]
    return any(info.default_factory for model in models for info in model.model_fields.values())
