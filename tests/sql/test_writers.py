"""Every way of writing reaches the log, in order and under the right user."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psycopg
import pytest

from tests.support.plain_sql import (
    assert_whole,
    claims,
    column,
    connect,
    events,
    rows,
    tracked,
    value,
    wait_until_blocked,
)

PLAIN = "CREATE TABLE t (id int PRIMARY KEY, n int, note text)"
PARTITIONED = (
    f"{PLAIN} PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF t FOR VALUES FROM (MINVALUE) TO (10);"
    "CREATE TABLE high PARTITION OF t DEFAULT"
)
THREE = "INSERT INTO t VALUES (1, 1), (2, 2), (13, 3)"


@pytest.fixture(params=[PLAIN, PARTITIONED], ids=["plain", "partitioned"])
def either(db, request):
    tracked(db, request.param, "t")
    db.execute(THREE)


@pytest.fixture
def plain(db):
    tracked(db, PLAIN, "t")
    db.execute(THREE)


def operations(db):
    return column(
        db,
        "SELECT operation || ' ' || model_id FROM sidecar.row_change"
        " WHERE event_id = (SELECT max(id) FROM sidecar.crud_event) ORDER BY 1",
    )


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        (
            "INSERT INTO t VALUES (1, 5), (4, 5) ON CONFLICT (id) DO UPDATE SET n = 5",
            ["INSERT 4", "UPDATE 1"],
        ),
        ("INSERT INTO t VALUES (1, 5), (4, 5) ON CONFLICT DO NOTHING", ["INSERT 4"]),
        (
            "MERGE INTO t USING (VALUES (1), (2), (4)) s (id) ON s.id = t.id WHEN MATCHED"
            " AND t.id = 1 THEN DELETE"
            " WHEN MATCHED THEN UPDATE SET n = 0 WHEN NOT MATCHED THEN INSERT VALUES (s.id)",
            ["DELETE 1", "INSERT 4", "UPDATE 2"],
        ),
        (
            "WITH gone AS (DELETE FROM t WHERE id = 1 RETURNING *), a AS (UPDATE t SET n = 8 WHERE id = 2),"
            " b AS (UPDATE t SET n = 9 WHERE id = 13) INSERT INTO t SELECT id, 7 FROM gone",
            ["DELETE 1", "INSERT 1", "UPDATE 13", "UPDATE 2"],
        ),
        ("TRUNCATE t", ["DELETE 1", "DELETE 13", "DELETE 2"]),
    ],
    ids=["upsert", "do nothing", "merge", "ctes", "truncate"],
)
def test_a_statement_is_one_event(db, either, statement, expected):
    db.execute(statement)
    assert len(events(db)) == 2
    assert operations(db) == expected
    assert events(db, "rows_updated")[1] == (len({each.split()[1] for each in expected}),)
    assert_whole(db, "t")


def test_copy(db, either):
    with db.cursor().copy("COPY t FROM STDIN") as copy:
        for n in range(3, 2000, 3):
            copy.write_row((n, n, 'a "b", c\\'))
    assert events(db)[1:] == [("Sql", "t", None, 666)]
    assert_whole(db, "t")


def test_a_statement_that_changes_nothing_leaves_no_event(db, either):
    db.execute("UPDATE t SET n = n; DELETE FROM t WHERE id = 99; INSERT INTO t SELECT 5 WHERE false")
    assert len(events(db)) == 1


def test_statements_sent_together_are_separate_events(db, either):
    db.execute(
        "UPDATE t SET n = 0 WHERE id = 1; DELETE FROM t WHERE id = 2; TRUNCATE t;"
        "INSERT INTO t VALUES (4) ON CONFLICT (id) DO UPDATE SET n = 1;"
        "DO $$ BEGIN FOR i IN 5..6 LOOP INSERT INTO t VALUES (i); END LOOP; END $$"
    )
    assert events(db, "model_id, rows_updated")[1:] == [
        ("1", 1),
        ("2", 1),
        (None, 2),
        ("4", 1),
        ("5", 1),
        ("6", 1),
    ]
    assert_whole(db, "t")


def test_a_function_that_rewrites_its_callers_rows_joins_the_callers_event(db, either):
    db.execute(
        "CREATE FUNCTION bump(k int) RETURNS void LANGUAGE sql AS 'UPDATE t SET n = n + 1 WHERE id = k'"
    )
    db.execute("WITH made AS (INSERT INTO t VALUES (4, 0), (15, 0) RETURNING id) SELECT bump(id) FROM made")
    assert len(events(db)) == 2
    assert_whole(db, "t")


def test_savepoints_and_rollbacks(db, either):
    with db.transaction(force_rollback=True):
        db.execute("DELETE FROM t")
    with db.transaction():
        rows(db, "SELECT sidecar.begin_request($1)", claims(db, "t"))
        with db.transaction(force_rollback=True):
            db.execute("DELETE FROM t")
        db.execute("UPDATE t SET n = 5 WHERE id = 1")
        with db.transaction(force_rollback=True):
            db.execute("DELETE FROM t")
        db.execute("UPDATE t SET n = 5 WHERE id = 2")
    assert events(db)[1:] == [("Patch", "t", None, 2)]
    assert_whole(db, "t")


def test_old_and_new_rows_stay_paired_when_every_key_changes(db):
    tracked(db, "CREATE TABLE t (id int PRIMARY KEY DEFERRABLE, n int)", "t")
    db.execute("SET work_mem = '64kB'; INSERT INTO t SELECT g, g FROM generate_series(1, 3000) g")
    db.execute("UPDATE t SET id = 3001 - id")
    paired = (
        "SELECT count(*) FROM sidecar.row_change WHERE old -> 'n' = new -> 'n' AND old -> 'id' <> new -> 'id'"
    )
    assert value(db, paired) == 3000
    assert_whole(db, "t")


def test_truncate_says_that_rows_it_could_not_see_are_gone(db, dsn, either):
    with connect(dsn) as late, late.transaction():
        late.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        db.execute("INSERT INTO t VALUES (4)")
        late.execute("TRUNCATE t")
    assert_whole(db, "t")


def test_serializable_writers_of_different_rows_do_not_conflict(db, dsn, either):
    with connect(dsn) as one, connect(dsn) as two:
        for writer in (one, two):
            writer.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")
            rows(writer, "SELECT sidecar.begin_request($1)", claims(db, "t"))
        for key, writer in enumerate((one, two, one, two), 20):
            rows(writer, "INSERT INTO t VALUES ($1) RETURNING id", key)
        for writer in (one, two):
            rows(writer, "SELECT sidecar.settle_request($1, NULL, NULL)", claims(db, "t"))
        one.execute("COMMIT")
        two.execute("COMMIT")
    assert events(db, "rows_updated")[1:] == [(2,), (2,)]


def test_a_request_sorts_after_whoever_wrote_its_rows_first(db, dsn, either):
    with connect(dsn) as first, first.transaction():
        rows(first, "SELECT sidecar.begin_request($1)", claims(db, "t", user="began first"))
        first.execute("UPDATE t SET n = n + 10 WHERE id = 1")
        rows(
            db,
            "UPDATE t SET n = n * 2 WHERE id = 2 AND (SELECT sidecar.announce($1)) IS NOT NULL RETURNING id",
            claims(db, "t", user="wrote row 2 first"),
        )
        first.execute("UPDATE t SET n = n + 10 WHERE id = 2")
    assert events(db, "user_auth_id")[1:] == [("wrote row 2 first",), ("began first",)]
    assert_whole(db, "t")


def test_a_statement_that_waited_for_a_row_sorts_after_its_holder(db, dsn, either):
    with connect(dsn) as holder, connect(dsn) as waiter, ThreadPoolExecutor() as pool:
        with holder.transaction():
            holder.execute("SELECT FROM t WHERE id = 13 FOR UPDATE")
            waiting = pool.submit(waiter.execute, "UPDATE t SET n = n * 2")
            wait_until_blocked(db)
            holder.execute("UPDATE t SET n = 50 WHERE id = 13")
        waiting.result()
    assert events(db, "rows_updated")[1:] == [(1,), (3,)]
    assert_whole(db, "t")


def test_context_lasts_until_it_is_changed_or_the_transaction_ends(db, plain):
    write = "UPDATE t SET n = n + 1 WHERE id = 1"
    with db.transaction():
        db.execute("""SELECT sidecar.set_context('7', 'a "b", (c)\\', '203.0.113.9', '{"k": [1.50]}')""")
        db.execute(write)
        rows(
            db,
            "INSERT INTO t SELECT 4 FROM sidecar.announce($1) RETURNING id",
            claims(db, "t", user="request"),
        )
        db.execute(write)
        with db.transaction(force_rollback=True):
            db.execute("SELECT sidecar.set_context('undone')")
        db.execute(
            f"{write}; SELECT sidecar.set_context('8'); {write}; SELECT sidecar.set_context(); {write}"
        )
        db.execute("SELECT sidecar.set_context('9')")
    db.execute(write)
    assert column(db, "SELECT user_auth_id FROM sidecar.crud_event ORDER BY id OFFSET 1") == [
        *("7", "request", "7", "7", "8", None, None)
    ]
    assert events(db, "user_auth_name, remote_ip, meta::text")[1] == (
        'a "b", (c)\\',
        "203.0.113.9",
        '{"k": [1.50]}',
    )


def test_context_stays_with_its_user_through_pgbouncer(db, dsn, plain, pgbouncer):
    pooled = pgbouncer(dsn)

    def write(user):
        with psycopg.connect(pooled, autocommit=True, prepare_threshold=None) as writer:
            for key in range(user * 100, user * 100 + 10):
                with writer.transaction():
                    if key % 2:
                        rows(writer, "SELECT sidecar.set_context($1)", str(key))
                    writer.execute(f"INSERT INTO t VALUES ({key})")

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, range(1, 5)))
    found = events(db, "model_id, user_auth_id")[1:]
    assert len(found) == 40
    assert all(user == (key if int(key) % 2 else None) for key, user in found)


@pytest.mark.parametrize(
    "write", ["INSERT INTO t VALUES (4)", "UPDATE t SET n = 0", "DELETE FROM t", "TRUNCATE t"]
)
def test_strict_refuses_a_write_with_no_context(db, either, write):
    db.execute("SELECT sidecar.track('t', strict => true)")
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="refuses a write with no context"):
        db.execute(write)
    db.execute(f"SELECT sidecar.set_context('7'); {write}")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        db.execute("INSERT INTO t VALUES (5)")
    assert events(db, "user_auth_id")[1:] == [("7",)]


def test_ignored_columns_alone_make_no_sql_event(db, either):
    assert value(db, "SELECT sidecar.track('t', ignore => '{note}')") is None
    db.execute("UPDATE t SET note = 'seen'")
    db.execute("UPDATE t SET note = 'again', n = 2 WHERE id < 3")
    rows(
        db,
        "UPDATE t SET note = 'x' WHERE id = 2 AND (SELECT sidecar.announce($1)) IS NOT NULL RETURNING id",
        claims(db, "t"),
    )
    assert events(db)[1:] == [("Sql", "t", "1", 1), ("Patch", "t", "2", 1)]


def test_to_stop_ignoring_a_column_records_a_baseline(db, plain):
    db.execute("SELECT sidecar.track('t', ignore => '{note}'); UPDATE t SET note = 'unrecorded'")
    assert value(db, "SELECT sidecar.track('t', unignore => '{note}')") is not None
    assert column(db, "SELECT ignored FROM sidecar.layout ORDER BY id") == [["note"], []]
    assert_whole(db, "t")


WEB = """
CREATE TABLE t (id int PRIMARY KEY, n int, boss int REFERENCES t ON UPDATE CASCADE ON DELETE SET NULL);
CREATE TABLE child (id int PRIMARY KEY, t int REFERENCES t ON UPDATE CASCADE ON DELETE CASCADE,
                    other int REFERENCES t ON UPDATE SET NULL ON DELETE SET NULL) PARTITION BY HASH (id);
