"""With unchanged code, replay leaves a request's row as it is: by running it, or by saying why not."""

import dataclasses
import decimal
import json
import pickle
from datetime import date, datetime, timedelta, tzinfo
from decimal import Decimal
from enum import Enum, StrEnum
from typing import Annotated, Any
from uuid import UUID, uuid4

import pytest
from pydantic import (
    AfterValidator,
    AliasPath,
    Base64Bytes,
    BaseModel,
    ConfigDict,
    Field,
    SecretStr,
    Strict,
    StrictBool,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_validator,
)

import sidecar as sc
from sidecar.requests.base import given_of
from sidecar.requests.codec import InexactBody
from sidecar.requests.declaration import declaration_of
from sidecar.requests.given import Given
from sidecar.requests.recording import rebuild_request
from tests.requests.support import select
from tests.requests.vocabulary import Address, Cents, Order, Payment, Ticket, UsAddress, foreign_address

THING = "CREATE TABLE thing (id serial PRIMARY KEY, a text, b text, doc jsonb, span interval, n numeric)"


class Thing(sc.Model):
    id: int


@pytest.fixture
def replayed(make_app, db):
    """Runs the requests and replays them. Returns each event's inexact fields."""
    db.execute(THING)

    def run(*requests, handler=None, **options):
        app = make_app("", *dict.fromkeys(map(type, requests)))
        if handler:
            app.handler(type(requests[0]))(handler)
        for request in requests:
            app.execute(request, **options)
        rows = select(db, "SELECT thing::text FROM thing ORDER BY id")
        report = app.replay()
        assert list(report.differences) == []
        assert select(db, "SELECT thing::text FROM thing ORDER BY id") == rows
        inexact = select(
            db, "SELECT context -> 'inexact' FROM sidecar.event WHERE request_type IS NOT NULL ORDER BY id"
        )
        assert bool(report.notes) == any(inexact), report.notes
        return inexact

    return run


class CreateAddressed(sc.Create[Thing]):
    doc: Address


def test_a_subclass_comes_back_if_every_process_has_it_and_stands_if_not(replayed, db):
    requests = [CreateAddressed(doc=doc) for doc in (UsAddress(city="a", state="TX"), foreign_address())]
    assert replayed(*requests) == [None, ["doc"]]
    assert select(db, "SELECT doc FROM thing ORDER BY id") == [
        {"city": "aa", "state": "TX"},
        {"city": "BernBern", "country": "CH"},
    ]


def test_enums_of_one_name(replayed, db):
    first, second = Enum("Status", {"ON": "on"}), Enum("Status", {"OFF": "off"})

    class CreateStates(sc.Create[Thing]):
        a: first
        b: second
        doc: list[Order.Status | Payment.Status]

    class CreateByItem(sc.Create[Thing], populate={"a": lambda ctx: type(ctx.items["by"]).__qualname__}):
        doc: list[Order.Status | Payment.Status]

    requests = [
        CreateStates(a=first.ON, b=second.OFF, doc=[Order.Status.SENT, Payment.Status.PAID]),
        CreateByItem(doc=[]),
    ]
    assert replayed(*requests, items={"by": Order.Status.OPEN}) == [None, None]
    assert select(db, "SELECT a, b, doc FROM thing ORDER BY id") == [
        ("on", "off", ["sent", "paid"]),
        ("Order.Status", None, []),
    ]


def test_the_decimal_context_rounds_nothing(replayed, db):
    class CreateSpan(sc.Create[Thing]):
        span: timedelta

    with decimal.localcontext(prec=6):
        assert replayed(CreateSpan(span=timedelta(days=30, seconds=7))) == [None]
    assert select(db, "SELECT span::text FROM thing") == ["30 days 00:00:07"]


def test_fields_under_an_alias_path(replayed, db):
    class CreateByPath(sc.Create[Thing]):
        a: UUID = Field(default_factory=uuid4, validation_alias=AliasPath("a", "token"))
        b: UUID = Field(default_factory=uuid4, validation_alias=AliasPath("a", "other", 0))

    assigned = CreateByPath(a={"token": UUID(int=1)})
    assigned.b = UUID(int=2)
    constructed = CreateByPath.model_construct(b=UUID(int=3))
    assert (
        replayed(CreateByPath(), CreateByPath(a={"token": UUID(int=1)}), assigned, constructed) == [None] * 4
    )
    assert select(db, "SELECT count(DISTINCT a), count(DISTINCT b) FROM thing") == [(3, 4)]


def test_what_a_factory_made_is_not_validated_at_replay_either(replayed, db):
    class CreateMade(sc.Create[Thing]):
        n: Cents = Field(default_factory=lambda: Decimal(2))
        a: str = Field(default_factory=str, min_length=1)
        b: str = ""
        doc: list[Ticket]

        @model_validator(mode="after")
        def derive(self):
            self.b = f"{self.n} {'n' in self.model_fields_set}"
            return self

    assert replayed(CreateMade(doc=[{}])) == [None]
    assert select(db, "SELECT n, b, doc -> 0 -> 'fee' FROM thing") == [(2, "2 False", 2)]


