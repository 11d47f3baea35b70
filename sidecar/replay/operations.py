"""verify, replay and replay_event."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sidecar.database.sessions import Actor, Connection, Progress, attribute, no_progress, run
from sidecar.errors import InvalidRequest, NotFound, ReplayError
from sidecar.evidence.seals import check_chain
from sidecar.log.events import REQUEST_EVENTS, CrudEvent
from sidecar.log.points import Point, last_event_at, missing_event
from sidecar.replay.applying import Applier
from sidecar.replay.asides import NOW, Aside, Asides
from sidecar.replay.building import Build
from sidecar.replay.chains import first_versions
from sidecar.replay.findings import Findings
from sidecar.replay.folding import Folder
from sidecar.replay.masks import masking_notes, unrestored_notes
from sidecar.replay.records import Reader, Record
from sidecar.replay.report import Report
from sidecar.replay.rerunning import NeedsWorkspace, stopped
from sidecar.replay.running import Code, CodeRunner
from sidecar.replay.scopes import Scope, live_images, locked_scope
from sidecar.replay.spill import State, States
from sidecar.replay.survey import Survey
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


def verify(
    connection: Connection,
    names: Sequence[str] | None,
    code: Code | None,
    anchor: str | None,
    progress: Progress,
) -> Report:
    with locked_scope(connection, names, writing=False, read_only=code is None) as scope:
        _, report = Build(connection, scope, progress).run(with_masked=True)
        if code is not None:
            _, by_code = Build(connection, scope, progress, code).run()
            # A write that bypassed the log is a finding even if today's code happens to agree with it.
            report = by_code if by_code.differences or not report.differences else report
        report.uncompared = scope.uncompared
        report.problems += check_chain(connection, anchor=anchor, progress=progress)
        if _is_restoring(connection):
            report.problems.append("A replay into this database has not finished. Run it again.")
        if not scope.every_table and not report.problems:
            report.notes.append("No table is tracked, so there was nothing to compare.")
    return report


@dataclass(frozen=True, kw_only=True)
class Replay:
    table: str | None
    key: Any
    code: Code | None
    until: Point | None
    requests_only: bool
    dry_run: bool
    user: Actor | None
    progress: Progress

    def run(self, connection: Connection) -> Report:
        names = None if self.table is None else [self.table]
        with locked_scope(connection, names, self.key, writing=not self.dry_run) as scope:
            if not self.dry_run:
                refuse_drift(scope)
            aside = self._aside(connection, scope)
            findings, report = Build(connection, scope, self.progress, self.code, aside).run()
            report.uncompared = scope.uncompared
            if _is_restoring(connection):  # The rows that it brings count, as well as those that are there.
                report.rows += sum(live is None for *_, live, _ in findings.differences.raw())
            report.notes += _erasures(connection, scope, aside) + (
                [] if aside else _removals(connection, scope)
            )
            if aside and not _is_restoring(connection):
                report.notes += masking_notes(connection, findings, after=aside.after, sql=aside.sql)
                report.notes += unrestored_notes(connection, findings, aside)
            else:
                report.notes += masking_notes(connection, findings)
            if not self.dry_run:
                self._apply(connection, findings, report, aside)
            elif findings.unrecorded:
                report.notes.append(
                    f"Rows that are right, though the log does not say so: {len(findings.unrecorded)}. "
                    "A replay with --yes records them."
                )
        return report

    def _apply(self, connection: Connection, findings: Findings, report: Report, aside: Aside | None) -> None:
        attribute(connection, self.user)
        restoring = _is_restoring(connection)
        if restoring and self.key is not ...:
            raise ReplayError("A replay into this database has not finished. Run it again, for whole tables.")
        applier = Applier(connection, findings, report, self.progress, restoring)
        context = _permission(self.code) | ({"set_aside": aside.stored()} if aside else {})
        applier.apply("Replay", context or None)
        applier.advance_sequences(findings.tables.values(), past_deleted=restoring)
        if restoring:
            run(connection, "UPDATE sidecar.origin SET restoring = false")

    def _aside(self, connection: Connection, scope: Scope) -> Aside | None:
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
        return Aside(NOW, sorted(scope.tables), scope.key, after, self.requests_only, pruned)


def replay_event(connection: Connection, event_id: int, code: Code, user: Actor | None) -> Report:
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
    try:
        return _replay_event(connection, event_id, code, user, names)
    except NeedsWorkspace:
        return _replay_event(connection, event_id, code, user, None)


def check_identity(connection: Connection, event: CrudEvent) -> None:
    if not run(connection, SQL["same_event"], event.id, event.transaction_id).rowcount:
        raise NotFound(f"Event {event.id} is not in this database's log. Name its connection.")


def _replay_event(
    connection: Connection, event_id: int, code: Code, user: Actor | None, names: list[str] | None
) -> Report:
    """With no `names`, the event's code gets a copy of every live table."""
    with locked_scope(connection, names, writing=True) as scope:
        refuse_drift(scope)
        reader, survey = Reader(connection, scope.layouts), Survey()
        record = reader.one(event_id, scope.tables)
        if record is None:
            raise NotFound(f"Event {event_id} has just been pruned.")
        folder = Folder(scope, survey, _live_states(connection, scope, record), Asides([]))
        _check_moved_rows(scope, record, folder.states)
        with connection.transaction(force_rollback=True):
            runner = CodeRunner(connection, code, scope, reader, folder)
            if names is None:
                runner.open_workspace().workspace.copy_live_rows()
            runner.run_again(record._replace(id=NOW), record)
        findings = Findings(scope.tables)
        for table in scope.tables:
            for key, state in folder.states.of_table(table):
                findings.add(table, key, state.built, state.folded, state.folded, event_id)
        report = Report(1, len(record.changes), findings.differences, notes=runner.notes.worded())
        report.notes += masking_notes(connection, findings, [event_id] if record.type == "Sql" else [])
        attribute(connection, user)
        applier = Applier(connection, findings, report, no_progress)
        applier.apply("Replay", _permission(code) | {"reran": event_id})
        applier.advance_sequences(
            [scope.tables[id] for id in {c.table for c in record.changes}], past_deleted=False
        )
    return report