CREATE TABLE even PARTITION OF child FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE odd PARTITION OF child FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE TABLE tally (id int PRIMARY KEY, n int, t int REFERENCES t ON UPDATE CASCADE ON DELETE CASCADE);
CREATE FUNCTION count_up() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO tally VALUES (NEW.id % 3, 1) ON CONFLICT (id) DO UPDATE SET n = tally.n + 1;
    UPDATE t SET n = n + 1 WHERE id = NEW.id AND n % 4 = 0;
    RETURN NULL; END $$;
CREATE TRIGGER count_up AFTER INSERT OR UPDATE ON t FOR EACH ROW EXECUTE FUNCTION count_up();
"""
MOVES = [
    "INSERT INTO t VALUES ({a}, {b}), ({a} + 1, 4) ON CONFLICT (id) DO UPDATE SET n = excluded.n",
    "INSERT INTO child SELECT id + {a}, id, (SELECT min(id) FROM t) FROM t ON CONFLICT DO NOTHING",
    "UPDATE t SET boss = (SELECT max(id) FROM t WHERE id < {b}) WHERE id >= {a}",
    "UPDATE t SET id = (id + {b}) % 12 WHERE id IN ({a}, {b})",
    "UPDATE child SET id = id + 1 WHERE id = {a}",
    "UPDATE tally SET t = (SELECT max(id) FROM t WHERE id < {a})",
    "DELETE FROM t WHERE id IN ({a}, {b})",
    "DELETE FROM odd WHERE id > {a}",
    "WITH gone AS (DELETE FROM t WHERE id = {a} RETURNING n) INSERT INTO t SELECT {b}, n FROM gone",
    "MERGE INTO t USING (VALUES ({a}), ({a} + 2)) s (id) ON s.id = t.id WHEN MATCHED AND n > {b} THEN DELETE"
    " WHEN MATCHED THEN UPDATE SET n = 8 WHEN NOT MATCHED THEN INSERT VALUES (s.id, 0)",
]


def test_random_writers_at_every_isolation_level(db, dsn):
    tracked(db, WEB, "t", "child", "tally")
    request = claims(db, "t")
    db.execute(f"ALTER DATABASE {db.info.dbname} SET deadlock_timeout = '10ms'")

    def write(seed):
        chance = random.Random(seed)
        level = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"][seed % 3]
        refusals = psycopg.IntegrityError, psycopg.errors.lookup("40001"), psycopg.errors.lookup("40P01")
        with connect(dsn) as writer:
            for _ in range(120):
                with suppress(*refusals, psycopg.errors.lookup("27000")), writer.transaction():
                    writer.execute(f"SET TRANSACTION ISOLATION LEVEL {level}")
                    if chance.random() < 0.4:
                        rows(writer, "SELECT sidecar.begin_request($1)", request)
                    for move in chance.choices(MOVES, k=chance.randint(1, 3)):
                        with writer.transaction(force_rollback=chance.random() < 0.1):
                            writer.execute(move.format(a=chance.randrange(12), b=chance.randrange(12)))
                    assert (
                        value(writer, "SELECT coalesce(current_setting('sidecar.writing', true), '')") == ""
                    )

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, range(3)))
    assert len(events(db)) > 100
    assert_whole(db, "t", "child", "tally")
    db.execute("TRUNCATE t CASCADE")
    assert_whole(db, "t", "child", "tally")


@pytest.mark.parametrize("name", ["a_first", "z_last"])
@pytest.mark.parametrize("when", ["BEFORE", "AFTER"])
def test_a_trigger_that_writes_the_table_being_truncated(db, plain, name, when):
    db.execute(
        "CREATE FUNCTION refill() RETURNS trigger LANGUAGE plpgsql AS"
        " 'BEGIN INSERT INTO t VALUES (7); RETURN NULL; END';"
        f"CREATE TRIGGER {name} {when} TRUNCATE ON t EXECUTE FUNCTION refill(); TRUNCATE t"
    )
    assert len(events(db)) == 2
    assert_whole(db, "t")
