"""Validating a request's input just as pydantic does, live and again at replay.

A request's class keeps its input by a validator around all the others, and pydantic hands that one Python
objects even if it was given JSON. But JSON has rules of its own: a strict date takes a string there, and a
strict bool still does not. So JSON, and a body from the log, go through a validator that lacks the wrapper.
"""

import json
from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from decimal import Decimal
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import SchemaValidator, to_json

from sidecar.catalog.values import attributes_of
from sidecar.requests.given import snapshot
from sidecar.requests.introspection import Node, definitions_of, is_recorder, traits_of

R = TypeVar("R", bound=BaseModel)
_made: ContextVar[tuple[dict[str, Any], set[str]]] = ContextVar("made")
"""While a body is validated: what its factories made, by field, and the fields that have asked for that."""


def validate_json(kind: type[R], text: str | bytes | bytearray, options: Mapping[str, Any]) -> tuple[R, Any]:
    """Validate JSON as pydantic does, but keep the digits of its numbers. Return the request and the input.

    Raises:
        ValidationError: Just when pydantic would.
    """
    return _from_json(bare_validator(kind), text, options)


def validate_again(
    kind: type[R], values: dict[str, Any], options: Mapping[str, Any], made: dict[str, Any]
) -> R:
    """Validate recorded input in the way that it was validated live.

    Args:
        kind: Today's request type.
        values: The input, which validators may change.
        options: The `mode`, and pydantic's own options.
        made: By field, what each default factory made then, and so makes now.
    """
    validator, flags = bare_validator(kind, frozenset(made)), {"strict": False, **options}
    mode = flags.pop("mode", "python")
    asked: set[str] = set()
    token = _made.set((made, asked))
    request: R
    try:
        if mode == "json":
            request = _from_json(validator, _spelled(values), flags)[0]
        elif mode == "strings":
            request = validator.validate_strings(values, **flags)
        else:
            # Given an instance to fill, pydantic does not call an `__init__` that the app wrote.
            blank = kind.__new__(kind) if kind.__pydantic_custom_init__ else None
            request = validator.validate_python(values, self_instance=blank, **flags)
    finally:
        _made.reset(token)
    # What was recorded had already been through the validators of the whole model.
    request.__dict__.update({name: made[name] for name in asked})
    return request


def bare_validator(kind: type[BaseModel], recorded: frozenset[str] = frozenset()) -> SchemaValidator:
    """Return the type's validator without the wrapper, in which the `recorded` fields' factories repeat."""
    traits = traits_of(kind)
    validator: SchemaValidator | None = traits.validators.get(recorded)
    if validator is None:
        whole = kind.__pydantic_core_schema__
        schema: Any = _unwrapped(whole, definitions_of(whole), recorded)
        config: Any = {"title": kind.model_config.get("title") or kind.__name__}
        config |= {name: kind.model_config[name] for name in _WHOLE_CONFIG if name in kind.model_config}  # type: ignore[literal-required]
        validator = traits.validators[recorded] = SchemaValidator(schema, config)
    return validator


_WHOLE_CONFIG = ("hide_input_in_errors", "validation_error_cause", "cache_strings")
"""The settings that a validator has as a whole. The others are in the schema."""


def _unwrapped(node: Node, definitions: Mapping[str, Node], recorded: Collection[str]) -> Node:
    if node["type"] == "definition-ref":
        return _unwrapped(definitions[node["schema_ref"]], definitions, recorded)
    if is_recorder(node):
        return _unwrapped(node["schema"], definitions, recorded)
    copied = {name: value for name, value in node.items() if name != "ref"}
    if node["type"] == "model-fields":
        copied["fields"] = fields = dict(node["fields"])
        for name in recorded:
            default = fields[name]["schema"]
            repeating = {"default_factory": _repeating(name), "default_factory_takes_data": False}
            fields[name] = {**fields[name], "schema": {**default, **repeating, "validate_default": False}}
    elif "schema" in node:
        copied["schema"] = _unwrapped(node["schema"], definitions, recorded)
    return copied


def _repeating(name: str) -> Callable[[], Any]:
    def factory() -> Any:
        made, asked = _made.get()
        asked.add(name)
        return snapshot({name: made[name]})[name]

    return factory


def _from_json(
    validator: SchemaValidator, text: str | bytes | bytearray, options: Mapping[str, Any]
) -> tuple[Any, Any]:
    request = validator.validate_json(text, **options)
    data = json.loads(text, parse_float=_exact_number)
    if not isinstance(data, dict) or not _has_decimal(data):
        return request, data
    # pydantic has judged the input, but read each fraction as a float. Validate again for the digits.
    exact = data
    for _ in range(2):
        try:
            precise = validator.validate_python(snapshot(exact), **{**options, "strict": False})
        except ValidationError as error:
            refused = {problem["loc"][0] for problem in error.errors() if problem["loc"]}
            exact = data | {key: value for key, value in json.loads(text).items() if key in refused}
            continue
        for name, value in request.__dict__.items():
            if not _same_types(value, precise.__dict__.get(name)):
                precise.__dict__[name] = value  # A union chose otherwise than it does for JSON.
        return precise, data
    return request, data


def _exact_number(text: str) -> float | Decimal:
    number = float(text)
    try:
        return number if repr(number) == text else Decimal(text)
    except ArithmeticError:  # Its exponent is beyond a Decimal's too.
        return number


def _has_decimal(data: Any) -> bool:
    if isinstance(data, dict | list):
        return any(map(_has_decimal, data.values() if isinstance(data, dict) else data))
    return type(data) is Decimal


def _same_types(rounded: Any, precise: Any) -> bool:
    """Whether the values have the same types throughout, except for a Decimal in place of a float."""
    if type(rounded) is not type(precise):
        return type(rounded) is float and type(precise) is Decimal
    if (attributes := attributes_of(rounded)) is not None:
        return _same_types(attributes, attributes_of(precise))
    if isinstance(rounded, dict):
        return _same_types(list(rounded.items()), list(precise.items()))
    if isinstance(rounded, list | tuple):
        return len(rounded) == len(precise) and all(map(_same_types, rounded, precise))
    if isinstance(rounded, set | frozenset):
        return set(map(type, rounded)) - {float, Decimal} == set(map(type, precise)) - {float, Decimal}
    return True


def _spelled(data: Any) -> str:
    """Write input as the JSON that it was read from."""
    if isinstance(data, dict):
        return (
            "{" + ",".join([f"{json.dumps(str(key))}:{_spelled(item)}" for key, item in data.items()]) + "}"
        )
    if isinstance(data, list):
        return "[" + ",".join(map(_spelled, data)) + "]"
    if isinstance(data, Decimal):
        return f"{data}e0" if data.as_tuple().exponent == 0 else str(data)
    return json.dumps(data) if isinstance(data, float) else to_json(data).decode()
