"""What a query type can declare besides its fields' names."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from sidecar.errors import SetupError
from sidecar.requests.base import Model
from sidecar.requests.declaration import fields_of, table_of


@dataclass(frozen=True)
class Where:
    """`Annotated[..., Where("cost > $1")]`: the field's own SQL condition, in which `$1` is its value.

    Without `$1` the field is a bool, which asks for the rows that meet the condition or for all the others.
    """

    sql: str


@dataclass(frozen=True)
class Or:
    """`Annotated[..., Or("name")]`: a row need match only one of the given fields of this group."""

    group: str = ""


@dataclass(frozen=True)
class Join:
    """One of a query's `joins`.

    `on` maps each field of `model` to the field that it must equal: one of the query's model, or
    `name.field` of an earlier join. Where both have the same name, that name is enough.
    """

    model: type[Model]
    on: str | Sequence[str] | Mapping[str, str]
    _: KW_ONLY
    left: bool = False
    name: str | None = None
    """How filters and options refer to it. By default, the table's name."""

    def __post_init__(self) -> None:
        if not (isinstance(self.model, type) and issubclass(self.model, Model)):
            raise SetupError(f"A Join needs a model, not {self.model!r}.")
        if not self.on:
            raise SetupError(f"The Join of {self.model.__name__} needs `on`: the fields that must be equal.")


def exposed_fields(model: type[Model]) -> dict[str, str]:
    """The fields that a caller may choose, order by and aggregate, each with its column."""
    fields = fields_of(model).values()
    return {f.name: f.column for f in fields if f.column and not f.secret and not f.info.exclude}


def join_name(join: Join) -> str:
    return join.name or table_of(join.model).rpartition(".")[2].strip('"')


def join_pairs(join: Join) -> list[tuple[str, str]]:
    if isinstance(join.on, Mapping):
        return list(join.on.items())
    return [(name, name) for name in ([join.on] if isinstance(join.on, str) else join.on)]
