"""The log in a PostgreSQL database as an EventStore, and writing other logs' events into its tables.

A database that takes such events is a copy: it is marked as `restoring`, and records nothing of its own.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from itertools import islice

import psycopg
from pydantic import ValidationError

from sidecar.catalog.images import join_image
from sidecar.database.failures import translated, unreachable
from sidecar.database.sessions import Connection, run, snapshot, transaction
from sidecar.database.sql_ascii import copy_into
from sidecar.errors import Conflict, InvalidRequest
from sidecar.log.events import CrudEvent, RowChange, record_of
from sidecar.log.layouts import read_layouts
from sidecar.log.manifest import (
    ImageShape,
    Manifest,
    checkpoint_of,
    combine,
    manifest_of,
    read_manifest,
    refusal,
)
from sidecar.log.reading import Columns, Row, read_entries, read_events
from sidecar.log.store import Entry, Selection, as_entries
from sidecar.schema.migrations import install
from sidecar.sqlfile import statements_beside

Connect = Callable[[], AbstractContextManager[Connection]]

SQL = statements_beside(__file__)
BATCH_EVENTS = 5000
BATCH_BYTES = 8_000_000


EVENT_COLUMNS = (
    "id, token, event_date, transaction_began, xid, rows_updated, table_id, request_version, event_type, "
    "key, request_type, body, context, user_id, user_name, remote_ip, db_user, ref_id, ref_id_str, meta, "
    "idempotency_key"
)
CHANGE_COLUMNS = (
    "token, position, table_id, layout_id, nested, key, old_key, old, new, masked_changed, drifted, erased"
)


class PostgresStore:
    """An EventStore in a PostgreSQL database: a live log to read, or a copy of one to fill.

    Args:
        database: A DSN, or a function that lends an autocommit connection.
    """

    def __init__(self, database: str | Connect) -> None:
        self._database = database

    @contextmanager
    def _connection(self) -> Iterator[Connection]:
        try:
            opened = (
                psycopg.connect(
                    self._database, autocommit=True, prepare_threshold=None, client_encoding="UTF8"
                )
                if isinstance(self._database, str)
                else self._database()
            )
        except psycopg.Error as error:
            raise unreachable(error) from None
        with translated(), opened as connection:
            yield connection

    def read(self, selection: Selection) -> Iterator[CrudEvent]:
        """Stream the selected events in order of id, downwards if `newest_first`.

        Args:
            selection: Which events. `Selection()` means all of them, whole.

        Raises:
            NotFound: The log has no such table.
            InvalidRequest: The key does not fit the table's.
            Unavailable: The database cannot be reached.
        """
        with self._connection() as connection:
            if selection != Selection():
                yield from read_events(connection, selection)
                return
            # The whole log brings its manifest, so any store that it is appended to can be rebuilt from.
            with snapshot(connection), closing(read_entries(connection, selection)) as entries:
                for entry in read_manifest(connection).attached_to(entries):
                    yield entry.whole()

    def append(self, events: Iterable[CrudEvent]) -> None:
        """Store each event whose id is new, durably, and skip the others.

        It installs Sidecar's schema if need be, and writes no table but the log's own.

        Args:
            events: Whole events of one log, in any order.

        Raises:
            Conflict: The database records its own log, or holds a copy of another.
            InvalidRequest: An event is not whole.
            Unavailable: The database cannot be reached.
        """
        with self._connection() as connection:
            append_events(connection, events)


def append_events(connection: Connection, events: Iterable[CrudEvent]) -> None:
    install(connection)
    source = iter(events)
    while batch := list(islice(source, 500)):
        with transaction(connection):
            connection.execute(SQL["lock"])
            _append(connection, batch)


def _append(connection: Connection, batch: list[CrudEvent]) -> None:
    held = {event_id for (event_id,) in run(connection, SQL["held"], [event.id for event in batch])}
    fresh = list({event.id: event for event in reversed(batch) if event.id not in held}.values())[::-1]
    if not fresh:
        return
    _, restoring, has_events = run(connection, SQL["state"]).fetchall()[0]
    tracks_tables = not restoring and bool(read_layouts(connection))
    if tracks_tables or (has_events and not restoring):
        raise Conflict("That database records its own log. Relay into a database that tracks no table.")
    for manifest in filter(None, map(manifest_of, fresh)):
        _adopt(connection, manifest, has_events)
        has_events = True
    if any(map(checkpoint_of, fresh)) and run(connection, SQL["state"]).fetchall()[0][2]:
        raise Conflict("The log was pruned past the events that this database holds. Start a new copy.")
    columns = {layout.id: layout.columns for layout in read_layouts(connection).values()}
    entries = as_entries(fresh)
    while write_batch(connection, entries, columns, lambda _: False):
        pass


def _adopt(connection: Connection, manifest: Manifest, has_events: bool) -> None:
    if has_events:
        known = read_manifest(connection)
        if known.log_id != manifest.log_id:
            raise Conflict("That database holds a copy of another log. Give each log a database of its own.")
        manifest = combine([known, manifest])
    else:
        store_seals(connection, manifest)
    store_manifest(connection, manifest, keep_active=True)


def store_manifest(connection: Connection, manifest: Manifest, *, keep_active: bool = False) -> None:
    """Makes this database a copy of that log, whose tables are yet to be built and have no triggers."""
    connection.execute(SQL["forget_tables"])
    # jsonb refuses the escapes that `model_dump_json` would write for a key's stray bytes.
    text = json.dumps(manifest.model_dump(exclude={"seals"}), ensure_ascii=False, default=str)
    run(connection, SQL["store_manifest"], text, keep_active)


def store_seals(connection: Connection, manifest: Manifest) -> None:
    connection.execute(SQL["forget_seals"])
    if manifest.seals:
        run(connection, SQL["store_seals"], manifest.seals.chain, manifest.seals.facts)


def move_sequences(connection: Connection, last_id: int, last_token: int) -> None:
    numbers = run(connection, SQL["last_numbers"], last_id, last_token).fetchall()[0]
    connection.execute(SQL["restart_sequences"])
    run(connection, SQL["set_sequences"], *numbers)


def write_batch(
    connection: Connection, entries: Iterator[Entry], columns: Columns, is_held: Callable[[int], bool]
) -> int:
    """Takes some of the entries and stores them. Returns how many it took: 0 when there are no more."""
    events: list[Row] = []
    sealed: list[str] = []
    taken = size = 0
    shapes: set[str] = set()
    with copy_into(connection, f"sidecar.change ({CHANGE_COLUMNS})") as copy:
        for head, changes in entries:
            taken, record = taken + 1, record_of(head)
            if record.sealed:
                sealed.append(record.sealed)
            if not is_held(head.id):
                events.append(event_row(head))
                size += sum(len(text) for text in (record.body, record.context, record.meta) if text)
                for change in changes:
                    if change.record and change.record.drifted:
                        _check_shape(head, change.record.drifted, shapes)
                    copy.write_row(change_row(head, change, columns))
            if taken >= BATCH_EVENTS or size >= BATCH_BYTES:
                break
    with copy_into(connection, f"sidecar.event ({EVENT_COLUMNS})") as copy:
        for row in events:
            copy.write_row(row)
    if sealed:
        run(connection, SQL["store_sealed"], sealed)
    return taken


def _check_shape(event: CrudEvent, drifted: str, checked: set[str]) -> None:
    if drifted not in checked:
        try:
            ImageShape.model_validate_json(drifted)
        except ValidationError as error:
            raise refusal(f"A change of event {event.id}", error) from None
        checked.add(drifted)


def event_row(event: CrudEvent) -> Row:
    """Return the event's row of sidecar.event, in the order of EVENT_COLUMNS."""
    record = record_of(event)
    return (
        *(event.id, record.token, event.event_date, record.transaction_began, record.xid),
        *(event.rows_updated, record.table_id, event.request_version, event.event_type, event.model_id),
        *(event.request_type, record.body, record.context, event.user_auth_id, event.user_auth_name),
        *(event.remote_ip, event.db_user, event.ref_id, event.ref_id_str, record.meta),
        record.idempotency_key,
    )


def change_row(event: CrudEvent, change: RowChange, layouts: Columns) -> Row:
    """Return the change's row of sidecar.change, in the order of CHANGE_COLUMNS."""
    record = change.record
    if record is None or record.layout_id not in layouts:
        raise InvalidRequest(
            f"Event {event.id} changes {change.model}, and no event says how that table is laid out. "
            "Fill the store by `export` or `follow`, and have it keep every field of an event."
        )
    columns = json.loads(record.drifted)["columns"] if record.drifted else layouts[record.layout_id]
    return (
        *(record_of(event).token, record.position, record.table_id, record.layout_id, record.nested),
        *(change.model_id, change.old_model_id),
        *(_image(event, change.old, columns), _image(event, change.new, columns)),
        *(list(change.masked_changed) or None, record.drifted, list(change.erased) or None),
    )


def _image(event: CrudEvent, cells: Mapping[str, str | None] | None, columns: Sequence[str]) -> str | None:
    if cells is None:
        return None
    if cells.keys() != set(columns):
        raise InvalidRequest(
            f"An image in event {event.id} has the columns {', '.join(cells)}, and should have "
            f"{', '.join(columns)}. The store must keep every cell, nulls included."
        )
    return join_image([cells[name] for name in columns])
