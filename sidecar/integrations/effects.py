"""Whether a statement needs a context, judged by its text. A wrong "no" loses the user, so doubt means yes.

The ORM hooks ask this of every statement. So most are judged by their first word, the others are tokenized
once and remembered, and a long query is given a context unread, which costs less than reading it.
"""

import re
from enum import Enum
from functools import lru_cache

from sidecar.sqltext import Token, split_statements, tokenize


class Effect(Enum):
    NONE = "reads, changes the schema, or controls transactions"
    WRITE = "one statement that may write"
    SCRIPT = "several statements, a procedure, or text that cannot be read"


_LONG = 10_000
_WRITES = ("insert", "update", "delete", "merge", "truncate", "copy", "execute", "explain", "with")
_QUERIES = ("select", "values", "(")
_PROCEDURES = ("call", "do")
_CONTROLS = ("begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release")
_CONTROL_PAIRS = (["set", "transaction"], ["prepare", "transaction"])
_FIRST_WORD = re.compile(r"\s*(\w+|\()")
_MAY_HOLD_CONTROL = re.compile(rf";\s*(?:--|/\*|(?:set|prepare|{'|'.join(_CONTROLS)})\b)", re.IGNORECASE)
_REST_OF_LIST = re.compile(r", (?:%s|%\(\w+\)s|\$?\d+)(?:::\w+)?(?=[,)])")
_HARMLESS_BEFORE_PARENTHESIS = (
    *(
        "select",
        "from",
        "join",
        "on",
        "where",
        "and",
        "or",
        "not",
        "in",
        "as",
        "by",
        "having",
        "union",
        "all",
    ),
    *("any", "exists", "distinct", "when", "then", "else", "over", "filter", "values", "cast", "like"),
    *("coalesce", "count", "sum", "min", "max", "avg", "lower", "upper"),
)


def effect_of(sql: str) -> Effect:
    """What the statement or script may do to tracked tables."""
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
    if name.spells(*_HARMLESS_BEFORE_PARENTHESIS):
        return parenthesis > 1 and tokens[parenthesis - 2].spells(".")
    return name.is_name
