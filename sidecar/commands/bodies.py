"""Requests from JSON text, with every digit of their numbers."""

import json
from collections.abc import Mapping
from decimal import Decimal
from functools import cache
from typing import Any, NoReturn

from pydantic import ValidationError

from sidecar.commands.exits import invalid_fields
from sidecar.errors import InvalidRequest, TooLarge
from sidecar.requests.base import Request
from sidecar.requests.declaration import declaration_of
from sidecar.requests.given import types_within

# What a strict field says of a value that JSON can spell in no other way.
_ONLY_SPELLING: dict[str, type | tuple[type, ...]] = {
    **dict.fromkeys(("date_type", "time_type", "datetime_type", "time_delta_type", "bytes_type"), str),
    **dict.fromkeys(("tuple_type", "set_type", "frozen_set_type"), list),
    "is_instance_of": (str, int, Decimal),
    "dataclass_exact_type": dict,
}


def parse_json(text: str, subject: str) -> Any:
    def refuse_constant(name: str) -> NoReturn:
        raise InvalidRequest(f'{subject} holds {name}, which is not JSON. Write it as the string "{name}".')

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, value in pairs:
            if name in found:
                raise InvalidRequest(f"{subject} has the key {name!r} twice.")
            found[name] = value
        return found

    try:
        return json.loads(
            text,
            parse_float=Decimal,
            parse_int=lambda digits: int(digits) if len(digits) < 4000 else Decimal(digits),
            parse_constant=refuse_constant,
            object_pairs_hook=unique,
        )
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise InvalidRequest(
            f"{subject} is not valid JSON: {error.msg.removesuffix(' at')} at {where}."
        ) from None
    except RecursionError:
        raise TooLarge(f"{subject} is nested too deeply.") from None
    except ArithmeticError:
        raise InvalidRequest(f"{subject} holds a number whose exponent is out of range.") from None


def parse_object(text: str, subject: str) -> dict[str, Any]:
    found = parse_json(text, subject)
    if not isinstance(found, dict):
        raise InvalidRequest(f'{subject} must be a JSON object, like {{"name": "value"}}.')
    return found


def build_request(kind: type[Request[Any]], body: dict[str, Any], *, from_text: bool = False) -> Request[Any]:
    """Accepts what pydantic would from JSON. Its own JSON reader would round each fraction to a float.

    `from_text` is for a file's cells, in which even a number is a string.
    """
    if floats := _float_keys(kind):
        body = {key: _with_floats(value) if key in floats else value for key, value in body.items()}
    try:
        return kind.model_validate(body, strict=False if from_text else None)
    except ValidationError as error:
        faults = error.errors()
        # By field, since a union has a fault for each of its members.
        excused = {f["loc"][:1] for f in faults if isinstance(f["input"], _ONLY_SPELLING.get(f["type"], ()))}
        if real := [fault for fault in faults if fault["loc"][:1] not in excused]:
            raise InvalidRequest(invalid_fields(kind.__name__, real)) from None
    return kind.model_validate(body, strict=False)


@cache
def _float_keys(kind: type[Request[Any]]) -> frozenset[str]:
    """The keys of the fields that take a fraction only as a float."""
    keys: set[str] = set()
    for field in declaration_of(kind).fields.values():
        held = set(types_within(field.info.annotation))
        if float in held and Decimal not in held:
            keys.update(field.keys)
    return frozenset(keys)


def _with_floats(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _with_floats(member) for name, member in value.items()}
    if isinstance(value, list):
        return [_with_floats(member) for member in value]
    return float(value) if isinstance(value, Decimal) else value
