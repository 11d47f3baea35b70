"""Verify, replay and replay_event: each builds a scope, and reports or applies the difference."""

import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import psycopg

from sidecar.catalog.tables import read_table, read_tables
from sidecar.catalog.version import read_version
from sidecar.database.pool import Pool
from sidecar.database.sessions import Actor, Connection, Progress, attribute, no_progress, run, transaction
from sidecar.errors import InvalidRequest, NotFound, ReplayError
from sidecar.evidence.seals import check_chain
from sidecar.log.events import REQUEST_EVENTS, CrudEvent, Point
from sidecar.log.reading import last_event_at, missing_event
from sidecar.log.store import EventStore
from sidecar.log.transfer import copy_log, load_log
from sidecar.replay.applying import Applier, move_sequences, pass_used_keys
from sidecar.replay.build import Build
from sidecar.replay.choices import NOW, Choices, Exclusion, Exclusions
from sidecar.replay.comparison import Findings, Survey
from sidecar.replay.folding import Folder
from sidecar.replay.masks import masking_notes, unrestored_notes
from sidecar.replay.records import EventAt, Reader, Record, first_versions
from sidecar.replay.report import Report
from sidecar.replay.requests import NeedsSandbox
from sidecar.replay.routes import Router
from sidecar.replay.scope import Scope, live_images, locked_scope
from sidecar.replay.spill import State, States
from sidecar.replay.triggers import Routines
from sidecar.replay.workspace import Code, Workspace
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


def verify(
    connection: Connection,
    names: Sequence[str] | None,
    code: Code | None,
    anchor: str | None,
    progress: Progress,
    other_tables: bool = False,
) -> Report:
    with locked_scope(connection, names, writing=False, read_only=code is None) as scope:
        _, report = Build(connection, scope, progress).run(with_masked=True)
        if code is not None:
            choices = Choices(_permission(other_tables)).read_earlier(connection, scope.layouts)
            _, by_code = Build(connection, scope, progress, code, choices).run()
            # A write that bypassed the log is a finding even if today's code happens to agree with it.
            by_code.differences, report = by_code.differences or report.differences, by_code
        report.uncompared = scope.uncompared
        report.problems += check_chain(connection, anchor=anchor, progress=progress)
        if _is_restoring(connection):
            report.problems.append("A replay into this database has not finished. Run it again.")
        if not scope.every_table and not report.problems:
            report.notes.append("No table is tracked, so there was nothing to compare.")
    return report


@dataclass(frozen=True, kw_only=True)
class Replay:
    """The arguments of `App.replay`."""

    table: str | None
    key: Any
    code: Code | None
    until: Point | None
    since: Point | None
    keep: Sequence[int]
    new_keys: bool
    other_tables: bool
    requests_only: bool
    dry_run: bool
    user: Actor | None
    progress: Progress

    def run(self, connection: Connection) -> Report:
        names = None if self.table is None else [self.table]
        with locked_scope(connection, names, self.key, writing=not self.dry_run) as scope:
            restoring, tables, notes = _is_restoring(connection), scope.tables.values(), []
            if not self.dry_run:
                scope.refuse_drift()
                if restoring and self.key is not ...:
                    raise ReplayError(
                        "A replay into this database has not finished. Run it again, for whole tables."
                    )
            exclusion, lasting = self._exclusion(connection, scope), self._lasting(connection, scope)
            context = (
                _permission(self.other_tables)
                | lasting
                | ({"set_aside": exclusion.stored()} if exclusion else {})
            )
            choices = Choices(context).read_earlier(connection, scope.layouts)
            if not self.dry_run and (restoring or self.new_keys):
                notes = pass_used_keys(connection, tables, restoring=restoring)
            true_keys = bool(choices.new_keys_until) and not (restoring and self.dry_run)
            build = Build(connection, scope, self.progress, self.code, choices, self.dry_run, true_keys)
            findings, report = build.run()
            report.uncompared = scope.uncompared
            if restoring:  # The rows that it brings count, as well as those that are there.
                report.rows += sum(live is None for *_, live, _ in findings.differences.raw())
            report.notes += _erasures(connection, scope) if exclusion else _removals(connection, scope)
            if exclusion and not restoring:
                report.notes += masking_notes(connection, findings, after=exclusion.after, sql=exclusion.sql)
                report.notes += unrestored_notes(connection, findings, exclusion)
            else:
                report.notes += masking_notes(connection, findings) + notes
            if self.dry_run:
                report.notes += _plain_sql_removed(connection, findings) if self.requests_only else []
                if findings.unrecorded:
                    report.notes.append(
                        f"Rows that are right, though the log does not say so: {len(findings.unrecorded)}. "
                        "A replay with --yes records them."
                    )
                return report
            attribute(connection, self.user)
            context |= {"new_rows": list(build.new_rows)} if build.new_rows else {}
            applier = Applier(connection, findings, report, self.progress, restoring)
            applier.apply("Replay", context or None, always=bool(lasting) or "allowed" in context)
            pass_used_keys(connection, tables, restoring=False)
            move_sequences(connection, build.drawn)
            if restoring:
                run(connection, "UPDATE sidecar.origin SET restoring = false")
        return report

    def _exclusion(self, connection: Connection, scope: Scope) -> Exclusion | None:
        if self.until is None and not self.requests_only:
            return None
        after = None if self.until is None else last_event_at(connection, self.until)
        for name, baseline in run(connection, SQL["later_baselines"], list(scope.tables), after):
            raise ReplayError(
                f"{name} is rebuilt from its baseline, event {baseline}, which comes after "
                "that point. `sidecar as-of` can show earlier states."
            )
        pins = {str(table): scope.layouts[table].pinned_until for table in scope.tables}
        pruned = {table: pin for table, pin in pins.items() if pin}
        key = scope.keys[0] if scope.keys and len(scope.keys) == 1 else scope.keys
        return Exclusion(NOW, sorted(scope.tables), key, after, self.requests_only, pruned)

    def _lasting(self, connection: Connection, scope: Scope) -> dict[str, Any]:
        """The choices that are recorded even if they change no row."""
        context: dict[str, Any] = {"new_keys": True} if self.new_keys else {}
        if self.keep:
            context["keep"] = sorted({last_event_at(connection, event) for event in self.keep})
        if self.since is not None:
            if isinstance(self.since, datetime):
                first = last_event_at(connection, self.since - timedelta(microseconds=1)) + 1
            else:
                first = last_event_at(connection, self.since)
            tables = None if self.table is None else sorted(scope.tables)
            context["since"] = {"event": first, "tables": tables, "keys": scope.keys}
        return context


