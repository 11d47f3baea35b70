"""Points an app's own SQL at the workspace, and at its event's clock."""

import re
from collections.abc import Mapping

_NAME = r'(?:"(?:[^"]|"")+"|[^\W\d][\w$]*)'
_TOKEN = re.compile(
    rf"""
    (?<![\w$])[eE]'(?:[^'\\]|\\.|'')*' | '(?:[^']|'')*' | --[^\n]* | /\*.*?\*/ | %\(\w+\)\w
    | (?<![\w$])\$(?P<tag>(?:[^\W\d]\w*)?)\$.*?\$(?P=tag)\$
    | (?:pg_catalog\.)?(?P<call>now|transaction_timestamp|statement_timestamp)\s*\(\s*\)
    | (?P<word>current_timestamp|current_date|current_time|localtimestamp|localtime)
      (?![\w$])(?P<digits>\s*\(\d\))?
    | (?P<schema>{_NAME})\s*\.\s*(?P<table>{_NAME})
    | {_NAME}
    """,
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
_INSERT_TARGET = re.compile(rf"\binsert\s+into\s+({_NAME}(?:\s*\.\s*{_NAME})?)", re.IGNORECASE)
_CLOCK_TYPES = {
    "current_date": "date",
    "current_time": "timetz",
    "localtimestamp": "timestamp",
    "localtime": "time",
}
BEGAN = "current_setting('sidecar.began')::timestamptz"


def rewritten(sql: str, stand_ins: Mapping[tuple[str, str], str]) -> str:
    """A name without a schema needs no help: a temporary table of that name hides the real one."""

    def replace(token: re.Match[str]) -> str:
        if token["call"] or token["word"]:
            kind = _CLOCK_TYPES.get((token["word"] or "").lower(), "timestamptz")
            return f"({BEGAN}::{kind}{token['digits'] or ''})"
        if token["schema"]:
            return stand_ins.get((_unquoted(token["schema"]), _unquoted(token["table"])), token[0])
        return token[0]

    return _TOKEN.sub(replace, sql)


def insert_targets(sql: str) -> list[str]:
    return _INSERT_TARGET.findall(sql)


def _unquoted(name: str) -> str:
    return name[1:-1].replace('""', '"') if name.startswith('"') else name.lower()
