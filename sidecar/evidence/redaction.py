"""Deciding what an erasure takes out of one event's body, context and attribution.

A column's cell is easy to find in an image. In a request the same value may have another name or another
spelling, so members are judged by their names, by the text in them, and by what else could explain them.
"""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from sidecar.catalog.images import MASKED
from sidecar.evidence.encoding import ERASED, MARK, mark_of
from sidecar.evidence.members import Member, join_members, scalars, split_members

_BLANK = (ERASED, "null", json.dumps(MASKED))
_INPUTS = ("input", "remembered", "items")
"""The members of a context from which code may have made the value."""
_DESCRIPTIONS = ("attributes", "roles", "types")

_SHORTEST = 3
"""A shorter value, such as 5 or t, is everywhere by chance."""
_WORD = "[a-z0-9]"
_ESCAPED = re.compile(r"""["\\\x00-\x1f]""")
_RESPELLED = re.compile(r"""["\\/]|[^ -~]""")
"""What some writer of JSON escapes, or some locale cannot put in lower case."""
_ESCAPE = re.compile(r'(?:\\u[0-9a-fA-F]{4})+|\\["\\/bfnrt]|""')
_MOST_LAYERS = 8


class EventFields(NamedTuple):
    """The columns of an event that can be erased, in the chain's order."""

    body: str | None
    context: str | None
    user_name: str | None
    remote_ip: str | None
    ref_id_str: str | None
    meta: str | None
    idempotency_key: str | None


class ErasedValues:
    """Recognises the values that go, in text that is not a cell of their column.

    Case is ignored, since validators often change it.
    """

    def __init__(self, cells: Iterable[str]) -> None:
        texts = {text.strip() for cell in cells for text in (cell, *_strings_inside(cell))}
        self._texts = sorted(text for text in texts if len(text) >= _SHORTEST)
        patterns = [_pattern(text.casefold()) for text in self._texts]
        self._search = re.compile("|".join(patterns) or "(?!)").search

    def in_text(self, text: str | None) -> bool:
        """JSON, arrays and composites escape the text in them, and may hold each other."""
        for _ in range(_MOST_LAYERS):
            if text is None:
                break
            if self._search(text.casefold()):
                return True
            plainer, escapes = _ESCAPE.subn(_unescaped, text)
            text = plainer if escapes else None
        return False

    def in_json(self, text: str | None) -> bool:
        return text is not None and (self.in_text(text) or any(map(self.in_text, scalars(text))))

    def like_patterns(self) -> list[str]:
        """One of them matches any image or body that holds a value, escaped only where it must be."""
        return self._patterns_between(_ESCAPED)

    def wide_patterns(self) -> list[str]:
        """The same for JSON from any writer, which may escape any character. They match far more besides."""
        return self._patterns_between(_RESPELLED) + [r"%\\u00%"] * bool(self._texts)

    def _patterns_between(self, gaps: re.Pattern[str]) -> list[str]:
        fragments = {max(gaps.split(text), key=len) for text in self._texts}
        return ["%" + re.sub(r"[%_]", r"\\\g<0>", fragment) + "%" for fragment in sorted(fragments)]


@dataclass
class Relevance:
    """What an event has to do with the values that go."""

    values: ErasedValues
    other_columns: set[str]
    """A member with one of these names is that column's business."""
    names: set[str] = field(default_factory=set)
    """A member with one of these names holds a value that goes."""
    may_derive: bool = False
    """Whether a member of any name and spelling could be where a value came from."""
    staying: set[str] = field(default_factory=set)
    """The row's cells that stay, which explain the members that equal them."""
    own: bool = True
    """False if nothing but the value ties the event to the row."""


def redact(fields: EventFields, relevance: Relevance, from_images: list[str]) -> EventFields:
    """Return the fields without the erased values, and with a mark that lists what went.

    `from_images` names the columns that this event's images lose.
    """
    body, context = split_members(fields.body), split_members(fields.context)
    custom = any(member.name == "custom" for member in context)
    in_body = _to_erase_in_body(body, relevance, custom)
    in_context = [m for m in context if _to_erase_in_context(m, relevance, bool(in_body))]
    attribution = [
        name
        for name, text in zip(EventFields._fields[2:], fields[2:], strict=True)
        if relevance.own and (relevance.values.in_json if name == "meta" else relevance.values.in_text)(text)
    ]
    removed = [
        *(f"images.{name}" for name in from_images),
        *(f"body.{member.name}" for member in in_body),
        *(f"context.{member.name}" for member in in_context),
        *attribution,
    ]
    if not removed:
        return fields
    mark = Member(MARK, json.dumps(list(dict.fromkeys([*mark_of(context), *removed])), ensure_ascii=False))
    unmarked = [member for member in context if member.quoted_name != MARK]
    return fields._replace(
        body=join_members(_blanked(body, in_body, ERASED)) if in_body else fields.body,
        context=join_members([*_blanked(unmarked, in_context, "null"), mark]),
        **dict.fromkeys(attribution),
    )


def _blanked(members: list[Member], erasing: list[Member], blank: str) -> list[Member]:
    return [member._replace(value=blank) if member in erasing else member for member in members]


def _to_erase_in_body(body: list[Member], relevance: Relevance, custom: bool) -> list[Member]:
    erasing, unexplained = [], []
    named = any(_is_named(member, relevance.names) for member in body)
    for member in body:
        if member.value in _BLANK:
            continue
        holds = relevance.values.in_json(member.value)
        if _is_named(member, relevance.names):
            erasing.append(member)
        elif _is_named(member, relevance.other_columns):
            # A handler can do anything with a field, whatever it is called.
            if custom and holds and not _stays(member, relevance):
                erasing.append(member)
        elif holds:
            erasing.append(member)
        elif not _stays(member, relevance):
            unexplained.append(member)
    return erasing + unexplained if relevance.may_derive and (custom or not named) else erasing


def _is_named(member: Member, names: set[str]) -> bool:
    """`email__in` is a filter on `email`."""
    return member.name in names or member.name.rpartition("__")[0] in names


def _stays(member: Member, relevance: Relevance) -> bool:
    return member.value[0] not in "{[" and next(scalars(member.value), member.value[0]) in relevance.staying


def _to_erase_in_context(member: Member, relevance: Relevance, body_loses: bool) -> bool:
    if member.value == "null" or member.name not in (*_INPUTS, *_DESCRIPTIONS):
        return False
    if member.name == "input" and (body_loses or not relevance.names.isdisjoint(scalars(member.value))):
        return True
    if not (relevance.own or body_loses):
        return False
    return relevance.values.in_json(member.value) or (member.name in _INPUTS and relevance.may_derive)


def _unescaped(escape: re.Match[str]) -> str:
    return '"' if escape[0] == '""' else str(json.loads(f'"{escape[0]}"'))


def _pattern(text: str) -> str:
    """Anna is not in Savannah. Other scripts may put no space between words."""
    before = f"(?<!{_WORD})" if re.match(_WORD, text[0]) else ""
    after = f"(?!{_WORD})" if re.match(_WORD, text[-1]) else ""
    return before + re.escape(text) + after


def _strings_inside(cell: str) -> list[str]:
    """A json value may be spelled otherwise outside its column, but the strings in it are not."""
    if cell[:1] not in '{["':
        return []
    try:
        pending = [json.loads(cell)]
    except (ValueError, RecursionError):
        return []
    found = []
    while pending:
        value = pending.pop()
        if isinstance(value, str) and "\0" not in value:
            found.append(value.encode(errors="replace").decode())
        elif isinstance(value, dict | list):
            pending += value.values() if isinstance(value, dict) else value
    return found
