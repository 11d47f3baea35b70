"""What the HTTP API answers: results, pages and errors as JSON, and their OpenAPI schemas."""

import dataclasses
import logging
from collections.abc import Mapping
from decimal import Decimal
from functools import cache
from typing import Any

from fastapi import Response
from pydantic import BaseModel, Field, create_model
from pydantic_core import PydanticSerializationError, to_jsonable_python

from sidecar import errors
from sidecar.catalog.values import SECRETS, json_text
from sidecar.database.failures import sqlstate_of
from sidecar.pipeline.query_rows import ChosenFields, owners_of
from sidecar.pipeline.results import Page, Result
from sidecar.requests.base import Model
from sidecar.requests.declaration import Declaration

_log = logging.getLogger("sidecar")
_STATUSES: dict[type[errors.SidecarError], tuple[int, str]] = {
    errors.Unauthenticated: (401, "It needs a user."),
    errors.Forbidden: (403, "This user may not do it."),
    errors.NotFound: (404, "There is no such row or event."),
    errors.Conflict: (409, "It clashes with a constraint, a newer version or another transaction."),
    errors.TooLarge: (413, "The body is too large, or nested too deeply."),
    errors.InvalidRequest: (422, "A field, option or header cannot be accepted."),
    errors.Unavailable: (503, "The database cannot be reached, or cannot do it now. Nothing was written."),
    errors.OutcomeUnknown: (504, "It may or may not have committed. Retry with the same Idempotency-Key."),
}
_READ_ONLY_TRANSACTION = "25006"


class FieldProblem(BaseModel):
    loc: list[str | int]
    msg: str
    type: str


class Problem(BaseModel):
    detail: str
    errors: list[FieldProblem] = Field(default=[], description="What validation found, field by field.")


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    meanings = dict(_STATUSES.values())
    return {status: {"model": Problem, "description": meanings[status]} for status in statuses}


def problem_response(error: errors.SidecarError) -> Response:
    """The answer to an error. One that is the app's own fault is raised again, to become a 500."""
    # A database that takes no writes, such as a standby, is no reason to tell the caller "forbidden".
    kind = errors.Unavailable if sqlstate_of(error) == _READ_ONLY_TRANSACTION else type(error)
    answer = next((answer for known, answer in _STATUSES.items() if issubclass(kind, known)), None)
    if answer is None:
        raise error
    status, meaning = answer
    if status >= 500:  # The message names hosts and roles.
        _log.error("%s", error)
    detail = meaning if status >= 500 else str(error)
    return json_response({"detail": detail, "errors": getattr(error, "errors", [])}, status)


def json_response(content: Any, status: int = 200, *, exact: bool = True) -> Response:
    return _response(json_text(_plain(content, exact)), status)


def _response(text: str, status: int = 200) -> Response:
    # A message may quote a lone surrogate, and Python's escape for one is also JSON's.
    return Response(text.encode(errors="backslashreplace"), status, media_type="application/json")


def _plain(value: Any, exact: bool) -> Any:
    """Replace models and secrets with JSON values. A Decimal becomes a string unless `exact`."""
    if isinstance(value, BaseModel):
        return _dumped(value)
    if isinstance(value, SECRETS):
        return to_jsonable_python(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {name: _plain(member, exact) for name, member in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(member, exact) for member in value]
    return str(value) if isinstance(value, Decimal) and not exact else value


def _dumped(model: BaseModel, **options: Any) -> Any:
    try:
        return model.model_dump(mode="json", **{"by_alias": True, **options})
    except (PydanticSerializationError, UnicodeError):  # Such as bytes that are not text.
        return _plain(model.model_dump(**{"by_alias": True, **options}), False)


def result_response(declaration: Declaration, result: Result[Any]) -> Response:
    """The answer to a write that has committed. A part that cannot be given is null, and the cause is logged.

    A caller who was told that the write failed would send it again.
    """

    def member(name: str) -> str:
        try:
            return json_text(_plain(getattr(result, name), exact=declaration.model is None))
        except Exception:
            _log.exception(
                "%s has committed, but its %s cannot be given in the answer", declaration.name, name
            )
            return "null"

    return _response(
        "{" + ", ".join(f'"{name}": {member(name)}' for name in ("id", "count", "row", "value")) + "}"
    )


def page_response(declaration: Declaration, page: Page[Any]) -> Response:
    rows = [_serialized(row) if isinstance(row, ChosenFields) else row for row in page.rows]
    content = {"rows": rows, "total": page.total, "aggregates": page.aggregates}
    return json_response(content, exact=declaration.model is None)


def _serialized(row: ChosenFields) -> dict[str, Any]:
    """The chosen fields as their models would dump them, since a serializer may redact one."""
    cells = dict(row)
    for name, (owner, field) in owners_of(row).items():
        cells[name] = _dumped(owner, include={field}, by_alias=False).get(field)
    return cells


@cache
def result_schema(model: type[Model] | None) -> type[BaseModel]:
    row: Any = model or dict[str, Any]
    return create_model(
        f"{model.__name__ if model else 'Row'}Result",
        id=(Any, Field(description="The row's key, a list if composite. Null unless one row was written.")),
        count=(int, Field(description="How many rows were written.")),
        row=(row | None, Field(description="The row as written. Null if it does not fit its model.")),
        value=(Any, Field(description="What a handler returned.")),
    )


@cache
def page_schema(model: type[Model] | None) -> type[BaseModel]:
    rows: Any = list[model] | list[dict[str, Any]] if model else list[dict[str, Any]]  # type: ignore[valid-type]
    return create_model(
        f"{model.__name__ if model else 'Row'}Page",
        rows=(rows, Field(description="With `fields`, each row has only those.")),
        total=(int | None, Field(description="How many rows match in all, if that was asked for.")),
        aggregates=(dict[str, Any], ...),
    )
