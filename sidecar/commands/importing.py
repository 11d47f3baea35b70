"""The command `import`: one request for each row of a file, all or nothing.

`sidecar.importing` reads the file. This chooses the request type, and names the line of any error.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import click
from psycopg import postgres, pq
from psycopg.adapt import Transformer

from sidecar.catalog.tables import Table, read_table, read_tables
from sidecar.catalog.values import ColumnText
from sidecar.commands.exits import explain
from sidecar.commands.options import command
from sidecar.commands.request_input import build_request, caller_options, parse_json
from sidecar.commands.target import Target
from sidecar.commands.terminal import counted, progress_bar, say
from sidecar.errors import InvalidRequest, OutcomeUnknown, SetupError, SidecarError
from sidecar.importing import ImportOptions, JsonText, read_rows
from sidecar.importing.columns import ColumnNames
from sidecar.requests.base import Request
from sidecar.requests.declaration import Declaration, declaration_of

_LINES_KEPT = 10_000
"""Far more requests than a batch ever has under way."""
_TEXT_ARRAY = Transformer().get_loader(postgres.types["text"].array_oid, pq.Format.TEXT)


@command(
    "sidecar import booking bookings.csv --user 7",
    "sidecar import booking export.txt --encoding cp1252 --decimal comma --date-order dmy",
    "gunzip -c bookings.jsonl.gz | sidecar import booking - --save",
)
@click.argument("table_name", metavar="TABLE")
@click.argument("file", type=click.Path(allow_dash=True, readable=False))
@click.option("--save", is_flag=True, help="Update the row if its key exists already.")
@click.option("--type", "type_name", metavar="TYPE", help="Which of the app's request types to use.")
@click.option("--format", type=click.Choice(["csv", "json", "jsonl"]), help="The file's format.")
@click.option("--encoding", metavar="NAME", help="A code page, such as cp1252.")
@click.option("--delimiter", metavar="CHAR|tab", help="What separates the cells.")
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="Whether 1,234 is a fraction.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="What 01/02/03 means.")
@click.option("--quoted-empty", type=click.Choice(["null", "text"]), help='What a cell of "" means.')
@click.option("--header-line", type=int, metavar="N", help="The line that has the column names.")
@click.option("--skip-column", "skip_columns", multiple=True, metavar="NAME", help="Leave this column out.")
@caller_options
def import_file(
    target: Target,
    table_name: str,
    file: str,
    save: bool,
    type_name: str | None,
    caller: dict[str, Any],
    **reading: Any,
) -> None:
    """Load a CSV, JSON or JSON Lines file, one request a row, all or nothing. FILE may be - for stdin.

    It works out how the file is written. Where that can be read in two ways, it stops and names
    the option that settles it.
    """
    engine = target.app._engine
    options = ImportOptions(max_record_size=engine.max_body_size, max_depth=engine.max_depth, **reading)
    with target.database(table_name) as connection:
        table = read_table(connection, table_name)
    declaration = _choose_type(target, table, "Save" if save else "Create", type_name)
    requests = FileRequests(file, table, declaration, options)
    try:
        with progress_bar() as progress:
            progress("Importing", 0, None)
            count = target.app._import(requests, progress=progress, connection=target.connection, **caller)
    except OutcomeUnknown as error:
        raise OutcomeUnknown(
            "The connection broke during the commit, so the file may or may not have been imported: all of "
            "it, or none. Look in the history before you import it again."
        ) from error
    except Exception as error:
        if located := requests.locate(error):
            raise located from error
        raise
    say(f"Imported {counted(count, 'row')} into {table.name}, as {declaration.name} requests.")


def _choose_type(target: Target, table: Table, operation: str, name: str | None) -> Declaration:
    """The request type to import with. A table with a model takes only the app's, so its rules hold."""
    app = target.app
    if name is not None:
        named = declaration_of(app.request_type(name, connection=target.connection))
        if named.operation == "Query" or not _for_table(target, table, [named]):
            raise InvalidRequest(f"{name} does not write table {table.name}.")
        return named
    if not app._engine.has_model(table, app._chosen(table.name, target.connection).name):
        return declaration_of(app._engine.generated(operation, table))
    declared = [known for known in app._engine.declared.values() if known.operation == operation]
    fitting = _for_table(target, table, declared)
    if not fitting:
        raise SetupError(f"The app has a model for {table.name}, but no {operation} type to import with.")
    if len(fitting) > 1:
        raise SetupError(f"Say which type is meant: {' or '.join(f'--type {d.name}' for d in fitting)}.")
    return fitting[0]


def _for_table(target: Target, table: Table, declarations: Sequence[Declaration]) -> list[Declaration]:
    with target.database(table.name) as connection:
        return [known for known in declarations if table in read_tables(connection, known.table)]


class _InputColumn(NamedTuple):
    """A name that the file may use, as `read_rows` wants it described."""

    name: str
    base_type: str
    category: str


class FileRequests:
    """A file's rows as requests of one type."""

    def __init__(self, file: str, table: Table, declaration: Declaration, options: ImportOptions) -> None:
        self._file, self._table, self._declaration = file, table, declaration
        self._inputs: dict[str, _InputColumn] = {}
        masked = list(table.masked)
        for field in declaration.fields.values():
            key, column = field.keys[0], table.columns.get(field.column or "")
            kind = (column.base_type, column.category) if column else ("text", "S")
            self._inputs[key] = _InputColumn(key, *kind)
            masked += [key] if field.secret or field.column in table.masked else []
        # The reader knows these too, so that the error can say why they are refused.
        accepted = ColumnNames(self._inputs, ())
        self._refused = {
            name: _InputColumn(name, "text", "S")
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
