"""The shape of a write: all that its SQL depends on."""

from typing import NamedTuple


class Shape(NamedTuple):
    """Parameters come in this order: `inserted`, `assigned`, `conditions` with a value, then the claims."""

    kind: str
    """insert, update, delete, save, read, or lock for a SELECT ... FOR UPDATE."""
    inserted: tuple[str, ...]
    assigned: tuple[str, ...]
    conditions: tuple[tuple[str, str], ...]
    """A column, and one of: equals, any, any or null, null, not null."""
    version: str | None
    announce: bool
    rows: int = 1
    """More than one only for an insert, with a set of parameters for each."""
