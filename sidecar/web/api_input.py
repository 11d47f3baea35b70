"""Reads a request from HTTP without changing a digit of it, and says what is wrong without quoting it."""

import json
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from typing import Any

from fastapi import Request as HttpRequest
from pydantic import ValidationError
from starlette.requests import ClientDisconnect

from sidecar.catalog.images import MASKED
from sidecar.errors import InvalidRequest, TooLarge
from sidecar.requests.base import Request
from sidecar.requests.declaration import Declaration

_MOST_DIGITS = 4000  # Python refuses to print a much longer int, and is slow to make one.
_NOT_IN_JSON = {
    *("date_type", "datetime_type", "time_type", "time_delta_type", "bytes_type", "is_instance_of"),
    *("tuple_type", "set_type", "frozen_set_type", "dataclass_exact_type"),
}
"""What a strict field says of the only spelling that JSON has for its type."""


class InvalidFields(InvalidRequest):
    def __init__(self, subject: str, errors: list[dict[str, Any]]) -> None:
        self.errors = errors
        said = [f"{'.'.join(map(str, error['loc'])) or 'the whole'}: {error['msg']}" for error in errors[:5]]
        super().__init__(f"{subject} is not valid. {'; '.join(said)}")


class ExactRequest(HttpRequest):
    """FastAPI and the app's dependencies get the body from here, so the limit holds for them too."""

    limit = 0
    parsed: dict[str, Any] | None = None

    async def body(self) -> bytes:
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


def _float_if_exact(text: str) -> float | Decimal:
    return float(text) if Decimal(repr(float(text))) == Decimal(text) else Decimal(text)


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


def parse_body(body: bytes, fraction: Callable[[str], Any] = _fraction) -> dict[str, Any]:
    try:
        parsed = json.loads(
            body.decode("utf-8-sig"),
            parse_float=fraction,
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
    """`body` is the JSON that the fields came from. Without it they are a URL's strings."""
    kind = declaration.request_type
    try:
        try:
            return kind.model_validate(fields, strict=None if body else False)
        except ValidationError as error:
            if not body or not all(map(_is_only_spelling, error.errors())):
                raise
            wants_floats = any(found["type"] == "invalid-json-value" for found in error.errors())
        again = parse_body(body, _float_if_exact if wants_floats else _fraction)
        return kind.model_validate(again, strict=False)
    except ValidationError as error:
        secret_keys = [key for field in declaration.fields.values() if field.secret for key in field.keys]
        secrets = list(_scalars([fields.get(key) for key in secret_keys]))
        raise InvalidFields(declaration.name, described(error.errors(), secrets)) from None
    except RecursionError:
        raise TooLarge("The body is nested too deeply.") from None


def _is_only_spelling(error: Mapping[str, Any]) -> bool:
    if isinstance(error["input"], Decimal) and error["type"] in ("float_type", "invalid-json-value"):
        return True
    return error["type"] in _NOT_IN_JSON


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