def replay_into(job: Replay, source: Connection, dsn: str) -> Report:
    tables = None if job.table is None else [read_table(source, job.table).id]

    def load(target: Connection) -> None:
        if _same_database(source, target):
            raise InvalidRequest(
                "--into names the database that the log is in. Name another, or leave --into out to "
                "replay in place. Nothing was changed."
            )
        copy_log(source, target, table_ids=tables, progress=job.progress)
        if not job.dry_run:  # A trigger may draw on a sequence that no column's default names.
            move_sequences(
                target, dict(run(source, SQL["sequences"]).fetchall()) if job.table is None else {}
            )

    return _restore(job, dsn, load)


def holds_tracked_rows(dsn: str) -> bool:
    """Whether a replay into it has rows at stake. It refuses any untracked table that has rows."""
    with _connected(dsn) as opened:
        tables = read_tables(opened) if read_version(opened).installed else []
        return any(run(opened, f"SELECT FROM {table.sql_name} LIMIT 1").rowcount for table in tables)


def _same_database(one: Connection, other: Connection) -> bool:
    """An advisory lock belongs to one database, whatever address, role or pooler leads there."""
    query, lock = "SELECT pg_try_advisory_xact_lock($1::bigint)", secrets.randbits(63)
    with one.transaction(force_rollback=True), other.transaction(force_rollback=True):
        run(one, query, lock)
        return not run(other, query, lock).fetchall()[0][0]


def replay_from(job: Replay, store: EventStore, target: Pool | str) -> Report:
    tables = None if job.table is None else [job.table]
    return _restore(job, target, lambda opened: load_log(store, opened, tables=tables, progress=job.progress))


def _restore(job: Replay, target: Pool | str, load: Callable[[Connection], None]) -> Report:
    if job.key is not ...:
        raise InvalidRequest("--into and --from rebuild a table or a whole database, not one row.")
    with _connected(target) as opened:
        if not job.dry_run:
            load(opened)
            return job.run(opened)
        with transaction(opened):
            load(opened)
            report = job.run(opened)
            raise psycopg.Rollback
    return report


@contextmanager
def _connected(target: Pool | str) -> Iterator[Connection]:
    pool = Pool(lambda: target, 1) if isinstance(target, str) else target
    try:
        with pool.connection() as opened:
            yield opened
    finally:
        if pool is not target:
            pool.close()


def replay_event(
    connection: Connection, event_id: int, code: Code, other_tables: bool, user: Actor | None
) -> Report:
    found = run(connection, SQL["event"], event_id).fetchall()
    if not found:
        raise missing_event(connection, event_id)
    kind, names, current = found[0]
    if kind not in (*REQUEST_EVENTS, "Sql"):
        raise InvalidRequest(
            f"Event {event_id} is a {kind}, and only a request or an Sql event can be run by itself."
        )
    if not current:
        raise ReplayError(why_out_of_reach(connection, event_id))
    if not names:
        return Report(events=1, applied=True, notes=[f"Event {event_id} changed no row."])
    context = _permission(other_tables) | {"reran": event_id}
    try:
        return _replay_event(connection, code, context, user, names)
    except NeedsSandbox:
        return _replay_event(connection, code, context, user, None)


