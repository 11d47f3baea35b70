"""An event, as programs see it."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

REQUEST_EVENTS = ("Create", "Update", "Patch", "Delete", "Save")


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
