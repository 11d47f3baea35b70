"""Everything that a request type says about itself, before any table is looked at."""

import dataclasses
import re
import types
from dataclasses import dataclass
from enum import Enum
from functools import cache
from typing import Any, TypeVar

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from sidecar.catalog.values import SECRETS
from sidecar.errors import InvalidRequest, SetupError
from sidecar.requests.base import Model, Query, Request
from sidecar.requests.given import input_keys, types_within
from sidecar.requests.rules import Column, ModelOptions, RequestOptions, Unwritten

T = TypeVar("T")


@dataclass(frozen=True)
class Field:
    name: str
    column: str | None
    keys: list[str]
    secret: bool
    info: FieldInfo

    def marker(self, kind: type[T]) -> T | None:
        return _marker(self.info, kind)


@dataclass(frozen=True, eq=False)
class Declaration:
    request_type: type[Request[Any]]
    name: str
    operation: str
    model: type[Model] | None
    """None for a generated type."""
    table: str
    fields: dict[str, Field]
    options: RequestOptions
    model_options: ModelOptions
    populate: dict[str, Any]
    scope: dict[str, Any]
    version: int
    guarded: bool
    """Whether it has any access rule."""
    classes: dict[str, type]
    """The enums and models that its fields can hold, by name."""


def declaration_of(request_type: type) -> Declaration:
    found: Declaration | None = request_type.__dict__.get("__sidecar_declaration__")
    if found is None:
        found = _declare(request_type)
        type.__setattr__(request_type, "__sidecar_declaration__", found)
    return found


@cache
def reading_declaration(model: type[Model]) -> Declaration:
    """A query with no fields, which carries the model's rules."""
    return _declare(types.new_class(model.__name__, (Query[model],)))  # type: ignore[valid-type]


def table_of(model: type[Model]) -> str:
    """Without `table=`, the class's name in snake case."""
    return model.__sidecar_options__.get("table") or re.sub(r"(?<=.)(?=[A-Z])", "_", model.__name__).lower()


def fields_of(kind: type[BaseModel]) -> dict[str, Field]:
    fields = {}
    for name, info in kind.model_fields.items():
        mapped = _marker(info, Column)
        column = None if _marker(info, Unwritten) else mapped.name if mapped else name
        secret = any(issubclass(held, SECRETS) for held in types_within(info.annotation))
        fields[name] = Field(name, column, input_keys(name, info), secret, info)
    return fields


def _marker(info: FieldInfo, kind: type[T]) -> T | None:
    """Also finds a marker written without its brackets, or inside `Annotated[...] | None`."""
    inner = [
        m for part in getattr(info.annotation, "__args__", ()) for m in getattr(part, "__metadata__", ())
    ]
    for marker in (*info.metadata, *inner):
        if marker is kind:
            return kind()
        if isinstance(marker, kind):
            return marker
    return None


def _declare(request_type: type) -> Declaration:
    if not issubclass(request_type, Request) or not request_type.__sidecar_operation__:
        raise InvalidRequest(
            f"{request_type.__name__} is not a request type. Derive it from Create, Update, Patch, "
            "Delete, Save or Query."
        )
    request_type.model_rebuild()
    model = None if request_type.__sidecar_table__ else _model_of(request_type)
    model_options: ModelOptions = model.__sidecar_options__ if model else {}
    options = request_type.__sidecar_options__
    fields = fields_of(request_type)
    for name, field in fields_of(model).items() if model else ():
        if name in fields and fields[name].column == name and field.column not in (name, None):
            fields[name] = dataclasses.replace(fields[name], column=field.column)
    return Declaration(
        request_type=request_type,
        name=request_type.__name__,
        operation=request_type.__sidecar_operation__,
        model=model,
        table=table_of(model) if model else str(request_type.__sidecar_table__),
        fields=fields,
        options=options,
        model_options=model_options,
        populate={**model_options.get("populate", {}), **options.get("populate", {})},
        scope={**options.get("scope", {}), **model_options.get("scope", {})},
        version=options.get("version", 1),
        guarded=any(options.get(rule) for rule in ("authenticated", "roles", "allow")),
        classes={
            kind.__name__: kind
            for kind in types_within(request_type)
            if issubclass(kind, BaseModel | Enum) or dataclasses.is_dataclass(kind)
        },
    )


def _model_of(request_type: type[Request[Any]]) -> type[Model]:
    for base in request_type.__mro__:
        for argument in getattr(base, "__pydantic_generic_metadata__", {}).get("args", ()):
            if isinstance(argument, type) and issubclass(argument, Model):
                return argument
    name, operation = request_type.__name__, request_type.__sidecar_operation__
    raise SetupError(f"{name} names no model. Write `class {name}(sc.{operation}[YourModel])`.")
