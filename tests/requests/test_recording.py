"""An event holds the caller's input, from which the same request comes back."""

import copy
import dataclasses
import json
import pickle
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from functools import cached_property
from ipaddress import ip_address, ip_interface, ip_network
from typing import Annotated, Any
from uuid import UUID, uuid4
from zoneinfo import ZoneInfo

import pytest
from psycopg.types.range import Range
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

import sidecar as sc
from sidecar.requests.declaration import declaration_of
from sidecar.requests.recording import rebuild_request
from tests.requests.support import select

ITEM = "CREATE TABLE item (id serial PRIMARY KEY, price numeric, name text, doc jsonb, token uuid)"
Cents = Annotated[Decimal, AfterValidator(lambda euros: euros * 100)]


class Item(sc.Model):
    id: int


class Size(Enum):
    BIG = "big"


class Line(BaseModel):
    price: Cents
    token: UUID = Field(default_factory=uuid4)


@dataclasses.dataclass
class Box:
    sides: list[Decimal]


class CreateItem(sc.Create[Item]):
    price: Cents | None = None
    name: str | None = Field(None, alias="Name")
    doc: list[Line] | None = None
    token: UUID = Field(default_factory=uuid4)
    extra: Annotated[Any, sc.Unwritten] = None
    size: Annotated[Size | Box | None, sc.Unwritten()] = None

    @cached_property
    def label(self):
        return f"{self.name}!"


@pytest.fixture
def recorded(make_app, db):
    """Runs the request, checks that the log gives it back, and returns the event's body."""
    db.execute(ITEM)

    def run(request):
        make_app("", type(request)).execute(request)
        body, context = select(db, "SELECT body::text, context FROM sidecar.event ORDER BY id")[-1]
        again = rebuild_request(declaration_of(type(request)), json.loads(body), context or {}, 1)
        assert repr(again) == repr(request)
        assert again.model_fields_set == request.model_fields_set
        return json.loads(body)

    return run


def test_the_body_is_the_input_before_validators_plus_what_factories_made(recorded, db):
    request = CreateItem(price="1.50", Name="a", doc=[{"price": 2}])
    line = {"price": 2, "token": str(request.doc[0].token)}
    assert recorded(request) == {"price": "1.50", "Name": "a", "doc": [line], "token": str(request.token)}
    assert select(db, "SELECT price::text, name, doc -> 0 -> 'price', token FROM item") == [
        ("150.00", "a", 200, request.token)
    ]


def test_a_nested_instance_is_not_validated_twice(recorded):
    assert recorded(CreateItem(doc=[Line(price=2)]))["doc"][0]["price"] == "200"


