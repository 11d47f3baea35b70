"""Writing events that were recorded elsewhere into the log's tables."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from pydantic import ValidationError

from sidecar.database.sessions import Connection, run, transaction
from sidecar.errors import Conflict
from sidecar.log.events import CrudEvent
from sidecar.log.layouts import read_layouts
from sidecar.log.manifest import Manifest, Shape, checkpoint_of, combine, manifest_of, read_manifest, refusal
from sidecar.log.rows import CHANGE_COLUMNS, EVENT_COLUMNS, Columns, Row, change_row, event_row, record_of
from sidecar.log.store import Entry, as_entries
from sidecar.schema.migrations import install
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
BATCH_EVENTS = 5000
BATCH_BYTES = 8_000_000


def store_manifest(connection: Connection, manifest: Manifest, *, keep_active: bool = False) -> None:
    """Makes this database a copy of that log, whose tables are yet to be built and have no triggers."""
    connection.execute(SQL["forget_tables"])
    run(connection, SQL["store_manifest"], manifest.model_dump_json(exclude={"seals"}), keep_active)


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
    with connection.cursor().copy(f"COPY sidecar.change ({CHANGE_COLUMNS}) FROM STDIN") as copy:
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
    with connection.cursor().copy(f"COPY sidecar.event ({EVENT_COLUMNS}) FROM STDIN") as copy:
        for row in events:
            copy.write_row(row)
    if sealed:
        run(connection, SQL["store_sealed"], sealed)
    return taken


def _check_shape(event: CrudEvent, drifted: str, checked: set[str]) -> None:
    if drifted not in checked:
        try:
            Shape.model_validate_json(drifted)
        except ValidationError as error:
            raise refusal(f"A change of event {event.id}", error) from None
        checked.add(drifted)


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
