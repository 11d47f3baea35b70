"""What a live request tells the triggers about itself: a literal of the type sidecar.claims."""

import json
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic_core import PydanticSerializationError, to_json

from sidecar.catalog.images import image_cell
from sidecar.catalog.values import json_text, to_text
from sidecar.database.wire import Link
from sidecar.errors import InvalidRequest, TooLarge
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.context import CrudContext
from sidecar.requests.codec import pack_fields
from sidecar.requests.recording import Json, holds_secret, record_request
from sidecar.requests.rules import User

_USUAL_SETTINGS = {
    b"TimeZone": (b"UTC", b"Etc/UTC", b"GMT"),
    b"DateStyle": (b"ISO, MDY",),
    b"IntervalStyle": (b"postgres",),
}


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
def plain_attribution(user_id: str | None, user_name: str | None, remote_ip: str | None) -> str:
    return Attribution(user_id, user_name, remote_ip, None, None, None, None).literal(1)


def _without_secrets(meta: Any) -> Any:
    if holds_secret(pack_fields({"meta": meta}, 1000)[1]):
        raise InvalidRequest("meta is stored in the log, so it cannot hold a secret.")
    return meta


def caller_context(user: User | None, items: Mapping[str, Any] | None, max_depth: int) -> Json:
    context: Json = {}
    if user is not None and user.roles:
        context["roles"] = pack_fields({"roles": list(user.roles)}, max_depth)[0]["roles"]
    for name, values in (("attributes", user and user.attributes), ("items", items)):
        if values:
            if not all(type(key) is str for key in values):
                raise InvalidRequest(f"The keys of {name} must be strings.")
            _, hints = context[name] = pack_fields(values, max_depth)
            if holds_secret(hints):
                context["opaque"] = True
    return context


def request_claims(
    ctx: CrudContext, binding: Binding, link: Link, wrote: Collection[str], caller: Json
) -> str:
    """All but the `Attribution` and the closing bracket."""
    declaration, engine = binding.declaration, ctx._call.engine
    body, context = request_context(ctx, binding, link, wrote, caller)
    encoded = _json(body)
    if len(encoded) > engine.max_body_size:
        raise TooLarge(
            f"{declaration.name} has a body of {len(encoded):,} bytes, over the limit of "
            f"{engine.max_body_size:,} (max_body_size)."
        )
    return f"{binding.claims_start}{json_cell(encoded)},{json_cell(_json(context)) if context else ''},"


def request_context(
    ctx: CrudContext, binding: Binding, link: Link, wrote: Collection[str], caller: Json
) -> tuple[Json, Json]:
    """The event's body and context."""
    declaration, engine = binding.declaration, ctx._call.engine
    body, context = record_request(ctx._given, declaration, binding.hidden, engine.max_depth)
    if caller:
        context |= caller
    if declaration.model is None:
        context["generated"] = True
        if engine.request_filters:
            context["filtered"] = True
    if binding.custom or ctx._ran_sql:
        context["custom"] = True
    if not binding.custom and binding.operation != "Delete":
        if wrote != body.keys():
            context["wrote"] = sorted(body.keys() ^ wrote)
    elif wrote:
        context["wrote"] = sorted(wrote)
    if ctx._now is not None and (ctx._now_read or "custom" in context):
        context["now"] = ctx._now.isoformat()
    if ctx._remembered:
        context["remembered"] = ctx._remembered
        if any(holds_secret(hint) for values in ctx._remembered.values() for _, hint in values):
            context["opaque"] = True
    if (binding.temporal or ctx._ran_sql) and (settings := unusual_settings(link)):
        context["settings"] = settings
    return body, context


def _json(plain: Json) -> bytes:
    try:
        return to_json(plain)
    except PydanticSerializationError:  # Nested deeper than that writer goes.
        return json.dumps(plain).encode()


def json_cell(encoded: bytes) -> str:
    return '"' + encoded.decode().replace("\\", "\\\\").replace('"', '""') + '"'


def unusual_settings(link: Link) -> dict[str, str]:
    """They decide what a time without a zone, or a date such as 01/02/03, meant."""
    unusual = {}
    for name, usual in _USUAL_SETTINGS.items():
        value = link.pgconn.parameter_status(name)
        if value and value not in usual:
            unusual[name.decode()] = value.decode()
    return unusual