def test_a_field_with_a_factory_that_a_validator_gives_is_still_patched(replayed, db):
    class CreateThing(sc.Create[Thing]):
        a: str

    class PatchThing(sc.Patch[Thing]):
        id: int
        a: str = Field(default_factory=str)

        @model_validator(mode="before")
        @classmethod
        def old_name(cls, data):
            return {"id": data["id"], "a": data["name"]}

    assert replayed(CreateThing(a="old"), PatchThing(id=1, name="new")) == [None, None]
    assert select(db, "SELECT a FROM thing") == ["new"]


def test_the_same_values_validated_in_other_ways_are_not_confused(replayed, db):
    class CreateEither(sc.Create[Thing]):
        doc: StrictBool | int = Field(alias="Doc")

    requests = [
        CreateEither(Doc="1"),
        CreateEither.model_validate({"Doc": "1"}, strict=False),
        CreateEither.model_validate({"doc": "2"}, by_name=True),
        CreateEither.model_validate_json('{"Doc": "3"}'),
        CreateEither.model_validate_json('{"Doc": "1"}', strict=False),
        CreateEither.model_validate_strings({"Doc": "4"}),
    ]
    assert replayed(*requests, *requests) == [None] * 12
    assert select(db, "SELECT doc::text FROM thing ORDER BY id") == ["1", "true", "2", "3", "true", "4"] * 2


class CreateStrictly(sc.Create[Thing]):
    a: Annotated[date, Strict()] = date.min
    b: StrictBool = False
    n: Decimal = Decimal(0)
    doc: date | str = ""


def test_json_is_as_strict_as_in_pydantic(replayed, db):
    for text in ('{"b": "yes"}', '{"b": "yes", "n": 2.50}', '{"a": 86400}'):
        with pytest.raises(ValidationError, match="1 validation error for CreateStrictly") as caught:
            CreateStrictly.model_validate_json(text)
        assert "yes" not in str(caught.value)
        with pytest.raises(ValidationError):
            TypeAdapter(list[CreateStrictly]).validate_json(f"[{text}]")
    text = '{"a": "2020-01-02", "b": true, "n": 2.50, "doc": "2020-01-03"}'
    alone = CreateStrictly.model_validate_json(text)
    assert alone.doc == date(2020, 1, 3)
    assert replayed(alone, *TypeAdapter(list[CreateStrictly]).validate_json(f"[{text}]")) == [None, None]
    assert select(db, "SELECT a, n::text FROM thing ORDER BY id") == [
        ("2020-01-02", n) for n in ("2.50", "2.5")
    ]


def test_a_validation_context_that_mattered_makes_the_event_stand(replayed, db):
    class CreateAtRate(sc.Create[Thing]):
        n: int

        @field_validator("n")
        @classmethod
        def convert(cls, n, info):
            return n * (info.context or {}).get("rate", 1)

    requests = [CreateAtRate.model_validate({"n": 2}, context={"rate": rate}) for rate in (1, 5, 1)]
    assert replayed(*requests) == [None, ["n"], None]
    assert select(db, "SELECT n FROM thing ORDER BY id") == [2, 10, 2]


class Seasonal(tzinfo):
    def utcoffset(self, moment):
        return moment and timedelta(hours=2 if moment.month > 3 else 1)


def test_a_zone_that_the_log_cannot_name_stands_only_where_it_matters(replayed):
    class CreateDue(sc.Create[Thing]):
        a: Annotated[datetime, AfterValidator(lambda start: start + timedelta(days=30))]

    starts = [datetime(2020, month, 20, tzinfo=Seasonal()) for month in (1, 3, 5)]
    assert replayed(*(CreateDue(a=start) for start in starts)) == [None, ["a"], None]


class Colour(StrEnum):
    RED = "red"


@pytest.mark.parametrize("handled", [False, True])
def test_an_undeclared_class_stands_only_if_code_would_see_the_difference(replayed, handled):
    class CreateLoosely(sc.Create[Thing]):
        a: str
        b: Any

    def handler(request, ctx):
        ctx.connection.execute("INSERT INTO thing (a) VALUES (%s)", [type(request.b).__name__])

    requests = [CreateLoosely(a=Colour.RED, b="x"), CreateLoosely(a="x", b=Colour.RED)]
    assert replayed(*requests, handler=handled and handler) == [None, ["b"] if handled else None]


def test_input_with_no_json_form_is_recorded_as_what_it_became(replayed, db):
    class CreateListed(sc.Create[Thing]):
        doc: list[int]

    assert replayed(CreateListed(doc=range(2)), CreateListed(doc=(n for n in (2, 3)))) == [None, ["doc"]]
    bodies = select(db, "SELECT body FROM sidecar.event WHERE request_type IS NOT NULL ORDER BY id")
    assert bodies == [{"doc": [0, 1]}, {"doc": [2, 3]}]


