"""The members of a JSON object, each as it was spelled.

Any writer can choose a body, so nothing here depends on how deep it is or how long its numbers are.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_STRING = r'"(?:[^"\\]++|\\.)*+"'
_MEMBER = re.compile(rf"[\s,]*({_STRING})\s*:\s*({_STRING}|[^\s,{{}}\[\]]+|[{{\[])")
_BRACKET = re.compile(rf"{_STRING}|[{{}}\[\]]")
_SCALAR = re.compile(rf"{_STRING}|[-0-9][-+.0-9eE]*")


class Member(NamedTuple):
    """Both halves are JSON text."""

    quoted_name: str
    value: str

    @property
    def name(self) -> str:
        return str(json.loads(self.quoted_name))


def split_members(text: str | None) -> list[Member]:
    """SQL's NULL has no members. JSON that is no object counts as one, with an empty name."""
    if text is None:
        return []
    text = text.strip()
    if not text.startswith("{"):
        return [Member('""', text)]
    members, end = [], 1
    while found := _MEMBER.match(text, end):
        name, value = found.groups()
        end = found.end()
        if value in "{[":
            end = _closing(text, end)
            value = text[found.start(2) : end]
        members.append(Member(name, value))
    return members


def _closing(text: str, start: int) -> int:
    depth = 1
    for token in _BRACKET.finditer(text, start):
        depth += (token[0] in "{[") - (token[0] in "}]")
        if not depth:
            return token.end()
    return len(text)


def join_members(members: Iterable[Member]) -> str:
    return "{" + ",".join([f"{name}:{value}" for name, value in members]) + "}"


def scalars(text: str) -> Iterator[str]:
    """Every string and number in some JSON, the names of members included."""
    for token in _SCALAR.findall(text):
        yield _unquoted(token) if token[0] == '"' else token


def _unquoted(string: str) -> str:
    return str(json.loads(string)) if "\\" in string else string[1:-1]
