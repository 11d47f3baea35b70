"""Whether a statement needs a context, by its text. A wrong "no" loses the user, so doubt means yes."""

import re
from enum import Enum
from functools import lru_cache


class Effect(Enum):
    NONE = "reads, changes the schema, or controls transactions"
    WRITE = "one statement that may write"
    SCRIPT = "several statements, or a procedure"


_PLAIN_WRITE = re.compile(r"INSERT |UPDATE |DELETE ")
_TOKEN = re.compile(
    r"""--[^\n]* | /\* | [Ee]'(?:[^'\\]|\\.|'')*+' | '[^']*+' | "[^"]*+"
      | (\$(?:[^\W\d]\w*)?\$).*?\1 | %(?:\(\w+\))?s | \w[\w$]* | \S""",
    re.VERBOSE | re.DOTALL,
)
_COMMENT_EDGE = re.compile(r"/\*|\*/")
_WRITES = {"insert", "update", "delete", "merge", "truncate", "copy", "execute", "explain", "with"}
_QUERIES = {"select", "values", "("}
_PROCEDURES = {"call", "do"}
_CONTROLS = {"begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release"}
_CONTROL_PAIRS = (["set", "transaction"], ["prepare", "transaction"])
_HARMLESS_BEFORE_PARENTHESIS = re.compile(
    "select|from|join|on|where|and|or|not|in|as|by|having|union|all|any|exists|distinct|when|then|else|over"
    "|filter|values|cast|coalesce|count|sum|min|max|avg|lower|upper|like"
)


def effect_of(sql: str) -> Effect:
    if _PLAIN_WRITE.match(sql) and ";" not in sql:
        return Effect.WRITE
    return _remembered(sql) if len(sql) < 10_000 else _classify(sql)


def _classify(sql: str) -> Effect:
    statements = [words for words in _split(sql) if words]
    if any(words[0] in _CONTROLS or words[:2] in _CONTROL_PAIRS for words in statements):
        return Effect.NONE
    if not any(map(_may_write, statements)):
        return Effect.NONE
    return Effect.SCRIPT if len(statements) > 1 or statements[0][0] in _PROCEDURES else Effect.WRITE


_remembered = lru_cache(maxsize=512)(_classify)


def _may_write(words: list[str]) -> bool:
    if words[0] not in _QUERIES:
        return words[0] in _WRITES | _PROCEDURES
    return any(_calls_function(words, place) for place in range(1, len(words)) if words[place] == "(")


def _calls_function(words: list[str], parenthesis: int) -> bool:
    name = words[parenthesis - 1]
    if _HARMLESS_BEFORE_PARENTHESIS.fullmatch(name):
        return parenthesis > 1 and words[parenthesis - 2] == "."
    return name[0].isalpha() or name[0] in '_"'


def _split(sql: str) -> list[list[str]]:
    """Each statement's tokens in lower case, without comments."""
    statements: list[list[str]] = [[]]
    position = 0
    while found := _TOKEN.search(sql, position):
        token, position = found[0], found.end()
        if token == "/*":
            position = _end_of_comment(sql, position)
        elif token == ";":
            statements.append([])
        elif not token.startswith("--"):
            statements[-1].append(token.lower())
    return statements


def _end_of_comment(sql: str, position: int) -> int:
    depth = 1
    for edge in _COMMENT_EDGE.finditer(sql, position):
        depth += 1 if edge[0] == "/*" else -1
        if depth == 0:
            return edge.end()
    return len(sql)
