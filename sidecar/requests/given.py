"""What a caller gave a request, as it was before any validator ran.

Validators and callers can both change a value in place, so the input and the validated fields are copied
when the request is built. Recording compares the request with those copies.
"""

import dataclasses
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from datetime import datetime, time
from decimal import Decimal
from functools import cache
from itertools import repeat
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from sidecar.catalog.values import attributes_of
from sidecar.requests.introspection import InputPath, input_paths, traits_of

Options = tuple[tuple[str, Any], ...]
UNSEEN = ("unseen", True)
"""The option that says that validation depended on something which is not recorded, such as a context."""
_MUTABLE = (list, dict, set, tuple, deque, bytearray, BaseModel)
_ORDERED = (dict, list, tuple, deque)
_ABSENT = object()


@dataclasses.dataclass(slots=True)
class Given:
    """A request's input, and the fields that validation made of it."""

    fields: dict[str, Any]
    """The input, plus what default factories made."""
    made: list[str]
    """The keys of `fields` that default factories made."""
    validated: dict[str, Any]
    """With `validated_set`, shows whether the caller changed the request after building it."""
    validated_set: frozenset[str]
    made_within: tuple[str, ...] = ()
    """Where the factories of nested models made a value, as `factory_fields` names the locations."""
    extra: dict[str, Any] | None = None
    """The validated extra fields, if the type allows any."""
    options: Options = ()
    """How pydantic was called, if not in the usual way: `mode`, `strict`, `by_name` and so on."""

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        # An older package may have pickled it, with fewer fields.
        Given.__init__(self, **state[1])


def capture(fields: dict[str, Any], request: BaseModel, options: Options) -> Given:
    """Complete `fields`, a snapshot of the input, with what was made while `request` was validated."""
    traits, values, given = traits_of(type(request)), request.__dict__, request.__pydantic_fields_set__
    if not (traits.factories or traits.nesting or request.__pydantic_extra__):
        return Given(fields, [], snapshot(values), frozenset(given), (), None, options)
    made, made_within = [], []
    for name in traits.nesting:
        nested = look_up(fields, traits.fields[name].paths)
        for location, holder, instance, inner, paths in factory_fields(nested, values.get(name), name):
            if len(paths[0]) == 1 and look_up(holder, paths) is _ABSENT:
                holder[paths[0][0]] = _copy(getattr(instance, inner))
                made_within.append(location)
    for name, field in traits.factories.items():
        if name not in given or look_up(fields, field.paths) is _ABSENT:
            fields[field.key] = _copy(values[name])
            made.append(field.key)
    extra = request.__pydantic_extra__
    return Given(
        fields,
        made,
        snapshot(values),
        frozenset(given),
        tuple(made_within),
        extra and snapshot(extra),
        options,
    )


def factory_fields(
    given: Any, validated: Any, location: str
) -> Iterator[tuple[str, dict[Any, Any], Any, str, list[InputPath]]]:
    """Find the fields with a default factory in the models and dataclasses that were given as dicts.

    Yields:
        The field's location, such as `lines.0.token`; the dict; the instance; the field's name; its paths.
        A location counts a plain dict's members and does not name them, so that it holds none of the data.
    """
    if isinstance(given, dict) and isinstance(validated, dict):
        # Validation may have converted the keys, as from "2" to 2.
        keys = given if given.keys() <= validated.keys() or len(given) != len(validated) else validated
        for index, (member, key) in enumerate(zip(given.values(), keys, strict=True)):
            yield from factory_fields(member, validated.get(key), f"{location}.{index}")
    elif isinstance(given, dict):
        kind: Any = type(validated)
        for name, paths, has_factory in _declared_fields(kind):
            inner = getattr(validated, name, None)
            yield from factory_fields(look_up(given, paths), inner, f"{location}.{name}")
            if has_factory:
                yield f"{location}.{name}", given, validated, name, paths
    elif isinstance(given, list | tuple | deque) and isinstance(validated, list | tuple | deque):
        for index, pair in enumerate(zip(given, validated, strict=False)):
            yield from factory_fields(*pair, f"{location}.{index}")


@cache
def _declared_fields(kind: Any) -> list[tuple[str, list[InputPath], bool]]:
    infos: dict[str, FieldInfo] = {}
    if hasattr(kind, "__pydantic_fields__"):
        infos = kind.__pydantic_fields__
    elif dataclasses.is_dataclass(kind):
        infos = {
            f.name: FieldInfo.from_annotated_attribute(Any, f) for f in dataclasses.fields(kind) if f.init
        }
    return [(name, input_paths(name, info), bool(info.default_factory)) for name, info in infos.items()]


