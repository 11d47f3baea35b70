"""Compares the built rows with the live ones."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import psycopg

from sidecar.catalog.images import Cells, join_image, split_image
from sidecar.catalog.tables import Table, quote
from sidecar.database.sessions import Connection, run
from sidecar.replay.report import Cell, Difference
from sidecar.replay.spill import Spool, States
from sidecar.replay.survey import Survey
from sidecar.replay.triggers import loose_type


class Finding(NamedTuple):
    table: int
    key: str
    built: str | None
    folded: str | None
    live: str | None
    event: int | None


class Findings:
    def __init__(self, tables: Mapping[int, Table], *, with_masked: bool = False) -> None:
        """Only `verify` looks at masked cells, and can tell no more than whether they are null."""
        self.tables = tables
        self._skipped = {id: loose_places(table, with_masked) for id, table in tables.items()}
        self.differences: Spool[Difference] = Spool(partial(_difference, tables, self._skipped))
        self.unrecorded: Spool[Finding] = Spool(Finding._make)
        """Live rows that are as built, but not as the images have them. A Replay event must say so."""

    def add(
        self, table: int, key: str, built: str | None, folded: str | None, live: str | None, event: int | None
    ) -> None:
        if differs(built, live, self._skipped[table]):
            self.differences.append((table, key, built, folded, live, event))
        elif differs(folded, live, loose_places(self.tables[table], with_masked=True)):
            self.unrecorded.append((table, key, live, folded, live, event))


def compare(
    connection: Connection, findings: Findings, survey: Survey, states: States, only_key: str | None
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
        for key, state in states.of_table(table.id) if only_key is None else ():
            if (table.id, key) not in left_alone:
                built = _regenerated(connection, table, state.built)
                findings.add(table.id, key, built, state.folded, state.folded, state.event)


def loose_places(table: Table, with_masked: bool) -> frozenset[int]:
    """The cells that are not compared. A generated one can only differ when another does."""
    generated = [name for name in table.stored if table.columns[name].generated]
    names = [*table.ignored, *(() if with_masked else table.masked), *(generated if table.masked else ())]
    return frozenset(table.places[name] for name in names)


def differs(one: str | None, other: str | None, skipped: frozenset[int]) -> bool:
    if one == other or one is None or other is None or not skipped:
        return one != other
    pairs = enumerate(zip(split_image(one), split_image(other), strict=True))
    return any(left != right and place not in skipped for place, (left, right) in pairs)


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
        cells[table.places[column.name]] = cell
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
    for place, name in enumerate(table.stored):
        if None in (built, live) or (expected[place] != actual[place] and place not in skipped):
            yield name, Cell(expected[place], actual[place])
