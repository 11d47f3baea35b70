"""What a request and a query give back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypedDict, TypeVar

M = TypeVar("M", covariant=True)


class Result(Generic[M]):
    """What a request did: `id`, `count` and `row`, and a handler's `value`. `execute` returns one."""

    value: Any = None
    """What a handler returned, unless that was itself a Result."""

    def __init__(self, id: Any, count: int, make_row: Callable[[], M] | None = None) -> None:
        self.id = id
        """The row's key, a tuple if composite. None unless exactly one row was written."""
        self.count = count
        """How many rows were written."""
        self._make_row = make_row

    @cached_property
    def row(self) -> M | Any:
        """The row as written: a model, or a dict for a generated type. None when `id` is.

        Raises:
            SetupError: The row does not fit the model. The write has been made all the same.
        """
        return self._make_row() if self._make_row else None

    def __repr__(self) -> str:
        return f"Result(id={self.id!r}, count={self.count})"


@dataclass(frozen=True)
class Page(Generic[M]):
    """What a query found. `query` returns one."""

    rows: Sequence[M]
    """Models, or dicts if `fields` was given or the query's type is generated."""
    total: int | None = None
    """How many rows match in all, if that was asked for."""
    aggregates: dict[str, Any] = field(default_factory=dict)
    """The value of each aggregate that was asked for, under the text that asked for it."""


class QueryOptions(TypedDict, total=False):
    """The keywords of `query` that page, sort and sum up its rows."""

    skip: int
    take: int | None
    order_by: str | Sequence[str]
    fields: Sequence[str]
    distinct: bool
    total: bool
    aggregates: Sequence[str]
