"""A query's options and filters as the parameters of a URL."""

from collections.abc import Collection
from typing import Any

from starlette.datastructures import QueryParams

from sidecar.catalog.values import ColumnText
from sidecar.errors import InvalidRequest
from sidecar.pipeline.query_options import DEFAULT_TAKE, MOST_SKIPPED
from sidecar.pipeline.results import QueryOptions
from sidecar.requests.declaration import Declaration
from sidecar.requests.querying import exposed_fields, join_name

Schema = dict[str, Any]
_TRUTHS = {"true": True, "false": False}


class UrlParameters:
    def __init__(self, declaration: Declaration, max_take: int) -> None:
        self._declaration = declaration
        schema = declaration.request_type.model_json_schema()
        definitions = schema.get("$defs", {})
        whole = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
        every = whole.get("properties", {})
        spelled = {
            name: _for_url(field, definitions) if declaration.model else _generated(name, every)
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
        """A URL ends up in logs, so it is no place for a secret."""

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
        """A mistyped filter must not widen the result."""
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
    """What cannot be converted stays text, for the query's own checks to refuse."""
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


def _generated(name: str, every: Collection[str]) -> Schema:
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
