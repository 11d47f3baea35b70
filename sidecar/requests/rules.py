"""What an app can declare: a user, the markers on a field, and the options of a model or request type."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict


@dataclass(frozen=True)
class User:
    """The person or program that makes a request.

    All of it is recorded in the event, so that filters and handlers see the same user at replay.

    Args:
        id: The user's key in your own system. It is kept as text.
        name: The name to show in the history.
        roles: What a request type's `roles=` is checked against. A single string is one role.
        attributes: Anything else that your code needs to know, such as a tenant. Keep secrets out.

    Raises:
        ValueError: If `id` is None.
    """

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
    """Maps a field to a column with another name: `Annotated[str, Column("guest")]`.

    On a model's field, it also holds for the fields of that name in the model's request types.

    Args:
        name: The column. In a query, `"room.kind"` names a column of the join `room`.
    """

    name: str


@dataclass(frozen=True)
class Default:
    """Gives the value to write when a field is not given: `Annotated[..., Default("new")]`.

    In a Delete or a Query, it is the value to match. Unlike a pydantic default, it can depend on the call.

    Args:
        value: The value, or a function of `ctx` that returns it. The function cannot be async or use
            the database.
    """

    value: Any


@dataclass(frozen=True)
class Unwritten:
    """Marks a field that has no column: `Annotated[str, Unwritten()]`.

    It is recorded in the event, where filters and handlers can read it, and it writes and filters nothing.
    """


@dataclass(frozen=True)
class IfGiven:
    """Makes an Update leave a column alone unless its field is given: `Annotated[..., IfGiven()]`."""


@dataclass(frozen=True)
class Where:
    """Gives a query's field its own SQL condition: `Annotated[..., Where("cost / nights <= $1")]`.

    Args:
        sql: One condition, in which `$1` is the field's value, sent as a parameter. Without `$1` the
            field is a bool: True finds the rows that meet the condition, and False all the others.
    """

    sql: str


@dataclass(frozen=True)
class Or:
    """Puts a query's field in a group, of which a row need match only one: `Annotated[..., Or()]`.

    Only the fields that are given count. Each group must hold, as must the fields that are in none.

    Args:
        group: The group's name, for a query that has several.
    """

    group: str = ""


@dataclass(frozen=True, kw_only=True)
class Audit:
    """Fills the columns that say who made and who last changed a row, and when. A model's `audit=`.

    Pass None for a column that the table does not have.

    Args:
        created_at: The column for the time of the insert.
        created_by: The column for the user who inserted the row.
        modified_at: The column for the time of the insert or the last update.
        modified_by: The column for the user who made it.
        by: Whether to store the user's `id` or `name`.
    """

    created_at: str | None = "created_at"
    created_by: str | None = "created_by"
    modified_at: str | None = "modified_at"
    modified_by: str | None = "modified_by"
    by: Literal["id", "name"] = "id"


@dataclass(frozen=True, kw_only=True)
class SoftDelete:
    """Makes a Delete mark a row and not remove it. A model's `soft_delete=`.

    Other requests do not see a marked row. A Patch with `restore=True` brings it back.

    Args:
        deleted_at: The column for the time of the Delete. The row is hidden while it is not NULL.
        deleted_by: The column for the user who deleted the row, or None if the table has none.
        by: Whether to store the user's `id` or `name`.
    """

    deleted_at: str = "deleted_at"
    deleted_by: str | None = "deleted_by"
    by: Literal["id", "name"] = "id"


Upcaster = Callable[[dict[str, Any]], dict[str, Any]]


class ModelOptions(TypedDict, total=False):
    """The keywords of a model's class statement. `Model` describes them."""

    table: str
    connection: str
    populate: Mapping[str, Any]
    scope: Mapping[str, Any]
    audit: Audit
    soft_delete: SoftDelete
    version_column: str


class RequestOptions(TypedDict, total=False):
    """The keywords of a request type's class statement. `Request` and its subclasses describe them."""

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
