"""A request type matched against its table: which field goes to which column, and how rows come back.

The match is made and checked once for each definition of the table, and every request then uses it.
"""

import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from pydantic import ValidationError

from sidecar.catalog.images import array_text, image_cell
from sidecar.catalog.tables import Table
from sidecar.catalog.values import Encoder, decoder_for, encoder_for
from sidecar.errors import SetupError
from sidecar.pipeline.results import Result
from sidecar.requests.base import Model
from sidecar.requests.declaration import Declaration, fields_of
from sidecar.requests.rules import Default, IfGiven
from sidecar.statements.shapes import WriteShape


class BoundField(NamedTuple):
    """A request's field, with the column that it writes or tests."""

    name: str
    column: str
    encode: Encoder
    default: Default | None
    always: bool
    """Whether it is written even when it is not given."""


class Binding:
    """One request type on one table. Raises SetupError if they do not match."""

    def __init__(
        self,
        declaration: Declaration,
        table: Table,
        *,
        has_handler: bool,
        masked_elsewhere: Collection[str] = (),
    ) -> None:
        self.declaration, self.table, self.has_handler = declaration, table, has_handler
        self.operation = declaration.operation
        options = declaration.model_options
        self.audit, self.soft_delete = options.get("audit"), options.get("soft_delete")
        self.version = options.get("version_column")
        self.encoders = {name: encoder_for(column) for name, column in table.columns.items()}
        self.reader = RowReader(declaration.model, table)
        self.managed = frozenset(self._managed_columns())
        """The columns that Sidecar fills. Replay takes them from the record."""
        self._check_columns()
        self.has_rules = bool(self.managed or declaration.populate)
        self.fields = [] if has_handler or self.operation == "Query" else list(self._bound_fields())
        self.missing = [
            field.name for field in declaration.fields.values() if field.column not in (None, *table.columns)
        ]
        """A generated type's fields whose columns have gone since."""
        masked = {*table.masked, *masked_elsewhere}
        self.masked_keys = frozenset(
            key
            for field in declaration.fields.values()
            if field.secret or field.column in masked
            for key in field.keys
        )
        """The keys of a body whose values stay out of the log."""
        self.has_secrets = bool(masked or self.masked_keys)
        """Whether the server's errors may quote a secret."""
        self.writes_only_fields = (
            not self.has_rules
            and self.operation != "Delete"
            and not (self.has_secrets or self.missing or declaration.options.get("allow"))
            and not any(field.default for field in self.fields)
        )
        """Whether none of the app's code runs between validation and the write."""
        self.fresh_until = 0.0
        """When the catalog is next to be looked at."""
        self.has_dates = any(column.category not in "NSBEIV" for column in table.columns.values())
        """Whether the session's settings can affect how a value is read."""
        has_triggers = table.has_row_triggers or table.needs_transaction or not table.takes_groups
        self.depends_on_settings = has_handler or self.has_dates or has_triggers
        """Whether they can affect what is written, so that the event must record them."""
        cells = (self.operation, table.id, declaration.name, declaration.version, array_text(table.masked))
        self.claims_start = "(" + "".join(f"{image_cell(str(cell))}," for cell in cells)
        """The start of each request's claims, which is the same for all of them."""
        self._statements: dict[tuple[WriteShape, bool, int, str | None], str] = {}

    def sql(self, shape: WriteShape, announce: bool = False, rows: int = 1, copy: str | None = None) -> str:
        """The statement for this shape, built by `write_sql` the first time that it is needed."""
        key = shape, announce, rows, copy
        text = self._statements.get(key)
        if text is None:
            from sidecar.statements.writes import write_sql

            if len(self._statements) > 2000:
                self._statements.clear()
            # A statement prepared for other columns keeps its parameters' types, so it must not be reused.
            mark = zlib.crc32(repr(self.table.columns).encode())
            text = self._statements[key] = f"{write_sql(self.table, *key)} /*{mark}*/"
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
            raise _no_such_column(f"A rule of {declaration.name}", column, table)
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
        if removes and not self.has_handler and declaration.options.get("populate"):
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
                raise _no_such_column(owner, field.column, table)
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


class RowReader:
    """Makes models and results from the rows that the server returns for a table."""

    def __init__(self, model: type[Model] | None, table: Table) -> None:
        self.model, self._table = model, table
        self.decoders = {name: decode for name, c in table.columns.items() if (decode := decoder_for(c))}
        """For the few columns whose values need more than the driver does."""
        self.columns: dict[str, str] = {}
        """Each field's column."""
        for name, field in fields_of(model).items() if model else ():
            if field.column in table.columns:
                self.columns[name] = field.column
                if field.decode:
                    self.decoders[field.column] = _chained(self.decoders.get(field.column), field.decode)
            elif field.column is not None:
                raise _no_such_column(f"Field {getattr(model, '__name__', '')}.{name}", field.column, table)

    def row(self, names: Sequence[str], values: Sequence[Any]) -> Any:
        cells = dict(zip(names, values, strict=True))
        for name in self.decoders.keys() & cells.keys():
            cells[name] = self.decoders[name](cells[name])
        if self.model is None:
            return cells
        try:
            fields = {name: cells[column] for name, column in self.columns.items()}
            return self.model.model_validate(fields, strict=False, by_name=True, by_alias=False)
        except KeyError as error:
            problem = f"it has no column {error.args[0]}"
        except ValidationError as error:
            first = error.errors()[0]
            problem = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        raise SetupError(
            f"A row of {self._table.name} does not fit {self.model.__name__}: {problem}. "
            "Make the model match its table."
        )

    def result(self, reply: tuple[Sequence[str], list[tuple[Any, ...]], int]) -> Result[Any]:
        """The result of a write, from its `Reply`."""
        names, rows, count = reply
        if count != 1:
            return Result(None, count)
        values, key = rows[0], self._table.key
        try:
            found = (
                values[names.index(key[0])] if len(key) == 1 else tuple(values[names.index(k)] for k in key)
            )
        except ValueError:
            found = None  # A key column has just been renamed. The write stands, so this must not raise.
        return Result(found, 1, partial(self.row, names, values))


def _chained(first: Callable[[Any], Any] | None, then: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return then if first is None else lambda value: then(first(value))


def secret_columns(declaration: Declaration) -> set[str]:
    """The columns that this type or its model holds a secret for, and that the log must therefore mask."""
    fields = [
        *declaration.fields.values(),
        *(fields_of(declaration.model).values() if declaration.model else ()),
    ]
    if declaration.operation == "Query":
        fields = fields[len(declaration.fields) :]
    return {field.column for field in fields if field.secret and field.column}


def _no_such_column(owner: str, column: str, table: Table) -> SetupError:
    return SetupError(
        f"{owner} matches no column: {table.name} has no column {column}. "
        f"Its columns are: {', '.join(table.columns)}."
    )
