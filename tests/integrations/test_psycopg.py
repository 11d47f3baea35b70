"""`sidecar.attributed`, on psycopg's own connections."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from decimal import Decimal

import psycopg
import pytest
from psycopg.rows import dict_row
from psycopg.types.json import Jsonb

import sidecar as sc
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


SETTINGS = "SELECT current_setting('transaction_isolation'), current_setting('transaction_read_only')"


@pytest.mark.parametrize("route", ["direct", "pipeline", "pgbouncer"])
@pytest.mark.parametrize("autocommit", [True, False])
def test_a_block_may_begin_with_set_transaction(db, dsn, pgbouncer, autocommit, route):
    through = pgbouncer(dsn) if route == "pgbouncer" else dsn
    options = {
        "autocommit": autocommit,
        "options": "-c default_transaction_read_only=on" * (route == "direct"),
    }
    statement = "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE, READ WRITE, DEFERRABLE"
    with psycopg.connect(through, **options) as connection:
        with connection.pipeline() if route == "pipeline" else nullcontext(), sc.attributed(connection, ANN):
            connection.execute(statement)
            connection.execute(INSERT, ["ann"])
            assert connection.execute(SETTINGS).fetchone() == ("serializable", "off")
        with connection.transaction():
            connection.execute(statement)
            connection.execute(INSERT, ["nobody"])

    async def story():
        async with await psycopg.AsyncConnection.connect(through, **options) as connection:
            pipeline = connection.pipeline() if route == "pipeline" else nullcontext()
            async with pipeline, sc.attributed(connection, BOB):
                await connection.execute(statement)
                await connection.execute(INSERT, ["bob"])
                assert await (await connection.execute(SETTINGS)).fetchone() == ("serializable", "off")

    asyncio.run(story())
    assert_attributed(dsn, 3)


def test_a_block_keeps_the_connections_settings_and_is_one_transaction(db, dsn):
    db.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
    with pytest.raises(ZeroDivisionError), sc.attributed(db, ANN):
        db.execute(INSERT, ["rolled back"])
        assert db.execute(SETTINGS).fetchone() == ("repeatable read", "off")
        raise ZeroDivisionError
    db.execute(INSERT, ["nobody"])
    assert_attributed(dsn, 1)


def test_a_block_may_begin_by_importing_a_snapshot(db, dsn):
    with psycopg.connect(dsn) as exporter:
        [(snapshot,)] = exporter.execute("SELECT pg_export_snapshot()")
        db.execute(INSERT, ["nobody"])
        with sc.attributed(db, ANN):
            db.execute(
                f"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{snapshot}'"
            )
            assert db.execute("SELECT count(*) FROM note").fetchone() == (0,)
            db.execute(INSERT, ["ann"])
    assert_attributed(dsn, 2)


def test_a_lock_that_comes_first_sees_what_it_waited_for(db, dsn):
    db.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ

    def count():
        with sc.attributed(db, ANN):
            db.execute("LOCK note")
            return db.execute("SELECT count(*) FROM note").fetchone()

    with ThreadPoolExecutor(1) as pool, psycopg.connect(dsn) as writer:
        writer.execute(INSERT, ["nobody"])
        counted = pool.submit(count)
        waiting = "SELECT FROM pg_locks WHERE NOT granted AND relation = 'note'::regclass"
        while not counted.done() and not writer.execute(waiting).rowcount:
            time.sleep(0.01)
    assert counted.result() == (1,)


@pytest.mark.parametrize(("encoding", "name"), [("LATIN1", "é \\'%s"), ("SQL_ASCII", "a \\'%s")])
def test_the_context_survives_the_connections_encoding(db, dsn, encoding, name):
    with psycopg.connect(dsn, client_encoding=encoding) as connection:
        connection.execute("SET standard_conforming_strings = off")
        connection.commit()
        with sc.attributed(connection, sc.User(id="1", name=name)):
            with sc.attributed(connection, BOB):
                connection.execute(INSERT, ["bob"])
            connection.execute(INSERT, [name])
    assert_attributed(dsn, 2)


@pytest.mark.parametrize("text", [None, "", " ", "a,\"b\" (\\) 'é'\n"])
def test_a_block_sets_what_set_context_would(db, text):
    claims = "SELECT nullif(current_setting('sidecar.context'), '')::sidecar.claims::text"
    user, meta = (None, None) if text is None else (sc.User(id="1", name=text), {text: [text]})
    with db.transaction():
        arguments = [user and user.id, text, text, meta and Jsonb(meta)]
        db.execute("SELECT sidecar.set_context(%s, %s, %s, %s)", arguments)
        expected = db.execute(claims).fetchone()
    for _ in range(2):  # A connection's first block also looks for the schema.
        with sc.attributed(db, user, remote_ip=text, meta=meta):
            db.execute("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")
            assert db.execute(claims).fetchone() == expected
