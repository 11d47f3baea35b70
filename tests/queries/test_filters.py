"""Filters and options of queries. The expected rows come from plain SQL or are written out."""

import asyncio
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from typing import Annotated

import psycopg
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import Field, SecretStr, create_model, field_validator

import sidecar as sc
from tests.support.databases import temporary_database

TABLES = r"""
CREATE TYPE size AS ENUM ('small', 'large');
CREATE TYPE pair AS (a int, b int);
CREATE TABLE item (id serial PRIMARY KEY, name text, cost numeric, stock smallint, size size, due date,
                   code char(6), pin text, margin int, take int);
INSERT INTO item (name, cost, stock, size, due, code, pin, margin, take)
SELECT (ARRAY['Ann', 'anna', 'BOB', '50%', '50x', 'a_b', 'axb', 'a\b', '', NULL, 'it''s'])[1 + n * 7 % 11],
       nullif(n * 13 % 9, 8) * 1.25, nullif(n % 5, 4), (ARRAY['small', 'large', NULL])[1 + n % 3]::size,
       date '2024-01-01' + n % 7, 'c' || n % 4, 'pin' || n, n, n % 2
FROM generate_series(1, 130) n;
UPDATE item SET margin = margin WHERE id % 3 = 0;  -- So that the order on disk is not the key's.
CREATE TABLE odd (id int PRIMARY KEY, doc json, tags text[], at point, pair pair, span interval, flag bool,
                  "Mixed, ""case" text, a int, a__in int, sizes size[] DEFAULT '{large}');
INSERT INTO odd VALUES
    (1, '{"n": 0.10000000000000000001}', '{a,b}', '(1,2)', '(,)', '1 mon', true, 'x', 1, 2),
    (2, '{ "n":0.10000000000000000001 }', '{b}', '(1,2)', '(1,2)', '2 mon', false, 'y', 2, 1),
    (3, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
"""


class Size(Enum):
    SMALL = "small"
    LARGE = "large"


class Item(sc.Model):
    id: int
    name: str | None
    cost: Decimal | None
    stock: int | None
    size: Size | None
    due: date | None
    label: Annotated[str, sc.Column("code")]
    pin: SecretStr
    take: int = Field(exclude=True)


PLAIN = {"eq": "=", "gt": ">", "gte": ">=", "lt": "<", "lte": "<=", "ne": "IS DISTINCT FROM"}
VALUES = {
    "name": st.sampled_from(
        ["Ann", "ann", "50%", "a_b", "a\\b", "", "it's", "%", "_", "\\", "A", "b", "NULL"]
    ),
    "cost": st.sampled_from([Decimal(text) for text in ("0", "1.25", "2.5", "5.001", "100")]),
    "stock": st.sampled_from([-1, 0, 1, 3, 100_000]),
    "size": st.sampled_from(["small", "large"]),
    "due": st.dates(date(2023, 12, 31), date(2024, 1, 8)),
}
TEXT = {
    "contains": "strpos(lower(name), lower(%s)) > 0",
    "startswith": "starts_with(lower(name), lower(%s))",
    "endswith": "starts_with(reverse(lower(name)), reverse(lower(%s)))",
}


def field_name(column, suffix):
    return column if suffix == "eq" else f"{column}__{suffix}"


NAMES = [field_name(c, s) for c in VALUES for s in (*PLAIN, "in", "between", "isnull")]
NAMES += [f"name__{suffix}" for suffix in (*TEXT, "like")]
EITHER = {name for name in NAMES if name.startswith(("size", "due"))}
FindItems = create_model(
    "FindItems",
    __base__=sc.Query[Item],
    **{name: (Annotated[object, sc.Or()] if name in EITHER else object, None) for name in NAMES},
)


