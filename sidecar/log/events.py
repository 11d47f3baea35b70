"""An event and its changed rows, as programs see them.

JSON in an event is read without losing a digit, since a store must give back exactly what it was given.
"""

import json
import re
from datetime import datetime
from decimal import Decimal
from itertools import accumulate
from typing import Any, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticSerializationError, to_jsonable_python

from sidecar.errors import InvalidRequest

REQUEST_EVENTS = ("Create", "Update", "Patch", "Delete", "Save")
Point = int | datetime
"""A point in the history: an event's id, or a time."""

MAX_DEPTH = 150
_LONGEST_INT = 4000  # Python refuses to convert much longer ones.
_STRINGS = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"')


class JsonModel(BaseModel):
    """A model whose JSON can hold surrogate escapes, which pydantic refuses.

    They stand for the bytes in a SQL_ASCII database's text that are not UTF-8.
    """

    def model_dump_json(self, *, indent: int | None = None, **options: Any) -> str:
        """Return the model as JSON, as pydantic does. A surrogate is written as its JSON escape.

        `indent` and the other options are pydantic's.
        """
        try:
            return super().model_dump_json(indent=indent, **options)
        except PydanticSerializationError:
            ensure_ascii = options.pop("ensure_ascii", False)
            text = json.dumps(
                self.model_dump(**options),
                ensure_ascii=ensure_ascii,
                indent=indent,
                separators=(",", ":"),
                default=to_jsonable_python,
            )
            return text.encode(errors="backslashreplace").decode()

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        """Read the model from JSON, as pydantic does, also where that holds a surrogate."""
        try:
            return super().model_validate_json(json_data, **options)
        except ValidationError as error:
            try:
                fields = json.loads(json_data)
            except (ValueError, RecursionError):
                raise error from None
            return cls.model_validate(fields, **options)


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
        """Compare without the seals and the manifest, which only some copies of an event carry."""
        carried = {"sealed": None, "manifest": None}
        return isinstance(other, EventRecord) and self.__dict__ | carried == other.__dict__ | carried

    def __hash__(self) -> int:
        return self.token


class RowChange(JsonModel):
    """One row that an event changed.

    Attributes:
        model: The table's name.
        model_id: The row's key as text, after the change. None for a TRUNCATE.
        operation: What was done to the row. A TRUNCATE says that the whole table was emptied.
        old: The row before, or None for an INSERT. Each cell is PostgreSQL's exact text, or None for NULL.
        new: The row after, in the same form, or None for a DELETE.
        old_model_id: The key before, only when an update changed it.
        masked_changed: The masked columns whose values changed.
        erased: The columns whose cells `erase` has set to None.
        record: How the log stores the change. A store must keep it as it is.
    """

    model_config = ConfigDict(frozen=True, protected_namespaces=())

    model: str
    model_id: str | None
    operation: Literal["INSERT", "UPDATE", "DELETE", "TRUNCATE"]
    old: dict[str, str | None] | None = None
    new: dict[str, str | None] | None = None
    old_model_id: str | None = None
    masked_changed: tuple[str, ...] = ()
    erased: tuple[str, ...] = ()
    record: ChangeRecord | None = Field(default=None, repr=False)


class CrudEvent(JsonModel):
    """A row of `sidecar.crud_event`, with the rows that it changed.

    Attributes:
        id: Of two events that wrote a row, the earlier has the lower id.
        event_type: Create, Update, Patch, Delete or Save for a request; else Sql, Baseline, Replay,
            Revert or Erase.
        model: The name of the table that the event is about, if there is one.
        model_id: The key of the row that it is about, as text, if there is one.
        event_date: When it was written.
        rows_updated: How many rows it wrote.
        request_type: The name of the request's class.
        request_body: The request's fields, as JSON values. Fractions are Decimals.
        user_auth_id: The id of the app's user.
        user_auth_name: That user's name.
        remote_ip: The address that the request came from.
        urn: `urn:<request type>:<model_id>`, for a request about one row.
        ref_id: A number that the app attached.
        ref_id_str: A text that the app attached.
        meta: JSON that the app attached.
        request_version: The version of the request's class.
        db_user: The database role that wrote it.
        transaction_id: The same for all events of one transaction.
        changes: The changed rows. In a table's or a row's history, only those of that table or row.
        more_changes: True when `max_changes` left some out.
        record: What a rebuild needs besides. None in a table's or a row's history.
    """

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
    record: EventRecord | None = Field(default=None, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _exact_numbers(cls, given: Any) -> Any:
        """A trip through JSON turns a Decimal into a string or a float. The record has the digits."""
        record = given.get("record") if isinstance(given, dict) else None
        if not isinstance(record, dict):
            return given
        texts = {"request_body": record.get("body"), "meta": record.get("meta")}
        return given | {name: parse_json(text) for name, text in texts.items() if isinstance(text, str)}


def record_of(event: CrudEvent) -> EventRecord:
    """Return what a rebuild needs of the event. Raise if a store or a selection has left some of it out."""
    if event.record is None or event.more_changes:
        raise InvalidRequest(
            f"Event {event.id} is not whole, so nothing can be rebuilt from it. Fill the store by `export` "
            "or `follow`, and have it keep every field of an event."
        )
    return event.record


def parse_json(text: str | None) -> Any:
    """Parse JSON, with fractions as Decimals.

    Too deep a value stays text, or one writer could stop all readers.
    """
    if text is None:
        return None
    if text.count("[") + text.count("{") > MAX_DEPTH and _depth(text) > MAX_DEPTH:
        return text
    return decode_json(text)


def _depth(text: str) -> int:
    brackets = re.findall(r"[][{}]", _STRINGS.sub("", text))
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)


def _whole_number(text: str) -> int | Decimal:
    return int(text) if len(text) < _LONGEST_INT else Decimal(text)


decode_json = json.JSONDecoder(parse_float=Decimal, parse_int=_whole_number).decode
