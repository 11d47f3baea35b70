"""A repeated request, and a long run of Creates, record just what the full pipeline does."""

import random
from datetime import UTC, date, datetime
from decimal import Decimal
from enum import Enum
from uuid import UUID
from zoneinfo import ZoneInfo

import psycopg
import pytest
from pydantic import Field, field_validator

import sidecar as sc

TABLE = """CREATE TABLE item (
    id serial PRIMARY KEY, name text UNIQUE, cents numeric CHECK (cents >= 0), day date, at timestamptz,
    size float8, colour text, tag uuid, doc jsonb)"""
LOG = """
    SELECT event_type, e.key, request_type, body::text, context::text, user_id, user_name, remote_ip, meta,
           rows_updated, position, nested, c.key, old, new
    FROM sidecar.event e JOIN sidecar.change c USING (token) ORDER BY e.id"""
EVENTS = "SELECT request_body ->> 'name' FROM sidecar.crud_event WHERE request_type = 'Make' ORDER BY id"


class Colour(Enum):
    RED = "red"


class Item(sc.Model):
    id: int


class Make(sc.Create[Item]):
    name: str | None = None
    cents: Decimal | None = Field(None, alias="euros")
    day: date | None = None
    at: datetime | None = None
    size: float | None = 1.5
    colour: Colour | None = None
    tag: UUID = Field(default_factory=lambda: UUID(int=7))
    doc: str | dict | None = None

    @field_validator("cents")
    @classmethod
    def from_euros(cls, euros):
        return euros and euros * 100


class Amend(sc.Patch[Item], roles="clerk"):
    id: int
    name: str | None = None
    day: date | None = None


CHOICES = {
    "euros": [None, 1, "2.50", Decimal("1E+2"), Decimal("0.10"), 0.25],
    "day": [None, date(2025, 3, 1), "2025-03-02"],
    "at": [datetime(2025, 3, 1, 9, tzinfo=zone) for zone in (UTC, ZoneInfo("Asia/Tokyo"), None)],
    "size": [None, 2, -0.0, float("inf")],
    "colour": [Colour.RED, "red"],
    "tag": [UUID(int=1), str(UUID(int=2))],
    "doc": ['a "b"\n\\ é\\u0000', {"a": [1]}],
}
CALLERS = [
    {"user": sc.User("1", 'A "a"', ["clerk"])},
    {"user": sc.User("2", roles=["clerk", "boss"]), "remote_ip": "203.0.113.9", "meta": {"till": 1}},
    {"user": sc.User("3", roles=["clerk"], attributes={"shop": 4})},
]


def play(app):
    chance, names = random.Random(1), (f'n{number} "\n,\\' for number in range(10_000))

    def make(fields):
        return Make(name=next(names), **{field: chance.choice(CHOICES[field]) for field in fields})

    for turn in range(300):
        request, caller = make(chance.sample(list(CHOICES), chance.randrange(2))), chance.choice(CALLERS)
        if turn % 10 == 0:
            request.day = date(2000, 1, 1)
        made = app.execute(request, **caller)
        change = chance.choice([{}, {"name": None}, {"day": "2025-01-01"}, {"name": next(names)}])
        yield made.id, app.execute(Amend(id=made.id, **change), **caller).count
    for caller in CALLERS:
        batch = [Make(name=next(names), euros=Decimal(n)) for n in range(125)]
        batch += [Amend(id=1, name=next(names)), *(make(["day"]) for _ in range(30))]
        batch += [Make(name=next(names), at=CHOICES["at"][0], doc="x\ny") for _ in range(25)]
        yield [(result.id, result.count, result.row) for result in app.execute_many(batch, **caller)]


def test_the_log_is_the_same_either_way(make_app, db, make_database):
    app, other = make_app(TABLE, Make, Amend), make_database()
    with psycopg.connect(other, autocommit=True) as in_full:
        in_full.execute(TABLE)
        unhurried = make_app(None, Make, Amend, dsn=other)
        unhurried.request_filter(lambda ctx: None)
        assert list(play(app)) == list(play(unhurried))
        assert db.execute(LOG).fetchall() == in_full.execute(LOG).fetchall()
    assert app._engine.cached_plans and not unhurried._engine.cached_plans
    assert app.verify(replay=True).ok


