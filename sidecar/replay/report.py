"""What a verify, a replay or a revert found."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple


class Cell(NamedTuple):
    """One column's two values, each as PostgreSQL's exact text, or None for NULL.

    Attributes:
        expected: What the log, or today's code, gives.
        actual: What the live row held.
    """

    expected: str | None
    actual: str | None


@dataclass(frozen=True)
class Difference:
    """A live row that is not as the log, or today's code, has it.

    Attributes:
        model: The table's name.
        model_id: The row's key, as text.
        kind: The table lacks the row, has one too many, or has other values in it.
        cells: The columns that differ, by name. For a missing or unexpected row, all of them.
        event_id: The first event at which the row left its record, else the last that wrote it.
    """

    model: str
    model_id: str
    kind: Literal["missing", "unexpected", "changed"]
    cells: dict[str, Cell]
    event_id: int | None


@dataclass
class Report:
    """The outcome of `App.verify`, `App.replay`, `App.replay_event` or `App.revert`.

    Attributes:
        events: How many events were gone through.
        rows: How many rows were compared.
        differences: The rows that differ, or that were changed. Many are kept in a temporary file.
        problems: Drift, broken triggers and broken seals, as sentences.
        unlogged: The table and key of each row that was left alone because a write to it was suppressed.
        notes: Each kind of value that was taken from the record and not worked out again, as a sentence.
        applied: Whether the live rows were brought into line.
        event_id: The Replay or Revert event that was recorded, if any.
        uncompared: The tables whose rows were not compared, because their columns have changed.
        agreed: How many requests planned just what was recorded. With `ran` and `stood` it makes up
            `events`. All three are 0 if no code was asked.
        ran: How many requests were run again on copies of their rows.
        stood: How many events were taken from their images: plain SQL, Sidecar's own, and some requests.
        reasons: How many requests stood, by reason.
    """

    events: int = 0
    rows: int = 0
    differences: Sequence[Difference] = ()
    problems: list[str] = field(default_factory=list)
    unlogged: Sequence[tuple[str, str]] = ()
    notes: list[str] = field(default_factory=list)
    applied: bool = False
    event_id: int | None = None
    uncompared: Sequence[str] = ()
    agreed: int = 0
    ran: int = 0
    stood: int = 0
    reasons: dict[str, int] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        """Whether there is no problem, and the live rows now agree with the log."""
        return not self.problems and (self.applied or not self.differences)


class Notes:
    """A replay's notes, grouped so that their number depends on the schema and not on the events."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, str], tuple[str, int]] = {}
        self._counts: dict[tuple[str, str], tuple[int, int]] = {}

    def add(self, event_id: int, text: str, cells: Iterable[str] = (), group: str | None = None) -> None:
        """Note something about `cells`, each `table.column`. Texts of one `group` are told by the first."""
        for cell in cells or [""]:
            key = group or text, cell
            self._seen.setdefault(key, (text, event_id))
            count, last = self._counts.get(key, (0, None))
            self._counts[key] = count + (last != event_id), event_id

    def sentences(self) -> list[str]:
        groups: dict[tuple[str, int], list[tuple[str, int]]] = {}
        for key, first in self._seen.items():
            groups.setdefault(first, []).append((key[1], self._counts[key][0]))
        sentences = []
        for (text, event_id), found in groups.items():
            cells, count = ", ".join(sorted(cell for cell, _ in found if cell)), max(n for _, n in found)
            when = f"event {event_id}" if count == 1 else f"{count:,} times, from event {event_id}"
            sentences.append(f"{text}{': ' if cells else ''}{cells} ({when}).")
        return sentences
