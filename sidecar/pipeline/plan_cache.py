"""Plans that are kept, so that the next request of the same form need only fill in its values.

A plan is learned from the full pipeline, and is kept only where nothing but the request's values can make a
difference: no filter, rule, handler or secret. Anything unexpected takes the full pipeline again.
"""

import operator
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from time import monotonic
from typing import Any
from uuid import UUID

from pydantic_core import to_json

from sidecar.catalog.values import Encoder, to_text
from sidecar.database.wire import WireConnection
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.claims import Claims, context_cell, request_context, unusual_settings
from sidecar.pipeline.engine import Database
from sidecar.pipeline.live import LiveCall
from sidecar.pipeline.plan import Plan
from sidecar.pipeline.writes import Write
from sidecar.requests.base import Request, given_of
from sidecar.requests.codec import pack_fields
from sidecar.requests.recording import Json, context_follows_types
from sidecar.statements.shapes import WriteShape

_RECORDED_AS_THEY_ARE: frozenset[type] = frozenset((str, int, bool, type(None), Decimal, UUID, date))
"""Their JSON is what `pack_fields` gives, and their hint follows from their type."""
_SCALARS: tuple[type, ...] = (*_RECORDED_AS_THEY_ARE, float, datetime, Enum)
_MOST = 2000
Values = tuple[list[str | None], bytes]
"""One request's parameters, and its body."""


@dataclass(slots=True, eq=False)
class CachedPlan:
    """All of a `Write` but its values."""

    binding: Binding
    database: Database
    shape: WriteShape
    fields: list[str]
    """The field behind each parameter."""
    encoders: list[Encoder]
    context: Json
    context_cell: str
    needs_packing: bool

    def values_of(self, call: LiveCall, request: Request[Any], wire: WireConnection | None) -> Values | None:
        """The request's values. None if anything about it is unusual, for the full pipeline to deal with.

        `wire` is needed only if the binding `depends_on_settings`.
        """
        if (
            wire
            and self.binding.depends_on_settings
            and unusual_settings(wire) != self.context.get("settings", {})
        ):
            return None
        values, body = request.__dict__, request.__sidecar_given__.fields  # type: ignore[attr-defined]
        try:
            params = list(map(operator.call, self.encoders, map(values.__getitem__, self.fields)))
            if self.needs_packing:
                body, hints = pack_fields(body, call.engine.max_depth)
                if hints != self.context.get("types", {}):
                    return None
            encoded = to_json(body)
        except ValueError:
            return None
        if len(encoded) > call.engine.max_body_size or b"\\u0000" in encoded:
            return None
        return None if "\0" in "".join(filter(None, params)) else (params, encoded)

    def claims(self, call: LiveCall, body: bytes) -> Claims:
        return Claims(self.binding.claims_start, body, f"{self.context_cell}{call.attribution_literal()})")

    def write(self, call: LiveCall, values: Values, item: int | None = None) -> Write:
        return Write(self.binding, Plan(self.shape, values[0]), self.claims(call, values[1]), item)


def find_plan(call: LiveCall, request: Request[Any]) -> CachedPlan | None:
    """The plan of an earlier request of the same form, unless it is time to look at the catalog again."""
    cached: CachedPlan | None = call.engine.cached_plans.get(_cache_key(call, request))
    return cached if cached is not None and monotonic() < cached.binding.fresh_until else None


def keep_plan(
    call: LiveCall, state: RequestState, wire: WireConnection, plan: Plan, wrote: Collection[str]
) -> None:
    """Keep the plan that the full pipeline has just made, if it would serve for other values."""
    binding, plans = state.binding, call.engine.cached_plans
    if binding is None or not binding.writes_only_fields or state.database is None:
        return
    key, given = _cache_key(call, state.given), given_of(state.given)
    if key is None or given is None:
        return
    if not all(isinstance(value, _SCALARS) for value in (*given.fields.values(), *given.validated.values())):
        return
    if not context_follows_types(state.given, binding.declaration):
        return
    by_column = {field.column: field for field in binding.fields}
    fields = [by_column[column] for column, _ in plan.cells]
    _, context = request_context(state, binding, wire, wrote, call.caller_context())
    if len(plans) >= _MOST:
        plans.clear()
    plans[key] = CachedPlan(
        binding,
        state.database,
        plan.shape,
        [field.name for field in fields],
        [_quickest(field.encode, type(given.validated[field.name])) for field in fields],
        context,
        context_cell(context),
        needs_packing=not _RECORDED_AS_THEY_ARE.issuperset(map(type, given.fields.values())),
    )


def _quickest(encode: Encoder, kind: type) -> Encoder:
    """`str`, where that is all that `encode` would do with a value of this type."""
    return str if kind is int or (encode is to_text and kind in (str, Decimal, UUID)) else encode


def _cache_key(call: LiveCall, request: Request[Any]) -> tuple[Any, ...] | None:
    """All that the statement and the event's context depend on, or None if a key cannot hold it all."""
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
    if not all(map(operator.is_, values.values(), given.validated.values())):
        return None
    return (
        type(request),
        call.connection,
        user and user.roles,
        given.validated_set,
        len(given.made),
        given.options,
        *given.fields,
        *map(type, given.fields.values()),
        *map(type, values.values()),
    )
