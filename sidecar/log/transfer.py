"""Bringing a whole log into another database, from which replay then builds the tables."""

from collections.abc import Collection, Generator
from contextlib import closing
from functools import partial

from sidecar.catalog.tables import quote
from sidecar.database.sessions import Connection, Progress, no_progress, run, snapshot, transaction
from sidecar.errors import InvalidRequest, NotFound
from sidecar.log.jsonl import JsonLinesStore
from sidecar.log.loading import move_sequences, store_seals, write_batch
from sidecar.log.manifest import Manifest, TableRow, read_manifest
from sidecar.log.postgres import PostgresStore
from sidecar.log.rows import CHANGE_COLUMNS, EVENT_COLUMNS, record_of
from sidecar.log.store import Entry, EventStore, Selection, as_entries
from sidecar.log.survey import Survey, holds
from sidecar.log.target import Overlap, compare, install_in, prepare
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
        install_in(target)
        overlap = compare(source, target)
        total, last_token = run(source, SQL["totals"]).fetchall()[0]
        with transaction(target):
            if not prepare(target, manifest, chosen, overlap):
                return
            for name, columns in run(source, SQL["side_tables"]).fetchall():
                table = f"sidecar.{quote(name)}"
                run(target, f"DELETE FROM {table}")
                _pipe(source, f"SELECT {columns} FROM {table}", target, f"{table} ({columns})")
            move_sequences(target, manifest.newest, last_token)
        _copy_events(source, target, overlap, total, progress)
    run(target, SQL["analyze"])


def _copy_events(
    source: Connection, target: Connection, overlap: Overlap, total: int, progress: Progress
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
        target.cursor().copy(f"COPY {table} FROM STDIN (ENCODING 'UTF8')") as writing,
        source.cursor().copy(f"COPY ({query}) TO STDOUT (ENCODING 'UTF8')") as reading,
    ):
        block = bytearray()
        for row in reading:
            block += row
            if len(block) > 65536:
                writing.write(bytes(block))
                block.clear()
        writing.write(bytes(block))


def load_log(
    store: EventStore,
    target: Connection,
    *,
    tables: Collection[str] | None = None,
    progress: Progress = no_progress,
) -> None:
    """Reads the store twice: nothing is loaded until all of it is known to be there."""
    if isinstance(store, PostgresStore):
        with store._connection() as source, snapshot(source):
            table_ids = [table.id for table in _choose(read_manifest(source, unlogged=False), tables)]
            return copy_log(source, target, table_ids=table_ids, progress=progress)
    install_in(target)
    with closing(Overlap(target)) as overlap:
        survey = _survey(store, overlap, progress)
    manifest = survey.manifest()
    with transaction(target):
        if not prepare(target, manifest, _choose(manifest, tables), overlap):
            return None
        if manifest.seals or not overlap.held:  # A backup that is rolled forward keeps its own.
            store_seals(target, manifest)
        move_sequences(target, survey.last_id, survey.last_token)
    total = len(survey.ids) + bool(survey.start)
    with closing(_entries(store)) as entries:
        # A relay may have added to the store meanwhile.
        wanted = (entry for entry in entries if survey.includes(entry.head.id))
        done, taken = 0, -1
        while taken:
            with transaction(target):
                taken = write_batch(target, wanted, manifest.columns, partial(holds, overlap.held))
            done += taken
            progress("Loading the log", done, total)
    if done != total:
        raise InvalidRequest(f"{survey.source} lost events while it was being loaded. Run this again.")
    run(target, SQL["analyze"])
    return None


def _entries(store: EventStore) -> Generator[Entry, None, None]:
    yield from store._entries() if isinstance(store, JsonLinesStore) else as_entries(store.read(Selection()))


def _survey(store: EventStore, overlap: Overlap, progress: Progress) -> Survey:
    survey = Survey(str(store) if isinstance(store, JsonLinesStore) else "the store")
    with closing(_entries(store)) as entries:
        for done, (head, _) in enumerate(entries, 1):
            token = record_of(head).token
            if survey.note(head):
                overlap.note(head.id, token, head.event_date, head.event_type)
            if done % 2000 == 0:
                progress("Checking the events", done, None)
    if isinstance(store, JsonLinesStore):
        for head, _ in store._hidden_entries():
            survey.note_manifest(head)
    return survey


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
