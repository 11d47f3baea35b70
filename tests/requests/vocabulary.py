"""The names that generated request types are written in. A second process imports them too."""

# ruff: noqa: F401

import dataclasses
import datetime as dt
from collections import OrderedDict, deque
from collections.abc import Mapping, Sequence
from decimal import Decimal
from enum import Enum, Flag, IntEnum
from fractions import Fraction
from ipaddress import IPv4Address
from pathlib import PurePosixPath
from typing import Annotated, Any, Generic, Literal, NamedTuple, NewType, TypeVar
from uuid import UUID, uuid4
from zoneinfo import ZoneInfo

import pydantic as pd
from typing_extensions import TypeAliasType, TypedDict

import sidecar as sc

T = TypeVar("T")


def doubled(value):
    return value * 2


Cents = Annotated[Decimal, pd.AfterValidator(lambda euros: euros * 100)]


class Order:
    class Status(Enum):
        OPEN = "open"
        SENT = "sent"


class Payment:
    class Status(Enum):
        OPEN = "open"
        PAID = "paid"


class Level(IntEnum):
    LOW = 1
    HIGH = 2


class Rights(Flag):
    READ = 1
    WRITE = 2


class Address(pd.BaseModel):
    city: Annotated[str, pd.AfterValidator(doubled)]


class UsAddress(Address):
    state: str


def foreign_address():
    """An instance of a subclass that no other process has."""

    class Foreign(Address):
        country: str

    return Foreign(city="Bern", country="CH")


class Ticket(pd.BaseModel):
    token: UUID = pd.Field(default_factory=uuid4)
    fee: Cents = pd.Field(default_factory=lambda: Decimal(2))


class Tags(pd.RootModel[list[str]]):
    pass


class Point(NamedTuple):
    x: Cents
    label: bytes = b""


class Box(pd.BaseModel, Generic[T]):
    item: T


@dataclasses.dataclass
class Crate(Generic[T]):
    item: T
    serial: UUID = dataclasses.field(default_factory=uuid4)


class Entry(TypedDict, Generic[T]):
    item: T


def described(value):
    """The value and its types, in words that are the same in every process."""
    if isinstance(value, pd.BaseModel):
        fields = {name: getattr(value, name) for name in type(value).model_fields}
        return (
            f"{type(value).__name__.partition('[')[0]}({described(fields)}, {sorted(value.model_fields_set)})"
        )
    if dataclasses.is_dataclass(value):
        return f"{type(value).__name__}({described(vars(value))})"
    if isinstance(value, set | frozenset):
        return f"{'set' if isinstance(value, set) else 'frozenset'}({sorted(map(described, value))})"
    if isinstance(value, dict):
        return f"{type(value).__name__}({described(list(map(list, value.items())))})"
    if isinstance(value, list | tuple | deque):
        return f"{type(value).__name__}({', '.join(map(described, value))})"
    if isinstance(value, dt.datetime | dt.time):
        return f"{type(value).__name__}({value}, {getattr(value.tzinfo, 'key', None)})"
    return f"{type(value).__qualname__}({value!r})"


class Row(sc.Model, table="row", populate={"described": lambda ctx: described(ctx.request.value)}):
    id: int
