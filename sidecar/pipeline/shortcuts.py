"""Remembers how a plain request was run, so that the next one like it need only fill in its values.

A shortcut is learned from the full pipeline, and holds only where nothing but the request's values can
make a difference. Anything unexpected takes the full pipeline again.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from operator import is_
from time import monotonic
from typing import TYPE_CHECKING, Any
from uuid import UUID

from pydantic_core import to_json

from sidecar.catalog.values import Encoder
from sidecar.database.pool import Pool
from sidecar.database.wire import Link
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.claims import json_cell, request_context, unusual_settings
from sidecar.pipeline.context import CrudContext
from sidecar.pipeline.plan import Plan, Texts
from sidecar.requests.base import Request, given_of
from sidecar.requests.codec import pack_fields
from sidecar.requests.recording import Json
from sidecar.statements.shapes import Shape

if TYPE_CHECKING:
    from sidecar.pipeline.live import LiveCall

_RECORDED_AS_THEY_ARE: frozenset[type] = frozenset((str, int, bool, type(None), Decimal, UUID, date))
"""Their JSON is what `pack_fields` gives, and their hint follows from their type."""
_SCALARS: tuple[type, ...] = (*_RECORDED_AS_THEY_ARE, float, datetime, Enum)
_MOST = 2000


@dataclass(slots=True, eq=False)
class Shortcut:
    binding: Binding
    pool: Pool
    shape: Shape
    text: str
    fields: list[tuple[str, Encoder]]
    """The field behind each parameter."""
    context: Json
    context_cell: str
    needs_packing: bool

    def suits(self, link: Link) -> bool:
        return not self.binding.temporal or unusual_settings(link) == self.context.get("settings", {})

    def claims(self, call: LiveCall, body: bytes) -> str:
        return (
            f"{self.binding.claims_start}{json_cell(body)},{self.context_cell},{call.attribution_literal()})"
        )


Filled = tuple[Shortcut, list[str | None], bytes]
"""With one request's parameters and body."""


def fill(call: LiveCall, request: Request[Any]) -> Filled | None:
    shortcut = call.engine.shortcuts.get(_likeness(call, request))
    if shortcut is None or monotonic() >= shortcut.binding.fresh_until:
        return None
    values, body = request.__dict__, request.__sidecar_given__.fields  # type: ignore[attr-defined]
    try:
        params = [encode(values[name]) for name, encode in shortcut.fields]
        if shortcut.needs_packing:
            body, hints = pack_fields(body, call.engine.max_depth)
            if hints != shortcut.context.get("types", {}):
                return None
        encoded = to_json(body)
    except ValueError:
        return None
    if len(encoded) > call.engine.max_body_size or b"\\u0000" in encoded:
        return None
    return shortcut, params, encoded


def learn(call: LiveCall, ctx: CrudContext, binding: Binding, link: Link, plan: Plan, own: Texts) -> None:
    shortcuts = call.engine.shortcuts
    if not binding.writes_only_fields or ctx._database is None:
        return
    likeness, given = _likeness(call, ctx._given), given_of(ctx._given)
    if likeness is None or given is None:
        return
    if (known := shortcuts.get(likeness)) and known.binding is binding and known.suits(link):
        return
    if not all(isinstance(value, _SCALARS) for value in (*given.fields.values(), *given.validated.values())):
        return
    by_column = {field.column: (field.name, field.encode) for field in binding.fields}
    columns = [*plan.inserted, *plan.assigned, *(column for column, _, _ in plan.conditions)]
    _, context = request_context(ctx, binding, link, own.keys(), call.caller_context())
    if len(shortcuts) >= _MOST:
        shortcuts.clear()
    shortcuts[likeness] = Shortcut(
        binding,
        ctx._database.pool,
        plan.shape(announce=False),
        binding.sql(plan.shape(announce=True)),
        [by_column[column] for column in columns],
        context,
        json_cell(to_json(context)) if context else "",
        needs_packing=not _RECORDED_AS_THEY_ARE.issuperset(map(type, given.fields.values())),
    )


def _likeness(call: LiveCall, request: Request[Any]) -> tuple[Any, ...] | None:
    """All that the statement and the event's context depend on. None if that is more than this can hold."""
    engine, user = call.engine, call.user
    if (
        engine.request_filters
        or engine.event_filters
        or engine.choose_connection
        or call.items
        or call.idempotency_key is not None
        or call.runner.borrowed is not None
        or (user is not None and user.attributes)
    ):
        return None
    given = getattr(request, "__sidecar_given__", None)
    if given is None or isinstance(request, type):
        return None
    values = request.__dict__
    if request.__pydantic_fields_set__ != given.validated_set or len(values) != len(given.validated):
        return None
    if not all(map(is_, values.values(), given.validated.values())):
        return None
    return (
        type(request),
        call.connection,
        user and user.roles,
        given.validated_set,
        len(given.made),
        *given.fields,
        *map(type, given.fields.values()),
        *map(type, values.values()),
    )
