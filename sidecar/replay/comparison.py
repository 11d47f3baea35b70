"""The comparison of live rows with the log.

First a *survey* has the server find the rows that are not simply their last image, which is nearly all of
`verify`. Once the events have been gone through, `compare` turns it and the built rows into `Findings`.
"""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import NamedTuple

import psycopg

from sidecar.catalog.images import Cells, join_image, split_image
from sidecar.catalog.tables import Table, quote, read_table
from sidecar.database.cursors import streamed
from sidecar.database.sessions import Connection, run, snapshot
from sidecar.errors import NotFound
from sidecar.history.past import Hidden, Past
from sidecar.log.lineage import Lineage
from sidecar.replay.report import Cell, Difference
from sidecar.replay.scope import Scope, live_images, loose_type, names_in_full
from sidecar.replay.spill import Row, Spool, State, States
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


class Suspect(NamedTuple):
    """A row that is not simply its last image, with that image and the live row."""

    key: str
    recorded: str | None
    live: str | None
    event: int | None
    """The last that wrote the row."""


@dataclass
class Survey:
    """What the server found by lining each row's images up with each other and with the live row."""

    suspects: dict[int, Spool[Suspect]] = field(default_factory=dict)
    broken: Spool[Row] = field(default_factory=lambda: Spool(tuple))
    """Rows whose images do not join up, or that are in scope by their key."""
    unlogged: set[Row] = field(default_factory=set)
    shared_keys: set[Row] = field(default_factory=set)
    """Keys that several rows have, which only a table with no unique index allows."""
    unknown: set[Row] = field(default_factory=set)
    """A key that was asked for, and that neither a live row nor a change has."""
    rows: int = 0

    def starting_states(self) -> States:
        states = States()
        for row in self.broken:
            if row not in self.unlogged:
                states.put(row, State(None, None, broken=True))
        return states


def survey_table(connection: Connection, scope: Scope, table: Table, found: Survey) -> None:
    layout = scope.layouts[table.id]
    suspects = found.suspects[table.id] = Spool(Suspect._make)
    found.unlogged |= {(table.id, key) for (key,) in run(connection, SQL["unlogged"], layout.id)}
    query = SQL["suspects"].format(key=table.key_sql, image=table.image_sql, table=table.sql_name)
    with names_in_full(connection), streamed(connection, query, table.id, layout.id) as rows:
        for key, recorded, live, event, broken, shared in rows:
            suspects.append((key, recorded, live, event))
            if broken:
                found.broken.append((table.id, key))
            if shared:
                found.shared_keys.add((table.id, key))
    if table.id in scope.tables:
        found.rows += run(connection, f"SELECT count(*) FROM {table.sql_name}").fetchall()[0][0]


def survey_row(connection: Connection, scope: Scope, table: Table, keys: list[str], found: Survey) -> None:
    """Follows the row from the start, under each spelling of its key and each key that it had before."""
    layout = scope.layouts[table.id]
    for earlier in Lineage(connection, [layout]).earlier_keys(keys):
        found.broken.append((table.id, earlier))
    unlogged = run(connection, f"{SQL['unlogged']} AND key = ANY ($2)", layout.id, keys)
    found.unlogged |= {(table.id, key) for (key,) in unlogged}
    suspects = found.suspects[table.id] = Spool(Suspect._make)
    found.rows = 0
    found.unknown = {(table.id, key) for key in keys[:1]}
    for key in keys:
        live = live_images(connection, table, [key])
        last = run(connection, SQL["last_event"], table.id, layout.id, key).fetchall()[0][0]
        suspects.append((key, None, live[0][1] if live else None, last))
        found.rows += len(live)
        if live or last is not None:
            found.unknown.clear()
        if len(live) > 1:
            found.shared_keys.add((table.id, key))


class Finding(NamedTuple):
    """One row as built, as folded from the images, and live."""

    table: int
    key: str
    built: str | None
    folded: str | None
    live: str | None
    event: int | None


class Findings:
    """The rows that are to be reported, or written."""

    def __init__(self, tables: Mapping[int, Table], *, with_masked: bool = False) -> None:
        """Only `verify` looks at masked cells, and can tell no more than whether they are null."""
        self.tables = tables
        self._skipped = {id: uncompared_positions(table, with_masked) for id, table in tables.items()}
        self.differences: Spool[Difference] = Spool(partial(_difference, tables, self._skipped))
        self.unrecorded: Spool[Finding] = Spool(Finding._make)
        """Live rows that are as built, but not as the images have them. A Replay event must say so."""

    def add(
        self, table: int, key: str, built: str | None, folded: str | None, live: str | None, event: int | None
    ) -> None:
        if differs(built, live, self._skipped[table]):
            self.differences.append((table, key, built, folded, live, event))
        elif differs(folded, live, uncompared_positions(self.tables[table], with_masked=True)):
            self.unrecorded.append((table, key, live, folded, live, event))


