"""A request as an event's body and context, and back.

The body is the caller's input, so that replay can run today's validators on it. The context says how to
make the same request of it. Where that cannot be done, the context says so, and the event's images stand.
"""

from collections.abc import Callable, Collection, Mapping
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from enum import Enum
from operator import is_
from typing import Any
from uuid import UUID

from pydantic import BaseModel, ValidationError
from pydantic_core import TzInfo

from sidecar.catalog.images import MASKED
from sidecar.catalog.values import ColumnText, is_secret, json_text, to_text
from sidecar.errors import InvalidRequest, ReplayError, TooLarge
from sidecar.requests.base import Request, given_of
from sidecar.requests.codec import pack_fields, unpack
from sidecar.requests.declaration import Declaration, Field
from sidecar.requests.given import UNSEEN, Given, factory_fields, is_same, look_up, snapshot
from sidecar.requests.introspection import ModelTraits
from sidecar.requests.validation import bare_validator, validate_again

Json = dict[str, Any]

_EXACT = frozenset((str, int, bool, float, type(None), Decimal, UUID, date, timedelta, bytes, ColumnText))
"""The types whose every value comes back from the log as it was."""
_SCALARS = _EXACT | {datetime}
_KEYS = frozenset((str,))
_FIXED_ZONES = frozenset((type(None), timezone, TzInfo))
_REBUILDING = frozenset(("constructed", "input", "made", "made_within", "validation"))
"""The keys of a context that call for more than validating the body."""


def record_request(
    request: Request[Any],
    declaration: Declaration,
    hidden: Collection[str],
    max_depth: int,
    *,
    handled: bool = True,
) -> tuple[Json, Json]:
    """Return the event's body, and the part of its context that it takes to rebuild the request.

    Args:
        request: The request, as its caller passed it.
        declaration: Its type's declaration.
        hidden: The body's keys to mask. Those that turn out to hold a secret are masked too.
        max_depth: How deeply a value may be nested.
        handled: Whether a handler or a filter will read the request. If not, a value need only come back
            as one that writes the same.

    Raises:
        InvalidRequest: If a field holds what cannot be recorded. `TooLarge` if it is nested too deep.
    """
    given, traits = given_of(request), declaration.traits
    context: Json = {}
    original = None
    if given is None:
        values = _by_key(request, declaration, _current(request))
        context["constructed"] = sorted(request.model_fields_set)
    else:
        values = given.fields
        if given.made:
            context["made"] = given.made
        if given.made_within:
            context["made_within"] = list(given.made_within)
        if (given.options or traits.has_choices) and (options := _options(given, traits)):
            context["validation"] = options
        if changed := _assigned(request, declaration, given):
            original, values = values, {**values, **changed}
            context["assigned"] = list(changed)
            # A default that was changed in place still does not count as given.
            unset = {n: v for n, v in request.__dict__.items() if n not in request.__pydantic_fields_set__}
            if keys := changed.keys() & _by_key(request, declaration, unset).keys():
                context["unset"] = sorted(keys)
    inexact: set[str] = set()
    body, types = _packed(values, request, declaration, max_depth, inexact)
    parts: list[_Part] = [(values, body, types)]
    doubtful = not _is_plain(values) or (given is not None and _needs_trial(given, traits))
    if original is not None:
        plain, hints = context["input"] = _packed(original, request, declaration, max_depth, inexact)
        parts.append((original, plain, hints))
        doubtful = doubtful or not _is_plain(original)
    masked: set[str] = set()
    if hidden or doubtful or (traits.runs_code and _may_hold_secret(request, given)):
        masked = _secret_keys(request, declaration, hidden, parts)
    if masked:
        context["masked"] = sorted(masked)
        inexact |= _shared_keys(declaration, masked, hidden)
    if doubtful and not inexact and _in_doubt(request, declaration, parts):
        inexact = _changed_by_replay(request, declaration, context, parts, handled)
    for _, plain, hints in parts if masked else ():
        for key in masked & plain.keys():
            plain[key] = None if plain[key] is None else MASKED
            hints.pop(key, None)
    if types:
        context["types"] = types
    if inexact:
        context |= {"inexact": sorted(inexact), "opaque": True}
    return body, context


def context_follows_types(request: Request[Any], declaration: Declaration) -> bool:
    """Whether other scalars of the same types and hints, validated alike, would get the same context."""
    given, traits = given_of(request), declaration.traits
    if given is None or UNSEEN in given.options:
        return False
    if traits.runs_code and (request.__pydantic_private__, request.__pydantic_extra__) != (None, None):
        return False  # Either may hold a secret for some values only.
    return all(
        _comes_back(key, value, declaration)
        or (
            isinstance(value, Enum)
            and not traits.runs_code
            and type(value).__name__ not in declaration.classes
        )
        for key, value in given.fields.items()
    )


