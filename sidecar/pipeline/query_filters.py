"""The values given to a query's filters, as predicates and their parameters."""

from collections.abc import Callable
from datetime import datetime
from enum import Enum
from typing import Any, NamedTuple

from pydantic import SecretStr

from sidecar.catalog.images import array_text
from sidecar.catalog.tables import TableColumn
from sidecar.catalog.values import Encoder, json_text, to_text
from sidecar.errors import InvalidRequest
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.query_binding import TEXT_SUFFIXES, BoundQuery, Filter, takes_value, unfit
from sidecar.statements.shapes import Predicate

_LISTS = (list, tuple, set, frozenset)
_LITERAL = str.maketrans({"%": r"\%", "_": r"\_", "\\": "\\\\"})
_PATTERNS = {"contains": "%{}%", "startswith": "{}%", "endswith": "%{}"}


class Criterion(NamedTuple):
    """A filter that was given a value."""

    filter: Filter
    test: Predicate
    values: tuple[str | None, ...]


def criteria(state: RequestState, query: BoundQuery) -> list[list[Criterion]]:
    """The request's filters, in groups. A row must meet one criterion of each group."""
    request, declaration = state.request, query.declaration
    values, given = request.__dict__, request.__pydantic_fields_set__
    for name in sorted({*values, *(request.__pydantic_extra__ or ())} - declaration.fields.keys()):
        raise InvalidRequest(f"{declaration.name} has no filter {name}.")
    groups: dict[str | int, list[Criterion]] = {}
    for index, bound in enumerate(query.filters):
        name = bound.field.name
        value = (
            state.evaluate(bound.default.value) if bound.default and name not in given else values.get(name)
        )
        if value is None and not (name in given and bound.sql is None and bound.suffix in ("", "ne")):
            continue
        try:
            test, *texts = _own_test(bound.sql, value) if bound.sql else _column_test(query, bound, value)
            for text in texts:
                text.encode()
        except (ValueError, RecursionError) as error:
            why = "it is not Unicode text" if isinstance(error, UnicodeError) else error
            raise InvalidRequest(f"Filter {bound.field.keys[0]} of {declaration.name}: {why}.") from None
        group = index if bound.group is None else bound.group
        groups.setdefault(group, []).append(Criterion(bound, test, tuple(texts)))
    return list(groups.values())


def trial(bound: Filter) -> Criterion:
    """The filter's test with nulls for values, for the server to check."""
    if bound.sql:
        return Criterion(bound, Predicate("holds", None, bound.sql), (None,) * takes_value(bound.sql))
    suffix = bound.suffix
    kind = (
        "ilike" if suffix in TEXT_SUFFIXES else {"": "eq", "in": "any", "isnull": "null"}.get(suffix, suffix)
    )
    return Criterion(bound, Predicate(kind, bound.ref), (None,) * {"null": 0, "between": 2}.get(kind, 1))


def _own_test(sql: str, value: Any) -> tuple[Predicate, *tuple[str, ...]]:
    if not takes_value(sql):
        return (Predicate("holds" if _truth(value) else "fails", None, sql),)
    text = json_text(value) if isinstance(value, dict) else to_text(value)
    return Predicate("holds", None, sql), str(text)


def _column_test(query: BoundQuery, bound: Filter, value: Any) -> tuple[Predicate, *tuple[str, ...]]:
    ref, suffix = bound.ref, bound.suffix
    if ref is None:
        raise ValueError(f"{query.sources[0].table.name} no longer has its column")
    column = query.definition(ref)
    if why := unfit(suffix, column):
        raise ValueError(why)
    if value is None:
        return (Predicate("not null" if suffix else "null", ref),)
    if suffix == "isnull":
        return (Predicate("null" if _truth(value) else "not null", ref),)
    if suffix in TEXT_SUFFIXES:
        return Predicate("ilike", ref), _pattern(suffix, value)
    encode = _single(column, query.bindings[ref.source].encoders[ref.column])
    if suffix == "in":
        if not isinstance(value, _LISTS):
            raise ValueError("it must be a list")
        choices = [encode(choice) for choice in value if choice is not None]
        return Predicate("any" if len(choices) == len(value) else "any or null", ref), array_text(choices)
    if suffix == "between":
        if not isinstance(value, list | tuple) or len(value) != 2 or any(end is None for end in value):
            raise ValueError("it must be two values, the lowest and the highest")
        return Predicate("between", ref), encode(value[0]), encode(value[1])
    return Predicate(suffix or "eq", ref), encode(value)


def _single(column: TableColumn, encode: Encoder) -> Callable[[Any], str]:
    """Refuses the values that PostgreSQL would take, but as something else."""
    holds_many = column.category in "AC" or column.base_type in ("json", "jsonb", "point")

    def encode_one(value: Any) -> str:
        if isinstance(value, _LISTS) and not holds_many:
            raise ValueError(f"{column.name} holds one value, not a list. For any of several, use __in")
        if isinstance(value, datetime) and column.base_type == "date":
            raise ValueError(f"{column.name} is a date, so the value must have no time of day")
        if isinstance(value, bool) and column.category == "S":
            raise ValueError(f"{column.name} is text, not true or false")
        return str(encode(value))

    return encode_one


def _truth(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("it must be true or false")
    return value


def _pattern(suffix: str, value: Any) -> str:
    if not isinstance(value, str | SecretStr | Enum):
        raise ValueError("it must be text")
    text = str(to_text(value))
    if suffix in _PATTERNS:
        return _PATTERNS[suffix].format(text.translate(_LITERAL))
    if (len(text) - len(text.rstrip("\\"))) % 2:
        raise ValueError("the pattern ends with a backslash that escapes nothing")
    return text
