"""One statement has one user."""

import psycopg
import pytest

from tests.support.plain_sql import column, events, tracked

pytestmark = pytest.mark.installed

TABLES = [
    "CREATE TABLE t (id int PRIMARY KEY, who text)",
    "CREATE TABLE t (id int PRIMARY KEY, who text) PARTITION BY LIST (id);"
    "CREATE TABLE p PARTITION OF t DEFAULT",
]
HELPERS = """
    CREATE TABLE side (id serial PRIMARY KEY); INSERT INTO t VALUES (8, 'ann'), (9, 'bob');
    CREATE TABLE source AS SELECT id - 7 AS id, who FROM t;
    CREATE FUNCTION named(who text) RETURNS text LANGUAGE plpgsql AS
        'BEGIN PERFORM sidecar.set_context(who); RETURN who; END';
    CREATE FUNCTION busy(who text) RETURNS text LANGUAGE plpgsql AS
        'BEGIN PERFORM named(who); INSERT INTO side DEFAULT VALUES; RETURN who; END';
    CREATE FUNCTION from_row() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN PERFORM named(NEW.who); RETURN NEW; END'
"""
TRIGGER = "CREATE TRIGGER mine {} INSERT ON t FOR EACH ROW EXECUTE FUNCTION from_row();"


@pytest.fixture(params=TABLES, ids=["plain", "partitioned"])
def tables(request, db):
    tracked(db, f"{request.param}; {HELPERS}", "side", "t")


def test_a_statement_that_names_two_users_is_refused(db, tables):
    for statement in (
        "INSERT INTO t SELECT id, who FROM source, sidecar.set_context(who)",
        "INSERT INTO t SELECT id, named(who) FROM source",
        "INSERT INTO t SELECT id, busy(who) FROM source",
        "INSERT INTO t VALUES (1, named('ann')), (2, named(NULL))",
        "WITH s AS MATERIALIZED (SELECT id, named(who) FROM source) INSERT INTO t TABLE s"
        " ON CONFLICT (id) DO UPDATE SET who = ''",
        "UPDATE t SET who = upper(named(who))",
        "DELETE FROM t RETURNING named(who)",
        "MERGE INTO t USING source s ON s.id = t.id WHEN NOT MATCHED THEN INSERT VALUES (s.id, named(s.who))",
        TRIGGER.format("BEFORE") + "INSERT INTO t TABLE source",
    ):
        with pytest.raises(psycopg.errors.InvalidParameterValue, match="one statement has one user"):
            db.execute(statement)
    assert column(db, "SELECT who FROM t ORDER BY id") == ["ann", "bob"]
    assert events(db, "event_type") == [("Baseline",)]


def test_statements_that_each_name_one_user_are_credited_to_it(db, tables):
    db.execute(f"""
        SELECT sidecar.set_context('earlier');
        INSERT INTO t SELECT id, named('cat') FROM source;
        DO $$ BEGIN INSERT INTO t VALUES (3, named('dan')); INSERT INTO t VALUES (4, named('eve')); END $$;
        SELECT busy(who) FROM source;
        {TRIGGER.format("BEFORE")} INSERT INTO t VALUES (5, 'fay');
        INSERT INTO t VALUES (6, 'gus'), (7, 'gus')""")
    assert events(db, "user_auth_id, rows_updated")[1:] == [
        ("cat", 2),
        ("dan", 1),
        ("eve", 1),
        ("ann", 1),
        ("bob", 1),
        ("fay", 1),
        ("gus", 2),
    ]