def holds_secret(hint: Any) -> bool:
    """Whether the value that has this type hint had a secret anywhere in it."""
    if isinstance(hint, dict):
        return any(map(holds_secret, hint.values()))
    return holds_secret(hint[1]) if isinstance(hint, list) else hint == "secret"


def rebuild_request(declaration: Declaration, body: Json, context: Json, version: int) -> Request[Any]:
    """Run today's upcasters and validators on what was recorded.

    Raises:
        ValidationError: If today's type refuses the body.
        InexactBody: If the body turns out to have lost part of a value.
        ReplayError: If the body is of a later version, or an upcaster fails.
    """
    current = version == declaration.version
    values = _unpacked(declaration, body, context.get("types"), current)
    if current and context.keys().isdisjoint(_REBUILDING):
        return _validated(declaration.request_type, values)
    original = _unpacked(declaration, *context["input"], current) if "input" in context else None  # type: ignore[call-arg]
    if not current:
        values = _upcast(declaration, values, version)
        original = None if original is None else _upcast(declaration, original, version)
        # An upcaster returns Python values, for fields that may have moved.
        context = {key: context[key] for key in ("made", "assigned", "unset", "validation") if key in context}
        context["validation"] = {**context.get("validation", {}), "mode": "python", "strict": False}
    return _rebuilt(declaration, values, original, context)


def body_reader(declaration: Declaration, hints: Json) -> Callable[[Json], Request[Any]]:
    """Return `rebuild_request` for many bodies of today's version, whose context has only these hints."""
    kind = declaration.request_type
    if kind.__pydantic_custom_init__:
        return lambda body: _validated(kind, _unpacked(declaration, body, hints))
    validate = bare_validator(kind).validate_python
    hinted = [(key, hint, *declaration.classes_for(key)) for key, hint in hints.items()]

    def read(body: Json) -> Request[Any]:
        values = dict(body)
        for key, hint, classes, expected in hinted:
            values[key] = unpack(values[key], hint, classes, expected)
        return validate(values, strict=False)  # type: ignore[no-any-return]

    return read


# Recording


_Part = tuple[Mapping[str, Any], Json, Json]
"""Values by key, with their JSON and their hints: the body, or the input before it was assigned to."""


def _options(given: Given, traits: ModelTraits) -> Json:
    """Return the options that replay needs. Unless they say otherwise, it validates Python values laxly."""
    options = dict(option for option in given.options if option != UNSEEN)
    strict = options.pop("strict", None)
    if traits.has_choices and (strict or (strict is None and traits.has_strict)):
        options["strict"] = strict
    return options


def _current(request: Request[Any]) -> Json:
    return (
        {**request.__dict__, **request.__pydantic_extra__} if request.__pydantic_extra__ else request.__dict__
    )


def _assigned(request: Request[Any], declaration: Declaration, given: Given) -> Json | None:
    """Return what the caller changed after building the request."""
    now, now_set = _current(request), request.__pydantic_fields_set__
    then = {**given.validated, **given.extra} if given.extra else given.validated
    if (
        now_set == given.validated_set
        and len(now) == len(then)
        and all(map(is_, now.values(), then.values()))
    ):
        return None
    newly_set = now_set - given.validated_set
    changed = {n: v for n, v in now.items() if n in newly_set or n not in then or _has_changed(v, then[n])}
    return _by_key(request, declaration, changed)


def _has_changed(value: Any, before: Any) -> bool:
    try:
        return not is_same(value, before)
    except RecursionError:
        return True  # Packing will refuse it, and name the field.


def _by_key(request: Request[Any], declaration: Declaration, values: Mapping[str, Any]) -> Json:
    # model_copy(update=...) takes any name at all, and a cached_property keeps its value here too.
    return {
        declaration.fields[name].key if name in declaration.fields else name: value
        for name, value in values.items()
        if name in declaration.fields or not hasattr(type(request), name)
    }


def _packed(
    values: Mapping[str, Any], request: Request[Any], declaration: Declaration, depth: int, inexact: set[str]
) -> tuple[Json, Json]:
    """Pack the values. For input that has no JSON form, such as a generator, pack what it became."""
    if not declaration.has_namesakes:
        try:
            return pack_fields(values, depth)
        except InvalidRequest:
            pass
    body: Json = {}
    types: Json = {}
    for key, value in values.items():
        classes = declaration.classes_for(key)[0]
        try:
            plain, hints = pack_fields({key: value}, depth, classes)
        except InvalidRequest as error:
            names = [field.name for field in declaration.fields.values() if key in field.keys]
            if isinstance(error, TooLarge) or not names:
                raise
            plain, hints = pack_fields({key: request.__dict__.get(names[0])}, depth, classes)
            inexact.add(key)
        body |= plain
        types |= hints
    return body, types