class Search(sc.Query[Item]):
    label__endswith: str | None = None
    called: Annotated[str | None, sc.Column("name")] = None
    text__contains: Annotated[str | None, sc.Column("name")] = None
    margin__lt: int | None = None
    pin: SecretStr | None = None
    take: int | None = None
    worth: Annotated[int | None, sc.Where("cost * stock >= $1 -- at least")] = None
    about: Annotated[str | None, sc.Where("name = $1 OR code = $1 OR name = ')$1;'")] = None
    dear: Annotated[bool | None, sc.Where("cost > 5")] = None
    reason: Annotated[str | None, sc.Unwritten()] = None


class Defaults(sc.Query[Item]):
    stock__gte: int | None = 3
    name: Annotated[str | None, sc.Default(lambda ctx: ctx.user.name)] = None


class ShoutedItem(sc.Model, table="item"):
    id: int
    name: str | None

    @field_validator("name")
    @classmethod
    def shout(cls, name, info):
        return f"{name}!{info.data['id']}"


class FindShouted(sc.Query[ShoutedItem]):
    pass


@pytest.fixture(scope="module")
def shop(server_dsn):
    with temporary_database(server_dsn) as dsn, psycopg.connect(dsn, autocommit=True) as db:
        db.execute(TABLES)
        with sc.App(dsn, requests=[FindItems, Search, Defaults, FindShouted], max_take=200) as app:
            app.install()
            app.track("odd")
            yield app, db, dsn


@pytest.fixture
def app(shop):
    return shop[0]


@pytest.fixture
def where(shop):
    def ids(condition):
        found = [id for (id,) in shop[1].execute(f"SELECT id FROM item WHERE {condition} ORDER BY id")]
        assert 0 < len(found) < 130, "The case would prove little."
        return found

    return ids


def ids(app, query, **options):
    return [row.id for row in app.query(query, **{"take": 200, **options}).rows]


@st.composite
def filters(draw):
    """A field, its value, and the same in plain SQL."""
    column = draw(st.sampled_from(list(VALUES)))
    value = VALUES[column]
    suffix = draw(st.sampled_from([*PLAIN, "in", "between", "isnull", *(TEXT if column == "name" else ())]))
    name = field_name(column, suffix)
    if suffix == "isnull":
        wanted = draw(st.booleans())
        return name, wanted, f"({column} IS NULL) = %s", [wanted]
    if suffix == "between":
        ends = [draw(value), draw(value)]
        return name, ends, f"({column} >= %s AND {column} <= %s)", ends
    if suffix == "in":
        choices = draw(st.lists(value | st.none(), max_size=3))
        tests = ["false", *[f"{column} IS NOT DISTINCT FROM %s"] * len(choices)]
        return name, choices, f"({' OR '.join(tests)})", choices
    one = draw(value | st.none())
    if one is None:
        return name, None, {"eq": f"{column} IS NULL", "ne": f"{column} IS NOT NULL"}.get(suffix), []
    return name, one, TEXT.get(suffix) or f"{column} {PLAIN[suffix]} %s", [one]


