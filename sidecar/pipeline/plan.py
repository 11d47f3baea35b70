"""What a request writes and where, as column texts, after the filters have had their say."""

import inspect
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NamedTuple

from sidecar.catalog.images import array_text
from sidecar.catalog.values import Encoder, is_secret, to_text
from sidecar.errors import Conflict, Forbidden, InvalidRequest, SetupError, TooLarge
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.context import CrudContext
from sidecar.statements.shapes import Shape

_OPEN_TYPES = frozenset((str, int, float, bool, Decimal, date, datetime, type(None)))
Texts = dict[str, str | None]
Condition = tuple[str, str, str | None]
"""A column, a test as `Shape` names them, and the value if the test takes one."""


class Plan(NamedTuple):
    kind: str
    inserted: Texts
    assigned: Texts
    conditions: list[Condition]
    version: str | None = None

    def shape(self, announce: bool) -> Shape:
        tests = tuple([(column, test) for column, test, _ in self.conditions])
        return Shape(self.kind, tuple(self.inserted), tuple(self.assigned), tests, self.version, announce)

    def params(self) -> list[str | None]:
        tested = [text for _, _, text in self.conditions if text is not None]
        return [*self.inserted.values(), *self.assigned.values(), *tested]


def own_values(ctx: CrudContext, binding: Binding, *, inserting: bool) -> Texts:
    """What the app's code asks for: fields, defaults and populated columns."""
    request = ctx.request
    values, given = request.__dict__, request.__pydantic_fields_set__
    texts: Texts = {}
    for name, column, encode, default, always in binding.fields:
        value = values.get(name)
        if name not in given:
            if default is not None:
                value = evaluate(default.value, ctx)
            elif not always and (value is None or not inserting):
                continue
        try:
            if type(value) is str and encode is to_text and "\0" not in value:
                texts[column] = value
                continue
            if type(value) not in _OPEN_TYPES:
                _refuse_secret(binding, column, value)
            texts[column] = encode(value)
        except (ValueError, RecursionError) as error:
            raise _unfit(binding, name, error) from None
    if binding.missing or len(values) > len(binding.declaration.fields):
        _refuse_strays(ctx, binding)
    for column, rule in binding.declaration.populate.items():
        texts[column] = _encoded(binding, column, evaluate(rule, ctx))
    if inserting:
        for column in binding.table.key:
            if column in texts and texts[column] is None:
                del texts[column]  # A null key asks for a generated one.
    return texts


def deletion_values(ctx: CrudContext, binding: Binding) -> Texts:
    """What the app's code asks a soft delete to write."""
    rules = binding.declaration.options.get("populate", {})
    return {column: _encoded(binding, column, evaluate(rule, ctx)) for column, rule in rules.items()}


def plan_write(ctx: CrudContext, binding: Binding) -> tuple[Plan, Texts]:
    """The plan, and the part of it that came from the app's code."""
    operation = binding.operation
    if operation == "Delete":
        return _plan_delete(ctx, binding)
    own = own_values(ctx, binding, inserting=operation in ("Create", "Save"))
    if operation == "Create" and binding.plain:
        return Plan("insert", own, {}, []), own
    scope = scope_values(ctx, binding)
    if operation == "Create":
        return Plan("insert", _new_row(ctx, binding, own, scope), {}, []), own
    if operation != "Save":
        return _plan_update(ctx, binding, own, scope), own
    if any(column not in own and column not in scope for column in binding.table.key):
        return Plan("insert", _new_row(ctx, binding, own, scope), {}, []), own
    given = own_values(ctx, binding, inserting=False) | {k: own[k] for k in binding.table.key if k in own}
    update = _plan_update(ctx, binding, given, scope)
    if binding.version and given.get(binding.version) is not None:
        return update, own
    return update._replace(kind="save", inserted=_new_row(ctx, binding, own, scope)), own


def scope_values(ctx: CrudContext, binding: Binding) -> Texts:
    texts: Texts = {}
    for column, rule in binding.declaration.scope.items():
        texts[column] = _encoded(binding, column, ctx._scope_value(column, rule, evaluate))
        if texts[column] is None:
            raise Forbidden(
                f"{binding.declaration.name} is scoped by {column}, and this call has no {column}."
            )
    return texts


def evaluate(rule: Any, ctx: CrudContext) -> Any:
    if not callable(rule):
        return rule
    ctx._in_rule = True
    try:
        value = rule(ctx)
    finally:
        ctx._in_rule = False
    if inspect.iscoroutine(value):
        value.close()
        raise SetupError("A populate, scope or Default function cannot be async. Await in a request filter.")
    return value


def _new_row(ctx: CrudContext, binding: Binding, own: Texts, scope: Texts) -> Texts:
    row = {column: text for column, text in own.items() if column not in binding.managed} | scope
    if audit := binding.audit:
        row |= _stamp(ctx, binding, audit.created_at, audit.created_by, audit.by)
        row |= _stamp(ctx, binding, audit.modified_at, audit.modified_by, audit.by)
    if binding.version and binding.table.columns[binding.version].default is None:
        row[binding.version] = "1"
    return row


