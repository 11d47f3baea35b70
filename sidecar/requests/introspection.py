"""What pydantic's own schema says of a model's fields.

An annotation can spell one type in many ways: a NewType, an alias, a TypeVar, a subclass, a validator. The
core schema is what pydantic made of it, so that is what tells which classes and secrets a field can hold.
"""

import dataclasses
import re
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum
from functools import partial
from typing import Any

from pydantic import AliasChoices, AliasPath, BaseModel
from pydantic.fields import FieldInfo

from sidecar.catalog.values import SECRETS, is_secret

Node = Mapping[str, Any]
"""A part of a core schema."""
InputPath = tuple[str | int, ...]

_NO_SCHEMA = frozenset(("metadata", "serialization", "config", "default", "expected", "members", "function"))
_WRAPPED = ("schema", "lax_schema", "python_schema", "arguments_schema", "choices", "steps")
_HEX = re.compile(r"\\x(?:[0-9a-f]{2})*")


@dataclasses.dataclass(frozen=True)
class FieldTraits:
    """Where input holds a field, and what its values can be."""

    paths: list[InputPath]
    """Where input may hold it: its aliases in their order, and then its name."""
    key: str
    """The key under which a body holds a value that was not input, such as one assigned later."""
    has_factory: bool
    nests_factory: bool
    """Whether something inside it has a default factory."""
    secret: bool
    classes: list[type]
    """The enums, models and dataclasses that it can hold."""
    decode: Callable[[Any], Any] | None
    """If it can hold bytes: turns those that a json or text column has as hex back into bytes."""


@dataclasses.dataclass(frozen=True)
class ModelTraits:
    """The traits of a model's fields, and how it validates as a whole."""

    schema: Node
    fields: dict[str, FieldTraits]
    factories: dict[str, FieldTraits]
    """The fields that have a default factory."""
    nesting: dict[str, FieldTraits]
    """The fields that have one inside them."""
    runs_code: bool
    """Whether validation calls a function, which could put any value anywhere."""
    has_choices: bool
    """Whether validation can go on after a failure, as in a union. Strictness then changes the result."""
    has_strict: bool
    validators: dict[Any, Any] = dataclasses.field(default_factory=dict)
    """Those that `validation` has made from the schema."""


def traits_of(kind: type[BaseModel]) -> ModelTraits:
    """Return a model's traits, which are read once and kept on the class."""
    known: ModelTraits | None = kind.__dict__.get("__sidecar_traits__")
    if known is not None and known.schema is kind.__pydantic_core_schema__:
        return known
    kind.model_rebuild(raise_errors=False)
    # A model that still has an undefined name in it is judged by its annotations alone.
    traits = _read_model(kind, kind.__pydantic_core_schema__ if kind.__pydantic_complete__ else {})
    type.__setattr__(kind, "__sidecar_traits__", traits)
    return traits


def definitions_of(schema: Node) -> dict[str, Node]:
    """Return what the schema's references stand for."""
    return {node["ref"]: node for node in schema.get("definitions", ())}


def input_paths(name: str, info: FieldInfo) -> list[InputPath]:
    """Return where input may hold a field: under its aliases in their order, and then under its name."""
    alias = info.validation_alias
    choices = alias.choices if isinstance(alias, AliasChoices) else [alias] if alias else []
    return [*(tuple(c.path) if isinstance(c, AliasPath) else (c,) for c in choices), (name,)]


def types_within(annotation: Any, seen: dict[int, Any] | None = None) -> Iterator[type]:
    """Yield every class that an annotation names, at any depth."""
    seen = {} if seen is None else seen
    if id(annotation) in seen:
        return
    seen[id(annotation)] = annotation
    inner = [typing.get_origin(annotation), *typing.get_args(annotation)]
    inner += [getattr(annotation, name, None) for name in ("__value__", "__supertype__")]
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


def _read_model(kind: type[BaseModel], schema: Node) -> ModelTraits:
    definitions = definitions_of(schema)
    nodes = list(_nodes(schema.get("schema", {}) if definitions else schema, definitions))
    own: Node = next((node["fields"] for node in nodes if node["type"] == "model-fields"), {})
    paths = {name: input_paths(name, info) for name, info in kind.model_fields.items()}
    taken = {path[0] for each in paths.values() for path in each if len(path) > 1}
    fields = {}
    for name, info in kind.model_fields.items():
        first = paths[name][0]
        key = str(first[0]) if len(first) == 1 else ".".join(map(str, first)) if name in taken else name
        fields[name] = _read_field(info, paths[name], key, own.get(name, {}).get("schema", {}), definitions)
    calls = [node for node in nodes if node["type"].startswith("function-") and not is_recorder(node)]
    unions = [node for node in nodes if node["type"] == "union" and "custom_error_type" not in node]
    return ModelTraits(
        schema,
        fields,
        factories={name: field for name, field in fields.items() if field.has_factory},
        nesting={name: field for name, field in fields.items() if field.nests_factory},
        runs_code=bool(calls) or any(node.get("post_init") or node.get("custom_init") for node in nodes),
        has_choices=bool(unions)
        or any(node["type"] == "function-wrap" for node in calls)
        or any(node.get("on_error", "raise") != "raise" for node in nodes),
        has_strict=any(node.get("strict") or node.get("config", {}).get("strict") for node in nodes),
    )


