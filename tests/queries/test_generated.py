"""Generated query types, on unusual columns and across schema changes."""

import asyncio
from decimal import Decimal

import pytest

import sidecar as sc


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
