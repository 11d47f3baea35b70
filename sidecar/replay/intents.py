"""What today's code makes of a plain request, and the row that follows from that.

Nearly every request asks for exactly the recorded cells, which costs one comparison and no SQL.
"""

import json
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from sidecar.catalog.images import MASKED, Cells, split_image
from sidecar.catalog.tables import TableColumn
from sidecar.errors import ReplayError
from sidecar.pipeline.binding import Binding
from sidecar.pipeline.calls import Call
from sidecar.pipeline.plan import Texts, deletion_values, own_values
from sidecar.replay.coercion import Coercer, Settings
from sidecar.replay.deriving import Deriver, Note, Writes
from sidecar.replay.records import Change, Record
from sidecar.replay.rerunning import Rerunner, body_of
from sidecar.requests.recording import Json

Calling = Callable[[Callable[[Call], Texts]], Texts]
"""Runs some of the app's code again, with the kind of call that it needs."""
_CLOCK_WORDS = re.compile(r"\b(now|today|tomorrow|yesterday)\b", re.IGNORECASE)
_CONSTANT = re.compile(
    r"""\(?(-?[\d.]+|true|false|NULL|'([^']|'')*')\)?(::[\w ."]+(\([\d,]+\))?[\w \[\]]*)*"""
)


@dataclass(slots=True)
class Intent:
    record: Record
    context: Json
    binding: Binding
    own: list[Change]
    """The changes that the request made itself, and not through a cascade or trigger."""
    texts: Texts
    wrote: Collection[str]
    """The columns that it wrote when it was live."""
    agrees: bool = False
    """Whether it is plain to see that it writes the recorded row."""


class Intents:
    def __init__(self, rerunner: Rerunner, coercer: Coercer, deriver: Deriver, note: Note) -> None:
        self._rerunner, self._coercer, self._deriver, self._note = rerunner, coercer, deriver, note

    def prepare(
        self, call: Call, record: Record, context: Json, binding: Binding, own: list[Change]
    ) -> Intent:
        """Needs no row, so a page of requests can be prepared before any is folded."""
        body = body_of(record)
        wrote = body.keys() ^ context["wrote"] if "wrote" in context else set(body)
        if binding.operation == "Delete":
            wrote = context.get("wrote", ())
        texts = self._texts(call, record, context, binding, own[0], body)
        intent = Intent(record, context, binding, own, texts, wrote)
        intent.agrees = texts.keys() == wrote or not self._dropped(intent)
        places = binding.table.places
        for change in own:
            if change.new is not None:
                cells = split_image(change.new)
                for column, text in texts.items():
                    if text != cells[places[column]]:
                        self._doubt(intent, column, text, cells[places[column]])
        return intent

    def row_after(self, calling: Calling, intent: Intent, change: Change, before: str | None) -> str | None:
        if change.new is None or not _is_own(intent, change):
            return self._deriver.from_images(change, before)
        if change.old is not None and before is None:
            raise ReplayError(
                f"it changes {intent.binding.table.name} {change.key}, which is not there by then"
            )
        if intent.agrees and (change.old is None or before == change.old):
            return change.new
        return self._deriver.row_after(change, before, self._writes(calling, intent, change))

    def _texts(
        self, call: Call, record: Record, context: Json, binding: Binding, own: Change, body: Json
    ) -> Texts:
        ctx = self._rerunner.restored(call, record, context, binding, body)
        if self._rerunner.has_filters(context):
            self._rerunner.runner.run(call.admit(ctx))
        if binding.operation == "Delete":
            return deletion_values(ctx, binding)
        return own_values(ctx, binding, inserting=own.old is None)

    def _is_ours(self, intent: Intent, column: str) -> bool:
        """False for the columns that always come from the record."""
        binding = intent.binding
        table = binding.table
        return column in table.places and column not in binding.managed and column not in table.masked

    def _dropped(self, intent: Intent) -> list[str]:
        """Columns that it wrote then, and does not today."""
        return [
            column
            for column in intent.wrote
            if column not in intent.texts
            and self._is_ours(intent, column)
            and column not in intent.binding.table.key
        ]

    def _doubt(self, intent: Intent, column: str, text: str | None, recorded: str | None) -> None:
        if not self._is_ours(intent, column):
            return
        definition = intent.binding.table.columns[column]
        if is_same_time(definition, text, recorded):
            return
        intent.agrees = False
        if text is not None:
            self._coercer.expect(definition, _settings(intent), text)

    def _writes(self, calling: Calling, intent: Intent, change: Change) -> Writes:
        table, settings = intent.binding.table, _settings(intent)
        recorded = split_image(change.new or "()")
        today: dict[int, str | None] = {}
        for column, text in intent.texts.items():
            if self._is_ours(intent, column):
                place, definition = table.places[column], table.columns[column]
                same = text == recorded[place] or _reads_the_clock(definition, text)
                today[place] = recorded[place] if same else self._coercer.stored(definition, settings, text)
        if differing := [place for place, cell in today.items() if cell != recorded[place]]:
            for place in self._not_repeatable(calling, intent, change, differing):
                today[place] = recorded[place]
            self._check_key(intent, today, recorded)
        for column in self._dropped(intent) if change.old is None else ():
            definition = table.columns[column]
            if not definition.identity and _CONSTANT.fullmatch(definition.default or "NULL"):
                today[table.places[column]] = self._coercer.constant_default(definition)
        then = {table.places[column] for column in intent.wrote if column in table.places}
        for column in (*intent.binding.managed, *table.masked):
            place = table.places[column]
            if change.old is None or place in then or split_image(change.old)[place] != recorded[place]:
                today[place] = recorded[place]
                then.add(place)
        return Writes(today, then)

    def _not_repeatable(
        self, calling: Calling, intent: Intent, change: Change, places: list[int]
    ) -> set[int]:
        """Those that came from the clock, chance or a secret. They come out differently on another run."""
        table, context, texts = intent.binding.table, intent.context, intent.texts
        columns = {table.stored[place] for place in places}
        secrets = context.get("masked", ())
        unsteady: set[str] = set()
        for placeholder in (MASKED, MASKED.upper()):
            body = body_of(intent.record) | dict.fromkeys(secrets, placeholder)
            again = calling(
                partial(
                    self._texts,
                    record=intent.record,
                    context=context,
                    binding=intent.binding,
                    own=change,
                    body=dict(body),
                )
            )
            unsteady |= {column for column in columns if again.get(column) != texts[column]}
        if secrets:
            fields = intent.binding.declaration.fields.values()
            unsteady |= columns - {
                f.column for f in fields if set(f.keys) & body.keys() and not set(f.keys) & set(secrets)
            }
        for column in unsteady:
            self._note(f"{table.name}.{column} is as recorded, being clock, chance or secret")
        return {table.places[column] for column in unsteady}

    def _check_key(self, intent: Intent, today: dict[int, str | None], recorded: Cells) -> None:
        table = intent.binding.table
        for column in table.key:
            place = table.places[column]
            if today.get(place, recorded[place]) == recorded[place]:
                continue
            # An update finds its row by equality, and a trigger may tidy a new key: neither moves the row.
            if intent.own[0].old is None and not table.has_row_triggers:
                raise ReplayError(
                    f"today's code gives the key column {column} the value {today[place]}, "
                    f"and a replay keeps the original {recorded[place]}"
                )
            today[place] = recorded[place]


