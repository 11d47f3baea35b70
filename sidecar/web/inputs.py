"""What a caller sends to the HTTP API: a JSON body, and a query's filters and options in the URL.

A body is read without changing a digit of it, and a refusal says what is wrong without quoting the input.
"""

import json
from collections.abc import Collection, Iterator
from decimal import Decimal
from typing import Any

from fastapi import Request as HttpRequest
from fastapi.security import APIKeyQuery
from pydantic import ValidationError
from starlette.datastructures import QueryParams
from starlette.requests import ClientDisconnect

from sidecar.catalog.images import MASKED
from sidecar.catalog.values import ColumnText
from sidecar.errors import InvalidRequest, TooLarge
from sidecar.pipeline.query_rows import DEFAULT_TAKE, MOST_SKIPPED
from sidecar.pipeline.results import QueryOptions
from sidecar.requests.base import Request, validate_parsed_json
from sidecar.requests.declaration import Declaration, exposed_fields, join_name

_MOST_DIGITS = 4000  # Python refuses to print a much longer int, and is slow to make one.
Schema = dict[str, Any]
_TRUTHS = {"true": True, "false": False}


class InvalidFields(InvalidRequest):
    """A refusal that lists what validation found, field by field."""

    def __init__(self, subject: str, errors: list[dict[str, Any]]) -> None:
        self.errors = errors
        said = [f"{'.'.join(map(str, error['loc'])) or 'the whole'}: {error['msg']}" for error in errors[:5]]
        super().__init__(f"{subject} is not valid. {'; '.join(said)}")


class ExactRequest(HttpRequest):
    """An HTTP request whose body has a size limit, and whose JSON numbers keep every digit.

    FastAPI and the app's dependencies get the body from here, so the limit holds for them too.
    """

    limit = 0
    parsed: dict[str, Any] | None = None
    refusal: InvalidRequest | None = None
    """Why the body cannot be read, kept until it is known that the caller may be told."""
    _hide_body = False

    async def preload(self) -> None:
        """Read the body before FastAPI does, which would turn whatever goes wrong into a 400.

        FastAPI reads it before it runs the dependencies that say who is calling. So a bad body seems empty
        to that first reader, and raises its error in any other.
        """
        try:
            await self.json()
        except InvalidRequest as error:
            self.refusal, self._hide_body = error, True

    async def body(self) -> bytes:
        if self._hide_body:
            self._hide_body = False
            return b""
        if self.refusal and not hasattr(self, "_body"):
            raise self.refusal
        if not hasattr(self, "_body"):
            length = self.headers.get("content-length", "")
            self._check_size(Decimal(length) if length.isdecimal() else 0)
            body = bytearray()
            try:
                async for chunk in self.stream():
                    self._check_size(len(body) + len(chunk))
                    body += chunk
            except ClientDisconnect:
                raise InvalidRequest("The client left before it had sent the whole body.") from None
            self._body = bytes(body)
        return self._body

    async def json(self) -> dict[str, Any]:
        if self.parsed is None:
            media_type = self.headers.get("content-type", "").partition(";")[0].strip().lower()
            # A page of another site can make a browser send the other types, with the user's cookies.
            if media_type != "application/json":
                raise InvalidRequest("Send a JSON object, with Content-Type: application/json.")
            self.parsed = parse_body(await self.body())
        return self.parsed

    def _check_size(self, size: int | Decimal) -> None:
        if size > self.limit:
            raise TooLarge(f"The body is over the limit of {self.limit:,} bytes (max_body_size).")


def _fraction(text: str) -> Decimal:
    number = Decimal(text)
    if abs(number.adjusted()) > _MOST_DIGITS:
        raise ArithmeticError
    return number


def _whole_number(text: str) -> int:
    if len(text) > _MOST_DIGITS:
        raise ArithmeticError
    return int(text)


def _no_constant(text: str) -> None:
    raise ValueError(f"{text} is not JSON. Send it as a string")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise ValueError("an object has the same name twice")
    return members


