"""A file's rows as requests of one type."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from psycopg import postgres, pq
from psycopg.adapt import Transformer

from sidecar.catalog.tables import Table
from sidecar.catalog.values import ColumnText
from sidecar.commands.bodies import build_request, parse_json
from sidecar.commands.exits import explain
from sidecar.errors import InvalidRequest, SidecarError
from sidecar.importing import ImportOptions, JsonText, read_rows
from sidecar.importing.names import ColumnNames
from sidecar.requests.base import Request
from sidecar.requests.declaration import Declaration

_LINES_KEPT = 10_000
"""Far more requests than a batch ever has under way."""
_TEXT_ARRAY = Transformer().get_loader(postgres.types["text"].array_oid, pq.Format.TEXT)


class _Input(NamedTuple):
    """A name that the file may use, as `read_rows` wants it described."""

    name: str
    base_type: str
    category: str


class FileRequests:
    def __init__(self, file: str, table: Table, declaration: Declaration, options: ImportOptions) -> None:
        self._file, self._table, self._declaration = file, table, declaration
        self._inputs: dict[str, _Input] = {}
        masked = list(table.masked)
        for field in declaration.fields.values():
            key, column = field.keys[0], table.columns.get(field.column or "")
            kind = (column.base_type, column.category) if column else ("text", "S")
            self._inputs[key] = _Input(key, *kind)
            masked += [key] if field.secret or field.column in table.masked else []
        # The reader knows these too, so that the error can say why they are refused.
        accepted = ColumnNames(self._inputs, ())
        self._refused = {
            name: _Input(name, "text", "S")
            for name in table.columns
            if name not in self._inputs and not (declaration.model and accepted.knows(name))
        }
        self._options = replace(options, masked_columns=masked)
        self._lines: deque[tuple[int, int]] = deque(maxlen=_LINES_KEPT)

    def __iter__(self) -> Iterator[Request[Any]]:
        columns = [*self._inputs.values(), *self._refused.values()]
        for item, (line, row) in enumerate(read_rows(self._file, columns, self._options)):
            self._lines.append((item, line))
            try:
                request = self._request(row)
            except Exception as error:
                raise _at_line(line, error) from error
            yield request

    def locate(self, error: Exception) -> SidecarError | None:
        """An error of the batch as one that names the file's line, if one request was to blame."""
        if isinstance(error, SidecarError) and error.item is not None:
            line, error.item = dict(self._lines)[error.item], None
            return _at_line(line, error)
        # The batch adds a note to what a filter or a handler raises, for the request just handed over.
        if self._lines and not isinstance(error, SidecarError) and hasattr(error, "__notes__"):
            return _at_line(self._lines[-1][1], error)
        return None

    def _request(self, row: dict[str, Any]) -> Request[Any]:
        for name in self._refused:
            if name in row:
                raise InvalidRequest(self._why_refused(name))
        kind = self._declaration.request_type
        if self._declaration.model is None:
            return kind.model_validate(
                {key: ColumnText(value) if type(value) is JsonText else value for key, value in row.items()}
            )
        values = {key: self._for_field(key, value) for key, value in row.items()}
        return build_request(kind, values, from_text=True)

    def _why_refused(self, name: str) -> str:
        if self._declaration.model:
            return (
                f"{self._declaration.name} has no field {name}, only {', '.join(self._inputs)}. "
                f"Rename the column, or pass --skip-column {name}."
            )
        keep = "--save to keep the file's keys, or " if name in self._table.key else ""
        return f"PostgreSQL generates column {name}. Pass {keep}--skip-column {name}."

    def _for_field(self, key: str, value: Any) -> Any:
        """A declared field takes a Python value where a column takes PostgreSQL's text for it."""
        column = self._inputs[key]
        if not isinstance(value, str):
            return value
        if type(value) is JsonText:
            return parse_json(value, f"Column {key}")
        if column.base_type == "bytea" and value.startswith("\\x"):
            try:
                return bytes.fromhex(value[2:])
            except ValueError:
                raise InvalidRequest(
                    f"Column {key} starts with \\x, and the rest is not hexadecimal."
                ) from None
        if column.category == "A" and value.startswith("{"):
            return _TEXT_ARRAY.load(value.encode())
        return value


def _at_line(line: int, error: Exception) -> SidecarError:
    return SidecarError(f"line {line}: {explain(error).rstrip('.')}. Nothing was imported.")
