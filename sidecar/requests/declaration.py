"""What a request type says about itself: its model, fields, columns and options.

A declaration is read from the class alone, before any table is looked at. A tracked table that has no
classes gets generated ones, which are then read in the same way.
"""

import dataclasses
import re
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from sidecar.catalog.tables import Table
from sidecar.catalog.values import is_secret
from sidecar.errors import InvalidRequest, SetupError
from sidecar.requests.base import Create, Delete, Join, Model, Patch, Query, Request, Save, Update
from sidecar.requests.codec import class_names
from sidecar.requests.introspection import ModelTraits, traits_of
from sidecar.requests.rules import Column, Default, ModelOptions, RequestOptions, Unwritten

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
    key: str
    """The key under which a body holds a value that was not input, such as one assigned later."""
    secret: bool
    """Whether its type, validators or default say that it holds a secret. Its value may hold one anyway."""
    info: FieldInfo
    decode: Callable[[Any], Any] | None
    """What a column's value must go through before it is validated, if anything."""

    @property
    def has_rule(self) -> bool:
        """Whether its default is a function of `ctx`, which can read the rest of the request."""
        return callable(getattr(self.marker(Default), "value", None))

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
    traits: ModelTraits
    classes: dict[str, type]
    """The enums, models and dataclasses that its fields can hold, by name."""
    classes_by_key: dict[str, tuple[dict[str, type], list[type]]]
    has_namesakes: bool
    """Whether two of those classes have the same name."""

    def classes_for(self, key: str) -> tuple[dict[str, type], list[type]]:
        """Return `classes` with the field's own taking precedence, and those that the field declares."""
        return self.classes_by_key.get(key) or (self.classes, [])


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
    for name, traits in traits_of(kind).fields.items():
        info = kind.model_fields[name]
        mapped, default = _marker(info, Column), _marker(info, Default)
        column = None if _marker(info, Unwritten) else mapped.name if mapped else name
        keys = list(dict.fromkeys([*(str(path[0]) for path in traits.paths), traits.key]))
        secret = traits.secret or (default is not None and is_secret(default.value))
        fields[name] = Field(name, column, keys, traits.key, secret, info, traits.decode)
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
    declared = {name: traits.classes for name, traits in traits_of(request_type).fields.items()}
    held = {name: [*_subclasses(kinds, request_type), *kinds] for name, kinds in declared.items() if kinds}
    every = dict.fromkeys([request_type, *(kind for kinds in held.values() for kind in kinds)])
    classes = class_names(every)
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
        traits=traits_of(request_type),
        classes=classes,
        classes_by_key={
            key: (classes | class_names(kinds), declared[name])
            for name, kinds in held.items()
            for key in fields[name].keys
        },
        has_namesakes=len({kind.__name__ for kind in every}) < len(every),
    )


def _subclasses(kinds: list[type], request_type: type) -> list[type]:
    """Return the subclasses that any process has if it has the request type: those in the same modules."""
    modules = {kind.__module__ for kind in (request_type, *kinds)} - {"__main__"}
    found = [kind for kind in kinds if kind not in (BaseModel, Model)]
    for kind in found:
        subclasses: list[type] = type.__subclasses__(kind)
        found += [
            subclass
            for subclass in subclasses
            if subclass.__module__ in modules
            and "<locals>" not in subclass.__qualname__
            and subclass not in found
        ]
    return [kind for kind in found if kind not in kinds]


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
