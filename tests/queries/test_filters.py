"""Filters of queries. The expected rows come from plain SQL or are written out."""

from datetime import date, datetime
from typing import Annotated

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import create_model

import sidecar as sc
from tests.queries.shop import (
    EITHER,
    PLAIN,
    TEXT,
    VALUES,
    Defaults,
    FindItems,
    Item,
    Search,
    Size,
    field_name,
    ids,
)


@pytest.fixture
def where(shop):
    def ids(condition):
        found = [id for (id,) in shop[1].execute(f"SELECT id FROM item WHERE {condition} ORDER BY id")]
        assert 0 < len(found) < 130, "The case would prove little."
        return found

    return ids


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
