"""`sidecar.attributed`, on psycopg's own connections."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import psycopg
import pytest
from psycopg.rows import dict_row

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
