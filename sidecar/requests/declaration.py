"""What a request type says about itself: its model, fields, columns and options.

A declaration is read from the class alone, before any table is looked at. A tracked table that has no
classes gets generated ones, which are then read in the same way.
"""

import dataclasses
import re
import types
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cache
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from sidecar.catalog.tables import Table
from sidecar.catalog.values import SECRETS
from sidecar.errors import InvalidRequest, SetupError
from sidecar.requests.base import Create, Delete, Join, Model, Patch, Query, Request, Save, Update
from sidecar.requests.given import input_keys, types_within
from sidecar.requests.rules import Column, ModelOptions, RequestOptions, Unwritten

T = TypeVar("T")
BASES: dict[str, Any] = {base.__name__: base for base in (Create, Update, Patch, Delete, Save, Query)}
QUERY_SUFFIXES = (
    *("gt", "gte", "lt", "lte", "ne", "in", "between"),
    *("contains", "startswith", "endswith", "like", "isnull"),
)


@dataclass(frozen=True)
class Field:
    """A field of a model or a request type."""

    name: str
    column: str | None
    """None if the field is `Unwritten`."""
    keys: list[str]
    """The keys under which input may hold it, the preferred one first."""
    secret: bool
    info: FieldInfo

    def marker(self, kind: type[T]) -> T | None:
        """Return the field's marker of this class, if it has one."""
        return _marker(self.info, kind)


@dataclass(frozen=True, eq=False)
class Declaration:
    """A request type's own options and fields, combined with its model's."""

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
    """Return a request type's declaration, which is read once and kept on the class.

    Raises:
        InvalidRequest: If the class is no request type.
        SetupError: If it names no model.
    """
    found: Declaration | None = request_type.__dict__.get("__sidecar_declaration__")
    if found is None:
        found = _declare(request_type)
        type.__setattr__(request_type, "__sidecar_declaration__", found)
    return found


@cache
def reading_declaration(model: type[Model]) -> Declaration:
    """Return the declaration of a query with no fields, for reading a model under its own rules."""
    return _declare(types.new_class(model.__name__, (Query[model],)))  # type: ignore[valid-type]


def table_of(model: type[Model]) -> str:
    """Return the model's `table=` or, without one, the class's name in snake case."""
    return model.__sidecar_options__.get("table") or re.sub(r"(?<=.)(?=[A-Z])", "_", model.__name__).lower()


def fields_of(kind: type[BaseModel]) -> dict[str, Field]:
    """Return the fields of a model or request type, by name."""
    fields = {}
    for name, info in kind.model_fields.items():
        mapped = _marker(info, Column)
        column = None if _marker(info, Unwritten) else mapped.name if mapped else name
        secret = any(issubclass(held, SECRETS) for held in types_within(info.annotation))
        fields[name] = Field(name, column, input_keys(name, info), secret, info)
    return fields


def exposed_fields(model: type[Model]) -> dict[str, str]:
    """Return the fields that a query may choose, order by and aggregate, each with its column."""
    fields = fields_of(model).values()
    return {f.name: f.column for f in fields if f.column and not f.secret and not f.info.exclude}


def join_name(join: Join) -> str:
    """Return the name by which filters and options refer to a join."""
    return join.name or table_of(join.model).rpartition(".")[2].strip('"')


def join_pairs(join: Join) -> list[tuple[str, str]]:
    """Return each field of the joined model, with the field that it must equal."""
    if isinstance(join.on, Mapping):
        return list(join.on.items())
    return [(name, name) for name in ([join.on] if isinstance(join.on, str) else join.on)]


def _marker(info: FieldInfo, kind: type[T]) -> T | None:
    """Find a marker, even one written without its brackets or inside `Annotated[...] | None`."""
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


def type_name(operation: str, table: Table) -> str:
    """Return the name of a generated type, such as `SaveFilmActor`."""
    return operation + "".join(word[:1].upper() + word[1:] for word in re.split(r"[\W_]+", table.name))


def generate(operation: str, table: Table) -> type[Request[Any]]:
    """Make a request type whose fields are the table's columns.

    The fields take any value, since PostgreSQL is the judge of what fits a column.
    """
    fields: dict[str, Any] = {}
    for name, required in _generated_fields(operation, table).items():
        attribute = name
        if not name.isidentifier() or name.startswith(("_", "model_")) or hasattr(Request, name):
            attribute = f"field_{len(fields)}"
            while attribute in table.columns:
                attribute += "_"
        described = table.columns[name].type if name in table.columns else None
        info = pydantic.Field(... if required else None, alias=name, description=described)
        fields[attribute] = (Annotated[Any, Column(name)], info)
    kind: type[Request[Any]] = pydantic.create_model(
        type_name(operation, table), __base__=BASES[operation], **fields
    )
    kind.__sidecar_table__ = table.name
    return kind


def _generated_fields(operation: str, table: Table) -> dict[str, bool]:
    """Return each field's name, and whether it is required."""
    if operation == "Query":
        filters = [f"{name}__{suffix}" for name in table.columns for suffix in QUERY_SUFFIXES]
        return dict.fromkeys([*table.columns, *filters], False)
    if operation == "Delete":
        return dict.fromkeys(table.columns, False)
    return {
        name: operation == "Update" or (operation == "Patch" and name in table.key)
        for name, column in table.columns.items()
        if column.writable or (name in table.key and operation != "Create")
    }