def is_recorder(node: Node) -> bool:
    """Whether this is the validator that Sidecar puts around a request, to keep its input."""
    return bool(node.get("metadata", {}).get("sidecar_recorder"))


def _read_field(
    info: FieldInfo, paths: list[InputPath], key: str, schema: Node, definitions: Mapping[str, Node]
) -> FieldTraits:
    nodes = list(_nodes(schema, definitions))
    held = [*types_within(info.annotation), *(kind for node in nodes for kind in _classes_named(node))]
    has_bytes = any(node["type"] == "bytes" for node in nodes)
    return FieldTraits(
        paths,
        key,
        has_factory=info.default_factory is not None,
        nests_factory=any("default_factory" in node for node in nodes if node is not schema),
        secret=any(issubclass(kind, SECRETS) for kind in held) or any(map(_makes_secret, nodes)),
        classes=[
            kind
            for kind in dict.fromkeys(held)
            if issubclass(kind, BaseModel | Enum) or dataclasses.is_dataclass(kind)
        ],
        decode=partial(_with_bytes, schemas=[schema], definitions=definitions) if has_bytes else None,
    )


def _nodes(part: Any, definitions: Mapping[str, Node], seen: set[int] | None = None) -> Iterator[Node]:
    """Yield every node that takes part in validation, the outer ones first."""
    seen = set() if seen is None else seen
    if not isinstance(part, dict | list | tuple) or id(part) in seen:
        return
    seen.add(id(part))
    inner = list(part.values() if isinstance(part, dict) else part)
    if isinstance(part, dict) and isinstance(part.get("type"), str):
        yield part
        inner = [value for name, value in part.items() if name not in _NO_SCHEMA]
        inner.append(definitions.get(part.get("schema_ref", "")))
    for member in inner:
        yield from _nodes(member, definitions, seen)


def _classes_named(node: Node) -> Iterator[type]:
    if isinstance(node.get("cls"), type):
        yield node["cls"]
    yield from (type(value) for value in node.get("expected", ()) if isinstance(value, Enum))


def _makes_secret(node: Node) -> bool:
    """Whether the node's default is a secret, or its validator or factory says that it returns one."""
    function = node["function"]["function"] if isinstance(node.get("function"), dict) else None
    function = function or node.get("default_factory")
    while isinstance(function, partial):
        function = function.func
    if function is None:
        return is_secret(node.get("default"))
    returned = typing.get_origin(function) or function
    if not isinstance(returned, type):
        returned = _return_annotation(function)
    # One validator may serve many fields, so `-> str | SecretStr` says nothing of this one.
    is_union = typing.get_origin(returned) in (typing.Union, types.UnionType)
    outcomes = typing.get_args(returned) if is_union else [returned]
    return all(
        any(issubclass(kind, SECRETS) for kind in types_within(outcome))
        for outcome in outcomes
        if outcome is not type(None)
    ) and returned is not type(None)


def _return_annotation(function: Any) -> Any:
    # Alone, since an argument's annotation may name something that only a type checker imports.
    returned = getattr(function, "__annotations__", {}).get("return")
    alone = types.SimpleNamespace(__annotations__={"return": returned})
    try:
        return typing.get_type_hints(alone, getattr(function, "__globals__", {}))["return"]
    except (NameError, AttributeError, SyntaxError, TypeError):
        return None


def _with_bytes(value: Any, schemas: Iterable[Any], definitions: Mapping[str, Node]) -> Any:
    """Decode each `\\x6869` in a column's value that stands where one of the schemas takes bytes."""
    if not isinstance(value, str | list | dict):
        return value
    nodes = list(_alternatives(list(schemas), definitions, set()))
    if isinstance(value, str):
        is_bytes = any(node["type"] == "bytes" for node in nodes) and _HEX.fullmatch(value)
        return bytes.fromhex(value[2:]) if is_bytes else value
    members = {
        key: _with_bytes(member, (_member_schema(node, key) for node in nodes), definitions)
        for key, member in (enumerate(value) if isinstance(value, list) else value.items())
    }
    return list(members.values()) if isinstance(value, list) else members


def _alternatives(part: Any, definitions: Mapping[str, Node], seen: set[int]) -> Iterator[Node]:
    """Yield the nodes that may be handed the same value: through unions, validators and references."""
    if isinstance(part, list | tuple):
        for member in part:
            yield from _alternatives(member, definitions, seen)
    elif isinstance(part, dict) and id(part) not in seen and part["type"] != "json":
        seen.add(id(part))
        yield part
        inner = [definitions.get(part.get("schema_ref", "")), *map(part.get, _WRAPPED)]
        if part["type"] == "tagged-union":
            inner = list(part["choices"].values())
        elif part["type"] == "arguments":
            inner = []
        yield from _alternatives(inner, definitions, seen)


def _member_schema(node: Node, key: str | int) -> Any:
    if node["type"] == "dataclass":
        return None  # Its "fields" are only names. The node inside it has their schemas.
    fields = node.get("fields", node.get("arguments_schema") if node["type"] == "arguments" else None)
    if isinstance(fields, dict):
        return fields.get(key, node.get("extras_schema"))
    if fields is not None:
        return [field for index, field in enumerate(fields) if key in (index, field["name"])]
    if isinstance(key, str):
        return node.get("values_schema")
    items = node.get("items_schema")
    if isinstance(items, list):
        return items[min(key, node.get("variadic_item_index", key)) :][:1]
    return items
