"""The first route, *Agrees*: a request with no handler plans just what was recorded.

Today's validators, filters and rules run for every request. Nearly all then ask for exactly the recorded
cells, which costs one comparison. The server is asked only what a column would make of some other text, and
what a table's local triggers make of its rows, and it is asked for a whole page of events at once.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import psycopg
from pydantic_core import from_json

from sidecar.catalog.images import MASKED, Cells, array_element, array_text, join_image, split_image
from sidecar.catalog.tables import Table, TableColumn
from sidecar.catalog.values import to_text
from sidecar.database.sessions import Connection, run
from sidecar.errors import ReplayError
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.plan import Texts, own_values, plan_write
from sidecar.replay.comparison import differs, uncompared_positions
from sidecar.replay.records import Change, Record, net_effects
from sidecar.replay.requests import RecordedRequest, ReplayCall, Settings, body_of
from sidecar.replay.scope import spells_names
from sidecar.replay.triggers import INSERT, UPDATE
from sidecar.replay.workspace import Workspace
from sidecar.requests.recording import Json, body_reader
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
CHANCE = "Kept as recorded, being clock, chance or secret"
_CLOCK_WORDS = re.compile(r"\b(now|today|tomorrow|yesterday)\b", re.IGNORECASE)
_HARMLESS = {"types", "wrote", "generated", "roles", "attributes", "items", "settings"}
"""Keys of a context that make no difference to a request which no filter or rule sees."""


class Planner:
    """Plans plain requests with today's code, and compares the plans with the record."""

    def __init__(self, work: Workspace) -> None:
        self._rebuilder, self._rewriter, self._routines = work.rebuilder, work.rewriter, work.routines
        self._notes, self._coercer = work.notes, _Coercer(work.connection)
        self._checks: dict[Binding, _Check] = {}
        self._kinds: dict[tuple[Any, ...], _Kind | None] = {}

    def plainly_agrees(self, record: Record) -> bool:
        """The quick test, for a kind of event that has been through `plan` once. False means look closer."""
        kind = self._kinds.get(
            (record.type, record.table, record.request_type, record.version, record.context)
        )
        if kind is None or kind.credit <= 0 or record.body is None or len(record.changes) != 1:
            return False
        table, _, _, old, new, nested, _ = record.changes[0]
        if table != record.table or nested or new is None:
            return False
        try:
            agrees = kind.agrees(record.body, old, new)
        except Exception:
            agrees = False  # The closer look names the cause.
        kind.credit += 1 if agrees else -1
        return agrees

    def plan(self, call: ReplayCall, request: RecordedRequest) -> None:
        """Runs the app's code. That needs no row, so a page of requests can be planned ahead."""
        record, binding, context = request.record, request.binding, request.context
        body = body_of(record)
        request.texts = texts = self._texts(call, request, dict(body))
        change, table = own_change(request), binding.table
        if change and change.new is not None:
            cells = split_image(change.new)
            for column, text in texts.items():
                if (
                    text is not None
                    and _is_the_apps(binding, column)
                    and text != cells[table.positions[column]]
                ):
                    self._coercer.expect(table.columns[column], request.settings, text)
        wrote = body.keys() ^ context.get("wrote", ())
        if change and change.old is None:
            wrote = wrote - texts.keys() - set(table.key)
            request.dropped = [column for column in wrote if _is_the_apps(binding, column)]
        key = (record.type, record.table, record.request_type, record.version, record.context)
        if key not in self._kinds and len(self._kinds) < 1000:
            simple = (
                binding.operation != "Delete"
                and context.keys() <= _HARMLESS
                and record.version == binding.declaration.version
                and not self._rebuilder.has_filters(context)
                and not (binding.declaration.populate or any(field.default for field in binding.fields))
            )
            self._kinds[key] = _Kind(call, request, self._check(binding)) if simple else None

    def fetch(self) -> None:
        """Call between `plan` and `compare`, once for a page."""
        self._coercer.fetch_expected()

    def compare(self, request: RecordedRequest, *, plan_again: bool = True) -> None:
        """Works out the values that it writes, and whether those are plainly the recorded ones."""
        binding, table, change = request.binding, request.binding.table, own_change(request)
        if change is None or change.new is None:
            request.agrees = self.same_filter(request)
            return
        recorded, values = split_image(change.new), request.values
        for column, text in (request.texts or {}).items():
            if _is_the_apps(binding, column) and (change.old is None or column not in table.key):
                definition, cell = table.columns[column], recorded[table.positions[column]]
                same = text == cell or _same_time(definition, text, cell) or _reads_clock(definition, text)
                values[column] = cell if same else self._coercer.stored(definition, request.settings, text)
        differing = {column for column, cell in values.items() if cell != recorded[table.positions[column]]}
        for column in self._unrepeatable(request, differing) if differing and plan_again else ():
            values[column] = recorded[table.positions[column]]
        check, agrees = self._check(binding), self.same_filter(request) and not request.dropped
        request.agrees = agrees and all(
            check.agrees(values, own.old, split_image(own.new or "()"))
            for own in (request.own if binding.operation == "Delete" else [change])
        )

    def compare_through_triggers(self, requests: Iterable[RecordedRequest]) -> None:
        """Finds the requests that agree once their table's local triggers have had their say."""
        batches: dict[tuple[Any, ...], list[tuple[RecordedRequest, Change, str]]] = defaultdict(list)
        for request in requests:
            table, change = request.binding.table, own_change(request)
            if request.texts is None or request.agrees or request.deletion or not change or not change.new:
                continue
            triggers = self._routines.on(table.id, UPDATE if change.old else INSERT)
            if triggers and all(trigger.local for trigger in triggers):
                values = self.values_for(request, change)
                batch = batches[table.id, change.old is None, frozenset(values), request.settings]
                batch.append((request, change, with_values(table, change.new, values)))
        for (table_id, _, columns, settings), batch in batches.items():
            table, rows = self._routines.tables[table_id], [(r.record.id, c.old, new) for r, c, new in batch]
            with suppress(psycopg.DatabaseError):  # Each will run by itself, and the culprit will show.
                images = self._rewriter.probe(table, rows, columns, dict(settings))
                for (request, change, _), image in zip(batch, images, strict=True):
                    request.agrees = not differs(image, change.new, uncompared_positions(table, False))

    def values_for(self, request: RecordedRequest, change: Change) -> Texts:
        """Its values for one of its rows, with those that always come from the record."""
        table, new = request.binding.table, split_image(change.new or "()")
        old = None if change.old is None else split_image(change.old)
        names = [
            name
            for name, position in table.positions.items()
            if not table.columns[name].generated and name not in table.masked
            if (name in request.binding.managed and (old is None or old[position] != new[position]))
            or (old is None and self._routines.is_volatile(table.columns[name]))
        ]
        return {name: new[table.positions[name]] for name in names} | request.values

    def same_filter(self, request: RecordedRequest, *, surely: bool = True) -> bool:
        """Whether a Delete's filter is the one that it had, going by the text of its values.

        That is sure if the recorded rows have those values, and likely if today's code left them as given.
        """
        if request.deletion is None:
            return True
        binding, body, table = request.binding, body_of(request.record), request.binding.table
        tests = [test for test in request.deletion.conditions if test[0] not in binding.managed]
        fields = binding.declaration.fields.values()
        given = {f.column for f in fields if f.column and body.keys() & set(f.keys)} - binding.managed
        if not given <= {column for column, _, _ in tests}:
            return False
        texts = {
            array_text(map(to_text, v)) if isinstance(v, list) else to_text(v)
            for v in body.values()
            if not isinstance(v, dict)
        }
        as_given = all(text is None or text in texts for _, _, text in tests)
        if not request.own or (as_given and not surely):
            return as_given
        rows = (dict(zip(table.stored, split_image(own.old or "()"), strict=False)) for own in request.own)
        matches = (
            all(
                cells.get(column) == text
                or (as_given and test == "any" and array_element(cells.get(column)) in (text or ""))
                for column, test, text in tests
            )
            for cells in rows
        )
        by_key = set(table.key) <= {column for column, test, _ in request.deletion.conditions if test == "eq"}
        return any(matches) if by_key else all(matches)

    def _texts(self, call: ReplayCall, request: RecordedRequest, body: Json) -> Texts:
        state, change = self._rebuilder.state(call, request, body), own_change(request)
        try:
            if self._rebuilder.has_filters(request.context):
                call.runner.run(call.admit(state))
            if request.binding.operation == "Delete":
                request.deletion, texts = plan_write(state, request.binding)
                return texts
            return own_values(state, request.binding, inserting=change is None or change.old is None)
        finally:
            state.end()

    def _check(self, binding: Binding) -> "_Check":
        if binding not in self._checks:
            stamps = [
                [t.stamp for t in self._routines.on(binding.table.id, kind)] for kind in (INSERT, UPDATE)
            ]
            self._checks[binding] = _Check(binding, *stamps)
        return self._checks[binding]

    def _unrepeatable(self, request: RecordedRequest, columns: set[str]) -> set[str]:
        """Those that came from the clock, chance or a secret. They come out differently on another run."""
        table, texts, secrets = request.binding.table, request.texts or {}, request.context.get("masked", ())
        found: set[str] = set()
        for placeholder in (MASKED, MASKED.upper()):
            body = body_of(request.record) | dict.fromkeys(secrets, placeholder)
            again = self._texts(self._rebuilder.call, request, dict(body))
            found |= {column for column in columns if again.get(column) != texts[column]}
        if secrets:
            fields = request.binding.declaration.fields.values()
            open_fields = [f for f in fields if set(f.keys) & body.keys() and not set(f.keys) & set(secrets)]
            found |= columns - {f.column for f in open_fields}
        if noted := [
            f"{table.name}.{column}" for column in found if table.columns[column].base_type != "uuid"
        ]:
            self._notes.add(request.record.id, CHANCE, noted)
        return found