def parse_body(body: bytes) -> dict[str, Any]:
    try:
        parsed = json.loads(
            body.decode("utf-8-sig"),
            parse_float=_fraction,
            parse_int=_whole_number,
            parse_constant=_no_constant,
            object_pairs_hook=_object,
        )
    except RecursionError:
        raise TooLarge("The body is nested too deeply.") from None
    except ArithmeticError:
        raise InvalidRequest(f"A number has over {_MOST_DIGITS:,} digits. Send it as a string.") from None
    except ValueError as error:
        why = "it is not UTF-8" if isinstance(error, UnicodeError) else error
        raise InvalidRequest(f"The body cannot be read: {why}.") from None
    if not isinstance(parsed, dict):
        raise InvalidRequest("The body must be a JSON object.")
    return parsed


def validated(declaration: Declaration, fields: dict[str, Any], body: bytes | None = None) -> Request[Any]:
    """Build the request from its fields. `body` is the JSON that they came from, or None for a URL's."""
    kind = declaration.request_type
    try:
        return validate_parsed_json(kind, fields) if body else kind.model_validate(fields, strict=False)
    except ValidationError as error:
        secret_keys = [key for field in declaration.fields.values() if field.secret for key in field.keys]
        secrets = list(_scalars([fields.get(key) for key in secret_keys]))
        raise InvalidFields(declaration.name, described(error.errors(), secrets)) from None
    except RecursionError:
        raise TooLarge("The body is nested too deeply.") from None


def described(errors: Any, secrets: list[str] | None = None) -> list[dict[str, Any]]:
    """Pydantic's errors without their input. A validator's own message may quote a secret too."""
    found = []
    for error in errors[:100]:
        message = error["msg"]
        for secret in sorted(secrets or (), key=len, reverse=True) if error.get("ctx") else ():
            for spelling in (secret, repr(secret)[1:-1]):
                message = message.replace(spelling, MASKED)
        found.append({"loc": list(error["loc"]), "msg": message, "type": error["type"]})
    return found


def _scalars(value: Any) -> Iterator[str]:
    waiting = [value]
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict | list):
            waiting += value.values() if isinstance(value, dict) else value
        elif value is not None and value != "":
            yield str(value)


class UrlParameters:
    """The filters and options of one query type, as the parameters of a URL."""

    def __init__(self, declaration: Declaration, max_take: int) -> None:
        self._declaration = declaration
        schema = declaration.request_type.model_json_schema()
        definitions = schema.get("$defs", {})
        whole = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
        every = whole.get("properties", {})
        spelled = {
            name: _for_url(field, definitions) if declaration.model else _generated_filter_schema(name, every)
            for name, field in every.items()
        }
        self._filters = {name: field for name, field in spelled.items() if field}
        self._required = whole.get("required", [])
        self._options = {
            f"${name}" if name in every else name: (name, option)
            for name, option in _option_schemas(declaration, max_take).items()
        }
        secret = any(field.secret for field in declaration.fields.values())
        self.fits_url = not secret and set(self._required) <= self._filters.keys()
        """Whether the query can have a GET route. A URL ends up in logs, so it is no place for a secret."""

    def documented(self, *, with_filters: bool) -> list[Schema]:
        schemas = dict(self._filters) if with_filters else {}
        schemas |= {name: schema for name, (_, schema) in self._options.items()}
        return [
            {"name": name, "in": "query", "required": name in self._required, "schema": schema}
            | ({"description": schema["description"]} if "description" in schema else {})
            for name, schema in schemas.items()
        ]

    def options(self, given: QueryParams) -> QueryOptions:
        options: Any = {
            option: _typed(_value(given, name, schema), schema)
            for name, (option, schema) in self._options.items()
            if name in given
        }
        return options  # type: ignore[no-any-return]

    def filters(self, given: QueryParams) -> dict[str, Any]:
        found = {name: _value(given, name, schema) for name, schema in self._filters.items() if name in given}
        if self._declaration.model:
            return found
        return {name: _typed(value, self._filters[name]) for name, value in found.items()}

    def refuse_unknown(self, given: QueryParams, others: Collection[str], *, with_filters: bool) -> None:
        """Raise for a parameter that nobody reads, since a mistyped filter would widen the result."""
        for name in given:
            if (
                name not in self._options
                and name not in others
                and not (with_filters and name in self._filters)
            ):
                where = "filter or option" if with_filters else "option"
                raise InvalidRequest(f"{self._declaration.name} has no {where} {name!r} for a URL.")