def _plan_update(ctx: CrudContext, binding: Binding, own: Texts, scope: Texts) -> Plan:
    name, key = binding.declaration.name, binding.table.key
    conditions: list[Condition] = []
    for column in key:
        if own.get(column) is not None:
            conditions.append((column, "equals", own[column]))
        elif column not in scope:
            raise InvalidRequest(f"{name} needs a value for the key column {column}.")
    managed = binding.managed
    assigned = {column: text for column, text in own.items() if column not in key and column not in managed}
    if not managed:
        return Plan("update", {}, assigned, conditions)
    conditions += [(column, "equals", text) for column, text in scope.items()]
    restore = binding.declaration.options.get("restore", False)
    if soft_delete := binding.soft_delete:
        conditions.append((soft_delete.deleted_at, "not null" if restore else "null", None))
        if restore:
            assigned |= dict.fromkeys(filter(None, (soft_delete.deleted_at, soft_delete.deleted_by)))
    if audit := binding.audit:
        assigned |= _stamp(ctx, binding, audit.modified_at, audit.modified_by, audit.by)
    if (version := binding.version) and any(field.column == version for field in binding.fields):
        if own.get(version) is None and binding.operation != "Save":
            raise _no_version(binding)
        conditions.append((version, "null" if own.get(version) is None else "equals", own.get(version)))
    return Plan("update", {}, assigned, conditions, binding.version)


def _plan_delete(ctx: CrudContext, binding: Binding) -> tuple[Plan, Texts]:
    values, given = ctx.request.__dict__, ctx.request.__pydantic_fields_set__
    _refuse_strays(ctx, binding)
    conditions: list[Condition] = []
    for name, column, encode, default, _ in binding.fields:
        value = evaluate(default.value, ctx) if default and name not in given else values.get(name)
        if column == binding.version and value is None:
            raise _no_version(binding)
        if name in given or value is not None:
            try:
                conditions.append(_match(binding, column, value, encode))
            except (ValueError, RecursionError) as error:
                raise _unfit(binding, name, error) from None
    if not any(field.name in given and field.column != binding.version for field in binding.fields):
        raise InvalidRequest(f"{binding.declaration.name} has no field given, so it would delete every row.")
    conditions += [(column, "equals", text) for column, text in scope_values(ctx, binding).items()]
    soft_delete = binding.soft_delete
    if soft_delete is None or binding.declaration.options.get("hard"):
        return Plan("delete", {}, {}, conditions), {}
    own = deletion_values(ctx, binding)
    stamp = _stamp(ctx, binding, soft_delete.deleted_at, soft_delete.deleted_by, soft_delete.by)
    conditions.append((soft_delete.deleted_at, "null", None))
    return Plan("update", {}, own | stamp, conditions, binding.version), own


def _match(binding: Binding, column: str, value: Any, encode: Encoder) -> Condition:
    if value is None:
        return column, "null", None
    category = binding.table.columns[column].category
    is_one_value = category == "A" or (category == "C" and isinstance(value, tuple))
    if is_one_value or not isinstance(value, list | tuple | set | frozenset):
        return column, "equals", encode(value)
    choices = [encode(choice) for choice in value if choice is not None]
    return column, "any" if len(choices) == len(value) else "any or null", array_text(choices)


def _stamp(ctx: CrudContext, binding: Binding, at: str | None, by: str | None, using: str) -> Texts:
    stamp: Texts = {}
    if at:
        stamp[at] = binding.encoders[at](ctx._clock())
    if by:
        stamp[by] = getattr(ctx._call.author, using, None)
    return stamp


def _refuse_strays(ctx: CrudContext, binding: Binding) -> None:
    declaration, request = binding.declaration, ctx.request
    for name in request.__dict__:
        unknown = name not in declaration.fields and not hasattr(type(request), name)
        if unknown or (name in binding.missing and name in request.model_fields_set):
            raise InvalidRequest(
                f"Field {binding.label(name)} of {declaration.name} is no column of {binding.table.name}."
            )


def _refuse_secret(binding: Binding, column: str, value: Any) -> None:
    if column not in binding.table.masked and is_secret(value):
        raise ValueError(f"it holds a secret, and the log does not mask column {column} (track --mask)")


def _encoded(binding: Binding, column: str, value: Any) -> str | None:
    try:
        _refuse_secret(binding, column, value)
        return binding.encoders[column](value)
    except (ValueError, RecursionError) as error:
        raise _unfit(binding, column, error) from None


def _unfit(binding: Binding, field: str, error: Exception) -> InvalidRequest:
    subject = f"Field {binding.label(field)} of {binding.declaration.name}"
    if isinstance(error, RecursionError):
        return TooLarge(f"{subject} is nested too deep (max_depth).")
    return InvalidRequest(f"{subject} cannot be written: {error}.")


def _no_version(binding: Binding) -> Conflict:
    return Conflict(
        f"{binding.declaration.name} has no {binding.version}. Read the row, and send its version."
    )
