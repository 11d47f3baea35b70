"""For each column of a row, the event that last changed it."""

from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sidecar.database.loaders import Loading
from sidecar.database.sessions import Connection, run, snapshot
from sidecar.errors import Conflict, InvalidRequest, NotFound
from sidecar.history.lineage import Step, steps_back
from sidecar.history.past import Cells, Hidden, Past, Version
from sidecar.history.states import row_loader
from sidecar.log.points import Point
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


@dataclass(frozen=True)
class Blame:
    """A value and the event that set it. All but the value is None if the log cannot tell which did."""

    value: Any
    event_id: int | None = None
    event_date: datetime | None = None
    event_type: str | None = None
    request_type: str | None = None
    user_auth_id: str | None = None
    user_auth_name: str | None = None
    db_user: str | None = None


def blame(
    connection: Connection, table: str, key: object, *, at: Point | None = None, loading: Loading = "usual"
) -> dict[str, Blame]:
    if key is ...:
        raise InvalidRequest("Blame is for one row. Give its key.")
    with snapshot(connection):
        past = Past.at(connection, table, at)
        model_id = past.model_id(key)
        versions = list(past.versions(model_id))
        if not versions:
            raise NotFound(
                f"{past.table.name} {'has' if at is None else 'then had'} no row {model_id}. "
                "`sidecar history` shows its events: name one at which it existed."
            )
        return blame_version(
            past, only_version(past, versions), row_loader(past, loading=loading)(versions[0].cells)
        )


def only_version(past: Past, versions: list[Version]) -> Version:
    if len(versions) > 1:
        raise Conflict(
            f"{len(versions)} rows of {past.table.name} share the key {versions[0].key}. "
            "Track the table by a key that identifies one row."
        )
    return versions[0]


def blame_version(past: Past, version: Version, values: dict[str, Any]) -> dict[str, Blame]:
    culprits = _culprits(past, version)
    events = {row[0]: row for row in run(past.connection, SQL["events"], list(culprits.values()))}
    return {
        column.name: Blame(values[column.name], *events.get(culprits.get(column.id), ()))
        for column in past.columns
    }


def _culprits(past: Past, version: Version) -> dict[int, int]:
    """Event ids by column id."""
    culprits: dict[int, int] = {}
    pending = {
        column: cell
        for column, cell in version.cells.items()
        if cell is not Hidden.IGNORED and cell is not Hidden.UNKNOWN
    }
    with closing(steps_back(past, version)) as steps:
        for step in steps:
            for column, cell in list(pending.items()):
                if not _may_hold(step.after, column, cell):
                    del pending[column]  # It changed after this event, and no event says how.
                elif (changed := _changed(step, column)) is not False:
                    del pending[column]
                    if changed:
                        culprits[column] = step.event_id
            if not pending:
                break
    return culprits


def _may_hold(cells: Cells, column: int, cell: str | None) -> bool:
    held = cells.get(column, Hidden.UNKNOWN)
    if held is Hidden.UNKNOWN or held is Hidden.IGNORED:
        return False
    if held is Hidden.ERASED or cell is Hidden.ERASED:
        return True
    if held is Hidden.MASKED or cell is Hidden.MASKED:
        return held is not None and cell is not None
    return held == cell


def _changed(step: Step, column: int) -> bool | None:
    """None if an erasure has removed the evidence, or a mask has hidden it."""
    if step.before is None or column in step.masked_changed:
        return True
    before, after = step.before.get(column, Hidden.UNKNOWN), step.after[column]
    if step.is_baseline:
        return not _may_hold(step.before, column, after)
    if before is Hidden.ERASED and after is Hidden.ERASED:
        return None
    if step.reinserted and before is Hidden.MASKED and after is Hidden.MASKED:
        return None
    return before != after
