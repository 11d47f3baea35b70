"""Bringing a whole log into another database, from which `replay --into` then builds the tables.

`copy_log` takes it from a database and `load_log` from any store. Both first check that the target holds
nothing but a part of the same log, and then commit in batches, so that a killed run can be resumed.
"""

from array import array
from bisect import bisect_right
from collections.abc import Collection, Generator, Sequence
from contextlib import closing
from datetime import datetime
from functools import partial

from sidecar.catalog.tables import quote
from sidecar.database.cursors import streamed
from sidecar.database.sessions import Connection, Progress, no_progress, run, snapshot, transaction
from sidecar.database.sql_ascii import copy_encoding, copy_into
from sidecar.errors import Conflict, InvalidRequest, NotFound, SetupError
from sidecar.log import postgres
from sidecar.log.events import record_of
from sidecar.log.jsonl import JsonLinesStore
from sidecar.log.manifest import Inventory, LayoutRow, Manifest, TableRow, holds, read_manifest
from sidecar.log.postgres import (
    CHANGE_COLUMNS,
    EVENT_COLUMNS,
    PostgresStore,
    move_sequences,
    store_manifest,
    store_seals,
    write_batch,
)
from sidecar.log.reading import Row
from sidecar.log.store import Entry, EventStore, Selection, as_entries
from sidecar.schema.migrations import install, uninstall
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
COPY_BATCH = 50_000


def copy_log(
    source: Connection,
    target: Connection,
    *,
    table_ids: Collection[int] | None = None,
    progress: Progress = no_progress,
) -> None:
    """Copies one snapshot, in committed batches. Run again, it copies what the target lacks."""
    with snapshot(source):
        manifest = read_manifest(source)
        names = None if table_ids is None else [each.name for each in manifest.tables if each.id in table_ids]
        chosen = _choose(manifest, names)
        _install_in(target)
        overlap = _compare(source, target)
        total, last_token = run(source, SQL["totals"]).fetchall()[0]
        with transaction(target):
            if not _prepare(target, manifest, chosen, overlap):
                return
            for name, columns in run(source, SQL["side_tables"]).fetchall():
                table = f"sidecar.{quote(name)}"
                run(target, f"DELETE FROM {table}")
                _pipe(source, f"SELECT {columns} FROM {table}", target, f"{table} ({columns})")
            move_sequences(target, manifest.newest, last_token)
        _copy_events(source, target, overlap, total, progress)
    run(target, SQL["analyze"])


def load_log(
    store: EventStore,
    target: Connection,
    *,
    tables: Collection[str] | None = None,
    progress: Progress = no_progress,
) -> None:
    """Load a store's events. It reads the store twice: nothing is loaded until all is known to be there."""
    if isinstance(store, PostgresStore):
        with store._connection() as source, snapshot(source):
            table_ids = [table.id for table in _choose(read_manifest(source, unlogged=False), tables)]
            return copy_log(source, target, table_ids=table_ids, progress=progress)
    _install_in(target)
    with closing(_Overlap(target)) as overlap:
        inventory = _take_inventory(store, overlap, progress)
    manifest = inventory.manifest()
    with transaction(target):
        if not _prepare(target, manifest, _choose(manifest, tables), overlap):
            return None
        if manifest.seals or not overlap.held:  # A backup that is rolled forward keeps its own.
            store_seals(target, manifest)
        move_sequences(target, inventory.last_id, inventory.last_token)
    total = len(inventory.ids) + bool(inventory.start)
    with closing(_entries(store)) as entries:
        # A relay may have added to the store meanwhile.
        wanted = (entry for entry in entries if inventory.includes(entry.head.id))
        done, taken = 0, -1
        while taken:
            with transaction(target):
                taken = write_batch(target, wanted, manifest.columns, partial(holds, overlap.held))
            done += taken
            progress("Loading the log", done, total)
    if done != total:
        raise InvalidRequest(f"{inventory.source} lost events while it was being loaded. Run this again.")
    run(target, SQL["analyze"])
    return None


class _Overlap:
    """Which of the source's events the target has already, found by reading both in order."""

    def __init__(self, target: Connection) -> None:
        self._rows = _identities(target)
        self._next = next(self._rows, None)
        self.empty = self._next is None
        self.held = array("q")
        self.unknown_id: int | None = None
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
        self.unknown_id = self._next[0] if self._next else None
        self._rows.close()