def is_same_time(column: TableColumn, text: str | None, recorded: str | None) -> bool:
    """Python spells UTC as +00:00, and an image as +00."""
    return text is not None and column.base_type == "timestamptz" and text.removesuffix(":00") == recorded


def own_changes(record: Record, table_id: int) -> list[Change]:
    changes = record.changes
    if len(changes) == 1:
        return changes if changes[0].table == table_id and not changes[0].nested else []
    direct = [change for change in changes if change.table == table_id and not change.nested]
    keyed = [change for change in direct if change.key == record.key]
    # With no key, an update that cascaded within its table comes first.
    chosen = direct if record.type == "Delete" else keyed if record.key is not None else direct[:1]
    # A row that moves between partitions is deleted and inserted.
    return sorted(chosen, key=lambda change: change.new is None)


def claimed_columns(record: Record) -> set[str]:
    """The columns that a plain request wrote. Empty if its images must stand or its claims are nonsense."""
    try:
        context = json.loads(record.context or "{}")
        if record.type == "Delete" or context.keys() & {"custom", "erased", "opaque"}:
            return set()
        return set(body_of(record).keys() ^ context.get("wrote", ()))
    except (AttributeError, TypeError, ValueError, RecursionError):
        return set()


def _is_own(intent: Intent, change: Change) -> bool:
    if len(intent.own) > 2:
        return change.table == intent.own[0].table and not change.nested
    return change in intent.own


def _settings(intent: Intent) -> Settings:
    return tuple(intent.context["settings"].items()) if "settings" in intent.context else ()


def _reads_the_clock(column: TableColumn, text: str | None) -> bool:
    temporal = column.category == "D" or re.match(r"_?(ts|date|time)", column.base_type)
    return bool(temporal and column.category in "DAR" and text and _CLOCK_WORDS.search(text))
