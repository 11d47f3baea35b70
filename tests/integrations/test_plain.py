"""`sidecar.attributed`, forwarded addresses, and which statements get a context."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import psycopg
import pytest
from psycopg.rows import dict_row

import sidecar as sc
from sidecar.integrations.addresses import client_address
from sidecar.integrations.effects import Effect, effect_of
from tests.support import notes
from tests.support.notes import ANN, BOB, INSERT, assert_attributed, written


@pytest.fixture
def db(db):
    notes.create(db)
    return db


def test_every_claim_is_recorded_as_text(db, dsn):
    user = sc.User(id=7, name="O'Neil %s \\ (é),\"")
    with sc.attributed(db, user, remote_ip="203.0.113.9", meta={"cost": Decimal("1.10"), "path": "\\u0000"}):
        db.execute(INSERT, ["x"])
    assert written(dsn, "user_auth_id, user_auth_name, remote_ip, meta") == [
        ("x", "7", user.name, "203.0.113.9", {"cost": "1.10", "path": "\\u0000"})
    ]


def test_blocks_nest_and_end_inside_a_longer_transaction(db, dsn):
    with psycopg.connect(dsn, row_factory=dict_row, cursor_factory=psycopg.RawCursor) as connection:
        connection.execute("SELECT add_note('nobody')")
        with sc.attributed(connection, ANN):
            with sc.attributed(connection, BOB):
                connection.execute("SELECT add_note('bob')")
            connection.execute("SELECT add_note('ann')")
            with pytest.raises(ZeroDivisionError), sc.attributed(connection, BOB):
                connection.execute("SELECT add_note('rolled back')")
                raise ZeroDivisionError
            connection.execute("SELECT add_note('ann')")
            with sc.attributed(connection, None):
                connection.execute("SELECT add_note('nobody')")
        connection.execute("SELECT add_note('nobody')")
        assert written(dsn) == []
    assert_attributed(dsn, 6)


def test_copy_and_pipelines_are_attributed(db, dsn):
    with sc.attributed(db, ANN), db.cursor().copy("COPY note (text) FROM STDIN") as copy:
        copy.write_row(["ann"])
    with db.pipeline(), db.transaction():
        with sc.attributed(db, BOB):
            db.execute(INSERT, ["bob"])
        db.execute(INSERT, ["nobody"])
    assert_attributed(dsn, 3)


def test_threads_and_tasks_through_pgbouncer(db, dsn, pgbouncer):
    pooled = pgbouncer(dsn)

    def in_thread(name):
        with psycopg.connect(pooled, autocommit=True, prepare_threshold=None) as connection:
            for _ in range(10):
                with sc.attributed(connection, sc.User(id=name, name=name)):
                    connection.execute(INSERT, [name])
                connection.execute(INSERT, ["nobody"])

    async def in_task(name):
        async with await psycopg.AsyncConnection.connect(pooled, prepare_threshold=None) as connection:
            for _ in range(10):
                await connection.execute(INSERT, ["nobody"])
                async with sc.attributed(connection, sc.User(id=name, name=name)):
                    await connection.execute(INSERT, [name])
                await connection.execute(INSERT, ["nobody"])
                await connection.commit()

    async def everyone():
        await asyncio.gather(*(asyncio.to_thread(in_thread, name) for name in "abc"), *map(in_task, "xyz"))

    asyncio.run(everyone())
    assert_attributed(dsn, 3 * 20 + 3 * 30)


def test_two_threads_may_not_share_a_connection(db, dsn):
    def write_as_bob():
        with sc.attributed(db, BOB):
            db.execute(INSERT, ["bob"])

    with ThreadPoolExecutor(1) as pool:
        with sc.attributed(db, ANN):
            with pytest.raises(sc.SetupError, match="connection of its own"):
                pool.submit(write_as_bob).result()
            db.execute(INSERT, ["ann"])
        pool.submit(write_as_bob).result()
    assert_attributed(dsn, 2)


@pytest.mark.parametrize(
    ("user", "meta", "message"),
    [
        ("ann", None, "sidecar.User"),
        (sc.User(id="a\0"), None, "user_id"),
        (ANN, {"a": "\0"}, "meta"),
        (ANN, {"a": "\ud800"}, "meta"),
        (ANN, {"a": float("nan")}, "JSON"),
        (ANN, ["a"], "mapping"),
    ],
)
def test_bad_claims_are_refused(server_dsn, user, meta, message):
    with psycopg.connect(server_dsn) as connection, pytest.raises(sc.InvalidRequest, match=message):
        sc.attributed(connection, user, meta=meta)


def test_a_missing_schema_or_connection_is_named(dsn):
    with pytest.raises(sc.InvalidRequest, match="psycopg 3 connection"):
        sc.attributed(dsn, ANN)
    with psycopg.connect(dsn) as connection:
        with pytest.raises(sc.SetupError, match="sidecar install"), sc.attributed(connection, ANN):
            pass
        assert connection.execute("SELECT 1").fetchone() == (1,)


@pytest.mark.parametrize(
    ("peer", "forwarded_for", "trusted", "expected"),
    [
        ("203.0.113.9", "198.51.100.1", [], "203.0.113.9"),
        ("203.0.113.9", "198.51.100.1", ["10.0.0.0/8"], "203.0.113.9"),
        ("10.0.0.1", "198.51.100.1, 203.0.113.9, 10.0.0.2", ["10.0.0.0/8"], "203.0.113.9"),
        ("10.0.0.1", "10.0.0.3,10.0.0.2", "10.0.0.0/8", "10.0.0.3"),
        ("10.0.0.1", None, ["10.0.0.1"], "10.0.0.1"),
        ("10.0.0.1", "203.0.113.9, unknown", ["10.0.0.1"], None),
        ("::ffff:10.0.0.1", "203.0.113.9:443", ["10.0.0.1"], "203.0.113.9"),
        ("::1", "[2001:DB8::1%<b>]:443", ["::1"], "2001:db8::1"),
        ("", "203.0.113.9", ["10.0.0.1"], None),
        (None, "203.0.113.9", ["unix"], "203.0.113.9"),
        ("testclient", "203.0.113.9", ["unix"], None),
    ],
)
def test_forwarded_addresses_count_only_from_trusted_proxies(peer, forwarded_for, trusted, expected):
    assert client_address(peer, forwarded_for, trusted) == expected


def test_a_bad_proxy_is_named():
    with pytest.raises(sc.SetupError, match="nginx"):
        client_address("10.0.0.1", None, ["nginx"])


@pytest.mark.parametrize(
    ("sql", "effect"),
    [
        ('SELECT COUNT(*) FROM "t" WHERE ("t"."a" IN (%(a)s) AND b = \'f(;\')', Effect.NONE),
        ("VACUUM t", Effect.NONE),
        ("CREATE INDEX CONCURRENTLY ON t (a)", Effect.NONE),
        ("BEGIN; DELETE FROM t", Effect.NONE),
        ("SET TRANSACTION READ WRITE; DELETE FROM t", Effect.NONE),
        ("", Effect.NONE),
        ("/* a /* b */ select */ -- c\n delete from t;", Effect.WRITE),
        ("INSERT INTO t VALUES ('; commit', E'\\'; commit', $a$; commit $$ $a$)", Effect.WRITE),
        ("WITH gone AS (DELETE FROM t RETURNING a) SELECT a FROM gone", Effect.WRITE),
        ("SELECT * FROM settle (1)", Effect.WRITE),
        ('(SELECT "Settle"())', Effect.WRITE),
        ("SELECT mine.count(1)", Effect.WRITE),
        ("SELECT 1; TRUNCATE t", Effect.SCRIPT),
        ("DO $$ BEGIN DELETE FROM t; END $$", Effect.SCRIPT),
        ("/*/* a */ select */ DELETE FROM t", Effect.SCRIPT),
        ("SELECT 'not closed; (", Effect.SCRIPT),
        pytest.param(f"SELECT a FROM t WHERE a IN ({'%s, ' * 5000}%s)", Effect.NONE, id="long list"),
        pytest.param(f"SELECT a FROM t WHERE a IN ({'%s, ' * 5000}f(1))", Effect.WRITE, id="call in a list"),
        pytest.param(f"SELECT a FROM t WHERE ({'a OR ' * 5000}a)", Effect.WRITE, id="long query"),
        pytest.param(f"INSERT INTO t VALUES ('{'a; ' * 5000}')", Effect.SCRIPT, id="long write"),
        pytest.param(f"INSERT INTO t VALUES ('{'a; ' * 5000}'); /**/ COMMIT", Effect.NONE, id="long script"),
    ],
)
def test_which_statements_get_a_context(sql, effect):
    assert effect_of(sql) is effect
