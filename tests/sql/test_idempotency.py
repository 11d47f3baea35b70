"""Idempotency keys at every isolation level."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import sidecar as sc
from tests.support.plain_sql import claims, connect, events, rows, tracked, value, wait_until_blocked

pytestmark = pytest.mark.installed

LEVELS = ["read committed", "repeatable read", "serializable"]
TABLE = "CREATE TABLE t (id int PRIMARY KEY)"


def look_up(db, key):
    return rows(db, "SELECT * FROM sidecar.earlier_outcome($1)", claims(db, "t", key=key))


def write(db, key, row):
    rows(
        db,
        "INSERT INTO t SELECT $2::int FROM sidecar.announce($1) RETURNING id",
        claims(db, "t", key=key),
        row,
    )


@pytest.mark.parametrize("level", LEVELS)
def test_transactions_with_different_keys_do_not_conflict(db, dsn, level):
    tracked(db, TABLE, "t")
    write(db, "old", 9)
    with connect(dsn) as other:
        for each in (db, other):
            each.execute(f"BEGIN ISOLATION LEVEL {level}")
        assert (look_up(db, "a"), look_up(other, "b")) == ([], [])
        write(db, "a", 1)
        write(other, "b", 2)
        assert look_up(db, "a") == [(True, "1", 1)]
        for each in (db, other):
            each.execute("COMMIT")
    assert events(db, "id, model_id") == [(1, "9"), (2, "1"), (3, "2")]


@pytest.mark.parametrize("level", LEVELS[1:])
def test_a_key_that_was_used_after_the_snapshot_asks_for_a_retry(db, dsn, level):
    tracked(db, TABLE, "t")
    with connect(dsn) as other, ThreadPoolExecutor() as pool:
        other.execute(f"SET default_transaction_isolation = '{level}'")
        with db.transaction():
            look_up(db, "k")
            write(db, "k", 1)
            racing = pool.submit(look_up, other, "k")
            wait_until_blocked(db)
        with pytest.raises(psycopg.errors.SerializationFailure):
            racing.result()
        assert look_up(other, "k") == [(True, "1", 1)]


@pytest.mark.parametrize("level", LEVELS)
def test_concurrent_requests_with_keys_all_succeed_once(db, dsn, level):
    tracked(db, "CREATE TABLE t (id serial PRIMARY KEY, n int)", "t")
    option = level.replace(" ", "\\ ")
    with sc.App(make_conninfo(dsn, options=f"-c default_transaction_isolation={option}")) as app:
        create = app.request_type("CreateT")
        with ThreadPoolExecutor(8) as pool:
            first, again = (
                list(pool.map(lambda n: app.execute(create(n=n), idempotency_key=f"k{n}").id, range(200)))
                for _ in range(2)
            )
    assert first == again
    assert sorted(first) == list(range(1, 201))
    assert value(db, "SELECT count(*) FROM sidecar.event") == 200
