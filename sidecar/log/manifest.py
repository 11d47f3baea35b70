"""The manifest: what a log holds besides its events, such as its tables, layouts and seals.

A store keeps only events, so outside the database the manifest is attached to one of them, as text.
`Inventory` uses the manifests in a store to tell whether its events add up to a whole log.
"""

import json
import re
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Annotated, Any, Literal, Self
from uuid import UUID

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from sidecar.database.sessions import Connection, run, snapshot
from sidecar.errors import InvalidRequest
from sidecar.log.events import CrudEvent, JsonModel, record_of
from sidecar.log.layouts import logged_tables
from sidecar.log.store import Entry
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)

_NAME = r'(?:[a-z_][a-z0-9_]*|"(?:[^"]|"")+")'
_WORDS = r"(?: (?:varying|precision|with|without|time|zone|year|month|day|hour|minute|second|to))*"
_TYPE = re.compile(rf"{_NAME}(?:\.{_NAME})?{_WORDS}(?:\(-?\w+(?:, ?-?\w+)*\))?{_WORDS}(?:\[\])?")


def _type_name(text: str) -> str:
    """Types end up in SQL, so nothing passes but what `format_type` could have written."""
    if not _TYPE.fullmatch(text):
        raise ValueError(f"{text!r} is not the name of a type")
    return text


TypeName = Annotated[str, AfterValidator(_type_name)]


class _StoredRow(BaseModel):
    """Names the columns that are read here, and carries the others."""

    model_config = ConfigDict(extra="allow")


class ImageShape(_StoredRow):
    """The columns of a layout, or of an image that no longer matched its layout."""

    columns: list[str]
    types: list[TypeName]
    key: list[str]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.columns) != len(self.types) or not set(self.key) <= set(self.columns):
            raise ValueError("its columns, types and key do not agree")
        return self


class _Facts(_StoredRow):
    types: list[TypeName] = []
    bare_types: list[TypeName] = []


class LayoutRow(ImageShape):
    id: int
    table_id: int
    since_event: int
    since: str
    pinned_until: int
    catalog: _Facts


class TableRow(_StoredRow):
    id: int
    schema_name: str
    table_name: str
    active: bool
    layout_id: int

    @property
    def name(self) -> str:
        return self.table_name if self.schema_name == "public" else f"{self.schema_name}.{self.table_name}"


class Checkpoint(BaseModel):
    """The Baseline event that a prune left in place of the events that it took."""

    id: int
    events: int
    """How many events it stands for."""


class Extent(BaseModel):
    """A promise that the store holds this many events with ids above `after`, up to `through`."""

    after: int
    through: int
    events: int


class Seals(BaseModel):
    """The rows of sidecar.seal and of sidecar.sealed_fact, as JSON."""

    chain: str
    facts: str
    last_id: int