@settings(max_examples=300)
@given(
    chosen=st.lists(filters(), max_size=3, unique_by=lambda one: one[0]),
    order=st.lists(
        st.tuples(st.sampled_from(list(VALUES)), st.booleans()), max_size=2, unique_by=lambda o: o[0]
    ),
    skip=st.sampled_from([0, 0, 3, 500]),
    take=st.sampled_from([0, 1, 7, 200]),
    distinct=st.booleans(),
    total=st.booleans(),
)
def test_any_query_agrees_with_plain_sql(shop, chosen, order, skip, take, distinct, total):
    app, db, _ = shop
    every = [one for one in chosen if one[2] and one[0] not in EITHER]
    either = [one for one in chosen if one[2] and one[0] in EITHER]
    condition = " AND ".join([*(one[2] for one in every), f"({' OR '.join(o[2] for o in either) or 'true'})"])
    params = [value for one in every + either for value in one[3]]
    fields = list(dict.fromkeys([*(column for column, _ in order), "cost", "name" if distinct else "id"]))
    match = f"SELECT {'DISTINCT' * distinct} {', '.join(fields)} FROM item WHERE {condition}"
    ordering = [*(f"{column} {'DESC' * down}" for column, down in order), *(fields if distinct else ["id"])]
    rows = db.execute(f"{match} ORDER BY {', '.join(ordering)} OFFSET {skip} LIMIT {take}", params).fetchall()
    measures = ["count(*)", "count(cost)", "min(cost)", "max(cost)", "sum(cost)", "avg(cost)"]
    summary = db.execute(f"SELECT {', '.join(measures)} FROM ({match}) m", params).fetchone()

    page = app.query(
        FindItems(**{name: value for name, value, *_ in chosen}),
        order_by=["-" * down + column for column, down in order],
        **{"skip": skip, "take": take, "fields": fields, "distinct": distinct, "total": total},
        aggregates=measures if total else [],
    )

    assert [tuple(getattr(cell, "value", cell) for cell in row.values()) for row in page.rows] == rows
    assert page.total == (summary[0] if total else None)
    assert page.aggregates == (dict(zip(measures, summary, strict=True)) if total else {})


@pytest.mark.parametrize(
    ("query", "condition"),
    [
        (FindItems(name__contains="%"), "name = '50%'"),
        (FindItems(name__contains="_"), "name = 'a_b'"),
        (FindItems(name__endswith="\\B"), r"name = 'a\b'"),
        (FindItems(name__like="A_B"), r"name IN ('a_b', 'axb', 'a\b')"),
        (FindItems(name=None), "name IS NULL"),
        (FindItems(name=""), "name = ''"),
        (FindItems(stock=0), "stock = 0"),
        (FindItems(name__ne="Ann"), "name <> 'Ann' OR name IS NULL"),
        (
            FindItems(size=Size.LARGE, due=date(2024, 1, 2), stock=1),
            "stock = 1 AND (id % 3 = 1 OR id % 7 = 1)",
        ),
        (Search(label__endswith="C3"), "id % 4 = 3"),
        (Search(called="Ann"), "name = 'Ann'"),
        (Search(text__contains="NN"), "name IN ('Ann', 'anna')"),
        (Search(margin__lt=4, reason="curious"), "id < 4"),
        (Search(pin="pin7"), "id = 7"),
        (Search(take=1), "id % 2 = 1"),
        (Search(worth=10), "cost * stock >= 10"),
        (Search(about="c1", margin__lt=20), "id % 4 = 1 AND id < 20"),
        (Search(about="it's"), "name = 'it''s'"),
        (Search(dear=True), "cost > 5"),
        (Search(dear=False, worth=None), "cost <= 5 OR cost IS NULL"),
    ],
)
def test_filters(app, where, query, condition):
    assert ids(app, query) == where(condition)


def test_an_empty_in_matches_nothing(app):
    assert ids(app, FindItems(stock__in=[])) == []


def test_defaults_filter_unless_the_field_is_given(app, where):
    user = sc.User("1", "BOB")
    assert ids(app, Defaults(), user=user) == where("stock >= 3 AND name = 'BOB'")
    assert ids(app, Defaults(stock__gte=None, name="Ann"), user=user) == where("name = 'Ann'")


def test_pages_cover_every_row_once_although_the_order_has_ties(app):
    assert [row.id for row in app.query(FindItems()).rows] == list(range(1, 101))
    pages = [ids(app, FindItems(), order_by="-size", skip=skip, take=9) for skip in range(0, 130, 9)]
    assert [id for page in pages for id in page] == sorted(range(1, 131), key=lambda id: -(id % 3))


def test_rows_are_models_and_chosen_fields_keep_their_types(app):
    row = app.query(FindItems(), take=1).rows[0]
    assert (type(row), row.size, row.label, row.pin) == (Item, Size.LARGE, "c1    ", SecretStr("pin1"))
    part = app.query(FindItems(), take=1, fields="size, label").rows[0]
    assert part == {"size": Size.LARGE, "label": "c1    "}
    assert part.size is Size.LARGE
    assert not hasattr(part, "name")


