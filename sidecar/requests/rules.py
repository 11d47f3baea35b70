"""What an app can declare about a field, a request type or a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict


@dataclass(frozen=True)
class User:
    """Who makes a request. All of it is recorded, so keep secrets out of `attributes`."""

    id: str
    name: str | None = None
    roles: Sequence[str] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.id is None:
            raise ValueError("A User needs an id. For an anonymous request, pass no user.")
        # The log holds ids as text, and code must see the same user live and at replay.
        object.__setattr__(self, "id", str(self.id))
        object.__setattr__(self, "roles", (self.roles,) if isinstance(self.roles, str) else tuple(self.roles))


@dataclass(frozen=True)
class Column:
    """`Annotated[str, Column("name")]`: the field stands for a column with another name."""

    name: str


@dataclass(frozen=True)
class Default:
    """`Annotated[..., Default(value)]`: written when the field is not given. May be a function of `ctx`."""

    value: Any


@dataclass(frozen=True)
class Unwritten:
    """`Annotated[str, Unwritten()]`: recorded in the event, and written to no column."""


@dataclass(frozen=True)
class IfGiven:
    """`Annotated[..., IfGiven()]`: an Update leaves this column alone unless the field is given."""


@dataclass(frozen=True, kw_only=True)
class Audit:
    """Columns that say who made and who last changed a row, and when. None leaves one out."""

    created_at: str | None = "created_at"
    created_by: str | None = "created_by"
    modified_at: str | None = "modified_at"
    modified_by: str | None = "modified_by"
    by: Literal["id", "name"] = "id"


@dataclass(frozen=True, kw_only=True)
class SoftDelete:
    """A Delete sets these columns, and the row is hidden while `deleted_at` is not null."""

    deleted_at: str = "deleted_at"
    deleted_by: str | None = "deleted_by"
    by: Literal["id", "name"] = "id"


Upcaster = Callable[[dict[str, Any]], dict[str, Any]]


class ModelOptions(TypedDict, total=False):
    table: str
    connection: str
    populate: Mapping[str, Any]
    scope: Mapping[str, Any]
    audit: Audit
    soft_delete: SoftDelete
    version_column: str


class RequestOptions(TypedDict, total=False):
    populate: Mapping[str, Any]
    scope: Mapping[str, Any]
    authenticated: bool
    roles: Sequence[str]
    allow: Callable[[Any], Any]
    version: int
    former_names: Sequence[str]
    upcasters: Mapping[int, Upcaster]
    restore: bool
    hard: bool
    include_deleted: bool
    joins: Sequence[Any]
