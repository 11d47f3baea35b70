"""Checks the options of a query's call against what its models expose."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from sidecar.errors import InvalidRequest
from sidecar.pipeline.query_binding import BoundQuery, Exposed, has_order
from sidecar.pipeline.results import QueryOptions
from sidecar.statements.select_shapes import Ref

DEFAULT_TAKE = 100
MOST_SKIPPED = 10**18
_AGGREGATE = re.compile(r"(count|min|max|sum|avg)(?:\((.+)\))?", re.IGNORECASE | re.DOTALL)


class Choices(NamedTuple):
    skip: int
    take: int
    order: tuple[tuple[Ref, bool], ...]
    fields: dict[str, Exposed]
    """Empty for whole rows."""
    distinct: bool
    total: bool
    aggregates: dict[str, tuple[str, Ref | None]]


def choices_of(query: BoundQuery, options: Mapping[str, Any], max_take: int) -> Choices:
    if unknown := sorted(options.keys() - QueryOptions.__optional_keys__):
        known = ", ".join(QueryOptions.__annotations__)
        raise InvalidRequest(f"A query has no option {unknown[0]}. There are: {known}.")
    return Choices(
        skip=_number(options, "skip", 0, MOST_SKIPPED),
        take=_number(options, "take", min(DEFAULT_TAKE, max_take), max_take),
        order=_order(query, _names(query, options, "order_by")),
        fields={name: _exposed(query, name, "choose") for name in _names(query, options, "fields")},
        distinct=_switch(options, "distinct"),
        total=_switch(options, "total"),
        aggregates={text: _aggregate(query, text) for text in _names(query, options, "aggregates")},
    )


def _number(options: Mapping[str, Any], name: str, default: int, most: int) -> int:
    value = default if options.get(name) is None else options[name]
    if type(value) is not int or not 0 <= value <= most:
        limit = " (the app's max_take)" if name == "take" else ""
        raise InvalidRequest(f"{name} must be a whole number from 0 to {most}{limit}.")
    return value


def _switch(options: Mapping[str, Any], name: str) -> bool:
    if not isinstance(options.get(name), bool | None):
        raise InvalidRequest(f"{name} must be True or False.")
    return bool(options.get(name))


def _names(query: BoundQuery, options: Mapping[str, Any], option: str) -> list[str]:
    given = options.get(option)
    items = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise InvalidRequest(f"{option} must be a string, or a list of strings.")
    names = []
    for item in items:
        whole = item in query.exposed or item.removeprefix("-") in query.exposed
        names += [item] if whole else [part.strip() for part in item.split(",")]
    return names


def _exposed(query: BoundQuery, name: str, verb: str) -> Exposed:
    if name not in query.exposed:
        known = ", ".join(query.exposed)
        raise InvalidRequest(f"{query.declaration.name} cannot {verb} {name!r}. Its fields are: {known}.")
    return query.exposed[name]


def _order(query: BoundQuery, names: list[str]) -> tuple[tuple[Ref, bool], ...]:
    order: dict[Ref, bool] = {}
    for name in names:
        down = name.startswith("-") and name not in query.exposed
        ref = _exposed(query, name[down:], "order by").ref
        if not has_order(query.definition(ref)):
            raise InvalidRequest(f"{name[down:]} is {query.definition(ref).type}, which has no order.")
        order.setdefault(ref, down)
    return tuple(order.items())


def _aggregate(query: BoundQuery, text: str) -> tuple[str, Ref | None]:
    parts = _AGGREGATE.fullmatch(text)
    function, name = (parts[1].lower(), parts[2]) if parts and parts[1].isascii() else (None, None)
    if function == "count" and name in (None, "*"):
        return function, None
    if function is None or name is None:
        raise InvalidRequest(
            f"{text!r} is no aggregate. Write count, or count, min, max, sum or avg of a field: sum(cost)."
        )
    ref = _exposed(query, name, "aggregate").ref
    column = query.definition(ref)
    if function in ("sum", "avg") and column.category not in "NT":
        raise InvalidRequest(f"There is no {function} of {name}, which is {column.type}.")
    return function, ref