def look_up(given: Any, paths: Iterable[InputPath]) -> Any:
    """Return what the input has at the first of the paths that leads anywhere, or else a placeholder."""
    for path in paths:
        value = given
        for step in path:
            if isinstance(value, Mapping):
                value = value.get(step, _ABSENT)
            elif (
                isinstance(value, list | tuple) and isinstance(step, int) and -len(value) <= step < len(value)
            ):
                value = value[step]
            else:
                value = _ABSENT
        if value is not _ABSENT:
            return value
    return _ABSENT


def snapshot(values: Mapping[str, Any]) -> dict[str, Any]:
    """Copy the values, deeply enough that no later change to them shows in the copy."""
    copied = dict(values)
    if not _IMMUTABLE.issuperset(map(type, copied.values())):
        for name, value in copied.items():
            try:
                copied[name] = _copy(value)
            except RecursionError:
                continue  # Recording will refuse it, and name the field.
    return copied


_IMMUTABLE: set[type] = {str, int}
"""The types that are known to need no copy. It grows, since checking against BaseModel is slow."""


def _copy(value: Any) -> Any:
    kind = type(value)
    if kind in _IMMUTABLE:
        return value
    if kind is dict:
        return {key: _copy(member) for key, member in value.items()}
    if kind is list or kind is tuple:
        return kind(map(_copy, value))
    if kind is set or kind is _SetInOrder:
        return in_order(set, list(value))
    if isinstance(value, _MUTABLE) or dataclasses.is_dataclass(value):
        try:
            return deepcopy(value)
        except TypeError:
            return value
    _IMMUTABLE.add(kind)
    return value


def in_order(kind: type, members: list[Any]) -> Any:
    """Make a set or a frozenset that iterates in this order.

    A set that is given for a list becomes one in the order in which it iterates, and that differs between
    processes and even between copies.
    """
    plain = kind(members)
    if list(plain) == members:
        return plain
    return (_SetInOrder if kind is set else _FrozenSetInOrder)(members)


class _SetInOrder(set[Any]):
    def __init__(self, members: Iterable[Any] = ()) -> None:
        self._ranks = {member: rank for rank, member in enumerate(members)}
        super().__init__(self._ranks)

    def __iter__(self) -> Iterator[Any]:
        return iter(sorted(super().__iter__(), key=lambda member: self._ranks.get(member, len(self._ranks))))

    def __repr__(self) -> str:
        return repr(set(self))


class _FrozenSetInOrder(frozenset[Any]):
    def __init__(self, members: Iterable[Any] = ()) -> None:
        self._members = list(members)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._members or super().__iter__())

    def __repr__(self) -> str:
        return repr(frozenset(self))


_STANDS_FOR: dict[type, type] = {_SetInOrder: set, _FrozenSetInOrder: frozenset}


def is_same(one: Any, other: Any, private: bool = False) -> bool:
    """Compare more strictly than `==`, by which 1.0 is 1.00 and True, and a time is the same in any zone.

    With `private`, the attributes of a model or dataclass that are not its fields count too.
    """
    if one is other:
        return True
    kind, other_kind = type(one), type(other)
    if kind is not other_kind and _STANDS_FOR.get(kind, kind) is not _STANDS_FOR.get(other_kind, other_kind):
        return False
    if kind is str or kind is int:
        return bool(one == other)
    if isinstance(one, _ORDERED):
        if len(one) != len(other) or not all(map(is_same, one, other, repeat(private))):
            return False
        return not isinstance(one, dict) or all(map(is_same, one.values(), other.values(), repeat(private)))
    if isinstance(one, set | frozenset):
        equals = {member: member for member in other}
        return len(one) == len(other) and all(is_same(m, equals.get(m, _ABSENT), private) for m in one)
    if isinstance(one, Decimal | float):
        return str(one) == str(other)
    if isinstance(one, datetime | time):
        return str(one) == str(other) and _changing_zone(one) == _changing_zone(other)
    if (attributes := attributes_of(one, private)) is not None:
        same_set = not isinstance(one, BaseModel) or one.model_fields_set == other.model_fields_set
        return same_set and is_same(attributes, attributes_of(other, private), private)
    return bool(one == other)


def _changing_zone(value: datetime | time) -> Any:
    """Return the zone, unless it is a fixed offset, which the value's text shows."""
    zone = value.tzinfo
    return None if zone is None or zone.utcoffset(None) is not None else getattr(zone, "key", None) or zone
