"""A request as an event's body, and back."""

from collections.abc import Callable, Collection, Mapping
from operator import is_
from typing import Any

from sidecar.catalog.images import MASKED
from sidecar.errors import ReplayError
from sidecar.requests.base import Recorded, Request, given_of
from sidecar.requests.codec import pack_fields, unpack
from sidecar.requests.declaration import Declaration
from sidecar.requests.given import Given, is_same

Json = dict[str, Any]


def record_request(
    request: Request[Any], declaration: Declaration, hidden: Collection[str], max_depth: int
) -> tuple[Json, Json]:
    """The body, and the part of the event's context that it takes to rebuild the request."""
    given = given_of(request)
    context: Json = {}
    if given is None:
        values = _by_key(request, declaration, request.__dict__)
        context["constructed"] = sorted(request.model_fields_set)
    else:
        values = given.fields
        if given.made:
            context["made"] = given.made
        if changed := _assigned(request, declaration, given):
            context["input"] = _packed(values, declaration, hidden, max_depth, context)
            context["assigned"] = list(changed)
            # A default that was changed in place still does not count as given.
            unset = request.__dict__.keys() - request.__pydantic_fields_set__
            if keys := changed.keys() & _by_key(request, declaration, unset).keys():
                context["unset"] = sorted(keys)
            values = {**values, **changed}
    body, types = _packed(values, declaration, hidden, max_depth, context)
    if types:
        context["types"] = types
    return body, context


def _assigned(request: Request[Any], declaration: Declaration, given: Given) -> Json | None:
    """What the caller changed after building the request."""
    now, then, now_set = request.__dict__, given.validated, request.__pydantic_fields_set__
    if now_set == given.validated_set and all(map(is_, now.values(), then.values())):
        return None
    newly_set = now_set - given.validated_set
    names = [n for n in now if n in newly_set or n not in then or not is_same(now[n], then[n])]
    return _by_key(request, declaration, names)


def _by_key(request: Request[Any], declaration: Declaration, names: Collection[str]) -> Json:
    # model_copy(update=...) takes any name at all, and a cached_property keeps its value here too.
    return {
        declaration.fields[name].keys[0] if name in declaration.fields else name: request.__dict__[name]
        for name in names
        if name in declaration.fields or not hasattr(type(request), name)
    }


def _packed(
    values: Mapping[str, Any], declaration: Declaration, hidden: Collection[str], depth: int, context: Json
) -> tuple[Json, Json]:
    body, types = pack_fields(values, depth)
    masked = []
    if hidden:
        # A key that is no field's is for a validator, which may move its value into a secret field.
        known = {key for field in declaration.fields.values() for key in field.keys}
        masked = [key for key in body if body[key] is not None and (key in hidden or key not in known)]
    if types:
        masked += [key for key, hint in types.items() if holds_secret(hint)]
    for key in masked:
        body[key] = MASKED
        types.pop(key, None)
    if masked:
        context["masked"] = sorted({*masked, *context.get("masked", ())})
    return body, types


def holds_secret(hint: Any) -> bool:
    if isinstance(hint, dict):
        return any(map(holds_secret, hint.values()))
    return holds_secret(hint[1]) if isinstance(hint, list) else hint == "secret"


def rebuild_request(declaration: Declaration, body: Json, context: Json, version: int) -> Request[Any]:
    """Runs today's upcasters and validators on what was recorded."""
    kind, classes = declaration.request_type, declaration.classes
    values = unpack(body, context.get("types"), classes)
    if version != declaration.version:
        values = _upcast(declaration, values, version)
    if len(context) <= ("types" in context):
        return _validated(kind, values)
    if "constructed" in context and version == declaration.version:
        return kind.model_construct(set(context["constructed"]), **values)
    original = values
    if "input" in context:
        original = _upcast(declaration, unpack(*context["input"], classes), version)  # type: ignore[call-arg]
    request = _validated(kind, original)
    made, assigned = context.get("made", ()), context.get("assigned", ())
    for field in declaration.fields.values() if made or assigned else ():
        key = field.keys[0]
        # Neither of these went through a validator when the request was live.
        if key in values and (key in made or key in assigned):
            request.__dict__[field.name] = values[key]
            if key in assigned and key not in context.get("unset", ()):
                request.model_fields_set.add(field.name)
            else:
                request.model_fields_set.discard(field.name)
    return request


def body_reader(declaration: Declaration, hints: Json) -> Callable[[Json], Request[Any]]:
    """`rebuild_request`, for many bodies of today's version whose context holds only these type hints."""
    kind, classes, hinted = declaration.request_type, declaration.classes, list(hints.items())
    if kind.__pydantic_custom_init__:
        return lambda body: _validated(kind, unpack(body, hints, classes))
    validate = kind.__pydantic_validator__.validate_python

    def read(body: Json) -> Request[Any]:
        values = Recorded(body)
        for key, hint in hinted:
            values[key] = unpack(values[key], hint, classes)
        return validate(values, strict=False)  # type: ignore[no-any-return]

    return read


def _validated(kind: type[Request[Any]], values: Json) -> Request[Any]:
    # Given an instance to fill, pydantic does not call an `__init__` that the app wrote.
    blank = kind.__new__(kind) if kind.__pydantic_custom_init__ else None
    request: Request[Any] = kind.__pydantic_validator__.validate_python(
        Recorded(values), strict=False, self_instance=blank
    )
    return request


def _upcast(declaration: Declaration, values: Json, version: int) -> Any:
    if version > declaration.version:
        raise ReplayError(f"it has version {version}, and this code knows only up to {declaration.version}")
    upcasters = declaration.options.get("upcasters", {})
    for step in range(version, declaration.version):
        if step in upcasters:
            try:
                values = dict(upcasters[step](dict(values)))
            except Exception as error:
                raise ReplayError(
                    f"upcaster {step} did not return a body ({type(error).__name__}: {error})"
                ) from error
    return values
