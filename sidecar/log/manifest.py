"""What a log holds besides its events. Outside the database it rides on an event, as text."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Annotated, Any, Literal, Self
from uuid import UUID

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from sidecar.database.sessions import Connection, run, snapshot
from sidecar.errors import InvalidRequest
from sidecar.log.events import CrudEvent
from sidecar.log.layouts import logged_tables
from sidecar.log.rows import record_of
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


class _Row(BaseModel):
    """Names the columns that are read here, and carries the others."""

    model_config = ConfigDict(extra="allow")


class Shape(_Row):
    columns: list[str]
    types: list[TypeName]
    key: list[str]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.columns) != len(self.types) or not set(self.key) <= set(self.columns):
            raise ValueError("its columns, types and key do not agree")
        return self


class _Facts(_Row):
    types: list[TypeName] = []
    bare_types: list[TypeName] = []


class LayoutRow(Shape):
    id: int
    table_id: int
    since_event: int
    since: str
    pinned_until: int
    catalog: _Facts


class TableRow(_Row):
    id: int
    schema_name: str
    table_name: str
    active: bool
    layout_id: int

    @property
    def name(self) -> str:
        return self.table_name if self.schema_name == "public" else f"{self.schema_name}.{self.table_name}"


class Checkpoint(BaseModel):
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


class Manifest(BaseModel):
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

    def riding(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        """The same entries, with this on the first."""
        rest = iter(entries)
        for head, changes in islice(rest, 1):
            record = record_of(head).model_copy(update={"manifest": self.model_dump_json()})
            yield Entry(head.model_copy(update={"record": record}), changes)
        yield from rest


def read_manifest(connection: Connection, *, unlogged: bool = True, seals: bool = False) -> Manifest:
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
    place = ".".join(map(str, first["loc"]))
    return InvalidRequest(f"{subject} cannot be used ({place}: {first['msg']}). Export the log again.")


def checkpoint_of(event: CrudEvent) -> Checkpoint | None:
    if event.event_type != "Baseline" or event.record is None or event.record.context is None:
        return None
    try:
        context: Any = json.loads(event.record.context)
        return Checkpoint(id=event.id, events=context["events"]) if context.get("checkpoint") else None
    except (ValueError, KeyError, AttributeError):
        raise InvalidRequest(f"The context of event {event.id} cannot be read. Export it again.") from None


def combine(manifests: Sequence[Manifest]) -> Manifest:
    """Given oldest first. A layout starts where it first did: later prunes took nothing from this copy."""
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