def compare(
    connection: Connection, findings: Findings, survey: Survey, states: States, one_row: bool
) -> None:
    left_alone = survey.unlogged | survey.shared_keys
    for table in findings.tables.values():
        for key, recorded, live, event in survey.suspects[table.id].raw():
            state = states.get((table.id, key)) if states else None
            if state is not None:
                states.drop((table.id, key))
            if left_alone and (table.id, key) in left_alone:
                continue
            if state is None:
                findings.add(table.id, key, recorded, recorded, live, event)
            else:
                built = (
                    state.built
                    if state.built in (live, recorded)
                    else _regenerated(connection, table, state.built)
                )
                findings.add(table.id, key, built, state.folded, live, state.event or event)
        # The survey found these live rows to be just as their images have them.
        for key, state in states.of_table(table.id) if not one_row else ():
            if (table.id, key) not in left_alone:
                built = _regenerated(connection, table, state.built)
                findings.add(table.id, key, built, state.folded, state.folded, state.event)


def uncompared_positions(table: Table, with_masked: bool) -> frozenset[int]:
    """The cells that are not compared. A generated one can only differ when another does."""
    generated = [name for name in table.stored if table.columns[name].generated]
    names = [*table.ignored, *(() if with_masked else table.masked), *(generated if table.masked else ())]
    return frozenset(table.positions[name] for name in names)


def differs(one: str | None, other: str | None, skipped: frozenset[int]) -> bool:
    if one == other or one is None or other is None or not skipped:
        return one != other
    pairs = enumerate(zip(split_image(one), split_image(other), strict=True))
    return any(left != right and position not in skipped for position, (left, right) in pairs)


def _regenerated(connection: Connection, table: Table, image: str | None) -> str | None:
    generated = [table.columns[name] for name in table.stored if table.columns[name].generated]
    if image is None or not generated or table.masked:
        return image
    cells = split_image(image)
    given = ", ".join(
        f"${n}::text::{loose_type(table, c)} AS {quote(c)}" for n, c in enumerate(table.stored, 1)
    )
    values = [f"({column.default})::{column.type}" for column in generated]
    spelled = ", ".join(f"CASE num_nulls({value}) WHEN 0 THEN concat({value}) END" for value in values)
    try:
        with connection.transaction():
            found = run(connection, f"SELECT {spelled} FROM (SELECT {given}) t", *cells).fetchall()[0]
    except (psycopg.DataError, psycopg.IntegrityError):
        return image  # Applying it will fail, and say why.
    for column, cell in zip(generated, found, strict=True):
        cells[table.positions[column.name]] = cell
    return join_image(cells)


def _difference(
    tables: Mapping[int, Table], skipped: Mapping[int, frozenset[int]], found: Finding
) -> Difference:
    table_id, key, built, _, live, event = found
    table = tables[table_id]
    cells = dict(_cells(table, built, live, frozenset() if None in (built, live) else skipped[table_id]))
    kind = "missing" if live is None else "unexpected" if built is None else "changed"
    return Difference(table.name, key, kind, cells, event)  # type: ignore[arg-type]


def _cells(
    table: Table, built: str | None, live: str | None, skipped: frozenset[int]
) -> Iterator[tuple[str, Cell]]:
    blank: Cells = [None] * len(table.stored)
    expected, actual = (blank if image is None else split_image(image) for image in (built, live))
    for position, name in enumerate(table.stored):
        if None in (built, live) or (expected[position] != actual[position] and position not in skipped):
            yield name, Cell(expected[position], actual[position])


def compare_unchanged(connection: Connection, name: str) -> tuple[list[str], list[Difference]]:
    """For a drifted table, the columns that kept their name and type, and the rows that differ in them.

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
                if column in table.positions
                and table.columns[column].type == type
                and column not in (*table.masked, *layout.masked, *table.ignored)
            }
            if not table.unique_key or list(table.key) != layout.key or not ids.keys() >= set(table.key):
                return [], []
            return list(ids), list(_drifted_differences(past, table, ids))
        except NotFound:
            return [], []


def _drifted_differences(past: Past, table: Table, ids: dict[str, int]) -> Iterator[Difference]:
    connection, paired = past.connection, 0
    with closing(past.versions()) as versions:
        while page := list(islice(versions, 2000)):
            live = dict(live_images(connection, table, [version.key for version in page]))
            paired += len(live)
            for version in page:
                found = _by_name(table, live[version.key]) if version.key in live else {}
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
        yield from _unknown_rows(past, table, list(ids))


def _unknown_rows(past: Past, table: Table, names: list[str]) -> Iterator[Difference]:
    known = {version.key for version in past.versions()}
    query = f"SELECT {table.key_sql}, {table.image_sql} FROM {table.sql_name} t"
    with names_in_full(past.connection, [table]), streamed(past.connection, query) as rows:
        for key, image in rows:
            if key not in known:
                found = _by_name(table, image)
                yield Difference(
                    table.name, key, "unexpected", {n: Cell(None, found[n]) for n in names}, None
                )


def _by_name(table: Table, image: str) -> dict[str, str | None]:
    return dict(zip(table.stored, split_image(image), strict=True))
