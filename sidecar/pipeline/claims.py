"""What a live request tells the triggers about itself: its type, body, context and user.

The claims travel as one parameter, a literal of the composite type sidecar.claims, and the server keeps
them in a transaction-local setting. A request of one statement announces them in that statement. Any other
opens its event with `begin`, and completes it with `settle`.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic_core import PydanticSerializationError, to_json

from sidecar.catalog.images import image_cell
from sidecar.catalog.values import json_text, to_text
from sidecar.database.wire import Statement, WireConnection
from sidecar.errors import InvalidRequest, TooLarge
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import Call, RequestState
from sidecar.requests.codec import Classes, pack_fields
from sidecar.requests.recording import Json, holds_secret, record_request
from sidecar.requests.rules import User
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
CLOSE = Statement(SQL["close_request"], prepare=True)
"""After this, the transaction's writes no longer belong to the request."""
_USUAL_SETTINGS = {
    b"TimeZone": (b"UTC", b"Etc/UTC", b"GMT"),
    b"DateStyle": (b"ISO, MDY",),
    b"IntervalStyle": (b"postgres",),
}


class Claimant(Call):
    """The part of a live call that makes its requests' claims. What they share is worked out once."""

    meta: Any = None
    _claimed_key: str | None = None
    _caller_context: Json | None = None
    _attribution: str | None = None

    def claims(
        self,
        state: RequestState,
        binding: Binding,
        wire: WireConnection,
        wrote: Collection[str] = frozenset(),
        amended: Attribution | None = None,
    ) -> Claims:
        """The request's claims as they now stand. `amended` is from the event filters."""
        body, context = request_context(state, binding, wire, wrote, self.caller_context())
        attribution = amended.literal(self.engine.max_depth) if amended else self.attribution_literal()
        return _request_claims(binding, body, context, attribution, self.engine.max_body_size)

    def attribution(self) -> Attribution:
        user = self.user
        user_id, name = (user.id, user.name) if user else (None, None)
        return Attribution(user_id, name, self.remote_ip, self.meta, None, None, self._claimed_key)

    def attribution_literal(self) -> str:
        if self._attribution is None:
            user, address = self.user, self.remote_ip
            if self.meta is None and self._claimed_key is None and (address is None or type(address) is str):
                self._attribution = _plain_attribution(user and user.id, user and user.name, address)
            else:
                self._attribution = self.attribution().literal(self.engine.max_depth)
        return self._attribution

    def caller_context(self) -> Json:
        if self._caller_context is None:
            engine = self.engine
            self._caller_context = _caller_context(self.user, self.items, engine.max_depth, engine.classes())
        return self._caller_context

    def claim_key(self, key: str) -> None:
        """Add the idempotency key to the claims, just before it is looked up.

        Were it there from the start, a filter's write would store it, and the lookup would find that.
        """
        self._claimed_key, self._attribution = key, None


class Claims(NamedTuple):
    """One request's claims: the body, and the text before and after it, which many requests share."""

    start: str
    body: bytes
    end: str

    def literal(self) -> str:
        return f"{self.start}{_json_cell(self.body)}{self.end}"

    def begin(self) -> Statement:
        """Make all that the transaction writes from here on part of this request's event."""
        return Statement(SQL["begin_request"], [self.literal()], prepare=True)

    def settle(self, key: str | None = None, rows: int | None = None) -> Statement:
        """Store these as the event's final claims, and make the event if nothing was written."""
        count = None if rows is None else str(rows)
        return Statement(SQL["settle_request"], [self.literal(), key, count], prepare=True)


class Attribution(NamedTuple):
    """The claims that come from the caller, in their order."""

    user_id: str | None
    user_name: str | None
    remote_ip: str | None
    meta: Any
    ref_id: int | None
    ref_id_str: str | None
    idempotency_key: str | None

    def literal(self, max_depth: int) -> str:
        cells = []
        for name, value in zip(self._fields, self, strict=True):
            if value is None:
                cells.append("")
            elif type(value) is str and value.isalnum() and name != "meta":
                cells.append(value)
            else:
                pack_fields({name: value}, max_depth)
                cells.append(
                    image_cell(json_text(_without_secrets(value)) if name == "meta" else to_text(value))
                )
        return ",".join(cells)