def test_chosen_fields_pass_through_the_models_validators(app):
    assert app.query(FindShouted(), take=1, skip=4, fields=["name"]).rows == [{"name": "BOB!5"}]


def test_async_queries_and_the_callers_transaction(shop):
    app, _, dsn = shop
    assert asyncio.run(app.query_async(FindItems(), take=0, total=True)).total == 130
    with psycopg.connect(dsn) as conn:
        conn.execute("DELETE FROM item WHERE id > 2")
        assert ids(app, FindItems(), conn=conn) == [1, 2]
        conn.rollback()


def test_queries_record_nothing(app):
    before = list(app.events())
    app.query(Search(dear=True), total=True, user=sc.User("1"))
    assert list(app.events()) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"take": 201}, "from 0 to 200"),
        ({"take": -1}, "from 0 to 200"),
        ({"take": True}, "whole number"),
        ({"skip": 10**30}, "skip must be"),
        ({"limit": 1}, "no option limit"),
        ({"total": "no"}, "True or False"),
        ({"order_by": "nmae"}, "cannot order by 'nmae'"),
        ({"order_by": ""}, "cannot order by ''"),
        ({"order_by": [1]}, "list of strings"),
        ({"order_by": "margin"}, "cannot order by 'margin'"),
        ({"order_by": "-pin"}, "cannot order by 'pin'"),
        ({"order_by": "code"}, "cannot order by 'code'"),
        ({"fields": ["pin"]}, "cannot choose 'pin'"),
        ({"fields": ["take"]}, "cannot choose 'take'"),
        ({"aggregates": ["max(pin)"]}, "cannot aggregate 'pin'"),
        ({"aggregates": ["sum(margin)"]}, "cannot aggregate 'margin'"),
        ({"aggregates": ["sum(name)"]}, "no sum of name"),
        ({"aggregates": ["median(cost)"]}, "no aggregate"),
        ({"aggregates": ["sum"]}, "no aggregate"),
        ({"distinct": True, "fields": ["name"], "order_by": "cost"}, "no one cost"),
        ({"distinct": True, "fields": ["name"], "aggregates": "sum(cost)"}, "no one cost"),
    ],
)
def test_bad_options_are_refused(app, options, message):
    with pytest.raises(sc.InvalidRequest, match=message):
        app.query(FindItems(), **options)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"name__in": "Ann"}, "must be a list"),
        ({"name__in": [["Ann"]]}, "not a list"),
        ({"name": ["Ann"]}, "use __in"),
        ({"name": {"a": 1}}, "json"),
        ({"name": True}, "is text"),
        ({"name": "a\0"}, "NUL"),
        ({"name": "\ud800"}, "not Unicode"),
        ({"stock__between": "12"}, "two values"),
        ({"stock__between": [1, None]}, "two values"),
        ({"stock__between": [1, 2, 3]}, "two values"),
        ({"stock__isnull": "false"}, "true or false"),
        ({"name__contains": ["a"]}, "must be text"),
        ({"name__like": "a\\"}, "backslash"),
        ({"due__lt": datetime(2024, 1, 2, 12)}, "no time of day"),
        ({"name": "Ann", "stock__gt": "many"}, "Filter stock__gt of FindItems.*many"),
        ({"size": "huge"}, "Filter size of FindItems.*huge"),
    ],
)
def test_values_of_the_wrong_shape_are_refused(app, fields, message):
    with pytest.raises(sc.InvalidRequest, match=message):
        app.query(FindItems(**fields))


def test_a_mistyped_filter_never_widens_the_result(app):
    with pytest.raises(ValueError, match="name__contians"):
        FindItems(name__contians="a")
    with pytest.raises(sc.InvalidRequest, match="no filter nmae"):
        app.query(FindItems().model_copy(update={"nmae": "a"}))