def _may_hold_secret(request: Request[Any], given: Given | None) -> bool:
    """A quick test, which rules out a request whose validated fields are all scalars."""
    if given is None or request.__pydantic_private__ or request.__pydantic_extra__ or given.extra:
        return True
    return not _SCALARS.issuperset(map(type, given.validated.values()))


def _secret_keys(
    request: Request[Any], declaration: Declaration, hidden: Collection[str], parts: list[_Part]
) -> set[str]:
    """Return the keys to mask: those that were given a secret, or from which validation may have made one."""
    masked = {key for _, _, hints in parts for key, hint in hints.items() if holds_secret(hint)}
    secret = {*hidden, *masked}
    given, traits = given_of(request), declaration.traits
    has_secret = bool(hidden)
    if traits.runs_code:
        validated = () if given is None else (given.validated, given.extra)
        for values in filter(None, (_current(request), *validated, request.__pydantic_private__)):
            for name, value in values.items():
                if type(value) not in _EXACT and _holds_secret_now(value):
                    has_secret = True
                    secret.update(declaration.fields[name].keys if name in declaration.fields else [name])
    if not has_secret:
        return masked
    # A key that fed no field is for a validator, which may have moved its value into a secret.
    fed = request.__pydantic_fields_set__ if given is None else given.validated_set
    open_keys = {key for name in fed if name in declaration.fields for key in declaration.fields[name].keys}
    if given is None:
        open_keys.update(field.key for field in declaration.fields.values())
    else:
        assigned = parts[0][1].keys() - given.fields.keys()
        open_keys.update(given.made, assigned & {field.key for field in declaration.fields.values()})
    for _, plain, _ in parts:
        masked.update(k for k, v in plain.items() if v is not None and (k in secret or k not in open_keys))
    return masked


def _holds_secret_now(value: Any) -> bool:
    try:
        return is_secret(value, private=True)
    except RecursionError:
        return True  # It cannot be searched, so it is not shown.


def _shared_keys(declaration: Declaration, masked: set[str], hidden: Collection[str]) -> set[str]:
    """Return the masked keys that other fields reach into by an AliasPath. They would take their defaults."""
    return {
        str(path[0])
        for field in declaration.traits.fields.values()
        for path in field.paths
        if len(path) > 1 and path[0] in masked and field.key not in hidden
    }


def _is_plain(value: Any) -> bool:
    """Whether it is made only of dicts, lists and the scalars that always come back as they were."""
    kind = type(value)
    if kind is dict:
        members = value.values()
        if not _KEYS.issuperset(map(type, value)):
            return False
    elif kind is list:
        members = value
    else:
        return kind in _EXACT or (kind is datetime and type(value.tzinfo) in _FIXED_ZONES)
    return _EXACT.issuperset(map(type, members)) or all(map(_is_plain, members))


def _needs_trial(given: Given, traits: ModelTraits) -> bool:
    """Whether validating the same input again might give another request."""
    if UNSEEN in given.options:
        return True
    return bool(traits.nesting) and any(
        name in given.validated_set and type(given.validated.get(name)) not in _EXACT
        for name in traits.nesting
    )


def _in_doubt(request: Request[Any], declaration: Declaration, parts: list[_Part]) -> bool:
    """Whether it takes a trial to know that replay will make the same request."""
    given = given_of(request)
    return (given is not None and _needs_trial(given, declaration.traits)) or any(
        not holds_secret(hints.get(key)) and not _comes_back(key, value, declaration, plain, hints)
        for values, plain, hints in parts
        for key, value in values.items()
    )


def _comes_back(
    key: str, value: Any, declaration: Declaration, plain: Json | None = None, hints: Json | None = None
) -> bool:
    """Whether unpacking gives the very value that was packed."""
    if _is_plain(value):
        return True
    classes, expected = declaration.classes_for(key)
    try:
        if plain is None or hints is None:
            plain, hints = pack_fields({key: value}, 100, classes)
        return is_same(value, unpack(plain[key], hints.get(key), classes, expected), private=True)
    except Exception:  # The classes are the app's, and so are their errors.
        return False


