"""A request as the command line gives it: its body in JSON, and the options that say who makes it.

Numbers keep every digit, so the JSON is parsed here and not by pydantic.
"""

import functools
import json
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import cache
from typing import Any, NoReturn

import click
from pydantic import ValidationError

from sidecar.commands.exits import invalid_fields
from sidecar.errors import InvalidRequest, TooLarge
from sidecar.requests.base import Request, validate_parsed_json
from sidecar.requests.declaration import declaration_of
from sidecar.requests.introspection import types_within
from sidecar.requests.rules import User

_CALLER_OPTIONS = [
    click.option("--user", metavar="ID", help="Who is making the request."),
    click.option("--user-name", metavar="NAME", help="That user's name."),
    click.option("--role", multiple=True, metavar="ROLE", help="A role of that user's. Repeat it for more."),
    click.option("--attributes", metavar="JSON", help="That user's attributes."),
    click.option("--items", metavar="JSON", help="What the filters find in ctx.items, such as a tenant."),
    click.option("--meta", metavar="JSON", help="Recorded with the event, such as a ticket's number."),
]


def caller_options(function: Callable[..., None]) -> Callable[..., None]:
    """Gives `caller`: those of the App's arguments `user`, `items` and `meta` that were given."""

    @functools.wraps(function)
    def with_caller(
        *arguments: Any,
        user: str | None,
        user_name: str | None,
        role: Sequence[str],
        attributes: str | None,
        items: str | None,
        meta: str | None,
        **others: Any,
    ) -> None:
        objects = {"attributes": attributes, "items": items, "meta": meta}
        caller: dict[str, Any] = {
            name: parse_object(text, f"--{name}") for name, text in objects.items() if text is not None
        }
        if user is not None:
            caller["user"] = User(user, user_name, role, caller.pop("attributes", {}))
        elif user_name is not None or role or attributes is not None:
            raise click.UsageError("--user-name, --role and --attributes need --user.")
        function(*arguments, caller=caller, **others)

    decorated: Callable[..., None] = with_caller
    for option in reversed(_CALLER_OPTIONS):
        decorated = option(decorated)
    return decorated


def build_request(kind: type[Request[Any]], body: dict[str, Any], *, from_text: bool = False) -> Request[Any]:
    """Validate a parsed body, accepting what pydantic would from JSON text.

    `from_text` is for a file's cells, in which even a number is a string.
    """
    floats = _float_keys(kind)
    values = (
        {key: _with_floats(value) if key in floats else value for key, value in body.items()}
        if floats
        else body
    )
    try:
        return kind.model_validate(values, strict=False) if from_text else validate_parsed_json(kind, values)
    except ValidationError as error:
        raise InvalidRequest(invalid_fields(kind.__name__, error.errors())) from None


def parse_object(text: str, subject: str) -> dict[str, Any]:
    found = parse_json(text, subject)
    if not isinstance(found, dict):
        raise InvalidRequest(f'{subject} must be a JSON object, like {{"name": "value"}}.')
    return found


def parse_json(text: str, subject: str) -> Any:
    """Parse strict JSON, with fractions as `Decimal`. An error's message begins with `subject`."""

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
