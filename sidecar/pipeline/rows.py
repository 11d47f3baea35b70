"""Makes results from the rows that a write returns."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from pydantic import ValidationError

from sidecar.catalog.tables import Table
from sidecar.catalog.values import decoder_for
from sidecar.database.wire import Reply
from sidecar.errors import SetupError
from sidecar.pipeline.results import Result
from sidecar.requests.base import Model
from sidecar.requests.declaration import fields_of


class RowReader:
    def __init__(self, model: type[Model] | None, table: Table) -> None:
        self.model, self._table = model, table
        self.decoders = {name: decode for name, c in table.columns.items() if (decode := decoder_for(c))}
        """For the few columns whose values need more than the driver does."""
        self.columns: dict[str, str] = {}
        """Each field's column."""
        for name, field in fields_of(model).items() if model else ():
            if field.column in table.columns:
                self.columns[name] = field.column
            elif field.column is not None:
                raise no_such_column(f"Field {getattr(model, '__name__', '')}.{name}", field.column, table)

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

    def result(self, reply: Reply) -> Result[Any]:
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


def no_such_column(owner: str, column: str, table: Table) -> SetupError:
    return SetupError(
        f"{owner} matches no column: {table.name} has no column {column}. "
        f"Its columns are: {', '.join(table.columns)}."
    )