def _copy_events(
    source: Connection, target: Connection, overlap: _Overlap, total: int, progress: Progress
) -> None:
    after = done = 0
    while True:
        last, count = run(source, SQL["batch_end"], after, COPY_BATCH).fetchall()[0]
        if not count:
            return
        held = overlap.held_between(after, last)
        if len(held) < count:
            chosen = f"id > {after} AND id <= {last} AND id <> ALL ('{{{','.join(map(str, held))}}}')"
            with transaction(target):
                for table, columns in (("change", CHANGE_COLUMNS), ("event", EVENT_COLUMNS)):
                    query = SQL[f"{table}s"].format(columns=columns, chosen=chosen)
                    _pipe(source, query, target, f"sidecar.{table} ({columns})")
        after, done = last, done + count
        progress("Copying the log", done, total)


def _pipe(source: Connection, query: str, target: Connection, table: str) -> None:
    with (
        copy_into(target, table) as writing,
        source.cursor().copy(f"COPY ({query}) TO STDOUT (ENCODING '{copy_encoding(source)}')") as reading,
    ):
        block = bytearray()
        for row in reading:
            block += row
            if len(block) > 65536:
                writing.write(bytes(block))
                block.clear()
        writing.write(bytes(block))


def _entries(store: EventStore) -> Generator[Entry, None, None]:
    yield from store._entries() if isinstance(store, JsonLinesStore) else as_entries(store.read(Selection()))


def _take_inventory(store: EventStore, overlap: _Overlap, progress: Progress) -> Inventory:
    inventory = Inventory(str(store) if isinstance(store, JsonLinesStore) else "the store")
    with closing(_entries(store)) as entries:
        for done, (head, _) in enumerate(entries, 1):
            token = record_of(head).token
            if inventory.note(head):
                overlap.note(head.id, token, head.event_date, head.event_type)
            if done % 2000 == 0:
                progress("Checking the events", done, None)
    if isinstance(store, JsonLinesStore):
        for head, _ in store._hidden_entries():
            inventory.note_manifest(head)
    return inventory


def _choose(manifest: Manifest, names: Collection[str] | None) -> list[TableRow]:
    active = [table for table in manifest.tables if table.active]
    if names is None:
        return active
    spellings = {f"{table.schema_name}.{table.table_name}": table for table in active}
    spellings |= {table.name: table for table in active}
    for name in names:
        if name not in spellings:
            tracked = ", ".join(sorted(table.name for table in active)) or "none"
            raise NotFound(f"The log has no tracked table {name}. Its tables are: {tracked}.")
    return list({spellings[name].id: spellings[name] for name in names}.values())


def _install_in(target: Connection) -> None:
    """`pg_dump --schema-only` leaves the log's schema without its rows, and so of no known version."""
    with transaction(target):
        if run(target, SQL["has_schema"]).fetchall()[0][0] and run(target, SQL["revive_ledger"]).rowcount:
            uninstall(target)
        install(target)


def _identities(connection: Connection) -> Generator[Row, None, None]:
    """The arguments of `_Overlap.note`, for each event in order."""
    with transaction(connection, writes=False), streamed(connection, SQL["identities"]) as rows:
        yield from rows


def _compare(source: Connection, target: Connection) -> _Overlap:
    with closing(_Overlap(target)) as overlap:
        if not overlap.empty:
            with closing(_identities(source)) as rows:
                for row in rows:
                    overlap.note(*row)
    return overlap


def _prepare(target: Connection, manifest: Manifest, chosen: Sequence[TableRow], overlap: _Overlap) -> bool:
    """Check the target, and give it the manifest and the triggers. The caller has a transaction.

    Returns False, having changed nothing, if the target is a finished copy.
    """
    target.execute(postgres.SQL["lock"])
    log_id, restoring, _ = run(target, postgres.SQL["state"]).fetchall()[0]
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
    store_manifest(target, manifest)
    for table, relation in zip(chosen, relations, strict=True):
        run(target, SQL["refresh_layout"], table.layout_id, relation)
        run(target, SQL["activate"], table.id)
        run(target, SQL["attach"], table.id, relation)
    return True


def _check_lineage(same_log: bool, overlap: _Overlap) -> None:
    if not same_log and not overlap.empty:
        raise Conflict("The target database holds another log. Use one whose tables and log are empty.")
    if overlap.unknown_id is not None:
        raise Conflict(
            f"The target database has event {overlap.unknown_id}, and the source does not: the target has "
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