@pytest.fixture
def app(make_app):
    app = make_app(TABLE, Make, Amend, max_body_size=200)
    app.execute(Amend(id=app.execute(Make(name="first")).id, name="x"), **CALLERS[0])
    return app


def test_a_repeated_request_is_refused_as_the_first_would_be(app, db, call):
    refusals = [
        (Make(name="x"), sc.Conflict, "item_name_key"),
        (Make(name="a\0"), sc.InvalidRequest, "name.*NUL"),
        (Make(name="\ud800"), sc.InvalidRequest, "name.*surrogate"),
        (Make(name="long" * 60), sc.TooLarge, "max_body_size"),
        (Amend(id=99, name="y"), sc.NotFound, "id 99"),
    ]
    for request, kind, words in refusals:
        with pytest.raises(kind, match=words):
            call(app.execute, request, **({} if type(request) is Make else CALLERS[0]))
    with pytest.raises(sc.Forbidden):
        call(app.execute, Amend(id=1, name="y"), user=sc.User("1"))
    assert db.execute("SELECT count(*) FROM sidecar.crud_event").fetchone() == (2,)


def test_a_filter_added_later_sees_a_repeated_request(app):
    seen = []
    app.request_filter(lambda ctx: seen.append(ctx.request.name))
    app.execute(Make(name="second"))
    assert seen == ["second"]


def names(count):
    return [f"n{number}" for number in range(count)]


@pytest.mark.parametrize("pooled", [False, True])
def test_a_run_of_creates_shares_statements(app, db, dsn, call, make_role, pgbouncer, pooled):
    writer = make_role("writer")
    db.execute(f"GRANT ALL ON item, item_id_seq TO {writer}")
    db.execute("ALTER TABLE item ADD stamp timestamptz DEFAULT statement_timestamp()")
    app.baseline(Item)
    theirs = psycopg.conninfo.make_conninfo(dsn, user=writer)
    with sc.App(pgbouncer(theirs) if pooled else theirs, requests=[Make]) as other:
        made = call(other.execute_many, [Make(name=name) for name in names(211)])
    assert [result.id for result in made] == list(range(2, 213))
    assert db.execute("SELECT count(DISTINCT stamp) FROM item WHERE id > 1").fetchone() == (4,)
    assert [name for (name,) in db.execute(EVENTS)] == ["first", *names(211)]


def test_a_failure_in_a_run_names_its_item_and_leaves_nothing(app, db):
    with pytest.raises(sc.Conflict, match="item_name_key") as caught:
        app.execute_many([Make(name=name) for name in [*names(57), "n3", *names(200)[58:]]])
    assert caught.value.item == 57
    assert db.execute(EVENTS).fetchall() == [("first",)]


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE item ADD extra int",
        "ALTER TABLE item DROP size; ALTER TABLE item ADD size float8",
        "SELECT sidecar.track('item', mask => '{colour}')",
        "SELECT sidecar.track('item', strict => true)",
        "CREATE TRIGGER echo AFTER INSERT ON item FOR EACH ROW EXECUTE FUNCTION echo()",
    ],
)
def test_a_change_under_a_running_app_still_gives_one_event_each(app, db, change):
    db.execute("CREATE TABLE echoed (id serial PRIMARY KEY); SELECT sidecar.track('echoed')")
    db.execute(
        "CREATE FUNCTION echo() RETURNS trigger LANGUAGE plpgsql"
        " AS 'BEGIN INSERT INTO echoed DEFAULT VALUES; RETURN NULL; END'"
    )
    db.execute(change)
    app.execute_many([Make(name=name) for name in names(25)])
    paired = """SELECT request_body ->> 'name', new ->> 'name' FROM sidecar.crud_event e
        JOIN sidecar.row_change c ON event_id = e.id AND c.model = 'item'
            WHERE request_type = 'Make' ORDER BY e.id"""
    # The body from an app that does not yet know of a mask is masked whole.
    expected = [("[masked]" if "mask" in change else name, name) for name in names(25)]
    assert db.execute(paired).fetchall() == [("first", "first"), *expected]
