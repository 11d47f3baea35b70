"""Sifts out the requests that plainly write what they wrote, without the cost of an `Intent`.

It says only "agrees" or "look closer". Today's validators run for every event either way.
"""

from typing import Any

from pydantic_core import from_json

from sidecar.catalog.images import split_image
from sidecar.pipeline.calls import RequestState
from sidecar.pipeline.plan import own_values
from sidecar.replay.intents import Intent, is_same_time
from sidecar.replay.records import Record
from sidecar.replay.rerunning import Rerunner
from sidecar.requests.recording import body_reader

_HARMLESS = {"types", "wrote", "generated", "roles", "attributes", "items", "settings"}
"""Keys of a context that make no difference to a request which no filter or rule sees."""
_MOST_KINDS = 1000
_MOST_MISSES = 50


class _Kind:
    """The events that share a request type, a version and a context."""

    def __init__(self, rerunner: Rerunner, example: Intent) -> None:
        binding = self._binding = example.binding
        self._read = body_reader(binding.declaration, example.context.get("types", {}))
        self._ctx = RequestState(rerunner.call, binding.declaration, None)  # type: ignore[arg-type]
        self._wrote = example.context.get("wrote")
        self.credit = _MOST_MISSES

    def agrees(self, body_text: str, image: str, inserting: bool) -> bool:
        binding, body = self._binding, from_json(body_text)
        self._ctx.request = self._read(body)
        texts = own_values(self._ctx, binding, inserting=inserting)
        if texts.keys() != (body.keys() ^ self._wrote if self._wrote else body.keys()):
            return False
        cells, places = split_image(image), binding.table.places
        for column, text in texts.items():
            if text != cells[places[column]] and not (
                column in binding.managed
                or is_same_time(binding.table.columns[column], text, cells[places[column]])
            ):
                return False
        return True


class Sieve:
    def __init__(self, rerunner: Rerunner) -> None:
        self._rerunner = rerunner
        self._kinds: dict[tuple[Any, ...], _Kind | None] = {}

    def learn(self, intent: Intent) -> None:
        """Only a kind of event that has been through all the checks once is sifted."""
        key = _key(intent.record)
        if key not in self._kinds and len(self._kinds) < _MOST_KINDS:
            self._kinds[key] = _Kind(self._rerunner, intent) if self._is_simple(intent) else None

    def passes(self, record: Record) -> bool:
        kind = self._kinds.get(_key(record))
        if kind is None or kind.credit <= 0 or record.body is None or len(record.changes) != 1:
            return False
        table, _, _, old, new, nested, _ = record.changes[0]
        if table != record.table or nested or new is None:
            return False
        try:
            agrees = kind.agrees(record.body, new, old is None)
        except Exception:
            agrees = False  # The closer look names the cause.
        kind.credit += 1 if agrees else -1
        return agrees

    def _is_simple(self, intent: Intent) -> bool:
        binding, declaration = intent.binding, intent.binding.declaration
        return (
            binding.operation != "Delete"
            and intent.context.keys() <= _HARMLESS
            and intent.record.version == declaration.version
            and not self._rerunner.has_filters(intent.context)
            and not declaration.populate
            and not any(field.default for field in binding.fields)
        )


def _key(record: Record) -> tuple[Any, ...]:
    return record.type, record.table, record.request_type, record.version, record.context
