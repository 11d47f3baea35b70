"""The choice of a route for each event.

- *Agrees* (`planning.py`): a plain request plans just what was recorded, on rows that have not diverged.
- *Runs* (`runs.py`): any other request goes through the pipeline, on copies of its rows.
- *Stands* (`standing.py`): plain SQL, or a request that cannot or must not run, keeps its images.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import tee

import psycopg

from sidecar.database.sessions import run
from sidecar.errors import ReplayError, Unavailable
from sidecar.log.events import REQUEST_EVENTS
from sidecar.pipeline.live import no_live_writes
from sidecar.replay.choices import NOW
from sidecar.replay.planning import Planner
from sidecar.replay.records import MOST_FOR_A_RUN, EventAt, Record
from sidecar.replay.report import Report
from sidecar.replay.requests import NeedsSandbox, RecordedRequest, Stands, cause_of, own_changes
from sidecar.replay.runs import Runs
from sidecar.replay.scope import NoTemporaryTables
from sidecar.replay.spill import Spool
from sidecar.replay.standing import Standing
from sidecar.replay.triggers import DELETE, INSERT, UPDATE
from sidecar.replay.workspace import Workspace
from sidecar.requests.codec import InexactBody
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_MOST_REFUSALS_TOLD = 50
_Prepared = RecordedRequest | Exception | None
"""A request that is ready, or why it is not. None if the event is no request."""


class Router:
    """One pass over the events. A `dry_run` goes on past a refusal, so as to list them all."""

    def __init__(self, work: Workspace, *, dry_run: bool) -> None:
        self._work, self._dry_run, self._last_to_stand = work, dry_run, work.choices.last_to_stand
        self._planner, self._standing = Planner(work), Standing(work)
        self.runs = Runs(work, self._planner, self._standing)
        self._streamed: Collection[int] = work.sandbox.tables if work.sandbox else work.scope.tables
        self._agreed = self._ran = self._last_stood = 0
        self._reasons: Counter[str] = Counter()
        self._refusals: Spool[tuple[int, str, str]] = Spool(tuple)

    @no_live_writes()
    def take(self, page: list[Record]) -> None:
        folder, plainly_agrees = self._work.folder, self._planner.plainly_agrees
        quick = folder.idle and page and page[0].id > self._last_to_stand
        closer, lazily = tee(None if quick and plainly_agrees(record) else record for record in page)
        prepared = iter(self._prepare(filter(None, lazily)))  # Each that is planned teaches the quick test.
        for record, looked_at in zip(page, closer, strict=True):
            if looked_at is None and folder.idle:
                self._agreed += 1
                continue
            # If it was not looked at, an earlier event of this page has left its record.
            request = next(prepared) if looked_at else self._prepare([record])[0]
            if record.type != "Replay":
                self._route(EventAt(record, record), request)
            elif again := self._standing.pass_replay(record, self._streamed):
                self.run_again(again)
            self._standing.mind_erasures(record)

    @no_live_writes()
    def run_again(self, event: EventAt) -> None:
        self._route(event, self._prepare([event.record], again=True)[0])

    def finish(self, report: Report) -> None:
        """Fills in the report's counts and notes, or raises if any event was refused."""
        if self._refusals:
            raise self._refusal()
        report.notes += self._work.notes.sentences() + self._standing.later_notes()
        if not self._work.code.images:
            report.agreed, report.ran, report.reasons = self._agreed, self._ran, dict(self._reasons)
            report.stood = report.events - self._agreed - self._ran

    def _prepare(self, records: Iterable[Record], *, again: bool = False) -> list[_Prepared]:
        """Plans the plain requests, all before any is routed, so that they can share round trips."""
        prepared: list[_Prepared] = []
        for record in records:
            try:
                prepared.append(self._request(record, again) if record.type in REQUEST_EVENTS else None)
            except Exception as error:
                prepared.append(error)
        self._planner.fetch()
        for n, request in enumerate(prepared):
            try:
                if isinstance(request, RecordedRequest) and request.texts is not None:
                    self._planner.compare(request)
            except Exception as error:
                prepared[n] = error
        self._planner.compare_through_triggers(r for r in prepared if isinstance(r, RecordedRequest))
        return prepared

    def _request(self, record: Record, again: bool) -> RecordedRequest:
        """Raises `Stands` for a request that must not run."""
        work, table = self._work, record.table or 0
        if not again and work.folder.exclusions and work.folder.exclusions.exclude_all(record):
            raise Stands("left out by --until or --requests-only", noted=False)
        if (
            not again
            and record.id <= self._last_to_stand
            and (reason := work.choices.reason_to_stand(record))
        ):
            raise Stands(reason, noted=False)
        record = work.reader.whole(record)
        context, own = work.rebuilder.context_of(record), own_changes(record, table)
        in_reach = table in self._streamed and record.id > work.scope.layouts[table].since_event
        if not (record.changes or in_reach):
            raise Stands("before a baseline", noted=False)
        if "divided" in context:
            raise Stands(f"changed more than {MOST_FOR_A_RUN:,} rows")
        if not own and "custom" not in context and not (in_reach and self._could_write(record)):
            raise Stands("its own row is before a baseline, or outside the scope", noted=False)
        if "inexact" in context:
            raise Stands(
                f"was given a value that cannot be rebuilt exactly ({', '.join(context['inexact'])})"
            )
        if "concurrent" in context:
            raise Stands("wrote from tasks or threads")
        if "erased" in context or "opaque" in context:
            raise Stands("held erased or secret values")
        if work.code.images:
            raise Stands("--images", noted=False)
        binding = work.rebuilder.binding_of(record, context)
        if "masked" in context and (binding.has_handler or binding.operation == "Delete"):
            raise Stands("cannot run without its secrets")
        settings = work.rebuilder.settings_of(context, binding, has_triggers=table in work.routines.triggers)
        request = RecordedRequest(
            record, context, binding, own if binding.table.id == table else [], settings
        )
        if binding.has_handler or binding.table.id != table:
            return request
        if not own and "custom" in context and binding.operation != "Delete":
            raise Stands("had a handler, and has none now")
        if any(change.target in work.survey.unlogged for change in own):
            raise Stands("a write to its row was suppressed", noted=False)
        if own or binding.operation == "Delete":
            with suppress(NeedsSandbox):  # Its filters use the tables.
                self._planner.plan(work.rebuilder.call, request)
        # A false claim must not give a writer a filter to delete by.
        if own and request.deletion and (work.sandbox or work.scope.keys is None):
            removes = request.deletion.shape.kind == "delete"
            if any(change.old is None for change in own) or removes != any(c.new is None for c in own):
                raise Stands("did not delete in the way that its type does")
        return request

    def _could_write(self, record: Record) -> bool:
        """For a plain request with no change of its own. Its type and its table are only claims."""
        work = self._work
        if work.code.images or (work.scope.keys is not None and not work.sandbox):
            return False
        return (
            record.type == "Delete"
            or not run(work.connection, SQL["wrote_table"], record.id, record.table).rowcount
        )

    def _route(self, event: EventAt, request: _Prepared) -> None:
        record, stands = event.record, None
        try:
            if isinstance(request, Exception):
                raise request
            if request is not None:
                ran = self._run(event, request)
                if event.at.id in (record.id, NOW):
                    self._ran, self._agreed = self._ran + ran, self._agreed + (not ran)
                return
            if self.runs.awaits(event):
                self.runs.in_sandbox(event, None, same_rows=False)
                return
        except Exception as error:
            stands = error if isinstance(error, Stands) else self._refuse(event, error)
        self.runs.passed_over(record)
        if stands and request is not None and event.at.id in (record.id, NOW):
            self._reasons[stands.reason] += record.id != self._last_stood
            self._last_stood = record.id
        self._standing.stand(event, stands)

    def _run(self, event: EventAt, request: RecordedRequest) -> bool:
        """Takes a request by the cheapest way that is sure to be right. False if it merely agrees."""
        work, exclusions, table = self._work, self._work.folder.exclusions, request.binding.table
        # With events left out, or out of order, a request keeps to the rows that it had.
        same_rows = event.again or bool(
            exclusions.pending_in(table.id, event.at.id)
            and (request.deletion or any(exclusions.pending(row, event.at.id) for row in event.record.rows))
        )
        if request.texts is not None and self._is_local(request, same_rows):
            ran = self.runs.locally(event, request, same_rows=same_rows)
            if ran is not None:
                return ran
        if work.sandbox is None or (request.texts is None and len(self._streamed) < len(work.tables)):
            raise NeedsSandbox(every_table=request.texts is None)
        self.runs.in_sandbox(event, request, same_rows=same_rows)
        return True

    def _is_local(self, request: RecordedRequest, same_rows: bool) -> bool:
        """Whether nothing but its own rows and their local triggers can act otherwise than it did."""
        work, record, table = self._work, request.record, request.binding.table
        if record.transaction and work.sandbox and work.sandbox.deferred_triggers:
            return False
        for change in record.changes:
            kind = INSERT if change.old is None else DELETE if change.new is None else UPDATE
            is_own = change.table == table.id and kind != DELETE
            triggers = work.routines.on(change.table, kind)
            if change.nested or not all(t.local and (is_own or t.stamp) for t in triggers):
                return False
        if not record.changes and not all(t.stamp for t in work.routines.on(table.id, DELETE | UPDATE)):
            return False
        if same_rows:
            return True
        if request.deletion:
            tested = {column for column, _, _ in request.deletion.conditions} - request.binding.managed
            if not self._planner.same_filter(request) or (
                table.id in work.diverged and tested - {*table.key}
            ):
                return False
        return table.id not in work.unsettled and (request.agrees or len(record.changes) == len(request.own))

    def _refuse(self, event: EventAt, error: Exception) -> Stands:
        """An error is a refusal by today's code, unless the replay itself is to blame for it."""
        work, record = self._work, event.record
        usable = work.connection.info.transaction_status == psycopg.pq.TransactionStatus.INTRANS
        if not usable or isinstance(error, NoTemporaryTables | Unavailable | psycopg.OperationalError):
            raise error
        if isinstance(error, InexactBody):
            return Stands("was given a value that cannot be rebuilt exactly", f"cannot be rebuilt ({error})")
        if '"masked":' in (work.reader.whole(record).context or ""):
            return Stands("cannot run without its secrets")
        if work.sandbox and any(work.folder.exclusions.recorded(row, event.at.id) for row in record.rows):
            return Stands("fails on the rows that an earlier replay has left")
        if record.rows and work.scope.keys is None and not any(row in work.scope for row in record.rows):
            return Stands("is refused by today's code, but is outside the scope")
        self._refusals.append((record.id, record.request_type or record.type, cause_of(record, error)))
        if not self._dry_run:
            raise self._refusal() from error
        return Stands("refused", noted=False)

    def _refusal(self) -> ReplayError:
        told = self._refusals[:_MOST_REFUSALS_TOLD]
        lines = [f"Event {event} ({kind}) cannot be replayed: {cause}." for event, kind, cause in told]
        if len(self._refusals) > len(told):
            lines.append(f"Nor can {len(self._refusals) - len(told):,} more.")
        lines.append("Nothing was changed. To let an event stand, pass --keep EVENT, or --since a later one.")
        error = ReplayError((" " if len(told) == 1 else "\n").join(lines))
        error.refusals = {event: cause for event, _, cause in self._refusals}
        return error