class _Check:
    """Whether some values make a recorded row, on a table whose triggers do no more than stamp the time."""

    def __init__(self, binding: Binding, on_insert: list[str | None], on_update: list[str | None]) -> None:
        self._binding, self._stamps = binding, (on_insert, on_update)
        table = binding.table
        self._times = {name for name, column in table.columns.items() if column.base_type == "timestamptz"}
        elsewhere = {*binding.managed, *table.masked, *table.ignored, *on_update}
        self._watched = [
            (name, position)
            for name, position in table.positions.items()
            if name not in elsewhere and not table.columns[name].generated
        ]

    def agrees(self, texts: Texts, old: str | None, new: Cells) -> bool:
        positions, stamps = self._binding.table.positions, self._stamps[old is not None]
        for column, text in texts.items():
            cell = new[positions[column]]
            same = text == cell or (column in self._times and text == f"{cell}:00")  # As `_same_time`.
            if not same and column not in self._binding.managed:
                return False
        if old is None and not stamps:
            return True
        before: Cells = [None] * len(new) if old is None else _split(old, len(new))
        for stamp in stamps:  # One that did not move may be that of a trigger which has been added since.
            if stamp not in positions or stamp in texts or before[positions[stamp]] == new[positions[stamp]]:
                return False
        # Any other cell that changed was the work of a trigger which has gone, or of a field which has.
        return old is None or all(before[n] == new[n] or name in texts for name, n in self._watched)