def check_identity(connection: Connection, event: CrudEvent) -> None:
    if not run(connection, SQL["same_event"], event.id, event.transaction_id).rowcount:
        raise NotFound(f"Event {event.id} is not in this database's log. Name its connection.")


def _replay_event(
    connection: Connection, code: Code, context: dict[str, Any], user: Actor | None, names: list[str] | None
) -> Report:
    """With no `names`, the event's code gets a copy of every live table."""
    event_id = context["reran"]
    with locked_scope(connection, names, writing=True) as scope:
        scope.refuse_drift()
        reader, survey = Reader(connection, scope.layouts), Survey()
        record = reader.one(event_id, scope.tables)
        if record is None:
            raise NotFound(f"Event {event_id} has just been pruned.")
        folder = Folder(scope, survey, _live_states(connection, scope, record), Exclusions([]))
        _check_moved_rows(scope, record, folder.states)
        findings, choices = Findings(scope.tables), Choices(context).read_earlier(connection, scope.layouts)
        report = Report(1, len(record.changes), findings.differences)
        routines = Routines(connection, scope.every_table)
        with Workspace(connection, code, scope, choices, survey, folder, routines).opened() as work:
            if names is None:
                work.open_sandbox(sorted(scope.tables)).copy_live_rows()
            router = Router(work, dry_run=False)
            router.run_again(EventAt(record, record._replace(id=NOW)))
            router.finish(report)
        for table in scope.tables:
            for key, state in folder.states.of_table(table):
                findings.add(table, key, state.built, state.folded, state.folded, event_id)
        report.notes += masking_notes(connection, findings, [event_id] if record.type == "Sql" else [])
        attribute(connection, user)
        Applier(connection, findings, report, no_progress).apply("Replay", context)
        pass_used_keys(
            connection, [scope.tables[id] for id in {c.table for c in record.changes}], restoring=False
        )
    return report


def _permission(other_tables: bool) -> dict[str, Any]:
    return {"other_tables": True} if other_tables else {}


def _live_states(connection: Connection, scope: Scope, record: Record) -> States:
    states = States()
    rows = set(record.rows)
    for table in {table for table, _ in rows}:
        keys = [key for of, key in rows if of == table]
        live = dict(live_images(connection, scope.tables[table], keys))
        for key in keys:
            states.put((table, key), State(live.get(key), live.get(key), broken=True))
    return states


def _check_moved_rows(scope: Scope, record: Record, live: States) -> None:
    """Moving a row that is not there would put nothing in place of the row that has its new key."""
    moved = {change.source for change in record.changes if change.old_key is not None}
    for row, _ in first_versions([c for c in record.changes if c.key is not None], lambda row: None):
        state = live.get(row)
        if row in moved and state and state.built is None:
            raise ReplayError(
                f"Event {record.id} ({record.request_type or record.type}) cannot be replayed: it changes "
                f"the key of {scope.tables[row[0]].name} {row[1]}, which is not there. Nothing was changed."
            )


def why_out_of_reach(connection: Connection, event_id: int) -> str:
    name, active, baseline = run(connection, SQL["out_of_reach"], event_id).fetchall()[0]
    if not active:
        return f"Event {event_id} wrote {name}, which is not tracked now."
    return (
        f"Event {event_id} is from before the last baseline of {name}, event {baseline}. "
        f"`sidecar show {event_id}` has its old and new values."
    )


def _is_restoring(connection: Connection) -> bool:
    return bool(run(connection, "SELECT restoring FROM sidecar.origin").fetchall()[0][0])


def _removals(connection: Connection, scope: Scope) -> list[str]:
    """A plain replay agrees with plain SQL, which may not be what its user hoped for."""
    query = SQL["removals"].format(only="" if scope.keys is None else "AND c.key = ANY ($2::text[])")
    params = [[scope.layouts[table].id for table in scope.tables], *filter(None, [scope.keys])]
    return [
        f"Event {event} removed {rows} {'row' if rows == 1 else 'rows'} of {scope.tables[table].name} "
        "by plain SQL, and replay agrees with it. --requests-only leaves such events out."
        for event, table, rows in run(connection, query, *params)
    ]


def _plain_sql_removed(connection: Connection, findings: Findings) -> list[str]:
    """People reach for --requests-only to undo one mistake, and may not expect it to undo all plain SQL."""
    leaving = Counter(event for _, _, built, _, _, event in findings.differences.raw() if built is None)
    rows = sum(leaving[event] for (event,) in run(connection, SQL["plain_sql"], list(leaving)))
    return [
        f"--requests-only leaves out all plain SQL, and so removes {rows:,} {'row' if rows == 1 else 'rows'} "
        "that plain SQL inserted. To undo just one statement, use `sidecar revert EVENT`."
    ]


def _erasures(connection: Connection, scope: Scope) -> list[str]:
    found = run(connection, SQL["erasures"], list(scope.tables), scope.keys)
    return [
        f"Event {event} erased values of {scope.tables[table].name} {key}. "
        "Where an earlier state held them, they are null."
        for event, table, key in found
    ]
