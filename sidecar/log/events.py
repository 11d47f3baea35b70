"""An event, as programs see it."""

from datetime import datetime
from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from sidecar.log.exact_json import parse_json

REQUEST_EVENTS = ("Create", "Update", "Patch", "Delete", "Save")


class ChangeRecord(BaseModel):
    """How the log stores a change. Stores keep it as it is; see docs/format.md."""

    model_config = ConfigDict(frozen=True)

    position: int
    table_id: int
    layout_id: int
    nested: bool = False
    drifted: str | None = None


class EventRecord(BaseModel):
    """How the log stores an event. JSON is held as text, so that no store can round a number."""

    model_config = ConfigDict(frozen=True)

    token: int
    xid: str
    transaction_began: AwareDatetime
    table_id: int | None = None
    body: str | None = None
    context: str | None = None
    meta: str | None = None
    idempotency_key: str | None = None
    sealed: str | None = None
    """In an export: the event's part in the seals."""
    manifest: str | None = None
    """On a few events of an export or a relay: the log's tables and layouts."""

    def __eq__(self, other: object) -> bool:
        """An event is the same whatever rides on it."""
        rider = {"sealed": None, "manifest": None}
        return isinstance(other, EventRecord) and self.__dict__ | rider == other.__dict__ | rider

    def __hash__(self) -> int:
        return self.token


class RowChange(BaseModel):
    """One changed row. Each cell is PostgreSQL's exact text for the value, or None for NULL."""

    model_config = ConfigDict(frozen=True, protected_namespaces=())

    model: str
    model_id: str | None
    """None when the change says that the whole table was emptied."""
    operation: Literal["INSERT", "UPDATE", "DELETE", "TRUNCATE"]
    old: dict[str, str | None] | None = None
    new: dict[str, str | None] | None = None
    old_model_id: str | None = None
    """Only when an update changed the key."""
    masked_changed: tuple[str, ...] = ()
    """The masked columns whose values changed."""
    erased: tuple[str, ...] = ()
    record: ChangeRecord | None = Field(default=None, repr=False)


class CrudEvent(BaseModel):
    """A row of `sidecar.crud_event`, with the rows that it changed."""

    model_config = ConfigDict(frozen=True, protected_namespaces=())

    id: int
    event_type: str
    model: str | None
    model_id: str | None
    event_date: datetime
    rows_updated: int
    request_type: str | None = None
    request_body: Any = None
    user_auth_id: str | None = None
    user_auth_name: str | None = None
    remote_ip: str | None = None
    urn: str | None = None
    ref_id: int | None = None
    ref_id_str: str | None = None
    meta: Any = None
    request_version: int | None = None
    db_user: str
    transaction_id: str
    changes: tuple[RowChange, ...] = ()
    more_changes: bool = False
    """True when `max_changes` left some out."""
    record: EventRecord | None = Field(default=None, repr=False)
    """What a rebuild needs besides. None in a table's or row's history, which holds parts of events."""

    @model_validator(mode="before")
    @classmethod
    def _exact_numbers(cls, given: Any) -> Any:
        """A trip through JSON turns a Decimal into a string or a float. The record has the digits."""
        record = given.get("record") if isinstance(given, dict) else None
        if not isinstance(record, dict):
            return given
        texts = {"request_body": record.get("body"), "meta": record.get("meta")}
        return given | {name: parse_json(text) for name, text in texts.items() if isinstance(text, str)}
