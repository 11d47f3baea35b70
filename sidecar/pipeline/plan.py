"""A request's plan: what it writes and where, as column texts, once the filters have had their say."""

from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NamedTuple

from sidecar.catalog.images import array_text
from sidecar.catalog.values import Encoder, is_secret, to_text
from sidecar.errors import Conflict, Forbidden, InvalidRequest, TooLarge
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import RequestState
from sidecar.statements.shapes import WriteShape

_NEVER_SECRET = frozenset((str, int, float, bool, Decimal, date, datetime, type(None)))
Texts = dict[str, str | None]
"""Columns, and the text to write to each."""
Condition = tuple[str, str, str | None]
"""A column, a test as `WriteShape` names them, and the value if the test takes one."""


class Plan(NamedTuple):
    """A statement's shape, and its parameters."""

    shape: WriteShape
    params: Sequence[str | None]

    @property
    def cells(self) -> list[tuple[str, str | None]]:
        """Each parameter, with its column."""
        tested = [column for column, test in self.shape.conditions if test not in ("null", "not null")]
        return list(zip([*self.shape.inserted, *self.shape.assigned, *tested], self.params, strict=True))

    @property
    def conditions(self) -> list[Condition]:
        shape = self.shape
        values = iter(self.params[len(shape.inserted) + len(shape.assigned) :])
        return [
            (column, test, None if test in ("null", "not null") else next(values))
            for column, test in shape.conditions
        ]


def make_plan(
    kind: str, inserted: Texts, assigned: Texts, conditions: Sequence[Condition], version: str | None = None
) -> Plan:
    """A plan of one of `WriteShape`'s kinds."""
    tests = tuple([(column, test) for column, test, _ in conditions])
    tested = [text for _, _, text in conditions if text is not None]
    shape = WriteShape(kind, tuple(inserted), tuple(assigned), tests, version)
    return Plan(shape, [*inserted.values(), *assigned.values(), *tested])


def plan_write(state: RequestState, binding: Binding) -> tuple[Plan, Texts]:
    """Plan a request that has no handler.

    Give the plan, and its "own" values: those from the app's fields and rules, not Sidecar's audit columns.
    """
    operation = binding.operation
    if operation == "Delete":
        return _plan_delete(state, binding)
    own = own_values(state, binding, inserting=operation in ("Create", "Save"))
    if operation == "Create" and not binding.has_rules:
        return make_plan("insert", own, {}, []), own
    scope = scope_values(state, binding)
    if operation == "Create":
        return make_plan("insert", _new_row(state, binding, own, scope), {}, []), own
    if operation != "Save":
        return make_plan("update", {}, *_update(state, binding, own, scope), binding.version), own
    if any(column not in own and column not in scope for column in binding.table.key):
        return make_plan("insert", _new_row(state, binding, own, scope), {}, []), own
    given = own_values(state, binding, inserting=False) | {k: own[k] for k in binding.table.key if k in own}
    assigned, conditions = _update(state, binding, given, scope)
    if binding.version and given.get(binding.version) is not None:
        return make_plan("update", {}, assigned, conditions, binding.version), own
    return make_plan("save", _new_row(state, binding, own, scope), assigned, conditions, binding.version), own


def own_values(state: RequestState, binding: Binding, *, inserting: bool) -> Texts:
    """What the app's code asks for: fields, defaults and populated columns."""
    request = state.request
    values, given = request.__dict__, request.__pydantic_fields_set__
    texts: Texts = {}
    for name, column, encode, default, always in binding.fields:
        value = values.get(name)
        if name not in given:
            if default is not None:
                value = state.evaluate(default.value)
            elif not always and (value is None or not inserting):
                continue
        try:
            if type(value) is str and encode is to_text and "\0" not in value:
                texts[column] = value
                continue
            if type(value) not in _NEVER_SECRET:
                _refuse_secret(binding, column, value)
            texts[column] = encode(value)
        except (ValueError, RecursionError) as error:
            raise _unfit(binding, name, error) from None
    if binding.missing or len(values) > len(binding.declaration.fields):
        _refuse_unknown_fields(state, binding)
    for column, rule in binding.declaration.populate.items():
        texts[column] = _encoded(binding, column, state.evaluate(rule))
    if inserting:
        for column in binding.table.key:
            if column in texts and texts[column] is None:
                del texts[column]  # A null key asks for a generated one.
    return texts


def deletion_values(state: RequestState, binding: Binding) -> Texts:
    """What the app's code asks a soft delete to write."""
    rules = binding.declaration.options.get("populate", {})
    return {column: _encoded(binding, column, state.evaluate(rule)) for column, rule in rules.items()}


