"""What the Django and SQLAlchemy hooks share: which statements need a context, and holding it for one.

Under an ORM the context never outlasts its statement. So there is nothing to keep in step with commits,
savepoints and pools, and nothing that could be left behind for the next writer.
"""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from functools import lru_cache
from typing import Any, TypeVar

from sidecar.errors import SetupError
from sidecar.integrations.context import SQL, Context
from sidecar.sqltext import Token, split_statements, tokenize

T = TypeVar("T")
_INVALID_TRANSACTION_TERMINATION = "2D000"
_ACTIVE_SQL_TRANSACTION = "25001"
_INVALID_SCHEMA_NAME = "3F000"
_logger = logging.getLogger("sidecar")

_LONG = 10_000
_WRITES = ("insert", "update", "delete", "merge", "truncate", "copy", "execute", "explain", "with")
_QUERIES = ("select", "values", "(")
_PROCEDURES = ("call", "do")
_CONTROLS = ("begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release")
_CONTROL_PAIRS = (["set", "transaction"], ["prepare", "transaction"])
_FIRST_WORD = re.compile(r"\s*(\w+|\()")
_MAY_HOLD_CONTROL = re.compile(rf";\s*(?:--|/\*|(?:set|prepare|{'|'.join(_CONTROLS)})\b)", re.IGNORECASE)
_REST_OF_LIST = re.compile(r", (?:%s|%\(\w+\)s|\$?\d+)(?:::\w+)?(?=[,)])")
_HARMLESS_BEFORE_PARENTHESIS = re.compile(
    "select|from|join|on|where|and|or|not|in|as|by|having|union|all|any|exists|distinct|when|then|else|over"
    "|filter|values|cast|coalesce|count|sum|min|max|avg|lower|upper|like"
)


def run_attributed(
    statement: Callable[[], T], context: Context, cursor: Any, *, commits: bool, push: str = SQL["push"]
) -> T:
    """Run `statement` under `context`, by way of a spare DB-API cursor of the same connection.

    `commits` says that the statement would commit by itself, so it gets a transaction of its own here.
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


def is_installed(cursor: Any) -> bool:
    """Whether this database has Sidecar's schema. An app may use others that do not."""
    cursor.execute(SQL["installed"])
    return bool(cursor.fetchone()[0])


def lacks_schema(error: BaseException) -> bool:
    """Whether Sidecar may have been uninstalled since `is_installed` was asked."""
    return _sqlstate(error) == _INVALID_SCHEMA_NAME


def require_version(package: str, installed: str, oldest: tuple[int, int]) -> None:
    """Raise an ImportError that says what to do, before a missing name raises one that does not."""
    if tuple(map(int, re.findall(r"\d+", installed)[:2])) < oldest:
        wanted = ".".join(map(str, oldest))
        raise UnsupportedVersion(
            f"Sidecar needs {package} {wanted} or later, and {installed} is installed. "
            "Upgrade it, or run `SELECT sidecar.set_context(user_id => ...)` in each transaction."
        )


class UnsupportedVersion(SetupError, ImportError):
    """The installed ORM is too old for its hook."""


def _refuses_transactions(error: BaseException) -> bool:
    return _sqlstate(error) in (_INVALID_TRANSACTION_TERMINATION, _ACTIVE_SQL_TRANSACTION)


def _sqlstate(error: BaseException) -> str | None:
    """The SQLSTATE of any driver's error, or of an ORM's that wraps it."""
    sources = (error, error.__cause__)
    states = (getattr(source, name, None) for source in sources for name in ("sqlstate", "pgcode"))
    return next(filter(None, states), None)


class Effect(Enum):
    NONE = "reads, changes the schema, or controls transactions"
    WRITE = "one statement that may write"
    SCRIPT = "several statements, a procedure, or text that cannot be read"


def effect_of(sql: str) -> Effect:
    """Judge by its text whether a statement needs a context. A wrong "no" loses the user, so doubt means yes.

    The hooks ask this of every statement. So most are judged by their first word, the others are tokenized
    once and remembered, and a long query gets a context unread, which costs less than reading it.
    """
    first = found[1].lower() if (found := _FIRST_WORD.match(sql)) else ""
    is_single = ";" not in sql
    if is_single and first in _WRITES:
        return Effect.WRITE
    if first in _CONTROLS or (is_single and first in _QUERIES and "(" not in sql):
        return Effect.NONE
    sql = _REST_OF_LIST.sub("", sql)  # So that IN lists of every length are remembered as one statement.
    if len(sql) < _LONG:
        return _remembered(sql)
    if first in _WRITES + _QUERIES and not _MAY_HOLD_CONTROL.search(sql):
        return Effect.WRITE if is_single else Effect.SCRIPT
    return _classify(sql)


def _classify(sql: str) -> Effect:
    try:
        statements = split_statements(tokenize(sql))
    except ValueError:
        return Effect.SCRIPT
    if any(map(_controls_transaction, statements)) or not any(map(_may_write, statements)):
        return Effect.NONE
    return Effect.SCRIPT if len(statements) > 1 or statements[0][0].spells(*_PROCEDURES) else Effect.WRITE


_remembered = lru_cache(maxsize=1024)(_classify)


def _controls_transaction(tokens: list[Token]) -> bool:
    return tokens[0].spells(*_CONTROLS) or [token.value for token in tokens[:2]] in _CONTROL_PAIRS


def _may_write(tokens: list[Token]) -> bool:
    if not tokens[0].spells(*_QUERIES):
        return tokens[0].spells(*_WRITES, *_PROCEDURES)
    return any(_calls_function(tokens, at) for at in range(1, len(tokens)) if tokens[at].spells("("))


def _calls_function(tokens: list[Token], parenthesis: int) -> bool:
    name = tokens[parenthesis - 1]
    if name.kind == "word" and _HARMLESS_BEFORE_PARENTHESIS.fullmatch(name.value):
        return parenthesis > 1 and tokens[parenthesis - 2].spells(".")
    return name.is_name
