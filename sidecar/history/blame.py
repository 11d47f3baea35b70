"""Blame: for each column of a row, the event that last changed it.

It goes back through the row's lineage, one event at a time, until every column has changed.
"""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import Any, NamedTuple

from sidecar.database.loaders import Loading
from sidecar.database.sessions import Connection, run, snapshot
from sidecar.errors import Conflict, InvalidRequest, NotFound
from sidecar.history.past import CellsById, Hidden, Past, RowVersion, read_cells, row_loader
from sidecar.log.events import Point
from sidecar.log.layouts import read_layouts
from sidecar.log.lineage import Images, Lineage, Step
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


@dataclass(frozen=True)
class Blame:
    """A column's value, and the event that set it.

    All but the value is None if the log cannot tell which did.

    Attributes:
        value: The value, as `as_of` gives it.
        event_id: The event's id.
        event_date: When it was written.
        event_type: Its type, such as Patch or Sql.
        request_type: The name of its request's class, if it was a request.
        user_auth_id: The id of the app's user, if one was named.
        user_auth_name: That user's name.
        db_user: The database role that wrote it.
    """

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
    """Blame each column of the row with this key, as it was at `at` or is now."""
    if key is ...:
        raise InvalidRequest("Blame is for one row. Give its key.")
    with snapshot(connection):
        past = Past.at(connection, table, at)
        version = past.row(key)
        if version is None:
            raise NotFound(
                f"{past.table.name} {'has' if at is None else 'then had'} no row {past.keys(key)[0]}. "
                "`sidecar history` shows its events: name one at which it existed."
            )
        return blame_version(past, version, row_loader(past, loading=loading)(version.cells))


def blame_version(past: Past, version: RowVersion, values: dict[str, Any]) -> dict[str, Blame]:
    """Blame each column of a row that has been found, and pair that with its entry in `values`."""
    culprits = _culprits(past, version)
    events = {row[0]: row for row in run(past.connection, SQL["events"], list(culprits.values()))}
    return {
        column.name: Blame(values[column.name], *events.get(culprits.get(column.id), ()))
        for column in past.columns
    }


class _Effect(NamedTuple):
    """One event's net effect on the row."""

    event_id: int
    is_baseline: bool
    before: CellsById | None
    """None if the row's history begins here."""
    after: CellsById
    masked_changed: frozenset[int] = frozenset()
    reinserted: bool = False
    """Recorded as a delete and an insert, which do not say whether a masked value changed."""


def _culprits(past: Past, version: RowVersion) -> dict[int, int]:
    """Event ids by column id."""
    culprits: dict[int, int] = {}
    pending = {
        column: cell
        for column, cell in version.cells.items()
        if cell is not Hidden.IGNORED and cell is not Hidden.UNKNOWN
    }
    with closing(_effects(past, version)) as effects:
        for effect in effects:
            for column, cell in list(pending.items()):
                if not _may_hold(effect.after, column, cell):
                    del pending[column]  # It changed after this event, and no event says how.
                elif (changed := _changed(effect, column)) is not False:
                    del pending[column]
                    if changed:
                        culprits[column] = effect.event_id
            if not pending:
                break
    return culprits


def _may_hold(cells: CellsById, column: int, cell: str | None) -> bool:
    held = cells.get(column, Hidden.UNKNOWN)
    if held is Hidden.UNKNOWN or held is Hidden.IGNORED:
        return False
    if held is Hidden.ERASED or cell is Hidden.ERASED:
        return True
    if held is Hidden.MASKED or cell is Hidden.MASKED:
        return held is not None and cell is not None
    return held == cell


def _changed(effect: _Effect, column: int) -> bool | None:
    """None if an erasure has removed the evidence, or a mask has hidden it."""
    if effect.before is None or column in effect.masked_changed:
        return True
    before, after = effect.before.get(column, Hidden.UNKNOWN), effect.after[column]
    if effect.is_baseline:
        return not _may_hold(effect.before, column, after)
    if before is Hidden.ERASED and after is Hidden.ERASED:
        return None
    if effect.reinserted and before is Hidden.MASKED and after is Hidden.MASKED:
        return None
    return before != after


def _effects(past: Past, version: RowVersion) -> Generator[_Effect, None, None]:
    """Newest first, from the event that wrote `version` to the one with which the row's history begins."""
    origin: tuple[Past, RowVersion] | None = (past, version)
    while origin:
        (past, version), origin = origin, None
        lineage = Lineage(past.connection, [past.table.layout], through=version.event_id)
        steps = lineage.steps_back(version.key, version.event_id, version.position)
        for _, group in groupby(lineage.with_images(steps), lambda pair: pair[0].event_id):
            effect = _net_effect(past, list(group))
            if effect.is_baseline and (origin := _before_baseline(past, effect)):
                effect = effect._replace(before=origin[1].cells)
            yield effect


def _net_effect(past: Past, changes: list[tuple[Step, Images]]) -> _Effect:
    """Sum up one event's changes to the row, given newest first."""
    (step, last), (_, first) = changes[0], changes[-1]
    return _Effect(
        step.event_id,
        step.event_type == "Baseline",
        read_cells(past.image_columns(first.drifted), first.old, first.erased) if first.old else None,
        read_cells(past.image_columns(last.drifted), last.new, last.erased_from_new) if last.new else {},
        frozenset(
            column.id
            for _, images in changes
            for column in past.image_columns(images.drifted)
            if column.name in images.masked_changed
        ),
        reinserted=any(step.deletes for step, _ in changes),
    )


def _before_baseline(past: Past, baseline: _Effect) -> tuple[Past, RowVersion] | None:
    """The row as the layout before had it, if the log runs on unbroken from there."""
    connection = past.connection
    found = run(connection, SQL["unbroken_predecessor"], past.table.layout.id).fetchone()
    if found is None:
        return None
    layout = read_layouts(connection)[found[0]]
    parts = [baseline.after.get(column_id) for column_id, _ in layout.key_columns]
    if any(isinstance(part, Hidden) for part in parts):
        return None
    try:
        earlier = Past(connection, past.table, layout.id, baseline.event_id)
        version = earlier.row(parts)
    except (NotFound, InvalidRequest, Conflict):
        return None
    return (earlier, version) if version else None
