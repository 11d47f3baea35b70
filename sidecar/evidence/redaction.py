"""Deciding what to take out of one event's body, context and attribution."""

import json
from dataclasses import dataclass, field
from typing import NamedTuple

from sidecar.catalog.images import MASKED
from sidecar.evidence.encoding import ERASED, MARK, mark_of
from sidecar.evidence.matching import Values
from sidecar.evidence.members import Member, join_members, scalars, split_members

_BLANK = (ERASED, "null", json.dumps(MASKED))
_INPUTS = ("input", "remembered", "items")
"""The members of a context from which code may have made the value."""
_DESCRIPTIONS = ("attributes", "roles", "types")


class Fields(NamedTuple):
    """The columns of an event that can be erased, in the chain's order."""

    body: str | None
    context: str | None
    user_name: str | None
    remote_ip: str | None
    ref_id_str: str | None
    meta: str | None
    idempotency_key: str | None


@dataclass
class Bearing:
    """What an event has to do with the values that go."""

    values: Values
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


def redact(fields: Fields, bearing: Bearing, from_images: list[str]) -> Fields:
    """`from_images` names the columns that this event's images lose."""
    body, context = split_members(fields.body), split_members(fields.context)
    custom = any(member.name == "custom" for member in context)
    in_body = _doomed_in_body(body, bearing, custom)
    in_context = [m for m in context if _doomed_in_context(m, bearing, bool(in_body))]
    attribution = [
        name
        for name, text in zip(Fields._fields[2:], fields[2:], strict=True)
        if bearing.own and (bearing.values.in_json if name == "meta" else bearing.values.in_text)(text)
    ]
    removed = [
        *(f"images.{name}" for name in from_images),
        *(f"body.{member.name}" for member in in_body),
        *(f"context.{member.name}" for member in in_context),
        *attribution,
    ]
    if not removed:
        return fields
    mark = Member(MARK, json.dumps(list(dict.fromkeys([*mark_of(context), *removed]))))
    unmarked = [member for member in context if member.quoted_name != MARK]
    return fields._replace(
        body=join_members(_blanked(body, in_body, ERASED)) if in_body else fields.body,
        context=join_members([*_blanked(unmarked, in_context, "null"), mark]),
        **dict.fromkeys(attribution),
    )


def _blanked(members: list[Member], doomed: list[Member], blank: str) -> list[Member]:
    return [member._replace(value=blank) if member in doomed else member for member in members]


def _doomed_in_body(body: list[Member], bearing: Bearing, custom: bool) -> list[Member]:
    doomed, unexplained = [], []
    named = any(_is_named(member, bearing.names) for member in body)
    for member in body:
        if member.value in _BLANK:
            continue
        holds = bearing.values.in_json(member.value)
        if _is_named(member, bearing.names):
            doomed.append(member)
        elif _is_named(member, bearing.other_columns):
            # A handler can do anything with a field, whatever it is called.
            if custom and holds and not _stays(member, bearing):
                doomed.append(member)
        elif holds:
            doomed.append(member)
        elif not _stays(member, bearing):
            unexplained.append(member)
    return doomed + unexplained if bearing.may_derive and (custom or not named) else doomed


def _is_named(member: Member, names: set[str]) -> bool:
    """`email__in` is a filter on `email`."""
    return member.name in names or member.name.rpartition("__")[0] in names


def _stays(member: Member, bearing: Bearing) -> bool:
    return member.value[0] not in "{[" and next(scalars(member.value), member.value[0]) in bearing.staying


def _doomed_in_context(member: Member, bearing: Bearing, body_loses: bool) -> bool:
    if member.value == "null" or member.name not in (*_INPUTS, *_DESCRIPTIONS):
        return False
    if member.name == "input" and (body_loses or not bearing.names.isdisjoint(scalars(member.value))):
        return True
    if not (bearing.own or body_loses):
        return False
    return bearing.values.in_json(member.value) or (member.name in _INPUTS and bearing.may_derive)
