"""Tracking never makes a valid write fail, however the write reaches the table."""

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import sidecar as sc
from tests.support.plain_sql import assert_whole, column, connect, drift, events, rows, tracked
from tests.support.rows import assert_settled, bypass, text_of

TABLE = "CREATE TABLE t (id int PRIMARY KEY, n int)"


def test_views_rules_and_a_procedure_that_commits(db):
    tracked(
        db,
        f"""{TABLE}; CREATE TABLE shadow (LIKE t INCLUDING ALL); CREATE VIEW v AS TABLE t;
        CREATE RULE keep AS ON DELETE TO t DO ALSO INSERT INTO shadow VALUES (OLD.*);
        CREATE PROCEDURE twice() LANGUAGE plpgsql AS $$ BEGIN
            PERFORM sidecar.set_context('7'); UPDATE t SET n = 1; COMMIT;
            UPDATE t SET n = 2; ROLLBACK; UPDATE t SET n = 3; END $$""",
        *("t", "shadow"),
    )
    for statement in ("INSERT INTO v VALUES (1)", "CALL twice()", "DELETE FROM v"):
        db.execute(statement)
    assert events(db, "model, user_auth_id") == [
        *(("t", None), ("t", "7"), ("t", None), ("shadow", None), ("t", None))
    ]
    assert_whole(db, "t", "shadow")


def test_a_role_that_may_write_one_column_and_read_none(db, dsn, make_role):
    role = make_role("narrow")
    tracked(db, f"{TABLE}; INSERT INTO t VALUES (1); GRANT UPDATE (n) ON t TO {role}", "t")
    with connect(dsn, user=role) as narrow:
        narrow.execute("UPDATE t SET n = 1")
    db.execute(f"SET ROLE {role}; UPDATE t SET n = 2; RESET ROLE")
    assert events(db, "db_user")[1:] == [(role,), (db.info.user,)]
    assert_whole(db, "t")


@pytest.mark.parametrize("dropped", ["DROP id", "DROP id, DROP n"])
def test_a_table_that_lost_its_key(db, dropped):
    tracked(db, f"{TABLE}; INSERT INTO t VALUES (1, 1)", "t")
    db.execute(f"ALTER TABLE t {dropped}; INSERT INTO t DEFAULT VALUES; DELETE FROM t")
    assert column(db, "SELECT operation FROM sidecar.row_change ORDER BY event_id") == [
        *("INSERT", "INSERT", "DELETE", "DELETE")
    ]
    assert "column id was dropped" in drift(db, "t")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="no primary key"):
        db.execute("SELECT sidecar.baseline('t')")


@pytest.fixture
def encoded(request, db, dsn):
    name = f"{db.info.dbname}_encoded"
    db.execute(f"CREATE DATABASE {name} TEMPLATE template0 ENCODING {request.param} LOCALE 'C'")
    yield make_conninfo(dsn, dbname=name)
    db.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.mark.parametrize("encoded", ["LATIN1", "SQL_ASCII"], indirect=True)
def test_a_database_that_is_not_in_utf8(encoded):
    with connect(encoded, client_encoding="UTF8") as db, sc.App(encoded) as app:
        db.execute('CREATE TABLE t (k text, "né" text, PRIMARY KEY (k, "né"))')
        app.install()
        app.track("t")
        app.execute(app.request_type("CreateT")(k="é", né="ü"), user=sc.User("ß"))
        db.execute("INSERT INTO t VALUES (repeat('é', 3000), 'ö')")
        assert [event.user_auth_id for event in app.events("t", ("é", "ü"))] == ["ß"]
        before = text_of(db, "t")
        assert_settled(app, db)
        bypass(db, "t", "DELETE FROM t")
        app.replay()
        assert text_of(db, "t") == before


@pytest.mark.parametrize("encoded", ["SQL_ASCII"], indirect=True)
def test_bytes_that_are_no_text_in_a_database_that_takes_them(encoded):
    with connect(encoded, client_encoding="UTF8") as db:
        tracked(db, "CREATE TABLE t (k text PRIMARY KEY)", "t")
        db.execute("INSERT INTO t VALUES (chr(233)), (repeat(chr(233), 3000))")
        assert rows(db, "SELECT count(new) FROM sidecar.row_change") == [(2,)]