def scope_values(state: RequestState, binding: Binding) -> Texts:
    """The value of each column to which the request is confined, such as its tenant."""
    texts: Texts = {}
    for column, rule in binding.declaration.scope.items():
        texts[column] = _encoded(binding, column, _scope_value(state, column, rule))
        if texts[column] is None:
            raise Forbidden(
                f"{binding.declaration.name} is scoped by {column}, and this call has no {column}."
            )
    return texts


def _scope_value(state: RequestState, column: str, rule: Any) -> Any:
    """Evaluate a scope rule. A nested request's value is remembered, since no image need hold it."""
    name, replaying = f"sidecar.scope.{state.declaration.table}.{column}", state.call.replaying
    if replaying and state.memory(name):
        return state.recall(name)
    value = state.evaluate(rule)
    if (state.parent or state.opened) and not replaying:
        state.memory(name).append(state.packed(column, value))
    return value


def _new_row(state: RequestState, binding: Binding, own: Texts, scope: Texts) -> Texts:
    row = {column: text for column, text in own.items() if column not in binding.managed} | scope
    if audit := binding.audit:
        row |= _stamp(state, binding, audit.created_at, audit.created_by, audit.by)
        row |= _stamp(state, binding, audit.modified_at, audit.modified_by, audit.by)
    if binding.version and binding.table.columns[binding.version].default is None:
        row[binding.version] = "1"
    return row


def _update(state: RequestState, binding: Binding, own: Texts, scope: Texts) -> tuple[Texts, list[Condition]]:
    """What an update assigns, and how it finds its row."""
    name, key = binding.declaration.name, binding.table.key
    conditions: list[Condition] = []
    for column in key:
        if own.get(column) is not None:
            conditions.append((column, "eq", own[column]))
        elif column not in scope:
            raise InvalidRequest(f"{name} needs a value for the key column {column}.")
    managed = binding.managed
    assigned = {column: text for column, text in own.items() if column not in key and column not in managed}
    if not managed:
        return assigned, conditions
    conditions += [(column, "eq", text) for column, text in scope.items()]
    restore = binding.declaration.options.get("restore", False)
    if soft_delete := binding.soft_delete:
        conditions.append((soft_delete.deleted_at, "not null" if restore else "null", None))
        if restore:
            assigned |= dict.fromkeys(filter(None, (soft_delete.deleted_at, soft_delete.deleted_by)))
    if audit := binding.audit:
        assigned |= _stamp(state, binding, audit.modified_at, audit.modified_by, audit.by)
    if (version := binding.version) and any(field.column == version for field in binding.fields):
        if own.get(version) is None and binding.operation != "Save":
            raise _no_version(binding)
        conditions.append((version, "null" if own.get(version) is None else "eq", own.get(version)))
    return assigned, conditions


def _plan_delete(state: RequestState, binding: Binding) -> tuple[Plan, Texts]:
    values, given = state.request.__dict__, state.request.__pydantic_fields_set__
    _refuse_unknown_fields(state, binding)
    conditions: list[Condition] = []
    for name, column, encode, default, _ in binding.fields:
        value = state.evaluate(default.value) if default and name not in given else values.get(name)
        if column == binding.version and value is None:
            raise _no_version(binding)
        if name in given or value is not None:
            try:
                conditions.append(_match(binding, column, value, encode))
            except (ValueError, RecursionError) as error:
                raise _unfit(binding, name, error) from None
    if not any(field.name in given and field.column != binding.version for field in binding.fields):
        raise InvalidRequest(f"{binding.declaration.name} has no field given, so it would delete every row.")
    conditions += [(column, "eq", text) for column, text in scope_values(state, binding).items()]
    soft_delete = binding.soft_delete
    if soft_delete is None or binding.declaration.options.get("hard"):
        return make_plan("delete", {}, {}, conditions), {}
    own = deletion_values(state, binding)
    stamp = _stamp(state, binding, soft_delete.deleted_at, soft_delete.deleted_by, soft_delete.by)
    conditions.append((soft_delete.deleted_at, "null", None))
    return make_plan("update", {}, own | stamp, conditions, binding.version), own


def _match(binding: Binding, column: str, value: Any, encode: Encoder) -> Condition:
    if value is None:
        return column, "null", None
    category = binding.table.columns[column].category
    is_one_value = category == "A" or (category == "C" and isinstance(value, tuple))
    if is_one_value or not isinstance(value, list | tuple | set | frozenset):
        return column, "eq", encode(value)
    choices = [encode(choice) for choice in value if choice is not None]
    return column, "any" if len(choices) == len(value) else "any or null", array_text(choices)


def _stamp(state: RequestState, binding: Binding, at: str | None, by: str | None, using: str) -> Texts:
    stamp: Texts = {}
    if at:
        stamp[at] = binding.encoders[at](state.clock())
    if by:
        stamp[by] = getattr(state.call.author, using, None)
    return stamp


def _refuse_unknown_fields(state: RequestState, binding: Binding) -> None:
    declaration, request = binding.declaration, state.request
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
