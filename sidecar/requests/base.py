"""The classes from which an app derives its models and requests."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from typing import Any, ClassVar, Generic, Self, TypeVar, Unpack

from pydantic import BaseModel, ConfigDict, GetCoreSchemaHandler, ValidationError
from pydantic_core import core_schema, to_json

from sidecar.catalog.values import json_text
from sidecar.errors import SetupError
from sidecar.requests.given import UNSEEN, Given, Options, capture, snapshot
from sidecar.requests.rules import ModelOptions, RequestOptions
from sidecar.requests.validation import bare_validator, validate_json

M = TypeVar("M")
R = TypeVar("R", bound="Request[Any]")


def _merged(cls: type, options: Mapping[str, Any], known: frozenset[str]) -> Any:
    """Combine a class's options with those that it inherits.

    `populate` and `scope` add up, so that a subclass cannot drop a parent's tenant by accident.
    """
    if unknown := sorted(options.keys() - known):
        raise SetupError(f"{cls.__name__} has no option {unknown[0]}. There are: {', '.join(sorted(known))}.")
    merged: dict[str, Any] = {}
    inherited = [getattr(base, "__sidecar_options__", {}) for base in reversed(cls.__bases__)]
    for source in (*inherited, options):
        for name, value in source.items():
            if name in ("populate", "scope"):
                merged[name] = {**merged.get(name, {}), **value}
            elif source is options or name not in ("version", "former_names", "upcasters"):
                merged[name] = value
    return merged


class Model(BaseModel):
    """A row of a table, as a pydantic model: `class Booking(Model, table="booking")`.

    Its fields are the columns that results show. The key and the column types come from the catalog.
    Options go in the class statement, and a subclass inherits them.

    Args:
        table: The table, with its schema if that is not `public`. By default, the class's name in
            snake case.
        connection: The name of the database that has the table, if it is not the app's default one.
        populate: Maps columns to what is written there, whatever the caller sent. A value may be a
            function of `ctx`.
        scope: Maps columns to what is set in new rows, and required of every row that is read or written.
            A value may be a function of `ctx`. If it is None, the request is `Forbidden`.
        audit: An `Audit`, to fill in who made and changed a row, and when.
        soft_delete: A `SoftDelete`, to mark deleted rows and keep them.
        version_column: An integer column to which each write adds 1. A request that sends a stale
            version is a `Conflict`.

    Raises:
        SetupError: If the class statement has an unknown option.
    """

    model_config = ConfigDict(hide_input_in_errors=True, protected_namespaces=())
    __sidecar_options__: ClassVar[ModelOptions] = {}

    def __init_subclass__(cls, **options: Unpack[ModelOptions]) -> None:
        super().__init_subclass__()
        cls.__sidecar_options__ = _merged(cls, options, ModelOptions.__optional_keys__)


def _with_input(request: R, fields: dict[str, Any], options: Options) -> R:
    # An `__init__` of the app's has kept what it passed on, and replay will not run it again.
    if not request.__pydantic_custom_init__ or given_of(request) is None:
        _slot.__set__(request, capture(fields, request, options))
    return request


def _call_options(mode: str, options: Mapping[str, Any]) -> Options:
    """Return the options of a call to pydantic, in the form that `Given` keeps."""
    named = {**options, "mode": None if mode == "python" else mode}
    kept = [
        UNSEEN if name == "context" else (name, value) for name, value in named.items() if value is not None
    ]
    return tuple(sorted(kept))


class Request(BaseModel, Generic[M]):
    """What the five writes and `Query` have in common. Derive from one of those.

    A request is a pydantic model that remembers its input, which is what the log records. It refuses
    unknown fields. Options go in the class statement, and a subclass inherits all but the last three.

    Args:
        authenticated: Whether the request needs a user.
        roles: The user needs one of these roles.
        allow: A function of `ctx`, def or async def, that must return true. It runs after the filters.
        populate: As a model's, and added to that.
        scope: As a model's, and added to that.
        version: The version of the request's shape, from 1. It is recorded in each event.
        upcasters: Maps a version to a function that turns a body of that version into one of the next.
        former_names: The names under which the type's older events were recorded.

    Raises:
        SetupError: If the class statement has an unknown option.
    """

    __slots__ = ("__sidecar_given__",)
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True, protected_namespaces=())
    __sidecar_options__: ClassVar[RequestOptions] = {}
    __sidecar_operation__: ClassVar[str] = ""
    __sidecar_table__: ClassVar[str | None] = None
    """Only a generated type has this, in place of a model."""

    def __init_subclass__(cls, **options: Unpack[RequestOptions]) -> None:
        super().__init_subclass__()
        cls.__sidecar_options__ = _merged(cls, options, RequestOptions.__optional_keys__)

    @classmethod
    def __get_pydantic_core_schema__(
        cls, source: type[BaseModel], handler: GetCoreSchemaHandler, /
    ) -> core_schema.CoreSchema:
        def keep_input(data: Any, validate: core_schema.ValidatorFunctionWrapHandler, info: Any) -> Any:
            if type(data) is not dict and not isinstance(data, Mapping):
                return validate(data)
            fields = snapshot(data)
            options: Options = () if info.context is None else (UNSEEN,)
            if info.mode != "python":  # It is part of another type's input, or a TypeAdapter's.
                options = (("mode", "json" if info.mode == "json" else "strings"), UNSEEN)
            try:
                request = validate(data)
            except ValidationError as error:
                if info.mode != "json":
                    raise
                # The JSON has become Python objects by now, which strict fields may refuse.
                strictly = {"strict": True, "context": info.context}
                try:
                    request = validate_json(cls, to_json(fields), strictly)[0]
                except ValidationError:
                    raise error from None
            return _with_input(request, fields, options)

        # Outside every validator of the class, including those of the whole model.
        return core_schema.with_info_wrap_validator_function(
            keep_input, handler(source), metadata={"sidecar_recorder": True}
        )

    @classmethod
    def model_validate(cls, obj: Any, **options: Any) -> Self:
        """Validate a mapping or an object, as pydantic does. Replay will use the same options."""
        if not options or not isinstance(obj, Mapping):
            return super().model_validate(obj, **options)
        fields = snapshot(obj)
        request: Self = bare_validator(cls).validate_python(obj, **options)
        return _with_input(request, fields, _call_options("python", options))

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        """Validate JSON, as pydantic does, but keep all the digits of a number.

        A number that a float would not print as it was written, such as 2.50, reaches a `Decimal` or `Any`
        field as a Decimal. The validators run twice for JSON that has one.

        Raises:
            ValidationError: Just when pydantic's own method would.
        """
        request, data = validate_json(cls, json_data, options)
        return _with_input(request, data, _call_options("json", options)) if type(data) is dict else request

    @classmethod
    def model_validate_strings(cls, obj: Any, **options: Any) -> Self:
        """Validate a dict of strings, as pydantic does."""
        request: Self = bare_validator(cls).validate_strings(obj, **options)
        return _with_input(request, snapshot(obj), _call_options("strings", options))

    def __copy__(self) -> Self:
        return _with_given(super().__copy__(), given_of(self))

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return _with_given(super().__deepcopy__(memo), given_of(self))

    def __getstate__(self) -> dict[Any, Any]:
        return {**super().__getstate__(), "given": given_of(self)}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        _with_given(self, state["given"])


class Create(Request[M], Generic[M]):
    """A request that inserts a row: `class CreateBooking(Create[Booking])`.

    A field that is not given takes the request's default or, if that is None, the column's. Running it
    raises `Conflict` if the row breaks a unique or foreign key. The class takes the options of `Request`.
    """

    __sidecar_operation__ = "Create"


class Update(Request[M], Generic[M]):
    """A request that writes every field that it declares to the row with the given key.

    A field that is not given writes its default, unless it is marked `IfGiven`. Running it raises
    `NotFound` if no row has the key. The class takes the options of `Request`.
    """

    __sidecar_operation__ = "Update"


class Patch(Request[M], Generic[M]):
    """A request that writes only the fields that are given to the row with the given key.

    An explicit None sets NULL. Running it raises `NotFound` if no row has the key. The class takes the
    options of `Request`, and one of its own.

    Args:
        restore: Whether the request brings back a soft-deleted row.
    """

    __sidecar_operation__ = "Patch"


class Delete(Request[M], Generic[M]):
    """A request that deletes the rows that match all the fields that are given.

    None matches NULL, and a list matches any of its members, except in an array column. Running it raises
    `InvalidRequest` if no field is given. The class takes the options of `Request`, and one of its own.

    Args:
        hard: Whether to remove the rows even though the model has `soft_delete`.
    """

    __sidecar_operation__ = "Delete"


class Save(Request[M], Generic[M]):
    """A request that inserts a row or, if one has its key, writes the given fields to that row.

    It is atomic, and needs a unique index on the key that is not deferrable. The class takes the options
    of `Request`.
    """

    __sidecar_operation__ = "Save"


class Query(Request[M], Generic[M]):
    """A request that finds the rows that match all its fields. Run it with `App.query`.

    A field is named for a column, with an optional suffix: `cost__gte`. A query records no event. The
    class takes the options of `Request`, and two of its own.

    Args:
        joins: The other models to read, each a `Join`.
        include_deleted: Whether to find soft-deleted rows of the query's own model too.
    """

    __sidecar_operation__ = "Query"


@dataclass(frozen=True)
class Join:
    """Joins another model to a query. One of a query type's `joins=`.

    The joined model keeps its own scope and soft delete.

    Args:
        model: The model to join.
        on: Maps each field of `model` to the field that it must equal: one of the query's model, or
            `name.field` of an earlier join. Where both have the same name, that name is enough.
        left: Whether to keep the rows that match no row of `model`.
        name: How filters and options refer to the join. By default, the table's name.

    Raises:
        SetupError: If `model` is no model, or `on` is empty.
    """

    model: type[Model]
    on: str | Sequence[str] | Mapping[str, str]
    _: KW_ONLY
    left: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.model, type) and issubclass(self.model, Model)):
            raise SetupError(f"A Join needs a model, not {self.model!r}.")
        if not self.on:
            raise SetupError(f"The Join of {self.model.__name__} needs `on`: the fields that must be equal.")


_slot = Request.__dict__["__sidecar_given__"]


def validate_parsed_json(kind: type[R], values: dict[str, Any]) -> R:
    """Validate JSON that is already parsed, with its fractions as Decimals.

    A strict field refuses some Python values that it takes from JSON, such as a date as a string. So what is
    refused is written as JSON again, for pydantic to judge by those rules.
    """
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        # A JsonValue takes no Decimal, and from JSON would round this one without a word.
        numbers = [found["input"] for found in error.errors() if found["type"] == "invalid-json-value"]
        if any(isinstance(number, Decimal) and Decimal(repr(float(number))) != number for number in numbers):
            raise
    return kind.model_validate_json(json_text(values).encode(errors="surrogatepass"))


def given_of(request: Request[Any]) -> Given | None:
    """Return the request's input, or None if it was not validated from a mapping (`model_construct`)."""
    try:
        return _slot.__get__(request)  # type: ignore[no-any-return]
    except AttributeError:
        return None


def _with_given(request: R, given: Given | None) -> R:
    _slot.__set__(request, given)
    return request
