"""A Query and a Delete find the same rows by the same value, whatever the column's type."""

import pytest

import sidecar as sc

TYPES = """
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE DOMAIN feeling AS mood;
    CREATE TYPE pair AS (a int, b text);
"""
CASES = {
    "feeling": ("glad", "'glad'", "'sad'"),
    "regclass": ("pg_class", "'pg_class'", "'pg_type'"),
    "regtype": ("int4", "'integer'", "'text'"),
    "json": ({"a": 1}, """'{"a":   1}'""", "'{}'"),
    "json[]": ([{"a": 1}], """ARRAY['{"a":   1}'::json]""", "ARRAY['{}'::json]"),
    "box": ("(0,0),(1,4)", "'(1,4),(0,0)'", "'(2,2),(0,0)'"),
    "point[]": (["(1,2)"], "ARRAY[point(1,2)]", "ARRAY[point(2,1)]"),
    "jsonpath": ("$.a", "'$.a'", "'$.b'"),
    "pair": ((1, None), "ROW(1, NULL)", "ROW(NULL, NULL)"),
}


@pytest.mark.parametrize("kind", CASES)
def test_a_query_and_a_delete_agree(make_database, kind):
    value, matching, other = CASES[kind]
    with sc.App(make_database()) as app, app._database() as db:
        db.execute(f"{TYPES} CREATE TABLE thing (id int PRIMARY KEY, cell {kind})")
        db.execute(f"INSERT INTO thing VALUES (1, {other}), (2, {matching}), (3, NULL)")
        app.install()
        app.track("thing")
        query, delete = app.request_type("QueryThing"), app.request_type("DeleteThing")

        def found(**filters):
            return [row["id"] for row in app.query(query(**filters)).rows]

        assert found(cell=value) == found(cell__in=[value]) == [2]
        assert found(cell__ne=value) == [1, 3]
        assert app.execute(delete(cell=value)).id == 2
        assert app.execute(delete(cell=None)).id == 3
        assert db.execute("SELECT id FROM thing").fetchall() == [(1,)]