def _permission(code: Code | None) -> dict[str, Any]:
    return {"other_tables": True} if code and code.allow_other_tables else {}


def _live_states(connection: Connection, scope: Scope, record: Record) -> States:
    states = States()
    rows = {
        row for change in record.changes if change.key is not None for row in (change.source, change.target)
    }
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
            cause = f"it changes the key of {scope.tables[row[0]].name} {row[1]}, which is not there"
            raise stopped(record, ReplayError(cause))


def why_out_of_reach(connection: Connection, event_id: int) -> str:
    name, active, baseline = run(connection, SQL["out_of_reach"], event_id).fetchall()[0]
    if not active:
        return f"Event {event_id} wrote {name}, which is not tracked now."
    return (
        f"Event {event_id} is from before the last baseline of {name}, event {baseline}. "
        f"`sidecar show {event_id}` has its old and new values."
    )


def refuse_drift(scope: Scope) -> None:
    if scope.drift:
        raise ReplayError(
            f"{' '.join(scope.drift)} The log does not describe such a table. Check its rows, "
            "then record them with `sidecar baseline`. Nothing was changed."
        )


def _is_restoring(connection: Connection) -> bool:
    return bool(run(connection, "SELECT restoring FROM sidecar.origin").fetchall()[0][0])


def _removals(connection: Connection, scope: Scope) -> list[str]:
    """A plain replay agrees with plain SQL, which may not be what its user hoped for."""
    query = SQL["removals"].format(only="" if scope.key is None else "AND c.key = $2::text")
    params = [
        [scope.layouts[table].id for table in scope.tables],
        *([] if scope.key is None else [scope.key]),
    ]
    return [
        f"Event {event} removed {rows} {'row' if rows == 1 else 'rows'} of {scope.tables[table].name} "
        "by plain SQL, and replay agrees with it. --requests-only leaves such events out."
        for event, table, rows in run(connection, query, *params)
    ]


def _erasures(connection: Connection, scope: Scope, aside: Aside | None) -> list[str]:
    found = run(connection, SQL["erasures"], list(scope.tables), scope.key) if aside else ()
    return [
        f"Event {event} erased values of {scope.tables[table].name} {key}. "
        "Where an earlier state held them, they are null."
        for event, table, key in found
    ]
