"""The request types that every tracked table has without any code."""

import re
from typing import Annotated, Any

from pydantic import Field, create_model

from sidecar.catalog.tables import Table
from sidecar.requests.base import Create, Delete, Patch, Query, Request, Save, Update
from sidecar.requests.rules import Column

BASES: dict[str, Any] = {base.__name__: base for base in (Create, Update, Patch, Delete, Save, Query)}
QUERY_SUFFIXES = (
    *("gt", "gte", "lt", "lte", "ne", "in", "between"),
    *("contains", "startswith", "endswith", "like", "isnull"),
)


def type_name(operation: str, table: Table) -> str:
    return operation + "".join(word[:1].upper() + word[1:] for word in re.split(r"[\W_]+", table.name))


def generate(operation: str, table: Table) -> type[Request[Any]]:
    """The fields take any value: PostgreSQL is the judge of what fits a column."""
    fields: dict[str, Any] = {}
    for name, required in _inputs(operation, table).items():
        attribute = name
        if not name.isidentifier() or name.startswith(("_", "model_")) or hasattr(Request, name):
            attribute = f"field_{len(fields)}"
            while attribute in table.columns:
                attribute += "_"
        described = table.columns[name].type if name in table.columns else None
        info = Field(... if required else None, alias=name, description=described)
        fields[attribute] = (Annotated[Any, Column(name)], info)
    kind: type[Request[Any]] = create_model(type_name(operation, table), __base__=BASES[operation], **fields)
    kind.__sidecar_table__ = table.name
    return kind


def _inputs(operation: str, table: Table) -> dict[str, bool]:
    """Each field's name, and whether it is required."""
    if operation == "Query":
        filters = [f"{name}__{suffix}" for name in table.columns for suffix in QUERY_SUFFIXES]
        return dict.fromkeys([*table.columns, *filters], False)
    if operation == "Delete":
        return dict.fromkeys(table.columns, False)
    return {
        name: operation == "Update" or (operation == "Patch" and name in table.key)
        for name, column in table.columns.items()
        if column.writable or (name in table.key and operation != "Create")
    }
