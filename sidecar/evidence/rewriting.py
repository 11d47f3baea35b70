"""Taking values out of stored events, with the account that keeps their seals good."""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

from sidecar.database.sessions import Connection, run
from sidecar.evidence.encoding import Part, Removal, Salts, change_part, commitments, event_part
from sidecar.evidence.lineage import Version
from sidecar.evidence.redaction import Fields
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


class Rewrite(NamedTuple):
    """One event's fields and changes, each before and after."""

    event_id: int
    fields: tuple[Fields, Fields]
    versions: list[tuple[Version, Version]]


def apply(connection: Connection, rewrite: Rewrite) -> dict[str, Any] | None:
    """Returns the account for the Erase event, if the event is sealed."""
    account = _forget_salts(connection, rewrite)
    for _, after in rewrite.versions:
        run(connection, SQL["change"], after.place, after.old, after.new, after.erased)
    run(connection, SQL["event"], rewrite.event_id, *rewrite.fields[1])
    return account


def point_to_account(connection: Connection, erase_id: int, event_ids: Collection[int]) -> None:
    run(connection, SQL["accounted"], erase_id, list(event_ids))


def _forget_salts(connection: Connection, rewrite: Rewrite) -> dict[str, Any] | None:
    record = run(connection, SQL["record"], rewrite.event_id).fetchone()
    if record is None:
        return None
    places = [before.place for before, _ in rewrite.versions]
    rows = run(connection, SQL["part_numbers"], rewrite.event_id, places).fetchall()
    numbers, count = {place: number for place, number, _ in rows}, rows[0][2] if rows else 1
    parts = {0: (event_part("", *rewrite.fields[0]), event_part("", *rewrite.fields[1]))}
    parts |= {numbers[before.place]: (_part(before), _part(after)) for before, after in rewrite.versions}
    salts = Salts(*record)
    account = {str(number): _remove(salts, number, count, *pair)._asdict() for number, pair in parts.items()}
    run(connection, SQL["salts"], rewrite.event_id, json.dumps(salts.kept))
    return account


def _part(version: Version) -> Part:
    mark = json.dumps(version.erased, ensure_ascii=False) if version.erased else None
    return change_part("", mark, version.old, version.new)


def _remove(salts: Salts, number: int, parts: int, before: Part, after: Part) -> Removal:
    committed = commitments(before.cells, salts.of_cells(number, len(before.cells)))
    pairs = enumerate(zip(before.cells, after.cells, strict=True))
    gone = [place for place, (was, now) in pairs if was != now]
    for place in gone:
        salts.forget(number, parts, place, len(before.cells))
    return Removal(before.mark, after.mark, {str(place): committed[place].hex() for place in gone})
