"""What a replay, a revert or a check found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple


class Cell(NamedTuple):
    """PostgreSQL's exact text for each value, or None for NULL."""

    expected: str | None
    actual: str | None


@dataclass(frozen=True)
class Difference:
    """A live row that is not as the log has it."""

    model: str
    model_id: str
    kind: Literal["missing", "unexpected", "changed"]
    """The table lacks the row, has one too many, or has other values in it."""
    cells: dict[str, Cell]
    """The columns that differ. For a missing or unexpected row, all of them."""
    event_id: int | None
    """The first event at which the build left the record, else the last that wrote the row."""


@dataclass
class Report:
    events: int = 0
    """How many events were gone through."""
    rows: int = 0
    """How many rows were compared."""
    differences: Sequence[Difference] = ()
    problems: list[str] = field(default_factory=list)
    """Drift, broken triggers and broken seals."""
    unlogged: Sequence[tuple[str, str]] = ()
    """The table and key of each row that was left alone because a write to it was suppressed."""
    notes: list[str] = field(default_factory=list)
    applied: bool = False
    """Whether the live rows were brought into line."""
    event_id: int | None = None
    """The Replay or Revert event that recorded the change, if there was one."""
    uncompared: Sequence[str] = ()
    """The tables whose rows were not compared, because their columns are no longer those in the log."""

    @property
    def ok(self) -> bool:
        """Whether the live rows now agree with the log."""
        return not self.problems and (self.applied or not self.differences)
