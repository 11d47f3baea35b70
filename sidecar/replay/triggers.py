"""Runs the user's triggers again, on temporary tables, where they can change nothing that lasts."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import psycopg

from sidecar.catalog.images import MASKED, Cells, split_image
from sidecar.catalog.tables import Table, quote
from sidecar.database.sessions import Connection, run
from sidecar.errors import Forbidden
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_PROBES_BETWEEN_TRUNCATES = 200


@dataclass
class Trigger:
    name: str
    function: str
    definition: str
    on: str
    shapes_row: bool
    """BEFORE ROW, and so able to change what is written."""
    source: str | None
    """If it is PL/pgSQL."""
    runnable: bool
    """False for a partition's own, and for one that turns out to write outside the workspace."""

    def copied_to(self, table: str) -> str:
        """The copy fires only while the setting sidecar.rerun asks for it."""
        head, _, tail = self.definition.partition(f" ON {self.on} ")
        level, action = re.split(r"(?<=FOR EACH ROW) |(?<=FOR EACH STATEMENT) ", tail, maxsplit=1)
        gate = "current_setting('sidecar.rerun', true) " + ("<> ''" if self.shapes_row else "= 'all'")
        action = (
            f"{gate} AND {action.removeprefix('WHEN (')}"
            if action.startswith("WHEN (")
            else f"{gate}) {action}"
        )
        return f"{head} ON {table} {level} WHEN ({action}"

    def may_set(self, column: str) -> bool:
        cell = rf'new\s*\.\s*"?{re.escape(column)}\b"?'
        starts = r"(?:;|\bbegin|\bthen|\belse|\bloop|\n)\s*"
        target = rf"(?:{cell}(?:\[.*?\]|\.\w+)*|new\b(?!\s*\.))"
        assigns = rf"{starts}{target}\s*:?=|\binto\s+(?:strict\s+)?(?:[\w.\"]+\s*,\s*)*{target}"
        returns_other = r"\breturn\s+(?!new\b|null\b|old\b)"
        return self.source is None or bool(
            re.search(f"{assigns}|{returns_other}", self.source, re.IGNORECASE)
        )


class Triggers:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._known: dict[int, list[Trigger]] = {}
        self._copies: list[tuple[Trigger, str]] = []
        self._probes: dict[int, int] = {}

    def of(self, table: Table) -> list[Trigger]:
        if table.id not in self._known:
            self._known[table.id] = [
                Trigger(*row) for row in run(self._connection, SQL["triggers"], table.oid)
            ]
        return self._known[table.id]

    def copy(self, table: Table, to: str, *, shaping_only: bool) -> None:
        for trigger in self.of(table):
            if trigger.runnable and (trigger.shapes_row or not shaping_only):
                run(self._connection, trigger.copied_to(to))
                self._copies.append((trigger, to))

    def retire_culprit(self, error: psycopg.Error) -> bool:
        """Stops running the trigger that raised the error. False if none did."""
        frames = re.findall(r"function (\S+?)\(\)", error.diag.context or "")
        outermost = frames[-1].rpartition(".")[2].strip('"') if frames else None
        culprits = [(trigger, on) for trigger, on in self._copies if trigger.function == outermost]
        for trigger, on in culprits:
            trigger.runnable = False
            self._copies.remove((trigger, on))
            run(self._connection, f"DROP TRIGGER {quote(trigger.name)} ON {on}")
        return bool(culprits)

    def beyond_reach(self, table: Table, *, all_failed: bool = False) -> dict[int, str]:
        """The places that a trigger which cannot be run may have set, each with that trigger's name."""
        stuck = [t for t in self.of(table) if t.shapes_row and (all_failed or not t.runnable)]
        return {place: t.name for name, place in table.places.items() for t in stuck if t.may_set(name)}

    def probe(self, table: Table, old: Cells | None, given: Cells, assigned: Collection[int]) -> Cells | None:
        """The row that the BEFORE triggers make of an insert or update. None if they skip it."""
        name = self._probe_table(table)
        while True:
            try:
                with read_only(self._connection):
                    return self._write(table, name, old, given, assigned)
            except psycopg.errors.ReadOnlySqlTransaction as error:
                if not self.retire_culprit(error):
                    raise

    def _write(
        self, table: Table, name: str, old: Cells | None, given: Cells, assigned: Collection[int]
    ) -> Cells | None:
        connection, columns = self._connection, [quote(column) for column in table.stored]
        hidden = {table.places[column] for column in table.masked}

        def values(cells: Cells, places: Collection[int]) -> list[str | None]:
            return [None if place in hidden else cells[place] for place in places]

        everywhere = range(len(columns))
        insert = f"INSERT INTO {name} AS t VALUES ({', '.join(f'${n + 1}' for n in everywhere)})"
        if old is not None:
            run(connection, insert, *values(old, everywhere))
        connection.execute("SET LOCAL sidecar.rerun = 'before'")
        if old is None:
            written = run(connection, f"{insert} RETURNING {table.image_sql}", *values(given, everywhere))
        else:
            assigned = sorted(assigned) or [0]
            sets = ", ".join(f"{columns[place]} = ${n}" for n, place in enumerate(assigned, 1))
            update = f"UPDATE {name} t SET {sets} RETURNING {table.image_sql}"
            written = run(connection, update, *values(given, assigned))
        for (image,) in written:
            return [
                MASKED if place in hidden and given[place] else cell
                for place, cell in enumerate(split_image(image))
            ]
        return None

    def _probe_table(self, table: Table) -> str:
        name = f"pg_temp.sidecar_probe_{table.id}"
        if table.id not in self._probes:
            columns = ", ".join(f"{quote(c)} {loose_type(table, c)}" for c in table.stored)
            with making_temporary_tables(f"Running the triggers of {table.name}"):
                run(self._connection, f"CREATE TABLE {name} ({columns})")
                self.copy(table, name, shaping_only=True)
        self._probes[table.id] = self._probes.get(table.id, 0) + 1
        if self._probes[table.id] % _PROBES_BETWEEN_TRUNCATES == 0:
            run(self._connection, f"TRUNCATE {name}")
        return name


def loose_type(table: Table, name: str) -> str:
    """A column's type without its domain, whose rules a masked, erased or unset cell may break."""
    column = table.columns[name]
    return column.type if "(" in column.type else column.bare_type


@contextmanager
def making_temporary_tables(purpose: str) -> Iterator[None]:
    """Its failure must not be taken for that of a trigger or a handler."""
    try:
        yield
    except (psycopg.errors.ReadOnlySqlTransaction, psycopg.errors.InsufficientPrivilege) as error:
        raise Forbidden(
            f"{purpose} takes temporary tables, which this session cannot set up: "
            f"{error.diag.message_primary}. `verify` without --replay needs none."
        ) from None


@contextmanager
def read_only(connection: Connection) -> Iterator[None]:
    """Only temporary tables can be written in here, no sequence moves, and all is undone at the end."""
    with connection.transaction(force_rollback=True):
        connection.execute("SET TRANSACTION READ ONLY")
        yield