@lru_cache(maxsize=1024, typed=True)
def _plain_attribution(user_id: str | None, user_name: str | None, remote_ip: str | None) -> str:
    """The literal of the commonest `Attribution`, which one user sends again and again."""
    return Attribution(user_id, user_name, remote_ip, None, None, None, None).literal(1)


def _without_secrets(meta: Any) -> Any:
    if holds_secret(pack_fields({"meta": meta}, 1000)[1]):
        raise InvalidRequest("meta is stored in the log, so it cannot hold a secret.")
    return meta


def _caller_context(
    user: User | None, items: Mapping[str, Any] | None, max_depth: int, classes: Classes
) -> Json:
    """The part of an event's context that lets replay give code the same user and items."""
    context: Json = {}
    if user is not None and user.roles:
        context["roles"] = pack_fields({"roles": list(user.roles)}, max_depth)[0]["roles"]
    for name, values in (("attributes", user and user.attributes), ("items", items)):
        if values:
            if not all(type(key) is str for key in values):
                raise InvalidRequest(f"The keys of {name} must be strings.")
            _, hints = context[name] = pack_fields(values, max_depth, classes)
            if holds_secret(hints):
                context["opaque"] = True
    return context


def _request_claims(binding: Binding, body: Json, context: Json, attribution: str, max_size: int) -> Claims:
    """Put the claims together. Raises TooLarge for a body over `max_size` bytes."""
    encoded = _json(body)
    if len(encoded) > max_size:
        raise TooLarge(
            f"{binding.declaration.name} has a body of {len(encoded):,} bytes, over the limit of "
            f"{max_size:,} (max_body_size)."
        )
    return Claims(binding.claims_start, encoded, f"{context_cell(context)}{attribution})")


def request_context(
    state: RequestState, binding: Binding, wire: WireConnection, wrote: Collection[str], caller: Json
) -> tuple[Json, Json]:
    """The event's body, and its context: what replay needs besides. docs/format.md lists its keys.

    `wrote` names the columns that the app's fields and rules gave a value.
    """
    declaration, engine = binding.declaration, state.call.engine
    handled = binding.has_handler or bool(engine.request_filters)
    body, context = record_request(
        state.given, declaration, binding.masked_keys, engine.max_depth, handled=handled
    )
    if caller:
        context |= caller
    if declaration.model is None:
        context["generated"] = True
        if engine.request_filters:
            context["filtered"] = True
    if binding.has_handler or state.ran_sql:
        context["custom"] = True
    if not binding.has_handler and binding.operation != "Delete":
        if wrote != body.keys():  # Usually they are equal, so only the names that are in just one are stored.
            context["wrote"] = sorted(body.keys() ^ wrote)
    elif wrote:
        context["wrote"] = sorted(wrote)
    if state.now is not None and (state.now_was_read or "custom" in context):
        context["now"] = state.now.isoformat()
    if state.concurrent:
        context["concurrent"] = True
    if state.remembered:
        # An entry stays empty if its function raised.
        remembered = context["remembered"] = {
            name: list(filter(None, entries)) for name, entries in state.remembered.items()
        }
        if any(holds_secret(hint) for entries in remembered.values() for _, hint in entries):
            context["opaque"] = True
    if (binding.depends_on_settings or state.ran_sql) and (settings := unusual_settings(wire)):
        context["settings"] = settings
    return body, context


def _json(plain: Json) -> bytes:
    try:
        return to_json(plain)
    except PydanticSerializationError:  # Nested deeper than that writer goes.
        return json.dumps(plain).encode()


def context_cell(context: Json) -> str:
    """The context as it stands in the claims, between the body and the attribution."""
    return f",{_json_cell(_json(context)) if context else ''},"


def _json_cell(encoded: bytes) -> str:
    return '"' + encoded.decode().replace("\\", "\\\\").replace('"', '""') + '"'


def unusual_settings(wire: WireConnection) -> dict[str, str]:
    """The settings that change what a time without a zone or a date such as 01/02/03 means, if not usual."""
    unusual = {}
    for name, usual in _USUAL_SETTINGS.items():
        value = wire.pgconn.parameter_status(name)
        if value and value not in usual:
            unusual[name.decode()] = value.decode()
    return unusual
