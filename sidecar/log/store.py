"""What a store of events must do, and which events to ask it for."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from itertools import islice
from typing import NamedTuple, Protocol, runtime_checkable

from sidecar.catalog.values import to_text
from sidecar.errors import InvalidRequest
from sidecar.log.events import REQUEST_EVENTS, CrudEvent, Point, RowChange


class Entry(NamedTuple):
    """An event with its changes apart, so that millions can stream. Read them before the next entry."""

    head: CrudEvent
    changes: Iterable[RowChange]

    def whole(self, max_changes: int | None = None) -> CrudEvent:
        """Return the event with its changes in it, or with the first `max_changes` of them."""
        if max_changes is None and self.changes is self.head.changes:
            return self.head
        changes = tuple(islice(self.changes, None if max_changes is None else max_changes + 1))
        more = self.head.more_changes or (max_changes is not None and len(changes) > max_changes)
        return self.head.model_copy(update={"changes": changes[:max_changes], "more_changes": more})


def as_entries(events: Iterable[CrudEvent]) -> Iterator[Entry]:
    return (Entry(event, event.changes) for event in events)


@dataclass(frozen=True)
class Selection:
    """Which events to read: those that meet every condition given.

    Args:
        model: A table's name. Events then hold only their changes to that table.
        key: A row's key (a tuple if it is composite), or its `model_id`. It needs `model`.
        user: A user's id or name.
        type: An event type or a request type.
        since: The first id or time, included.
        until: The last id or time, included.
        requests_only: Leave out plain SQL, baselines and the other events that are not requests.
        after: Only higher ids, for paging.
        before: Only lower ids, for paging.
        newest_first: Give the highest id first.
        limit: The most events to give.
        max_changes: The most changed rows to give with each event.

    Raises:
        InvalidRequest: A key has no table, a count is negative, a time has no zone, or a value is
            of the wrong type.
    """

    model: str | None = None
    key: object = None
    user: str | None = None
    type: str | None = None
    since: Point | None = None
    until: Point | None = None
    requests_only: bool = False
    after: int | None = None
    before: int | None = None
    newest_first: bool = False
    limit: int | None = None
    max_changes: int | None = None

    def __post_init__(self) -> None:
        if self.key is not None and self.model is None:
            raise InvalidRequest("A key needs its table. Name the table too.")
        for name in ("user", "type"):
            if not isinstance(getattr(self, name), str | None):
                raise InvalidRequest(f"{name} must be text: the id or name of a user, or the name of a type.")
        for name in ("limit", "max_changes"):
            if (getattr(self, name) or 0) < 0:
                raise InvalidRequest(f"{name} cannot be negative.")
        for point in (self.since, self.until):
            if not isinstance(point, int | datetime | None):
                raise InvalidRequest(f"{point!r} is neither an event's id nor a datetime.")
            if isinstance(point, datetime) and point.tzinfo is None:
                raise InvalidRequest(f"The time {point} needs a time zone.")

    @property
    def ids(self) -> range:
        """The ids that `since`, `until`, `after` and `before` allow."""
        first = max(self.since if isinstance(self.since, int) else 0, (self.after or 0) + 1)
        stop = self.until + 1 if isinstance(self.until, int) else _END
        stop = min(stop, _END if self.before is None else self.before, _END)
        return range(min(first, _END), max(stop, 0))

    def apply(self, events: Iterable[CrudEvent]) -> Iterator[CrudEvent]:
        """Filter events in memory, which does all of a store's `read` but the sorting.

        Args:
            events: Whole events in order of id, downwards if `newest_first`.

        Returns:
            The selected events, cut down to the table or row and to `max_changes`.
        """
        return apply_to_entries(self, as_entries(events))


_END = 2**63 - 1
_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?(e[-+][0-9]{1,3})?")


@runtime_checkable
class EventStore(Protocol):
    """Somewhere to keep events. Any object with these two methods will do; see docs/stores.md."""

    def read(self, selection: Selection) -> Iterator[CrudEvent]:
        """Stream the selected events in order of id, downwards if `newest_first`.

        Args:
            selection: Which events. `Selection()` means all of them, whole.
        """

    def append(self, events: Iterable[CrudEvent]) -> None:
        """Store each event whose id is new, durably, and skip the others.

        Args:
            events: Whole events of one log, in any order.
        """


def apply_to_entries(selection: Selection, entries: Iterable[Entry]) -> Iterator[CrudEvent]:
    ids = selection.ids
    wanted = (entry for entry in entries if entry.head.id in ids and _matches(selection, entry.head))
    if selection.model is None:
        events = (entry.whole(selection.max_changes) for entry in wanted)
    else:
        events = (event for entry in wanted if (event := _in_scope(selection, entry)))
    return islice(events, selection.limit)


def _matches(selection: Selection, event: CrudEvent) -> bool:
    since, until = selection.since, selection.until
    return (
        (selection.user is None or selection.user in (event.user_auth_id, event.user_auth_name))
        and (selection.type is None or selection.type in (event.event_type, event.request_type))
        and (not selection.requests_only or event.event_type in REQUEST_EVENTS)
        and (not isinstance(since, datetime) or event.event_date >= since)
        and (not isinstance(until, datetime) or event.event_date <= until)
    )


def _in_scope(selection: Selection, entry: Entry) -> CrudEvent | None:
    head, key = entry.head, selection.key
    names = (selection.model, (selection.model or "").removeprefix("public."))
    changes = (
        change
        for change in entry.changes
        if change.model in names
        and (key is None or _is_key(key, change.model_id) or _is_key(key, change.old_model_id))
    )
    event = Entry(head.model_copy(update={"record": None}), changes).whole(selection.max_changes)
    named = head.model in names and (key is None or _is_key(key, head.model_id))
    return event if named or event.changes or event.more_changes else None


def _is_key(key: object, model_id: str | None) -> bool:
    """With no database to ask, numbers are compared by value, times in UTC, and all else as text."""
    if model_id is None:
        return False
    parts = list(key) if isinstance(key, tuple | list) else [key]
    try:
        texts = [model_id] if len(parts) == 1 else json.loads(model_id, parse_int=str)
    except ValueError:
        return False
    return isinstance(texts, list) and len(texts) == len(parts) and all(map(_is_part, parts, texts))


def _is_part(part: object, text: object) -> bool:
    if _spelled(part) == text:
        return True
    if isinstance(part, int | float | Decimal) and not isinstance(part, bool) and isinstance(text, str):
        return bool(_NUMBER.fullmatch(text)) and Decimal(text) == Decimal(to_text(part) or 0)
    return False


def _spelled(part: object) -> str | None:
    if not isinstance(part, datetime):
        return to_text(part)
    moment = part.astimezone(UTC).replace(tzinfo=None) if part.tzinfo else part
    return re.sub(r"\.?0+$", "", moment.isoformat(" ", "microseconds")) + ("+00" if part.tzinfo else "")