def _value(given: QueryParams, name: str, schema: Schema) -> Any:
    values = given.getlist(name)
    if schema.get("type") == "array":
        return values
    if len(values) > 1:
        raise InvalidRequest(f"{name} takes one value, and was given {len(values)}.")
    return values[0]


def _typed(value: Any, schema: Schema) -> Any:
    """Convert a URL's text by its schema. What cannot be stays text, for the query's checks to refuse."""
    if isinstance(value, list):
        return [ColumnText(item) for item in value]
    if schema.get("type") == "integer" and value.isdecimal() and len(value) < 30:
        return int(value)
    return _TRUTHS.get(value.lower(), value) if schema.get("type") == "boolean" else ColumnText(value)


def _for_url(schema: Schema, definitions: Schema, *, inside: bool = False) -> Schema | None:
    """The schema without null and references. None unless it is of a plain value or a list of them."""
    schema = {name: value for name, value in schema.items() if (name, value) != ("default", None)}
    if reference := schema.pop("$ref", None):
        return _for_url(definitions[reference.rpartition("/")[2]] | schema, definitions, inside=inside)
    if "anyOf" in schema:
        choices = [choice for choice in schema.pop("anyOf") if choice.get("type") != "null"]
        spelled = [found for choice in choices if (found := _for_url(choice, definitions, inside=inside))]
        lists = [choice for choice in spelled if choice.get("type") == "array"]
        if lists or len(spelled) == 1:
            return (lists or spelled)[0] | schema
        return {"anyOf": spelled} | schema if spelled else None
    if schema.get("type") == "object" or "oneOf" in schema or (inside and schema.get("type") == "array"):
        return None
    if schema.get("type") != "array":
        return schema or {"type": "string"}
    members = schema.pop("prefixItems", None) or [schema.get("items", {})]
    items = _for_url(members[0], definitions, inside=True)
    return items and schema | {"items": items, "minItems": schema.get("minItems") or 1}


def _generated_filter_schema(name: str, every: Collection[str]) -> Schema:
    suffix = "" if f"{name}__isnull" in every else name.rpartition("__")[2]
    if suffix in ("in", "between"):
        size = {"minItems": 2, "maxItems": 2} if suffix == "between" else {"minItems": 1}
        return {"type": "array", "items": {"type": "string"}, **size}
    return {"type": "boolean" if suffix == "isnull" else "string"}


def _option_schemas(declaration: Declaration, max_take: int) -> dict[str, Schema]:
    models = {"": declaration.model} if declaration.model else {}
    models |= {f"{join_name(join)}.": join.model for join in declaration.options.get("joins", ())}
    names = [prefix + name for prefix, model in models.items() for name in exposed_fields(model)]

    def several(description: str, choices: list[str]) -> Schema:
        items = {"type": "string", **({"enum": choices} if choices else {})}
        return {"type": "array", "items": items, "description": description}

    take = {"minimum": 0, "maximum": max_take, "default": min(DEFAULT_TAKE, max_take)}
    return {
        "skip": {
            "type": "integer",
            "minimum": 0,
            "maximum": MOST_SKIPPED,
            "description": "Rows to leave out.",
        },
        "take": {"type": "integer", **take, "description": "The most rows to give."},
        "order_by": several("Fields to sort by, with - for descending.", [*names, *(f"-{n}" for n in names)]),
        "fields": several("Give only these fields.", names),
        "distinct": {"type": "boolean", "description": "Give equal rows once."},
        "total": {"type": "boolean", "description": "Count the whole match."},
        "aggregates": several("Over the whole match: count, or count, min, max, sum or avg(field).", []),
    }


def dependencies_parameters(http: HttpRequest) -> set[str]:
    """The URL parameters that FastAPI reads for this route, such as the app's own API key."""
    # A newer FastAPI keeps what include_router added apart from the route.
    route = http.scope.get("fastapi", {}).get("effective_route_context") or http.scope["route"]
    names, waiting = set(), [route.dependant]
    while waiting:
        dependant = waiting.pop()
        waiting += dependant.dependencies
        for parameter in dependant.query_params:
            members = getattr(parameter.field_info.annotation, "model_fields", {})
            names |= {info.alias or name for name, info in members.items()} or {parameter.alias}
        if isinstance(dependant.call, APIKeyQuery):
            names.add(dependant.call.model.name)
    return names
