"""Whether a run in the sandbox saw what its event saw. If it may not have, the event stands.

The server counts the scans of each table, so a read through a view or a built name cannot be missed.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache, cached_property
from itertools import islice

import psycopg

from sidecar.catalog.tables import Table
from sidecar.database.sessions import run
from sidecar.replay.choices import NOW
from sidecar.replay.matching import Run, variation
from sidecar.replay.records import Effects, EventAt, net_effects
from sidecar.replay.requests import Stands
from sidecar.replay.sandbox import Sandbox
from sidecar.replay.triggers import ANY, CATCHES, UNORDERED
from sidecar.replay.workspace import Workspace
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_MOST_DOUBTFUL = 1000
_CHECKED_RUNS = 20


class ReadCheck:
    """The checks that a run must pass before it may depart from its record."""

    def __init__(self, work: Workspace, sandbox: Sandbox) -> None:
        self._work, self._sandbox = work, sandbox
        self._unlogged = {table for table, _ in work.survey.unlogged}
        self._checked: Counter[str | None] = Counter()
        self._gaps = cache(self._read_gaps)
        self._youngest_row, self._strays = cache(self._read_youngest_row), cache(self._find_strays)

    def unknown(self, event: EventAt) -> set[int]:
        """The tables that held more at this point than the log can show."""
        layouts = self._work.scope.layouts
        later = {table for table in self._sandbox.tables if event.at.id <= layouts[table].since_event}
        return later | self._unlogged | self._sandbox.incomplete

    def is_needless(self, event: EventAt, today: Run) -> bool:
        """Whether runs like this one have passed often, and it names nothing that calls for a check."""
        outside = today.reach.read - {table.oid for table in self._sandbox.tables.values()}
        doubts = (
            outside
            or today.reach.words & {"execute", CATCHES, UNORDERED}
            or today.reach.ambiguous
            or self.unknown(event)
            or self._doubtful(event, today)
        )
        return self._checked[event.record.request_type] >= _CHECKED_RUNS and not doubts

    def check(self, event: EventAt, today: Run, again: Callable[[str], Run], *, own_rows_only: bool) -> Run:
        """Runs the event once more, and gives that run. `again` takes SQL to send first."""
        work, record, before = self._work, event.record, self._sandbox.scans()
        other = again("")
        read = [source for source, count in self._sandbox.scans().items() if count > before.get(source, 0)]
        copies = {copy for copy, _, _ in read if copy is not None}
        copies &= self._sandbox.incomplete if own_rows_only else copies
        for table in sorted(copies & self.unknown(event)):
            raise Stands(f"reads {work.tables[table].name}, of which the log lacks a part")
        for oid, name in ((oid, name) for copy, oid, name in read if copy is None):
            if oid in work.routines.ids:
                raise Stands(f"reads today's {name} through a view, function or partition")
            age, youngest = work.reader.timing(record.id).age, self._youngest_row(name)
            if event.at.id != NOW and (age is None or youngest is None or youngest <= age):
                raise Stands(f"reads {name}, which is not tracked and may have changed since")
            work.notes.add(
                record.id, f"{record.request_type} reads {name}, which is not tracked, as it is today"
            )
        for oid in today.reach.read & self._sandbox.sinks:
            raise Stands(f"writes and reads {'.'.join(work.routines.untracked[oid])}, which is not tracked")
        written = today.reach.written | {work.tables[table].oid for table in today.managed}
        indirect = any(change.nested or change.target not in today.effects for change in record.changes)
        matters = {
            "read": {work.tables[table].oid for table in copies},
            "named": today.reach.relations,
            "written": written if indirect else set(),
            "caught": written if CATCHES in today.reach.words else set(),
        }
        for oid, name, lack, when in self._gaps(work.reader.timing(record.id).db_user):
            if oid in matters[when]:
                raise Stands(f"uses {name}, {lack}")
        for name in sorted(today.reach.ambiguous):
            raise Stands(f"names {name} without a schema, and several have one")
        renamed = (self._sandbox.names[table] != work.tables[table].relname for table in self._sandbox.tables)
        if "tg_table_name" in today.reach.words and any(renamed):
            raise Stands("fires a trigger that goes by its table's name, which a copy could not take")
        if UNORDERED in today.reach.words:
            raise Stands("takes whichever row comes first, with a LIMIT and no ORDER BY")
        for table, columns in self._doubtful(event, today).items():
            if table in copies and not self._is_independent(
                event, today, other, again, work.tables[table], columns
            ):
                names = ", ".join(sorted(f"{work.tables[table].name}.{name}" for name in columns))
                raise Stands(f"may read {names}, which is masked, ignored or erased, and not as it was then")
        self._checked[record.request_type] += 1
        return other

    def check_commits(
        self, event: EventAt, today: Run, recorded: Effects, again: Callable[[str], Run]
    ) -> None:
        """For an event whose triggers are unchanged, and read tables that have not diverged.

        The log has no commit times, so they may not have seen a recent change by another transaction. That
        is so if the event comes out as recorded without it.
        """
        work, record, written = self._work, event.record, {change.table for change, _ in today.journal}
        tables = work.routines.tracked({oid for table in written for oid in work.routines.fired(table).read})
        if event.again or not tables or work.diverged & (tables | written):
            return
        if today.reach.changed_since(work.reader.timing(record.id).age):
            return
        layouts = [work.scope.layouts[table].id for table in tables]
        seen = set(recorded)
        for (other,) in run(work.connection, SQL["recent_events"], record.id, layouts).fetchall():
            found = work.reader.one(other, tables)
            before = {row: old for row, (old, _) in net_effects(found.changes if found else []).items()}
            if seen.isdisjoint(before):
                without = again(self._sandbox.loading(before))
                if not without.error and without.effects == recorded:
                    text = "fired a trigger that did not see {}, which was yet to commit"
                    raise Stands(text.format("another event"), text.format(f"event {other}"))
            seen.update(before)

    def _read_gaps(self, db_user: str) -> list[tuple[int, str, str, str]]:
        oids = [table.oid for table in self._sandbox.tables.values()]
        return run(self._work.connection, SQL["gaps"], oids, db_user).fetchall()

    def _doubtful(self, event: EventAt, today: Run) -> dict[int, set[str]]:
        """The masked, ignored and erased columns that it may have seen, if any cell is not as it was then."""
        found: dict[int, set[str]] = defaultdict(set)
        for table, name, until in self._doubtful_columns if event.at.id != NOW else ():
            if until >= event.at.id and today.reach.words & {name, ANY}:
                found[table].add(name)
        return found

    @cached_property
    def _doubtful_columns(self) -> list[tuple[int, str, int]]:
        layouts = [self._work.scope.layouts[table].id for table in self._sandbox.tables]
        run(self._work.connection, SQL["doubtful_cells"].format(layouts=f"ARRAY{layouts}"))
        found = run(self._work.connection, SQL["doubtful_columns"]).fetchall()
        for table in self._sandbox.tables.values():
            found += [(table.id, name, NOW) for name in table.stored if self._strays(table.id, name)]
        return found

    def _find_strays(self, table_id: int, column: str) -> list[str]:
        """The rows in which an ignored cell may have moved, or a masked one has no live row to come from."""
        table = self._work.tables[table_id]
        suspects = self._work.survey.suspects[table_id] if column in (*table.masked, *table.ignored) else ()
        keys = (row.key for row in suspects if column in table.ignored or (row.recorded and not row.live))
        return list(islice(keys, _MOST_DOUBTFUL + 1))

    def _is_independent(
        self,
        event: EventAt,
        today: Run,
        other: Run,
        again: Callable[[str], Run],
        table: Table,
        columns: Collection[str],
    ) -> bool:
        """A run did not depend on the rows with such cells if it comes out the same without them."""
        given = table.id, list(columns), event.at.id, _MOST_DOUBTFUL + 1
        keys = {key for (key,) in run(self._work.connection, SQL["doubtful_keys"], *given)}
        keys.update(key for column in columns for key in self._strays(table.id, column))
        if len(keys) > _MOST_DOUBTFUL or today.error or not today.reach.tested.isdisjoint(columns):
            return False
        drops = [found.drop for found in self._sandbox.constraints if found.on and found.parent == table.id]
        without = again("; ".join([*drops, self._sandbox.deleting(table.id, keys)]))
        found = None if without.error else variation(today, without)
        return found is not None and found <= (variation(today, other) or set())

    def _read_youngest_row(self, table: str) -> int | None:
        connection = self._work.connection
        with suppress(psycopg.ProgrammingError), connection.transaction():
            return run(connection, SQL["youngest_row"].format(table=table)).fetchall()[0][0]  # type: ignore[no-any-return]
        return None