def _changed_by_replay(
    request: Request[Any], declaration: Declaration, context: Json, parts: list[_Part], handled: bool
) -> set[str]:
    """Rebuild the request as replay will, and return the keys of the fields that come out otherwise."""
    masked = context.get("masked", ())
    try:
        values, *original = (
            snapshot(
                _unpacked(declaration, {k: v for k, v in plain.items() if k not in masked}, hints)
                | {key: given[key] for key in masked if key in given}
            )
            for given, plain, hints in parts
        )
        again = _current(_rebuilt(declaration, values, original[0] if original else None, context))
        read = handled or bool(declaration.populate) or any(f.has_rule for f in declaration.fields.values())
        different = {
            name: value
            for name, value in _current(request).items()
            if not is_same(value, again.get(name), private=True)
            and (read or _spellings(value) != _spellings(again.get(name)))
        }
    except Exception:  # Replay would stop here.
        given, plain, hints = parts[-1]
        lost = {key for key, value in given.items() if not _comes_back(key, value, declaration, plain, hints)}
        return lost or set(given) or {field.key for field in declaration.fields.values()}
    return set(_by_key(request, declaration, different)).difference(masked)


def _spellings(value: Any) -> list[str | None]:
    """Return what the value would write to a column that is json, and to one that is not."""
    texts = []
    for spell in (json_text, to_text):
        try:
            texts.append(spell(value))
        except ValueError as error:
            texts.append(f"\0{error}")
    return texts


# Rebuilding


def _unpacked(declaration: Declaration, body: Json, hints: Json | None, current: bool = True) -> Json:
    values = dict(body)
    for key, hint in hints.items() if hints else ():
        if key in values:
            classes, expected = declaration.classes_for(key)
            values[key] = unpack(values[key], hint, classes, expected if current else ())
    return values


def _validated(kind: type[Request[Any]], values: Json) -> Request[Any]:
    if kind.__pydantic_custom_init__:
        return validate_again(kind, values, {}, {})
    return bare_validator(kind).validate_python(values, strict=False)  # type: ignore[no-any-return]


def _rebuilt(declaration: Declaration, values: Json, original: Json | None, context: Json) -> Request[Any]:
    """Make the request from its body, and from its `original` input if it was assigned to later."""
    kind, traits = declaration.request_type, declaration.traits
    if "constructed" in context:
        named = {field.name: values[key] for field, key in _fields_at(declaration, values)}
        request = kind.model_construct(set(context["constructed"]), **values)
        request.__dict__.update(named)
        return request
    source = values if original is None else original
    given = snapshot(source)
    made = _fields_at(declaration, [key for key in context.get("made", ()) if key in given])
    repeated: Json = {}
    for field, key in made:
        if field.name in traits.factories and key in given:
            repeated[field.name] = given.pop(key)
    options = context.get("validation", {})
    try:
        request = validate_again(kind, snapshot(given), options, repeated)
    except ValidationError:
        if options.get("strict", False) is False:
            raise
        # Strictness is recorded so that a union chooses as it did, and is no reason to refuse a body.
        request = validate_again(kind, given, {**options, "strict": False}, repeated)
    for field, key in made:
        if field.name not in traits.factories:
            # It has no factory today, so the value went in as input.
            request.__dict__[field.name] = source[key]
            request.model_fields_set.discard(field.name)
    if locations := context.get("made_within"):
        _restore_nested_defaults(request, traits, source, set(locations))
    assigned = [key for key in context.get("assigned", ()) if key in values]
    fields = _fields_at(declaration, assigned)
    for field, key in fields:
        request.__dict__[field.name] = values[key]
        if key in context.get("unset", ()):
            request.model_fields_set.discard(field.name)
        else:
            request.model_fields_set.add(field.name)
    if request.__pydantic_extra__ is not None:
        for key in sorted(set(assigned) - {key for _, key in fields}, key=assigned.index):
            request.__pydantic_extra__[key] = values[key]
            request.model_fields_set.add(key)
    return request


def _fields_at(declaration: Declaration, keys: Collection[str]) -> list[tuple[Field, str]]:
    """Return the fields whose values these keys of a body hold, without validation.

    A body may also hold such a value under the first step of the field's AliasPath, if no field has that key.
    """
    if not keys:
        return []
    fields = declaration.fields.values()
    own = {field.key for field in fields}
    found = [(field, field.key) for field in fields if field.key in keys]
    return found + [(f, f.keys[0]) for f in fields if f.keys[0] in keys and f.keys[0] not in own]


def _restore_nested_defaults(
    request: Request[Any], traits: ModelTraits, given: Json, locations: set[str]
) -> None:
    """Undo the validation of what nested factories made, which went in as input."""
    for name, field in traits.nesting.items():
        nested = look_up(given, field.paths)
        for location, holder, instance, inner, paths in factory_fields(
            nested, request.__dict__.get(name), name
        ):
            if location in locations and paths[0][0] in holder:
                object.__setattr__(instance, inner, holder[paths[0][0]])
                if isinstance(instance, BaseModel):
                    instance.model_fields_set.discard(inner)


def _upcast(declaration: Declaration, values: Json, version: int) -> Json:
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
