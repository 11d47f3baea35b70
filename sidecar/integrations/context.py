"""What the integrations share: the arguments of `set_context`, and holding them for one statement.

Under an ORM the context never outlasts its statement. So there is nothing to keep in step with commits,
savepoints and pools, and nothing that could be left behind for the next writer.
"""

import json
import logging
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from sidecar.errors import InvalidRequest
from sidecar.requests.rules import User
from sidecar.sqlfile import statements_beside

T = TypeVar("T")
SQL = statements_beside(__file__)
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_ESCAPED_NUL = re.compile(r"(?<!\\)(?:\\\\)*\\u0000")
_INVALID_TRANSACTION_TERMINATION = "2D000"
_ACTIVE_SQL_TRANSACTION = "25001"
_INVALID_SCHEMA_NAME = "3F000"
_logger = logging.getLogger("sidecar")


class Context(NamedTuple):
    user_id: str | None
    user_name: str | None
    remote_ip: str | None
    meta: str | None


def make_context(user: User | None, remote_ip: str | None, meta: Mapping[str, Any] | None) -> Context:
    if user is not None and not isinstance(user, User):
        raise InvalidRequest(f"The user is a {type(user).__name__}. Pass sidecar.User(id=..., name=...).")
    given = (user.id, user.name, remote_ip) if user else (None, None, remote_ip)
    user_id, user_name, address = (None if value is None else str(value) for value in given)
    context = Context(user_id, user_name, address, None if meta is None else _json(meta))
    for name, text in zip(context._fields, context, strict=True):
        if text and (_UNSTORABLE.search(text) or (name == "meta" and _ESCAPED_NUL.search(text))):
            raise InvalidRequest(f"PostgreSQL cannot store a NUL or a lone surrogate. Remove it from {name}.")
    return context


def _json(meta: Mapping[str, Any]) -> str:
    try:
        return json.dumps({**meta}, default=str, ensure_ascii=False, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InvalidRequest(f"meta must be a mapping that can be written as JSON: {error}.") from error


def is_installed(cursor: Any) -> bool:
    """An app may have other databases, with no log to tell."""
    cursor.execute(SQL["installed"])
    return bool(cursor.fetchone()[0])


def run_attributed(
    statement: Callable[[], T], context: Context, cursor: Any, *, commits: bool, push: str = SQL["push"]
) -> T:
    """Runs `statement` under `context`, by way of a spare DB-API cursor of the same connection.

    `commits` says that the statement would be a transaction by itself. It still is.
    """
    try:
        if commits:
            cursor.execute("BEGIN")
        cursor.execute(push, tuple(context))
        result = statement()
    except BaseException as error:
        # The driver may have refused the statement, and the transaction lives on. If the server did,
        # popping fails too, and the rollback that must follow takes the context with it.
        with suppress(Exception):
            cursor.execute("ROLLBACK" if commits else SQL["pop"])
        if not (commits and _refuses_transactions(error)):
            raise
    else:
        cursor.execute("COMMIT" if commits else SQL["pop"])
        return result
    _logger.warning(
        "A statement that controls its own transactions runs with no user. Call set_context in it."
    )
    return statement()


def _refuses_transactions(error: BaseException) -> bool:
    return _sqlstate(error) in (_INVALID_TRANSACTION_TERMINATION, _ACTIVE_SQL_TRANSACTION)


def lacks_schema(error: BaseException) -> bool:
    """Whether Sidecar may have been uninstalled since `is_installed` was asked."""
    return _sqlstate(error) == _INVALID_SCHEMA_NAME


def _sqlstate(error: BaseException) -> str | None:
    """Of any driver's error, or of an ORM's that wraps it."""
    sources = (error, error.__cause__)
    states = (getattr(source, name, None) for source in sources for name in ("sqlstate", "pgcode"))
    return next(filter(None, states), None)
