"""Paging, ordering and choosing fields, and the ways to run a query."""

import asyncio

import psycopg
import pytest
from pydantic import SecretStr

import sidecar as sc
from tests.queries.shop import (
    FindItems,
    FindShouted,
    Item,
    Search,
    Size,
    ids,
)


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