class Manifest(JsonModel):
    """A log's identity, tables and layouts, at the moment when `newest` was its last event."""

    format: Literal[1]
    log_id: UUID
    newest: int
    tables: list[TableRow]
    layouts: list[LayoutRow]
    baselines: list[int]
    """The events from which the tables are built."""
    unlogged: list[tuple[int, str]] = Field(repr=False)
    checkpoint: Checkpoint | None
    extent: Extent | None = None
    seals: Seals | None = Field(default=None, repr=False)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        layouts = {(layout.id, layout.table_id) for layout in self.layouts}
        if any((table.layout_id, table.id) not in layouts for table in self.tables):
            raise ValueError("a table has no layout")
        return self

    @property
    def columns(self) -> dict[int, list[str]]:
        return {layout.id: layout.columns for layout in self.layouts}

    @property
    def age(self) -> tuple[int, ...]:
        """Greater in a later manifest of the same log."""
        return (
            self.newest,
            self.checkpoint.id if self.checkpoint else 0,
            len(self.layouts),
            len(self.unlogged),
        )

    def attached_to(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        """Give the same entries, with this manifest on the first."""
        rest = iter(entries)
        for head, changes in islice(rest, 1):
            record = record_of(head).model_copy(update={"manifest": self.model_dump_json()})
            yield Entry(head.model_copy(update={"record": record}), changes)
        yield from rest


def read_manifest(connection: Connection, *, unlogged: bool = True, seals: bool = False) -> Manifest:
    """Read this database's manifest, with or without the suppressed writes and the seals."""
    with snapshot(connection):
        logged_tables(connection)  # Checks the schema's version.
        manifest = Manifest.model_validate_json(run(connection, SQL["manifest"], unlogged).fetchall()[0][0])
        if seals:
            chain, facts, last_id = run(connection, SQL["seals"]).fetchall()[0]
            manifest.seals = Seals(chain=chain, facts=facts, last_id=last_id)
    return manifest


def count_unlogged(connection: Connection) -> int:
    return int(run(connection, SQL["count_unlogged"]).fetchall()[0][0])


def read_extent(connection: Connection, manifest: Manifest, through: int) -> Extent:
    after = manifest.checkpoint.id if manifest.checkpoint else 0
    events, last = run(connection, SQL["extent"], after, through).fetchall()[0]
    return Extent(after=after, through=last or after, events=events)


def manifest_of(event: CrudEvent) -> Manifest | None:
    if event.record is None or event.record.manifest is None:
        return None
    try:
        return Manifest.model_validate_json(event.record.manifest)
    except ValidationError as error:
        raise refusal(f"The manifest on event {event.id}", error) from None


def refusal(subject: str, error: ValidationError) -> InvalidRequest:
    first = error.errors()[0]
    field = ".".join(map(str, first["loc"]))
    return InvalidRequest(f"{subject} cannot be used ({field}: {first['msg']}). Export the log again.")


def checkpoint_of(event: CrudEvent) -> Checkpoint | None:
    if event.event_type != "Baseline" or event.record is None or event.record.context is None:
        return None
    try:
        context: Any = json.loads(event.record.context)
        return Checkpoint(id=event.id, events=context["events"]) if context.get("checkpoint") else None
    except (ValueError, KeyError, AttributeError):
        raise InvalidRequest(f"The context of event {event.id} cannot be read. Export it again.") from None


def combine(manifests: Sequence[Manifest]) -> Manifest:
    """Merge manifests, given oldest first.

    A layout starts where it first did, since later prunes took nothing from this copy.
    """
    layouts: dict[int, LayoutRow] = {}
    for manifest in manifests:
        for layout in manifest.layouts:
            first = layouts.get(layout.id, layout)
            start = {name: getattr(first, name) for name in ("since_event", "since", "pinned_until")}
            layouts[layout.id] = layout.model_copy(update=start)
    chains = [each.seals for each in manifests if each.seals]
    return manifests[-1].model_copy(
        update={
            "layouts": list(layouts.values()),
            "unlogged": sorted({marker for manifest in manifests for marker in manifest.unlogged}),
            "seals": chains[-1] if chains else None,
        }
    )


def holds(ids: "array[int]", event_id: int) -> bool:
    """Whether the sorted ids include this one."""
    index = bisect_left(ids, event_id)
    return index < len(ids) and ids[index] == event_id


class Inventory:
    """The ids and manifests that a store holds, from which to tell whether it is a whole log."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.ids = array("q")
        """Without the checkpoints."""
        self.start: Checkpoint | None = None
        """The checkpoint that the events begin with. Any other stands for events that are here too."""
        self.last_token = 0
        self._manifests: list[Manifest] = []
        self.last_id = 0
        self._starts_sealed = False

    def note(self, event: CrudEvent) -> bool:
        """Give it every event, in order. Returns whether the event belongs in the log."""
        if event.id <= self.last_id:
            raise InvalidRequest(
                f"{self.source} gave event {event.id} after event {self.last_id}. "
                "A store must give each event once, in order of id."
            )
        first, self.last_id = not self.last_id, event.id
        self._starts_sealed |= first and bool(event.record and event.record.sealed)
        self.note_manifest(event)
        self.last_token = max(self.last_token, event.record.token if event.record else 0)
        checkpoint = checkpoint_of(event)
        if checkpoint is None:
            self.ids.append(event.id)
        elif first:
            self.start = checkpoint
        return first or checkpoint is None

    def includes(self, event_id: int) -> bool:
        return holds(self.ids, event_id) or event_id == _id(self.start)

    def note_manifest(self, event: CrudEvent) -> None:
        if manifest := manifest_of(event):
            self._manifests.append(manifest)

    def manifest(self) -> Manifest:
        """Raises unless the tables can be rebuilt from the events noted."""
        if not self.last_id:
            raise InvalidRequest(f"{self.source} holds no events, so there is nothing to rebuild.")
        self.check_extents()
        manifests = sorted(self._manifests, key=lambda manifest: manifest.age)
        if len({manifest.log_id for manifest in manifests}) > 1:
            raise InvalidRequest(f"{self.source} mixes the logs of several databases. Keep one in each.")
        newest = manifests[-1]
        self._check_archives(newest.checkpoint)
        for event_id in newest.baselines:
            if not self.includes(event_id):
                raise InvalidRequest(
                    f"{self.source} lacks event {event_id}, the Baseline that a table is built from. "
                    "Let the relay catch up, or add an export of the live log."
                )
        since_start = [each for each in manifests if _id(each.checkpoint) >= _id(self.start)]
        manifest = combine(since_start or [newest])
        if manifest.seals and not self._can_keep(manifest.seals, newest.checkpoint):
            manifest.seals = None
        return manifest

    def _can_keep(self, seals: Seals, checkpoint: Checkpoint | None) -> bool:
        """Not if they cover later events, as in an archive, or began after these events were pruned."""
        return seals.last_id <= self.last_id and (checkpoint == self.start or self._starts_sealed)

    def check_extents(self) -> None:
        if self.last_id and not self._manifests:
            raise InvalidRequest(
                f"No event in {self.source} has the manifest, which describes the tables. Its first line "
                "is missing, or it was not filled by `sidecar export` or `sidecar follow`."
            )
        for extent in [manifest.extent for manifest in self._manifests if manifest.extent]:
            found = bisect_right(self.ids, extent.through) - bisect_right(self.ids, extent.after)
            if found < extent.events:
                raise InvalidRequest(
                    f"{self.source} holds {found:,} of the {extent.events:,} events up to event "
                    f"{extent.through}. It was cut short, lines were removed, or the consumer that filled "
                    "it had begun elsewhere. Export the log again."
                )

    def _check_archives(self, checkpoint: Checkpoint | None) -> None:
        if checkpoint is None:
            return
        found = bisect_right(self.ids, checkpoint.id) + (self.start.events if self.start else 0)
        if found != checkpoint.events:
            raise InvalidRequest(
                f"{self.source} accounts for {found:,} of the {checkpoint.events:,} events that were pruned, "
                f"up to event {checkpoint.id}. Use an export of the live log alone, or with every archive."
            )


def _id(checkpoint: Checkpoint | None) -> int:
    return checkpoint.id if checkpoint else 0