@pytest.mark.parametrize(
    ("name", "marker", "message"),
    [
        ("nmae", None, "matches no column"),
        ("name__contians", None, "unknown suffix __contians"),
        ("name__", None, "unknown suffix"),
        ("text__contians", sc.Column("name"), "unknown suffix __contians"),
        ("cost__contains", None, "is for text"),
        ("own", sc.Where("cots > $1"), r"Broken\.own.*cots"),
        ("own", sc.Where("cost + $1"), r"Broken\.own.*boolean"),
        ("own", sc.Where("true) OR (true"), "one condition"),
        ("own", sc.Where("true; SELECT 1"), "one condition"),
        ("own", sc.Where("name = 'a"), "not closed"),
        ("own", sc.Where("cost > $2"), "only parameter"),
        ("own", sc.Where(""), "one condition"),
    ],
)
def test_a_bad_declaration_stops_the_start(shop, name, marker, message):
    fields = {"stock": (int, 0), name: (Annotated[str | None, marker], None)}
    broken = create_model("Broken", __base__=sc.Query[Item], **fields)
    with sc.App(shop[2], requests=[broken]) as app, pytest.raises(sc.SetupError, match=message):
        app.install()


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"doc": {"n": Decimal("0.10000000000000000001")}}, [1, 2]),
        ({"doc": {"n": Decimal("0.1")}}, []),
        ({"doc__in": [{"n": Decimal("0.10000000000000000001")}, 7]}, [1, 2]),
        ({"tags": ["b"]}, [2]),
        ({"tags__in": [["a", "b"], None]}, [1, 3]),
        ({"at": "(1, 2)"}, [1, 2]),
        ({"pair": None}, [3]),
        ({"pair__isnull": False}, [1, 2]),
        ({"pair__in": ["(1,2)"]}, [2]),
        ({"span__gt": "40 days"}, [2]),
        ({"flag": False}, [2]),
        ({'Mixed, "case__startswith': "Y"}, [2]),
        ({"a__in": 1}, [2]),
    ],
)
def test_generated_filters_on_unusual_columns(app, fields, expected):
    assert [row["id"] for row in app.query(app.request_type("QueryOdd")(**fields)).rows] == expected


def test_generated_rows_are_exact_dicts(app):
    query = app.request_type("QueryOdd")
    row = app.query(query(), order_by='-Mixed, "case', skip=2).rows[0]
    assert (row["doc"], row["span"]) == ({"n": Decimal("0.10000000000000000001")}, "1 mon")
    assert row["sizes"] == ["large"]
    page = app.query(query(), fields=["doc", "at"], distinct=True, total=True)
    assert (len(page.rows), page.total) == (2, 2)
    for fields, options in [
        ({"tags__contains": "a"}, {}),
        ({}, {"order_by": "at"}),
        ({}, {"aggregates": "min(at)"}),
    ]:
        with pytest.raises(sc.InvalidRequest):
            app.query(query(**fields), **options)


@pytest.mark.parametrize("pooled", [False, True])
def test_queries_outlive_a_schema_change(dsn, db, pgbouncer, pooled):
    db.execute("CREATE TABLE t (id int PRIMARY KEY, n int, gone text); INSERT INTO t VALUES (1, 2, 'x')")
    with sc.App(pgbouncer(dsn) if pooled else dsn) as app:
        app.install()
        app.track("t")
        query = app.request_type("QueryT")
        assert app.query(query(n=2)).rows == [{"id": 1, "n": 2, "gone": "x"}]
        db.execute("ALTER TABLE t DROP gone")
        assert app.query(query(n=2)).rows == [{"id": 1, "n": 2}]
        with pytest.raises(sc.InvalidRequest, match="no longer has"):
            app.query(query(gone="x"))
        db.execute("ALTER TABLE t ALTER n TYPE text")
        assert asyncio.run(app.query_async(query(n="2"))).rows == [{"id": 1, "n": "2"}]
