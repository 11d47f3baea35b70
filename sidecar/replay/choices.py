"""What a replay was asked to leave out, keep or allow. Its Replay event stores that, for later replays."""

import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sidecar.database.sessions import Connection, run
from sidecar.log.layouts import Layout
from sidecar.replay.records import Record
from sidecar.replay.spill import Row
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
NOW = sys.maxsize
"""The id of a replay that is not recorded yet."""


class Exclusion(NamedTuple):
    """Events that `--until` or `--requests-only` leaves out for some rows. It is stored as `set_aside`."""

    by: int
    """The Replay event. Only the events before it are left out."""
    tables: list[int]
    key: str | list[str] | None
    after: int | None
    """Every event after this one."""
    sql: bool
    """Every Sql event."""
    pruned: dict[str, int] | None = None
    """The `pinned_until` of each table whose earlier events were in an archive."""

    @property
    def keys(self) -> list[str] | None:
        return [self.key] if isinstance(self.key, str) else self.key

    def stored(self) -> dict[str, Any]:
        return {k: v for k, v in self._asdict().items() if k != "by" and (v or k != "pruned")}


class Exclusions:
    """All the exclusions that are in force, by row."""

    def __init__(self, exclusions: list[Exclusion]) -> None:
        self._given: dict[tuple[int, str | None], list[Exclusion]] = defaultdict(list)
        self._latest: dict[int, int] = {}
        for exclusion in exclusions:
            for table in exclusion.tables:
                self._latest[table] = exclusion.by
                for key in exclusion.keys or [None]:  # type: ignore[list-item]
                    self._given[table, key].append(exclusion)
        self._in_force = {target: self._not_undone(*target) for target in list(self._given)}

    def __bool__(self) -> bool:
        return bool(self._in_force)

    def excluding(self, row: Row, event_id: int, event_type: str) -> int | None:
        """The Replay event that leaves this event out for this row."""
        for found in self._of(row):
            if event_id < found.by and (
                (found.sql and event_type == "Sql") or (found.after is not None and event_id > found.after)
            ):
                return found.by
        return None

    def exclude_all(self, record: Record) -> bool:
        rows = record.rows
        return bool(rows) and all(self.excluding(row, record.id, record.type) for row in rows)

    def pending(self, row: Row, event_id: int) -> bool:
        """Whether a replay after this event rebuilt the row with events left out."""
        return any(event_id < found.by for found in self._of(row))

    def pending_in(self, table: int, event_id: int) -> bool:
        return event_id < self._latest.get(table, 0)

    def recorded(self, row: Row, event_id: int) -> bool:
        """As `pending`, counting only the replays that are in the log."""
        return any(event_id < found.by < NOW for found in self._of(row))

    def _of(self, row: Row) -> list[Exclusion]:
        return self._in_force.get(row) or self._in_force.get((row[0], None)) or []

    def _not_undone(self, table: int, key: str | None) -> list[Exclusion]:
        """Going back to before a replay leaves that replay out too, and so brings its events back."""
        given = self._given.get((table, None), []) + (self._given[table, key] if key is not None else [])
        kept: list[Exclusion] = []
        for found in sorted(given, key=lambda found: -found.by):
            if not any(later.after is not None and later.after < found.by for later in kept):
                kept.append(found)
        return kept


@dataclass
class Choices:
    """Those of one replay, as its event's context holds them, on top of every earlier replay's."""

    context: dict[str, Any]
    contexts: dict[int, dict[str, Any]] = field(default_factory=dict)
    """Those of the earlier replays, by id."""
    exclusions: list[Exclusion] = field(default_factory=list)
    other_tables_until: dict[int, int] = field(default_factory=dict)
    """For each table, the id up to which a request may write it without having done so live."""
    new_keys_until: int = 0
    _since: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    _kept: dict[int, int] = field(default_factory=dict)

    def read_earlier(self, connection: Connection, layouts: Mapping[int, Layout]) -> "Choices":
        self.other_tables_until = dict(run(connection, SQL["other_tables_until"]).fetchall())
        self.contexts = dict(run(connection, SQL["earlier"]).fetchall())
        for by, context in (self.contexts | {NOW: self.context}).items():
            if stored := context.get("set_aside"):
                tables = [t for t in stored["tables"] if t in layouts and not pinned(by, stored, layouts[t])]
                self.exclusions.append(Exclusion(by, **stored)._replace(tables=tables))
            if since := context.get("since"):
                same = (since["tables"], since["keys"])
                others = [(b, s) for b, s in self._since if (s["tables"], s["keys"]) != same]
                self._since = [(by, since), *(others if since["tables"] else ())]
            for table in context.get("allowed", ()):
                self.other_tables_until[table] = max(by, self.other_tables_until.get(table, 0))
            self._kept |= dict.fromkeys(context.get("keep") or (), by)
            self.new_keys_until = by if context.get("new_keys") else self.new_keys_until
        return self

    @property
    def last_to_stand(self) -> int:
        """No later event stands by choice."""
        return max([0, *self._kept, *(since["event"] for _, since in self._since)])

    def reason_to_stand(self, record: Record) -> str | None:
        if record.id in self._kept:
            return "kept by --keep"
        for _, since in self._since:
            tables, keys = since["tables"], since["keys"]
            rows = [*record.rows, (record.table, record.key)] if tables else []
            if not tables or any(table in tables and (not keys or key in keys) for table, key in rows):
                return "before --since" if record.id < since["event"] else None
        return None

    def may_write(self, table: int, event_id: int) -> bool:
        """For a table that the event did not write. What this replay allows goes into its context."""
        if event_id <= self.other_tables_until.get(table, 0):
            return True
        if "other_tables" in self.context:
            self.context["allowed"] = sorted({table, *self.context.get("allowed", ())})
        return "other_tables" in self.context

    def notes(self) -> Iterator[str]:
        """What earlier replays chose, since that is easily forgotten."""
        for by, since in self._since:
            if by != NOW:
                yield (
                    f"Replay {by} chose --since, so requests before event {since['event']} were not run again"
                    f"{' in its scope' if since['tables'] else ''}. A new --since replaces that."
                )
        if kept := sorted(event for event, by in self._kept.items() if by != NOW):
            listed = ", ".join(map(str, kept[:20])) + (f" and {len(kept) - 20:,} more" if kept[20:] else "")
            yield f"An earlier replay chose --keep, so these events were not run again: {listed}."
        if 0 < self.new_keys_until < NOW:
            yield f"Replay {self.new_keys_until} chose --new-keys, so requests before it may insert new rows."


def pinned(replay_id: int, set_aside: Mapping[str, Any], layout: Layout) -> bool:
    """Whether a replay's images must stand, since it was built from other events than the log now has.

    Some have been pruned since, or have come back from an archive.
    """
    pinned_then: int = set_aside.get("pruned", {}).get(str(layout.table_id), 0)
    return replay_id <= layout.pinned_until or pinned_then > layout.pinned_until
