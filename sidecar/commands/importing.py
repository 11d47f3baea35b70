"""import."""

from collections.abc import Sequence
from typing import Any

import click

from sidecar.catalog.tables import Table, read_table, read_tables
from sidecar.commands.caller import caller_options
from sidecar.commands.import_rows import FileRequests
from sidecar.commands.options import command
from sidecar.commands.target import Target
from sidecar.commands.terminal import counted, progress_bar, say
from sidecar.errors import InvalidRequest, OutcomeUnknown, SetupError
from sidecar.importing import ImportOptions
from sidecar.requests.declaration import Declaration, declaration_of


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
    """A table that has a model is reached only through the app's own types, so that its rules hold."""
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
