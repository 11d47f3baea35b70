"""The classes from which an app derives its models and requests."""

import json
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, ClassVar, Generic, Self, TypeVar, Unpack

from pydantic import BaseModel, ConfigDict, GetCoreSchemaHandler
from pydantic_core import core_schema

from sidecar.errors import SetupError
from sidecar.requests.given import Given, capture, snapshot
from sidecar.requests.rules import ModelOptions, RequestOptions

M = TypeVar("M")


class Recorded(dict[str, Any]):
    """Input that comes from the log, and so need not be kept."""


def _merged(cls: type, options: Mapping[str, Any], known: frozenset[str]) -> Any:
    """A subclass adds to its parents' `populate` and `scope`, so that it cannot shed a tenant's."""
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
    """A table's row: `class Booking(Model, table="booking")`."""

    model_config = ConfigDict(hide_input_in_errors=True, protected_namespaces=())
    __sidecar_options__: ClassVar[ModelOptions] = {}

    def __init_subclass__(cls, **options: Unpack[ModelOptions]) -> None:
        super().__init_subclass__()
        cls.__sidecar_options__ = _merged(cls, options, ModelOptions.__optional_keys__)


def _exact_number(text: str) -> float | Decimal:
    return float(text) if repr(float(text)) == text else Decimal(text)


def _keep_input(data: Any, validate: core_schema.ValidatorFunctionWrapHandler) -> Any:
    if type(data) is not dict and (type(data) is Recorded or not isinstance(data, Mapping)):
        return validate(data)
    fields = snapshot(data)
    request = validate(data)
    # An `__init__` of the app's has kept what it passed on, and replay will not run it again.
    if not request.__pydantic_custom_init__ or given_of(request) is None:
        _slot.__set__(request, capture(fields, request))
    return request


class Request(BaseModel, Generic[M]):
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
        # Outside every validator of the class, including those of the whole model.
        return core_schema.no_info_wrap_validator_function(_keep_input, handler(source))

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        """As pydantic's, but a number with more digits than a float holds keeps them, as a Decimal."""
        try:
            data = json.loads(json_data, parse_float=_exact_number)
        except (ValueError, RecursionError):
            return super().model_validate_json(json_data, **options)  # It says what is wrong.
        options["strict"] = False
        return cls.model_validate(data, **options)

    def __copy__(self) -> Self:
        return _with_given(super().__copy__(), given_of(self))

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return _with_given(super().__deepcopy__(memo), given_of(self))

    def __getstate__(self) -> dict[Any, Any]:
        return {**super().__getstate__(), "given": given_of(self)}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        _with_given(self, state["given"])


R = TypeVar("R", bound=Request[Any])
_slot = Request.__dict__["__sidecar_given__"]


def given_of(request: Request[Any]) -> Given | None:
    """None if the request was not validated from a mapping, as with `model_construct`."""
    try:
        return _slot.__get__(request)  # type: ignore[no-any-return]
    except AttributeError:
        return None


def _with_given(request: R, given: Given | None) -> R:
    _slot.__set__(request, given)
    return request


class Create(Request[M], Generic[M]):
    """Inserts a row. A field not given takes the request's default, else the column's."""

    __sidecar_operation__ = "Create"


class Update(Request[M], Generic[M]):
    """Writes every declared field of the row with the given key."""

    __sidecar_operation__ = "Update"


class Patch(Request[M], Generic[M]):
    """Writes only the given fields of the row with the given key."""

    __sidecar_operation__ = "Patch"


class Delete(Request[M], Generic[M]):
    """Deletes the rows that match all the given fields."""

    __sidecar_operation__ = "Delete"


class Save(Request[M], Generic[M]):
    """Inserts a row, or writes the given fields of the row that has this key."""

    __sidecar_operation__ = "Save"


class Query(Request[M], Generic[M]):
    """Finds the rows that match all the given filters. Records nothing."""

    __sidecar_operation__ = "Query"