def test_values_come_back_with_their_types(recorded):
    values = [
        *(Decimal("0.12345678901234567890123456789012345670"), Decimal("NaN"), -0.0, float("inf"), 10**40),
        *(datetime(2020, 1, 1), datetime(2020, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris"))),
        *(date.min, time(1, tzinfo=UTC), timedelta.max, -timedelta(microseconds=1), uuid4(), b"\0\xff"),
        *(ip_address("192.0.2.1"), ip_interface("192.0.2.1/24"), ip_network("2001:db8::/32")),
        *((1, (2,)), {1}, {1: "a", (2, 3): None}, {"b": 1, "a": [date.max]}, Range(1, 5), Size.BIG, 'é"\\\n'),
    ]
    recorded(CreateItem(extra=values, size=Box([Decimal("1.10")])))


def test_changes_after_construction_are_recorded(recorded, db):
    request = CreateItem(price=1, doc=[{"price": 2}])
    request.name, request.price = "b", Decimal("100.00")
    request.doc[0].price = Decimal(7)
    assert request.label == "b!"
    assert recorded(request)["price"] == "100.00"
    assert select(db, "SELECT price::text, name, doc -> 0 -> 'price' FROM item") == [("100.00", "b", 7)]


def test_an_equal_value_spelled_otherwise_is_a_change(recorded):
    noon = datetime(2020, 1, 1, 12, tzinfo=UTC)
    for before, after in [([1], [True]), (noon, noon.astimezone(timezone(timedelta(hours=2)))), (0.0, -0.0)]:
        request = CreateItem(extra=before)
        request.extra = after
        recorded(request)


def test_copies_keep_the_input(recorded):
    request = CreateItem(price=Decimal("1.5"), doc=[{"price": 2}])
    for twin in (copy.copy(request), copy.deepcopy(request), pickle.loads(pickle.dumps(request))):
        assert recorded(twin)["price"] == "1.5"
    assert recorded(request.model_copy(update={"name": "c"}))["Name"] == "c"
    assert recorded(CreateItem.model_construct(price=Decimal(3), name="d"))["price"] == "3"


def test_a_copy_with_an_unknown_field_is_refused(recorded):
    with pytest.raises(sc.InvalidRequest, match="Field nmae"):
        recorded(CreateItem().model_copy(update={"nmae": "c"}))


def test_validators_that_change_their_input_in_place(recorded):
    class CreateDoubled(sc.Create[Item]):
        model_config = ConfigDict(validate_assignment=True)
        doc: list[int]
        box: Annotated[Box, sc.Unwritten]
        price: Cents = Decimal(0)

        @model_validator(mode="before")
        @classmethod
        def rename(cls, data):
            if isinstance(data, dict) and "numbers" in data:
                data["doc"] = data.pop("numbers")
                data["doc"].append(0)
            return data

        @field_validator("box")
        @classmethod
        def grow(cls, box, info):
            assert info.context is None
            box.sides.append(Decimal(1))
            return box

    assert recorded(CreateDoubled(numbers=[1], box=Box([]))) == {"numbers": [1], "box": {"sides": []}}
    assigned = CreateDoubled(doc=[], box=Box([]))
    assigned.price = 2
    assert recorded(assigned)["price"] == "200"


def test_an_init_of_the_apps_does_not_run_twice(recorded):
    class CreateByInit(sc.Create[Item]):
        price: int

        def __init__(self, price):
            super().__init__(price=price * 100)

    assert recorded(CreateByInit(2)) == recorded(CreateByInit.model_validate({"price": 2})) == {"price": 200}


def test_json_input_keeps_its_digits(recorded, db):
    class CreateExact(sc.Create[Item]):
        model_config = ConfigDict(strict=True)
        price: Decimal
        token: UUID
        doc: Any

    digits = "0.1234567890123456789012345678901234567890"
    text = f'{{"price": {digits}, "token": "{uuid4()}", "doc": [1.10, 0.5, {digits}]}}'
    recorded(CreateExact.model_validate_json(text))
    assert select(db, "SELECT price::text, doc::text FROM item") == [(digits, f"[1.10, 0.5, {digits}]")]
    with pytest.raises(ValueError, match="Invalid JSON"):
        CreateExact.model_validate_json("{")


def nested(depth):
    value = 1
    for _ in range(depth):
        value = [value]
    return value


def test_limits(make_app, db):
    class CreateDoc(sc.Create[Item]):
        doc: Any

    app = make_app(ITEM, CreateDoc)
    loop = []
    loop.append(loop)
    for doc in (nested(100), nested(5000), loop, "x" * (8 * 1024 * 1024)):
        with pytest.raises(sc.TooLarge, match=r"max_depth|max_body_size"):
            app.execute(CreateDoc(doc=doc))
    app.execute(CreateDoc(doc=nested(99)))
    make_app("", CreateDoc, max_depth=300).execute(CreateDoc(doc=nested(270)))
    with pytest.raises(sc.TooLarge, match="over the limit of 20"):
        make_app("", CreateDoc, max_body_size=20).execute(CreateDoc(doc="x" * 11))
    assert select(db, "SELECT count(*) FROM item") == [2]


def test_what_cannot_be_stored_is_refused_by_name(make_app, db):
    app = make_app(ITEM)
    app.track("item")
    create = app.request_type("CreateItem")
    for value in ({"a\0": 1}, ["\0"], "\ud800", object(), {"a": object()}, iter([1])):
        for field in ("doc", "name"):
            with pytest.raises(sc.InvalidRequest, match=f"Field {field}"):
                app.execute(create(**{field: value}))
    callers = {
        "user_name": {"user": sc.User("1", "\0")},
        "meta": {"meta": {"a": "\0"}},
        "a": {"items": {"a": "\0"}},
    }
    for named, options in callers.items():
        with pytest.raises(sc.InvalidRequest, match=f"Field {named}"):
            app.execute(create(), **options)
    assert select(db, "SELECT count(*) FROM item") == [0]
