"""A request type matched against its table's definition."""

import zlib
from collections.abc import Collection, Iterator
from typing import NamedTuple

from sidecar.catalog.images import array_text, image_cell
from sidecar.catalog.tables import Table
from sidecar.catalog.values import Encoder, encoder_for
from sidecar.errors import SetupError
from sidecar.pipeline.rows import RowReader, no_such_column
from sidecar.requests.declaration import Declaration, fields_of
from sidecar.requests.rules import Default, IfGiven
from sidecar.statements.shapes import Shape


class BoundField(NamedTuple):
    name: str
    column: str
    encode: Encoder
    default: Default | None
    always: bool
    """Whether it is written even when it is not given."""


class Binding:
    def __init__(
        self, declaration: Declaration, table: Table, *, custom: bool, masked_elsewhere: Collection[str] = ()
    ) -> None:
        self.declaration, self.table, self.custom = declaration, table, custom
        self.operation = declaration.operation
        options = declaration.model_options
        self.audit, self.soft_delete = options.get("audit"), options.get("soft_delete")
        self.version = options.get("version_column")
        self.encoders = {name: encoder_for(column) for name, column in table.columns.items()}
        self.reader = RowReader(declaration.model, table)
        self.managed = frozenset(self._managed_columns())
        """The columns that Sidecar fills. Replay takes them from the record."""
        self._check_columns()
        self.plain = not (self.managed or declaration.populate)
        self.fields = [] if custom or self.operation == "Query" else list(self._bound_fields())
        self.missing = [
            field.name for field in declaration.fields.values() if field.column not in (None, *table.columns)
        ]
        """A generated type's fields whose columns have gone since."""
        masked = {*table.masked, *masked_elsewhere}
        self.hidden = frozenset(
            key
            for field in declaration.fields.values()
            if field.secret or field.column in masked
            for key in field.keys
        )
        self.discreet = bool(masked or self.hidden)
        """Whether the server's errors may quote a secret."""
        self.writes_only_fields = (
            self.plain
            and self.operation != "Delete"
            and not (self.discreet or self.missing or declaration.options.get("allow"))
            and not any(field.default for field in self.fields)
        )
        """Whether none of the app's code runs between validation and the write."""
        self.fresh_until = 0.0
        """When the catalog is next to be looked at."""
        self.temporal = custom or any(column.category not in "NSBEIV" for column in table.columns.values())
        """Whether the session's settings can affect how a value is read."""
        cells = (self.operation, table.id, declaration.name, declaration.version, array_text(table.masked))
        self.claims_start = "(" + "".join(f"{image_cell(str(cell))}," for cell in cells)
        self._statements: dict[tuple[Shape, str | None], str] = {}

    def sql(self, shape: Shape, stand_in: str | None = None) -> str:
        text = self._statements.get((shape, stand_in))
        if text is None:
            from sidecar.statements.writes import write_sql

            if len(self._statements) > 2000:
                self._statements.clear()
            # A statement prepared for other columns keeps its parameters' types, so it must not be reused.
            mark = zlib.crc32(repr(self.table.columns).encode())
            text = self._statements[shape, stand_in] = f"{write_sql(self.table, shape, stand_in)} /*{mark}*/"
        return text

    def label(self, name: str) -> str:
        """A field as the caller knows it: a generated type's attribute may have a made-up name."""
        field = self.declaration.fields.get(name)
        return field.keys[0] if field and self.declaration.model is None else name

    def _managed_columns(self) -> Iterator[str]:
        names: list[str | None] = [self.version, *self.declaration.scope]
        if audit := self.audit:
            names += [audit.created_at, audit.created_by, audit.modified_at, audit.modified_by]
        if soft_delete := self.soft_delete:
            names += [soft_delete.deleted_at, soft_delete.deleted_by]
        return filter(None, names)

    def _check_columns(self) -> None:
        declaration, table = self.declaration, self.table
        for column in sorted({*self.managed, *declaration.populate} - table.columns.keys()):
            raise no_such_column(f"A rule of {declaration.name}", column, table)
        if not table.key:
            raise SetupError(f"Table {table.name} has lost its key. Run `sidecar baseline {table.name}`.")
        if self.version and table.columns[self.version].base_type not in ("int2", "int4", "int8"):
            raise SetupError(f"The version column {table.name}.{self.version} must be an integer.")
        for column in sorted(secret_columns(declaration) & table.columns.keys() - set(table.masked)):
            raise SetupError(
                f"{declaration.name} holds a secret for {table.name}.{column}, which the log does not mask. "
                "Run app.install()."
            )
        removes = self.operation == "Delete" and (declaration.options.get("hard") or not self.soft_delete)
        if removes and not self.custom and declaration.options.get("populate"):
            raise SetupError(f"{declaration.name} has no row to populate. To narrow a Delete, use scope.")
        if declaration.options.get("restore") and not (self.soft_delete and self.operation == "Patch"):
            raise SetupError(f"{declaration.name}: restore=True is for a Patch of a model with soft_delete.")

    def _bound_fields(self) -> Iterator[BoundField]:
        declaration, table, operation = self.declaration, self.table, self.operation
        written: dict[str, str] = {}
        for field in declaration.fields.values():
            owner = f"Field {declaration.name}.{field.name}"
            if field.column is None or (declaration.model is None and field.column not in table.columns):
                continue
            if field.column not in table.columns:
                raise no_such_column(owner, field.column, table)
            if written.setdefault(field.column, field.name) != field.name:
                raise SetupError(f"{owner} and {written[field.column]} both stand for column {field.column}.")
            selects = operation == "Delete" or (field.column in table.key and operation != "Create")
            if not selects and not table.columns[field.column].writable:
                raise SetupError(f"{owner} cannot be written: PostgreSQL generates column {field.column}.")
            always = operation == "Update" and not field.marker(IfGiven)
            yield BoundField(
                field.name, field.column, self.encoders[field.column], field.marker(Default), always
            )
        self._check_selection(written.keys())

    def _check_selection(self, columns: Collection[str]) -> None:
        declaration, table = self.declaration, self.table
        if self.operation in ("Update", "Patch"):
            for column in table.key:
                if column not in (*columns, *declaration.scope, *declaration.populate):
                    raise SetupError(f"{declaration.name} needs a field for the key column {column}.")
        if self.operation == "Save" and not table.unique_key:
            raise SetupError(f"{declaration.name} needs a unique index on the key of {table.name}.")
        needs_version = self.operation in ("Update", "Patch", "Save") and not declaration.options.get(
            "restore"
        )
        if self.version and needs_version and self.version not in columns:
            raise SetupError(f"{declaration.name} needs a field for the version column {self.version}.")


def secret_columns(declaration: Declaration) -> set[str]:
    fields = [
        *declaration.fields.values(),
        *(fields_of(declaration.model).values() if declaration.model else ()),
    ]
    if declaration.operation == "Query":
        fields = fields[len(declaration.fields) :]
    return {field.column for field in fields if field.secret and field.column}
