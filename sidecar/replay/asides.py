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
    pruned: dict[str, int] | None = None
    """The `pinned_until` of each table whose earlier events were in an archive."""

    def stored(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in self._asdict().items()
            if name != "by" and (value or name != "pruned")
        }


def earlier_asides(connection: Connection, layouts: Mapping[int, Layout]) -> list[Aside]:
    query = "SELECT id, context -> 'set_aside' FROM sidecar.event WHERE event_type = 'Replay' ORDER BY id"
    return [
        Aside(by, **stored)._replace(
            tables=[t for t in stored["tables"] if t in layouts and not is_pinned(by, stored, layouts[t])]
        )
        for by, stored in run(connection, query)
        if stored
    ]


def is_pinned(replay_id: int, set_aside: Mapping[str, Any], layout: Layout) -> bool:
    """Whether a replay's images must stand, since it was built from other events than the log now has.

    Some have been pruned since, or have come back from an archive.
    """
    pinned_then: int = set_aside.get("pruned", {}).get(str(layout.table_id), 0)
    return replay_id <= layout.pinned_until or pinned_then > layout.pinned_until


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

    def settled(self, row: Row, event_id: int) -> bool:
        """The same, counting only the replays that are in the log."""
        return any(event_id < aside.by < NOW for aside in self._of(row))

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