class _Kind:
    """The events that share a request type, a version and a context, and that no filter or rule sees."""

    def __init__(self, call: ReplayCall, example: RecordedRequest, check: _Check) -> None:
        binding = self._binding = example.binding
        self._read = body_reader(binding.declaration, example.context.get("types", {}))
        self._state = RequestState(call, binding.declaration, None)  # type: ignore[arg-type]
        self._wrote, self._check = example.context.get("wrote"), check
        self.credit = 50
        """It is given up on once it has missed more often than not."""

    def agrees(self, body_text: str, old: str | None, new: str) -> bool:
        body = from_json(body_text)
        self._state.request = self._read(body)
        texts = own_values(self._state, self._binding, inserting=old is None)
        if old is None and texts.keys() != (body.keys() ^ self._wrote if self._wrote else body.keys()):
            return False
        return self._check.agrees(texts, old, _split(new, len(self._binding.table.stored)))


class _Coercer:
    """Has the server say what a column would hold, given some text."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._known: dict[tuple[str, Settings, str], str | None] = {}
        self._wanted: dict[tuple[TableColumn, Settings], set[str]] = defaultdict(set)

    def expect(self, column: TableColumn, settings: Settings, text: str) -> None:
        if len(self._known) > 20_000:
            self._known.clear()
        if (column.type, settings, text) not in self._known:
            self._wanted[column, settings].add(text)

    def fetch_expected(self) -> None:
        wanted, self._wanted = self._wanted, defaultdict(set)
        for (column, settings), texts in wanted.items():
            try:
                self._fetch(column, settings, list(texts))
            except ReplayError:
                continue  # `stored` will meet the culprit by itself, at its own event.

    def stored(self, column: TableColumn, settings: Settings, text: str | None) -> str | None:
        if text is None:
            return None
        if (column.type, settings, text) not in self._known:
            self._fetch(column, settings, [text])
        return self._known[column.type, settings, text]

    def _fetch(self, column: TableColumn, settings: Settings, texts: list[str]) -> None:
        # Unlike a cast, json_to_recordset refuses a text that is too long, as an INSERT does.
        if column.base_type in ("json", "jsonb"):
            rows = f"(SELECT (cell ->> 'v')::{column.type} FROM json_array_elements($1::json) cell) r (v)"
        else:
            rows = f"json_to_recordset($1::json) r (v {column.type})"
        try:
            with self._connection.transaction(force_rollback=True):
                cells = self._read(column, rows, texts, settings)
        except (psycopg.DataError, psycopg.IntegrityError) as error:
            raise ReplayError(
                f"column {column.name} does not take today's value: {error.diag.message_primary}"
            ) from None
        self._known.update(zip([(column.type, settings, text) for text in texts], cells, strict=True))

    def _read(self, column: TableColumn, rows: str, texts: list[str], settings: Settings) -> list[str]:
        connection, given = self._connection, json.dumps([{"v": text} for text in texts])
        if not settings and not spells_names(column):
            return [cell for (cell,) in run(connection, f"SELECT concat(v) FROM {rows}", given)]
        for name, value in settings:
            run(connection, "SELECT set_config($1, $2, true)", name, value)
        return [cell for (cell,) in run(connection, SQL["respelled"].format(rows=rows), given)]


def own_change(request: RecordedRequest) -> Change | None:
    """Its change to its own row. A row that moved between partitions was deleted and inserted."""
    own = request.own
    if len(own) == 2 and own[0].target == own[1].target:
        old, new = net_effects(own)[own[0].target]
        return own[0]._replace(old=old, new=new)
    return own[0] if own else None


def with_values(table: Table, image: str, values: Texts) -> str:
    return join_image(
        values.get(name, cell) for name, cell in zip(table.stored, split_image(image), strict=True)
    )


def _split(image: str, width: int) -> Cells:
    """`split_image`, but quicker: if it has no escape, and no comma to spare, its quotes can simply go."""
    cells = image[1:-1].replace('"', "").split(",")
    if len(cells) != width or '""' in image or "\\" in image:
        return split_image(image)
    return [cell or None for cell in cells]


def _is_the_apps(binding: Binding, column: str) -> bool:
    """False for the columns that always come from the record."""
    return (
        column in binding.table.positions
        and column not in binding.managed
        and column not in binding.table.masked
    )


def _same_time(column: TableColumn, text: str | None, recorded: str | None) -> bool:
    """Python spells UTC as +00:00, and an image as +00."""
    return text is not None and column.base_type == "timestamptz" and text.removesuffix(":00") == recorded


def _reads_clock(column: TableColumn, text: str | None) -> bool:
    temporal = column.category == "D" or re.match(r"_?(ts|date|time)", column.base_type)
    return bool(temporal and column.category in "DAR" and text and _CLOCK_WORDS.search(text))
