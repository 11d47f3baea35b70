"""Says why a write matched no row, or why the database refused it."""

import re
from collections.abc import Callable

import psycopg

from sidecar.catalog.images import MASKED
from sidecar.database.failures import translate
from sidecar.database.steps import Steps
from sidecar.database.wire import Reply
from sidecar.errors import Conflict, InvalidRequest, NotFound, SidecarError
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.plan import Plan

Sender = Callable[[Plan], Steps[Reply]]


def written(binding: Binding, plan: Plan, send: Sender) -> Steps[Reply]:
    try:
        reply = yield from send(plan)
        if not reply.affected and plan.kind == "save":
            # Another transaction inserted the key meanwhile. A new snapshot shows its row.
            reply = yield from send(plan)
        if not reply.affected and plan.kind not in ("read", "lock"):
            yield from explain_no_row(binding, plan, send)
    except psycopg.Error as error:
        raise refusal(error, binding, plan) from cause(error, binding)
    return reply


def explain_no_row(binding: Binding, plan: Plan, send: Sender) -> Steps[None]:
    """Returns for a Delete, which may match nothing, and when a trigger skipped an update."""
    name, table = binding.declaration.name, binding.table
    if plan.kind == "insert":
        raise Conflict(f"{name}: a trigger on {table.name} skipped the row.")
    if (
        table.needs_bracket
        and table.has_row_triggers
        and (yield from send(Plan("read", {}, {}, plan.conditions))).rows
    ):
        return
    others = [condition for condition in plan.conditions if condition[0] != binding.version]
    if len(others) < len(plan.conditions):
        found = yield from send(Plan("read", {}, {}, others))
        if found.rows:
            version = found.dicts()[0][str(binding.version)]
            raise Conflict(
                f"{name}: the row is at {binding.version} {version}. Read it, and send that version."
            )
    if binding.operation == "Delete":
        return
    key = ", ".join(f"{column} {text}" for column, _, text in plan.conditions if column in table.key)
    if plan.kind == "save":
        raise Conflict(f"{name}: the key ({key}) belongs to a row that this request cannot reach.")
    if binding.operation == "Save":
        raise Conflict(f"{name} gave a {binding.version}, but there is no {table.name} with {key}.")
    kind = "deleted " if binding.declaration.options.get("restore") else ""
    raise NotFound(f"{name}: there is no {kind}{table.name} with {key}.")


def cause(error: psycopg.Error, binding: Binding) -> psycopg.Error | None:
    """A traceback prints an error's cause, and the server's error can quote a secret."""
    return None if binding.discreet else error


def refusal(error: psycopg.Error, binding: Binding, plan: Plan | None) -> SidecarError:
    tested = [(column, text) for column, _, text in plan.conditions if text is not None] if plan else []
    cells = [*plan.inserted.items(), *plan.assigned.items(), *tested] if plan else []
    columns = _culprits(error, binding, cells)
    fields = {field.column: binding.label(field.name) for field in binding.fields}
    subject = binding.declaration.name
    if columns:
        subject = f"Field {' or '.join(dict.fromkeys(fields.get(c, c) for c in columns))} of {subject}"
    failure = translate(error, subject=subject, discreet=binding.discreet)
    message = str(failure)
    # A constraint's message quotes no value, and masking a word of it would give that word away.
    for column, text in () if (error.sqlstate or "").startswith("23") else cells:
        if text and column in binding.table.masked:
            if column in columns and (error.sqlstate or "").startswith("22"):
                return InvalidRequest(
                    f"{subject}: the value does not fit type {binding.table.columns[column].type}."
                )
            message = message.replace(text, MASKED)
    return type(failure)(message)


def _culprits(error: psycopg.Error, binding: Binding, cells: list[tuple[str, str | None]]) -> list[str]:
    diag, table = error.diag, binding.table
    if (parameter := re.search(r"portal.* \$(\d+)", diag.context or "")) and int(parameter[1]) <= len(cells):
        return [cells[int(parameter[1]) - 1][0]]
    if diag.column_name and diag.table_name == table.relname:
        return [diag.column_name]
    kind = diag.datatype_name
    if length := re.search(r"(?:character|bit)[a-z ]*\(\d+\)", diag.message_primary or ""):
        kind = length[0]
    elif digits := re.search(r"precision (\d+), scale (-?\d+)", diag.message_detail or ""):
        kind = f"numeric({digits[1]},{digits[2]})"
    return [
        column
        for column, text in cells
        if kind and text is not None and table.columns[column].type.split(".")[-1].strip('"[]') == kind
    ]
