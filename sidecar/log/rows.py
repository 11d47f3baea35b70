"""The rows of sidecar.event and sidecar.change as events, and back."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from sidecar.catalog.images import join_image, split_image
from sidecar.errors import InvalidRequest, SidecarError
from sidecar.log.events import ChangeRecord, CrudEvent, EventRecord, RowChange
from sidecar.log.exact_json import parse_json

Row = Sequence[Any]
Columns = Mapping[int, Sequence[str]]
"""Each layout's columns, by its id."""

EVENT_COLUMNS = (
    "id, token, event_date, transaction_began, xid, rows_updated, table_id, request_version, event_type, "
    "key, request_type, body, context, user_id, user_name, remote_ip, db_user, ref_id, ref_id_str, meta, "
    "idempotency_key"
)
CHANGE_COLUMNS = (
    "token, position, table_id, layout_id, nested, key, old_key, old, new, masked_changed, drifted, erased"
)


def event_from_row(
    row: Row, names: Mapping[int, str], changes: tuple[RowChange, ...], *, with_record: bool
) -> CrudEvent:
    """`row` is `event_columns` and `sealed` of reading.sql."""
    key, request_type = row[2], row[5]
    token, xid, began, table_id, body, context, meta, idempotency_key, sealed = row[14:23]
    record = None
    if with_record:
        record = EventRecord(
            token=token,
            xid=xid,
            transaction_began=began,
            table_id=table_id,
            body=body,
            context=context,
            meta=meta,
            idempotency_key=idempotency_key,
            sealed=sealed,
        )
    return CrudEvent(
        id=row[0],
        event_type=row[1],
        model=names.get(table_id),
        model_id=key,
        event_date=row[3],
        rows_updated=row[4],
        request_type=request_type,
        request_body=parse_json(body),
        user_auth_id=row[6],
        user_auth_name=row[7],
        remote_ip=row[8],
        urn=None if request_type is None or key is None else f"urn:{request_type}:{key}",
        ref_id=row[9],
        ref_id_str=row[10],
        meta=parse_json(meta),
        request_version=row[11],
        db_user=row[12],
        transaction_id=row[13],
        changes=changes,
        record=record,
    )


def change_from_row(row: Row, names: Mapping[int, str], layouts: Columns, event_id: int) -> RowChange:
    """`row` is `change_array` of reading.sql."""
    position, table_id, layout_id, nested, key, old_key, old, new, masked_changed, drifted, erased = row
    try:
        columns = json.loads(drifted)["columns"] if drifted else layouts[layout_id]
        return RowChange(
            model=names[table_id],
            model_id=key,
            operation="TRUNCATE" if key is None else "DELETE" if not new else "UPDATE" if old else "INSERT",
            old=old and dict(zip(columns, split_image(old), strict=True)),
            new=new and dict(zip(columns, split_image(new), strict=True)),
            old_model_id=old_key,
            masked_changed=masked_changed or (),
            erased=erased or (),
            record=ChangeRecord(
                position=position, table_id=table_id, layout_id=layout_id, nested=nested, drifted=drifted
            ),
        )
    except (KeyError, ValueError):
        raise SidecarError(
            f"Change {position} of event {event_id} does not fit its table's layout, so the log was "
            "edited. Run `sidecar verify`."
        ) from None


def record_of(event: CrudEvent) -> EventRecord:
    if event.record is None or event.more_changes:
        raise InvalidRequest(
            f"Event {event.id} is not whole, so nothing can be rebuilt from it. Fill the store by `export` "
            "or `follow`, and have it keep every field of an event."
        )
    return event.record


def event_row(event: CrudEvent) -> Row:
    """In the order of EVENT_COLUMNS."""
    record = record_of(event)
    return (
        *(event.id, record.token, event.event_date, record.transaction_began, record.xid),
        *(event.rows_updated, record.table_id, event.request_version, event.event_type, event.model_id),
        *(event.request_type, record.body, record.context, event.user_auth_id, event.user_auth_name),
        *(event.remote_ip, event.db_user, event.ref_id, event.ref_id_str, record.meta),
        record.idempotency_key,
    )


def change_row(event: CrudEvent, change: RowChange, layouts: Columns) -> Row:
    """In the order of CHANGE_COLUMNS."""
    record = change.record
    if record is None or record.layout_id not in layouts:
        raise InvalidRequest(
            f"Event {event.id} changes {change.model}, and no event says how that table is laid out. "
            "Fill the store by `export` or `follow`, and have it keep every field of an event."
        )
    columns = json.loads(record.drifted)["columns"] if record.drifted else layouts[record.layout_id]
    return (
        *(record_of(event).token, record.position, record.table_id, record.layout_id, record.nested),
        *(change.model_id, change.old_model_id),
        *(_image(event, change.old, columns), _image(event, change.new, columns)),
        *(list(change.masked_changed) or None, record.drifted, list(change.erased) or None),
    )


def _image(event: CrudEvent, cells: Mapping[str, str | None] | None, columns: Sequence[str]) -> str | None:
    if cells is None:
        return None
    if cells.keys() != set(columns):
        raise InvalidRequest(
            f"An image in event {event.id} has the columns {', '.join(cells)}, and should have "
            f"{', '.join(columns)}. The store must keep every cell, nulls included."
        )
    return join_image([cells[name] for name in columns])
