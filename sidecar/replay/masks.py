"""Masked and ignored columns. The log lacks their values, so a rebuilt row keeps those of the live row."""

from collections.abc import Collection, Iterable, Iterator
from itertools import groupby, islice
from typing import Any

from sidecar.catalog.images import MASKED, split_image
from sidecar.catalog.tables import Table
from sidecar.database.cursors import pages, streamed
from sidecar.database.sessions import Connection
from sidecar.errors import ReplayError
from sidecar.replay.choices import Exclusion
from sidecar.replay.comparison import Findings
from sidecar.replay.scope import live_images
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_MOST_NOTES = 20


def masking_notes(
    connection: Connection,
    findings: Findings,
    events: Collection[int] = (),
    *,
    after: int | None = None,
    sql: bool = False,
) -> list[str]:
    """Says which rows will not have their own masked values, and refuses to part a live row from them.

    What is undone or run again: these `events`, those `after` one, and if `sql` every Sql event.
    """
    notes: list[str] = []
    for table in (table for table in findings.tables.values() if table.masked and findings.differences):
        given = table.id, table.layout_id, list(events), after, sql
        with streamed(connection, SQL["key_changes"], *given) as changes:
            moved, renewed = _trace(changes)
        notes += islice(_notes(table, findings, renewed), _MOST_NOTES + 1)
        for table_id, key, *_ in findings.differences.raw() if moved else ():
            if table_id == table.id and key in moved:
                raise ReplayError(
                    f"Event {moved[key]} changed the key of {table.name} {key}, and the masked "
                    f"{', '.join(table.masked)} cannot follow a row to another key. "
                    "Change the key with an UPDATE. Nothing was changed."
                )
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = ["More rows have lost masked values."]
    return notes + list(_stale_notes(findings))


def unrestored_notes(connection: Connection, findings: Findings, exclusion: Exclusion) -> list[str]:
    """Names the rows that keep a masked value which they got from an event that is left out."""
    notes: list[str] = []
    for table in (table for table in findings.tables.values() if table.masked):
        given = table.id, table.layout_id, exclusion.after, exclusion.sql, exclusion.keys
        leaving = {
            key for id, key, built, *_ in findings.differences.raw() if id == table.id and built is None
        }
        with pages(connection, SQL["masked_updates"], *given) as updates:
            for page in updates:
                if len(notes) > _MOST_NOTES:
                    break
                staying = dict(live_images(connection, table, [key for key, *_ in page])).keys() - leaving
                notes += [
                    f"{table.name} {key}: the masked {column} keeps its live value. Event {event} changed "
                    "it, and the earlier value is not in the log. Set it again."
                    for key, column, event in page
                    if key in staying
                ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = ["More rows keep masked values that were changed."]
    return notes


def _stale_notes(findings: Findings) -> Iterator[str]:
    for table in (table for table in findings.tables.values() if table.ignored):
        if rows := sum(id == table.id and live is None for id, *_, live, _ in findings.differences.raw()):
            yield (
                f"{', '.join(f'{table.name}.{name}' for name in table.ignored)} is ignored, so in the "
                f"{'row' if rows == 1 else f'{rows:,} rows'} put back it has the value that was last logged, "
                "which may be stale."
            )


def _trace(changes: Iterable[tuple[Any, ...]]) -> tuple[dict[str, int], dict[str, int]]:
    """The keys that a surviving row has left or taken, and those that a new row has: each with its event."""
    # By today's key: the row's first key unless it is new, and the event that put it there.
    rows: dict[str, tuple[str | None, int]] = {}
    for event, group in groupby(changes, lambda change: change[0]):
        steps = [(old, new) for _, old, new in group]
        origins: dict[str | None, str | None] = {
            old: rows.pop(old, (old,))[0] for old, _ in steps if old is not None
        }
        rows |= {new: (origins.get(old), event) for old, new in steps if new is not None}
    moved = {
        key: event
        for now, (first, event) in rows.items()
        if first is not None and first != now
        for key in (first, now)
    }
    return moved, {key: event for key, (first, event) in rows.items() if first is None}


def _notes(table: Table, findings: Findings, renewed: dict[str, int]) -> Iterator[str]:
    for table_id, key, built, _, live, _ in findings.differences.raw():
        if table_id != table.id or built is None:
            continue
        cells = split_image(built)
        lost = [name for name in table.masked if cells[table.positions[name]] == MASKED]
        if live is None and lost:
            yield (
                f"{table.name} {key}: the masked {', '.join(lost)} is not in the log, "
                "and there is no live value to keep. Set it again."
            )
        elif live is not None and key in renewed:
            yield (
                f"{table.name} {key}: the masked {', '.join(table.masked)} stays that of the row which "
                f"event {renewed[key]} inserted under this key. Set it again if that was another row."
            )
