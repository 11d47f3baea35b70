"""Takes each event through today's code, or through its images where that is the rule."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from sidecar.catalog.images import split_image
from sidecar.database.sessions import Connection, run
from sidecar.errors import ReplayError
from sidecar.log.events import REQUEST_EVENTS
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import Call
from sidecar.pipeline.engine import Engine
from sidecar.pipeline.live import no_live_writes
from sidecar.replay.asides import is_pinned
from sidecar.replay.chains import changed_places
from sidecar.replay.coercion import Coercer
from sidecar.replay.deriving import Deriver, Writes
from sidecar.replay.folding import Folder, Outcome, as_recorded, from_images
from sidecar.replay.handlers import Handlers, NotRerunnable
from sidecar.replay.intents import Calling, Intent, Intents, claimed_columns, own_changes
from sidecar.replay.notes import Notes
from sidecar.replay.reconciling import Reconciled, agrees
from sidecar.replay.records import Change, Reader, Record
from sidecar.replay.rerunning import NeedsWorkspace, Rerunner, stopped
from sidecar.replay.scopes import Scope
from sidecar.replay.sifting import Sieve
from sidecar.replay.spill import Row
from sidecar.replay.triggers import Triggers, making_temporary_tables
from sidecar.requests.recording import Json
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


@dataclass(frozen=True)
class Code:
    """The app whose code a build runs."""

    engine: Engine
    database: str
    allow_other_tables: bool = False
    images: bool = False
    """No request is run. Leaving Sql events out still takes triggers, and earlier replays undone."""


@dataclass(slots=True)
class _InWorkspace:
    """A request that cannot be prepared until the rows before it are built."""

    record: Record
    context: Json
    binding: Binding
    own: list[Change]


_Prepared = Intent | _InWorkspace | None


def allowed_until(connection: Connection) -> dict[int, int]:
    """For each table, the id up to which a request may write it without having done so live."""
    return dict(run(connection, SQL["allowed_until"]).fetchall())


class CodeRunner:
    def __init__(
        self, connection: Connection, code: Code, scope: Scope, reader: Reader, folder: Folder
    ) -> None:
        self.notes = Notes()
        self._note = self.notes.add
        self._connection, self._code, self._scope = connection, code, scope
        self._reader, self._folder = reader, folder
        self._allowed_until = allowed_until(connection)
        self._triggers, self._coercer = Triggers(connection), Coercer(connection)
        self._rerunner = Rerunner(connection, code.engine, code.database, scope, reader)
        self._deriver = Deriver(scope.every_table, self._triggers, self._note)
        self._intents = Intents(self._rerunner, self._coercer, self._deriver, self._note)
        self._sieve = Sieve(self._rerunner)
        self._streamed: Collection[int] = scope.tables
        self._erased_rows: set[Row] = set()
        self.handlers: Handlers | None = None

    def open_workspace(self) -> Handlers:
        """From here on, every table must be built."""
        connection, scope = self._connection, self._scope
        blind = dict(run(connection, SQL["blind_until"]).fetchall())
        with making_temporary_tables("Running the app's handlers"):
            self.handlers = Handlers(
                connection, scope, self._rerunner, self._reader, self._triggers, blind, self._note
            )
        self._references = run(connection, SQL["references"], list(scope.every_table)).fetchall()
        self._folder.watcher, self._streamed = self.handlers.workspace, scope.every_table
        return self.handlers

    @no_live_writes()
    def run_page(self, records: list[Record]) -> None:
        folder, record = self._folder, None
        try:
            prepared: list[_Prepared | bool] = []
            sifting = folder.idle
            for record in records:
                if sifting and self._sieve.passes(record):
                    prepared.append(True)
                elif record.type not in REQUEST_EVENTS or (folder.asides and folder.is_aside(record)):
                    prepared.append(None)
                else:
                    prepared.append(found := self._prepare(record))
                    if sifting and type(found) is Intent:
                        self._sieve.learn(found)
            self._coercer.fetch_expected()
            for record, request in zip(records, prepared, strict=True):
                if (request is True or (type(request) is Intent and request.agrees)) and folder.idle:
                    continue
                if isinstance(request, bool):
                    request = self._prepare(record)  # An earlier event of this page has left its record.
                if record.type == "Replay":
                    self._pass_replay(record)
                elif request is not None or not folder.idle:
                    self._run(record, request, partial(folder.fold, record), record)
                for change in record.changes:
                    if change.erased:  # A later replay may have written back what these images have lost.
                        self._erased_rows.update((change.source, change.target))
            self._coercer.forget_some()
        except Exception as error:
            raise (stopped(record, error) if record else error) from error

    @no_live_writes()
    def run_again(self, at: Record, record: Record, rows: Collection[Row] | None = None) -> None:
        """Runs an event out of its turn, on the rows as they are built by now."""
        try:
            request = self._prepare(record) if record.type in REQUEST_EVENTS else None
            inserts = [change for change in record.changes if change.old is None and change.key is not None]
            for change in inserts:
                if self.handlers:
                    self.handlers.workspace.show(change.target, None)  # Its insert takes that row's place.
            self._run(record, request, partial(self._folder.refold, at, record, rows), at)
            for change in inserts:
                state = self._folder.states.get(change.target)
                if self.handlers:
                    self.handlers.workspace.show(change.target, state.built if state else change.new)
        except Exception as error:
            raise stopped(record, error) from error

    def _prepare(self, record: Record) -> _Prepared:
        """None if the event's images stand."""
        self.notes.event = record.id
        rerunner, images = self._rerunner, self._code.images
        record = self._reader.whole(record)
        context = rerunner.context_of(record)
        own = own_changes(record, record.table or 0)
        custom = "custom" in context
        if not own and not custom and (images or not self._lacks_own_change(record)):
            return None
        if "erased" in context or "opaque" in context:
            self._erased_rows.update(change.target for change in record.changes if "erased" in context)
            self._note(f"{record.request_type} held erased or secret values, so its images were used")
            return None
        if "concurrent" in context:
            self._note(f"{record.request_type} wrote from tasks or threads, so its images were used")
            return None
        if images:
            return None
        binding = rerunner.binding_of(record, context)
        if not binding.has_handler and (binding.table.id != record.table or not own):
            if custom and binding.table.id == record.table:
                return None  # Its handler is gone, and it wrote nothing of its own here.
            self._check_tables(record, [binding.table.id])
            own = []
        if own and not binding.has_handler:
            with suppress(NeedsWorkspace):
                return self._intent(rerunner.call, _InWorkspace(record, context, binding, own))
        if self.handlers is None:
            raise NeedsWorkspace
        return _InWorkspace(record, context, binding, own)

    def _lacks_own_change(self, record: Record) -> bool:
        """A request that wrote something must have written its own table. Its type is only a claim."""
        table = record.table or 0
        if not record.changes or self._scope.key is not None or table not in self._streamed:
            return False
        if record.id <= self._scope.layouts[table].since_event or record.type == "Delete":
            return False
        return not run(self._connection, SQL["wrote_table"], record.id, table).rowcount

    def _intent(self, call: Call, request: _InWorkspace) -> Intent | None:
        try:
            return self._intents.prepare(call, request.record, request.context, request.binding, request.own)
        except Exception:
            if "masked" not in request.context:
                raise
            self._note(
                f"{request.record.request_type} cannot run without its secrets, so its images were used"
            )
            return None

    def _run(self, record: Record, request: _Prepared, fold: Callable[..., None], at: Record) -> None:
        self.notes.event = record.id
        if self._code.images and record.type in REQUEST_EVENTS:
            fold(self._as_written(self._reader.whole(record)))
        elif request is None:
            fold(self._deriver.from_images)
        elif isinstance(request, Intent):
            fold(self._outcome(request, lambda work: work(self._rerunner.call), at))
        else:
            assert self.handlers is not None
            asides = self._folder.asides
            as_built = all(asides.pending(change.target, at.id) for change in record.changes)
            self.handlers.workspace.catch_up(at.id, as_built=as_built)
            try:
                if request.own and not request.binding.has_handler:
                    self._run_filtered(self.handlers, request, fold, at)
                else:
                    self._run_handler(self.handlers, request, fold, at)
            except NotRerunnable as reason:
                self._note(f"{record.request_type} {reason}, so its images were used")
                fold(self._deriver.from_images)

    def _as_written(self, record: Record) -> Outcome:
        """From the images, counting the cells that the request set to the value that they had."""
        own, wrote = own_changes(record, record.table or 0), claimed_columns(record)

        def outcome(change: Change, before: str | None) -> str | None:
            if change.old is None or change.new is None or before == change.old or change not in own:
                return self._deriver.from_images(change, before)
            if before is None:
                self._note(f"{record.request_type} changes a row that is not there, so it was left out")
                return None
            table, cells = self._scope.every_table[change.table], split_image(change.new)
            places = changed_places(change.old, change.new) | {
                table.places[c] for c in wrote & {*table.places}
            }
            return self._deriver.row_after(change, before, Writes({p: cells[p] for p in places}, places))

        return outcome

    def _outcome(self, intent: Intent, calling: Calling, at: Record) -> Outcome:
        def outcome(change: Change, before: str | None) -> str | None:
            gone = before is None and change.old is not None
            if gone and self._folder.asides.settled(change.source, at.id):
                return None  # A replay from the images has left out what made the row.
            return self._intents.row_after(calling, intent, change, before)

        return outcome

    def _run_filtered(
        self, handlers: Handlers, request: _InWorkspace, fold: Callable[..., None], at: Record
    ) -> None:
        """A plain request whose filters read the database. What they wrote comes from its images."""
        calling = partial(handlers.run, request.record, request.context)
        intent = handlers.checked(
            request.record, at.id, lambda: calling(lambda call: self._intent(call, request))
        )
        fold(self._deriver.from_images if intent is None else self._outcome(intent, calling, at))

    def _run_handler(
        self, handlers: Handlers, request: _InWorkspace, fold: Callable[..., None], at: Record
    ) -> None:
        record, context = request.record, request.context
        if "masked" in context:
            raise NotRerunnable("cannot run without its secrets")
        today = partial(handlers.changes_today, record, context, request.binding)
        try:
            first = today()
        except NotRerunnable:
            raise
        except Exception:
            first = handlers.checked(record, at.id, today)
        if agrees(first, record.changes):
            return fold(self._deriver.from_images)
        runs = (first, handlers.checked(record, at.id, today))
        self._check_tables(record, [change.table for change in first if not change.nested])
        merged = Reconciled(
            self._scope.every_table, self._deriver, record.changes, runs, handlers.managed, self._references
        )
        if at is record:
            self._check_race(record, merged.unrecorded())
        extra = {}
        for row, net in merged.unrecorded().items():
            state = self._folder.states.get(row)
            extra[row] = (net.old, merged.row_after(row, state.built if state else net.old, None))
        fold(self._deriver.from_images, merged.row_after)
        for row, (before, after) in extra.items():
            self._folder.put(at, row, before, after)
        return None

    def _check_race(self, record: Record, rows: Collection[Row]) -> None:
        """No lock stops a row from coming to match a filter that a handler has already applied."""
        tables, keys = [table for table, _ in rows], [key for _, key in rows]
        for (other,) in run(self._connection, SQL["raced"], record.id, tables, keys) if rows else ():
            raise NotRerunnable(f"would now write a row that event {other} wrote while it ran")

    def _check_tables(self, record: Record, written: Collection[int]) -> None:
        for table in set(written) - {change.table for change in record.changes}:
            if record.id <= self._scope.layouts[table].since_event:
                raise NotRerunnable(f"writes {self._scope.every_table[table].name}, whose baseline is later")
            if not self._code.allow_other_tables and record.id > self._allowed_until.get(table, 0):
                raise ReplayError(
                    f"today's code would write {self._scope.every_table[table].name}, which the event "
                    "did not. If that is meant, pass --allow-other-tables (allow_other_tables=True)"
                )

    def _pass_replay(self, record: Record) -> None:
        """An earlier replay pins nothing: today's code is asked afresh, unless what it ran is gone."""
        layouts, folder = self._scope.layouts, self._folder
        context = self._rerunner.context_of(record)
        reran, aside = context.get("reran"), context.get("set_aside", {})
        original = self._reader.one(reran, self._streamed) if reran else None
        parts: dict[bool, list[Change]] = {True: [], False: []}
        for change in record.changes:
            layout = layouts[change.table]
            gone = is_pinned(record.id, aside, layout) or bool(reran and reran <= layout.since_event)
            parts[gone or bool(change.erased) or change.target in self._erased_rows].append(change)
        folder.fold(record._replace(changes=parts[True]), as_recorded)
        outcome = self._what_code_changed if self._code.images and not (reran or aside) else None
        folder.fold(record._replace(changes=parts[False]), outcome, follow=original is not None)
        if original is not None and parts[False]:
            self.run_again(record, original, {change.target for change in parts[False]})

    def _what_code_changed(self, change: Change, before: str | None) -> str | None:
        """With no code to ask, a plain replay counts for the cells in which it departed from the images."""
        state = self._folder.states.get(change.target)
        built, folded = (state.built, state.folded) if state else (before, change.old)
        return built if folded == change.new else from_images(change._replace(old=folded), built)
