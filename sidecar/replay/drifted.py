"""As much as can be compared of a table whose columns have changed, before a baseline accepts its rows."""

from collections.abc import Iterator
from contextlib import closing
from itertools import islice

from sidecar.catalog.images import split_image
from sidecar.catalog.tables import Table, read_table
from sidecar.database.sessions import Connection, run, snapshot
from sidecar.errors import NotFound
from sidecar.history.past import Hidden, Past
from sidecar.replay.report import Cell, Difference
from sidecar.replay.scopes import live_images, names_in_full, streamed


def compare_unchanged(connection: Connection, name: str) -> tuple[list[str], list[Difference]]:
    """The columns that still have their name and type, and the rows that differ in them.

    There are no columns if the rows cannot be paired, or the log does not know them all.
    """
    with snapshot(connection):
        table = read_table(connection, name)
        try:
            past = Past.at(connection, name, None)
            layout = past.table.layout
            ids = {
                column: id
                for column, type, id in zip(layout.columns, layout.types, layout.column_ids, strict=True)
                if column in table.places
                and table.columns[column].type == type
                and column not in (*table.masked, *layout.masked, *table.ignored)
            }
            if not table.unique_key or list(table.key) != layout.key or not ids.keys() >= set(table.key):
                return [], []
            return list(ids), list(_differences(past, table, ids))
        except NotFound:
            return [], []


def _differences(past: Past, table: Table, ids: dict[str, int]) -> Iterator[Difference]:
    connection, paired = past.connection, 0
    with closing(past.versions()) as versions:
        while page := list(islice(versions, 2000)):
            live = dict(live_images(connection, table, [version.key for version in page]))
            paired += len(live)
            for version in page:
                found = _cells(table, live[version.key]) if version.key in live else {}
                cells = {
                    name: Cell(cell, found.get(name))
                    for name, id in ids.items()
                    if not isinstance(cell := version.cells.get(id, Hidden.UNKNOWN), Hidden)
                    and (not found or cell != found[name])
                }
                if cells:
                    yield Difference(
                        table.name, version.key, "changed" if found else "missing", cells, version.event_id
                    )
    if paired < run(connection, f"SELECT count(*) FROM {table.sql_name}").fetchall()[0][0]:
        yield from _strangers(past, table, list(ids))


def _strangers(past: Past, table: Table, names: list[str]) -> Iterator[Difference]:
    known = {version.key for version in past.versions()}
    query = f"SELECT {table.key_sql}, {table.image_sql} FROM {table.sql_name} t"
    with names_in_full(past.connection, [table]):
        for key, image in (row for page in streamed(past.connection, query) for row in page):
            if key not in known:
                found = _cells(table, image)
                yield Difference(
                    table.name, key, "unexpected", {n: Cell(None, found[n]) for n in names}, None
                )


def _cells(table: Table, image: str) -> dict[str, str | None]:
    return dict(zip(table.stored, split_image(image), strict=True))
