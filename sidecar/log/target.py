"""The database that a log is being brought into: what it holds already, and making it ready."""

from array import array
from bisect import bisect_right
from collections.abc import Generator, Sequence
from contextlib import closing
from datetime import datetime

from sidecar.catalog.tables import quote
from sidecar.database.sessions import Connection, run, transaction
from sidecar.errors import Conflict, SetupError
from sidecar.log import loading
from sidecar.log.manifest import LayoutRow, Manifest, TableRow
from sidecar.log.reading import stream
from sidecar.log.rows import Row
from sidecar.schema.migrations import install, uninstall
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


def install_in(target: Connection) -> None:
    """`pg_dump --schema-only` leaves the log's schema without its rows, and so of no known version."""
    with transaction(target):
        if run(target, SQL["has_schema"]).fetchall()[0][0] and run(target, SQL["revive_ledger"]).rowcount:
            uninstall(target)
        install(target)


def identities(connection: Connection) -> Generator[Row, None, None]:
    """The arguments of `Overlap.note`, for each event in order."""
    with transaction(connection, writes=False):
        yield from stream(connection, SQL["identities"], 10_000)


class Overlap:
    """Walks the target's events beside the source's."""

    def __init__(self, target: Connection) -> None:
        self._rows = identities(target)
        self._next = next(self._rows, None)
        self.empty = self._next is None
        self.held = array("q")
        self.stranger: int | None = None
        """An event of the target's that the source lacks."""
        self.behind = self.erased = False

    def note(self, event_id: int, token: int, date: datetime, event_type: str) -> None:
        if self._next and self._next[:3] == (event_id, token, date):
            self.held.append(event_id)
            self._next = next(self._rows, None)
        else:
            self.behind = True
            self.erased |= event_type == "Erase"

    def held_between(self, after: int, last: int) -> Sequence[int]:
        return self.held[bisect_right(self.held, after) : bisect_right(self.held, last)]

    def close(self) -> None:
        self.stranger = self._next[0] if self._next else None
        self._rows.close()


def compare(source: Connection, target: Connection) -> Overlap:
    with closing(Overlap(target)) as overlap:
        if not overlap.empty:
            with closing(identities(source)) as rows:
                for row in rows:
                    overlap.note(*row)
    return overlap


def prepare(target: Connection, manifest: Manifest, chosen: Sequence[TableRow], overlap: Overlap) -> bool:
    """In a transaction. Returns False, having changed nothing, if the target is a finished copy."""
    target.execute(loading.SQL["lock"])
    log_id, restoring, _ = run(target, loading.SQL["state"]).fetchall()[0]
    _check_lineage(log_id == manifest.log_id, overlap)
    attached = {table_id for (table_id,) in run(target, SQL["attached"]) if log_id == manifest.log_id}
    if not overlap.empty and not overlap.behind:
        if not restoring and attached >= {table.id for table in chosen}:
            return False
        # What was built before is still up to date.
        chosen = [each for each in manifest.tables if each in chosen or (each.active and each.id in attached)]
    layouts = {layout.id: layout for layout in manifest.layouts}
    relations = [_fit(target, table, layouts[table.layout_id], table.id in attached) for table in chosen]
    if overlap.erased:
        # Events that were copied before still hold what has been erased since.
        target.execute(SQL["forget_events"])
        del overlap.held[:]
    loading.store_manifest(target, manifest)
    for table, relation in zip(chosen, relations, strict=True):
        run(target, SQL["refresh_layout"], table.layout_id, relation)
        run(target, SQL["activate"], table.id)
        run(target, SQL["attach"], table.id, relation)
    return True


def _check_lineage(same_log: bool, overlap: Overlap) -> None:
    if not same_log and not overlap.empty:
        raise Conflict("The target database holds another log. Use one whose tables and log are empty.")
    if overlap.stranger is not None:
        raise Conflict(
            f"The target database has event {overlap.stranger}, and the source does not: the target has "
            "gone its own way, or the source is older or was pruned. Use a new database with empty tables."
        )


def _fit(target: Connection, table: TableRow, layout: LayoutRow, may_hold_rows: bool) -> int:
    """The table's OID in the target."""
    found = run(target, SQL["find_table"], table.schema_name, table.table_name).fetchall()
    if not found:
        raise SetupError(
            f"The target database has no table {table.name}. Create the empty tables first, for example "
            "from `pg_dump --schema-only`."
        )
    relation, obstacle, columns, types = found[0]
    if obstacle:
        raise SetupError(f"Cannot rebuild {table.name} in the target database: {obstacle}.")
    if (columns, types) != (layout.columns, layout.types):
        raise SetupError(
            f"Table {table.name} is ({_listed(columns or [], types or [])}) in the target database and "
            f"({_listed(layout.columns, layout.types)}) in the log. Make them the same; if the source's "
            "table was altered, run `sidecar baseline` there."
        )
    name = f"{quote(table.schema_name)}.{quote(table.table_name)}"
    run(target, f"LOCK {name} IN SHARE ROW EXCLUSIVE MODE")
    if not may_hold_rows and run(target, f"SELECT FROM {name} LIMIT 1").rowcount:
        raise SetupError(f"Table {table.name} has rows in the target database. It must be empty.")
    return int(relation)


def _listed(columns: Sequence[str], types: Sequence[str]) -> str:
    return ", ".join(f"{name} {kind}" for name, kind in zip(columns, types, strict=True))