def test_extra_fields_that_are_set_later(replayed, db):
    class CreateOpen(sc.Create[Thing]):
        model_config = ConfigDict(extra="allow")

    def handler(request, ctx):
        ctx.connection.execute("INSERT INTO thing (a) VALUES (%s)", [json.dumps(request.model_extra)])

    changed = CreateOpen(x=1)
    changed.x, changed.y = 2, 3
    assert replayed(changed, CreateOpen.model_construct(z=4), handler=handler) == [None, None]
    assert select(db, "SELECT a FROM thing ORDER BY id") == ['{"x": 2, "y": 3}', '{"z": 4}']


def test_a_field_beside_a_secret_under_one_key_stands(replayed, db):
    class CreateLogin(sc.Create[Thing]):
        a: str = Field("nobody", validation_alias=AliasPath("login", "name"))
        b: SecretStr = Field(SecretStr(""), validation_alias=AliasPath("login", "password"))

    assert replayed(CreateLogin(login={"name": "ada", "password": "hunter2"})) == [["login"]]


@dataclasses.dataclass
class Part:
    data: bytes


class File(BaseModel):
    data: bytes
    text: str
    encoded: Base64Bytes
    parts: dict[str, list[Part | None]]
    pair: tuple[str, bytes]


def test_bytes_come_back_from_json_and_text_columns(make_app, db):
    class Stored(sc.Model, table="thing"):
        id: int
        a: bytes
        doc: File

    class CreateStored(sc.Create[Stored]):
        a: bytes
        doc: File

    class FindStored(sc.Query[Stored]):
        pass

    app = make_app(THING, CreateStored, FindStored)
    like_hex = "\\x6869"
    file = File(
        data=b"hi", text=like_hex, encoded=b"aGk=", parts={"k": [Part(b"\xff")]}, pair=(like_hex, b"")
    )
    row = app.execute(CreateStored(a=like_hex.encode(), doc=file)).row
    assert (row.a, row.doc) == (like_hex.encode(), file)
    assert app.query(FindStored()).rows == [row]
    assert app.query(FindStored(), fields=["doc"]).rows == [{"doc": file}]
    db.execute("""UPDATE thing SET doc = doc || '{"data": "by hand"}'""")
    assert app.query(FindStored()).rows[0].doc.data == b"by hand"


class CreateAsReleased(sc.Create[Thing]):
    a: str = Field("", validation_alias=AliasPath("at", 0))
    b: StrictBool | Order.Status = False
    span: timedelta | None = None
    doc: Address | None = None
    n: Cents = Field(default_factory=Decimal)


def as_released(body, context):
    return rebuild_request(declaration_of(CreateAsReleased), body, context, 1).model_dump(
        exclude_defaults=True
    )


def test_bodies_of_the_first_release_rebuild_as_they_did():
    assert as_released({"b": "yes", "n": "2"}, {"made": ["n"], "types": {"n": "decimal"}}) == {
        "b": True,
        "n": 2,
    }
    assert as_released({"b": "sent"}, {"types": {"b": ["enum", None, "Status"]}})["b"] is Order.Status.SENT
    assert as_released({"at": "x"}, {"input": [{"at": ["y"]}, {}], "assigned": ["at"]})["a"] == "x"
    assert as_released({"span": "7.000001"}, {"types": {"span": "timedelta"}})["span"] == timedelta(0, 7, 1)
    renamed = {"types": {"doc": ["object", None, ["Former", ["city"]]]}}
    assert as_released({"doc": {"city": "a"}}, renamed)["doc"] == {"city": "aa"}


def test_bodies_that_the_first_release_could_not_keep_are_not_guessed_at():
    with pytest.raises(InexactBody, match="rounded"):
        as_released({"span": "2.59201E+6"}, {"types": {"span": "timedelta"}})
    unknown = {"types": {"doc": ["object", None, ["Foreign", ["city", "country"]]]}}
    with pytest.raises(InexactBody, match="Foreign"):
        as_released({"doc": {"city": "a", "country": "CH"}}, unknown)


def test_input_that_the_first_release_pickled_still_loads():
    pickled = (
        b"\x80\x02csidecar.requests.given\nGiven\n)\x81N}(X\x06\x00\x00\x00fields}X\x01\x00\x00\x00bK\x01s"
        b"X\x04\x00\x00\x00made]X\t\x00\x00\x00validated}X\r\x00\x00\x00validated_setc__builtin__\nfrozenset\n"
        b"]\x85Ru\x86b."
    )
    assert pickle.loads(pickled) == Given({"b": 1}, [], {}, frozenset())
    request = CreateStrictly.model_validate_json("{}")
    assert given_of(pickle.loads(pickle.dumps(request))) == given_of(request)
