"""Which events are left out for which rows, by this replay's options and by earlier replays'."""

import sys
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from sidecar.database.sessions import Connection, run
from sidecar.log.layouts import Layout
from sidecar.replay.spill import Row

NOW = sys.maxsize
"""The id of a replay that is not recorded yet."""


class Aside(NamedTuple):
    by: int
    """The Replay event. Only the events before it are set aside."""
    tables: list[int]
    key: str | None
    after: int | None
    """Every event after this one."""
    sql: bool
    """Every Sql event."""

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name != "by"}


def earlier_asides(connection: Connection, layouts: Mapping[int, Layout]) -> list[Aside]:
    query = "SELECT id, context -> 'set_aside' FROM sidecar.event WHERE event_type = 'Replay' ORDER BY id"
    asides = [Aside(by, **stored) for by, stored in run(connection, query) if stored]
    return [
        aside._replace(
            tables=[t for t in aside.tables if t in layouts and aside.by > layouts[t].pinned_until]
        )
        for aside in asides
    ]


class Asides:
    def __init__(self, asides: list[Aside]) -> None:
        self._given: dict[tuple[int, str | None], list[Aside]] = defaultdict(list)
        for aside in asides:
            for table in aside.tables:
                self._given[table, aside.key].append(aside)
        self._standing = {place: self._not_undone(*place) for place in list(self._given)}

    def __bool__(self) -> bool:
        return bool(self._standing)

    def holding(self, row: Row, event_id: int, event_type: str) -> int | None:
        """The Replay event that sets this event aside for this row."""
        for aside in self._of(row):
            if event_id < aside.by and (
                (aside.sql and event_type == "Sql") or (aside.after is not None and event_id > aside.after)
            ):
                return aside.by
        return None

    def pending(self, row: Row, event_id: int) -> bool:
        """Whether a replay after this event rebuilt the row with events left out."""
        return any(event_id < aside.by for aside in self._of(row))

    def _of(self, row: Row) -> list[Aside]:
        return self._standing.get(row) or self._standing.get((row[0], None)) or []

    def _not_undone(self, table: int, key: str | None) -> list[Aside]:
        """Going back to before a replay sets that replay aside too, and so brings its events back."""
        given = self._given.get((table, None), []) + (self._given[table, key] if key is not None else [])
        standing: list[Aside] = []
        for aside in sorted(given, key=lambda aside: -aside.by):
            if not any(later.after is not None and later.after < aside.by for later in standing):
                standing.append(aside)
        return standing
