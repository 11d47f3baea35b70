"""as_of, in Python and in SQL, against copies that plain SQL took at the time."""

import json
import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from sidecar.commands import run as sidecar_command
from sidecar.errors import InvalidRequest, NotFound
from sidecar.history.past import as_of
from tests.support.cluster import Cluster
from tests.support.past import clock, suppressed, tracked, write

ITEM = "CREATE TABLE item (id int PRIMARY KEY, name text, price numeric(6,2))"


def rows(db, at, *key, table="item", **options):
    return [tuple(row.values()) for row in as_of(db, table, *key, at=at, **options)]


def sql_rows(db, at, table="item"):
    return db.execute(f"SELECT * FROM sidecar.as_of(NULL::{table}, %s) ORDER BY 1, 2", [at]).fetchall()


def live(db, table="item"):
    return db.execute(f"SELECT * FROM {table} ORDER BY 1, 2").fetchall()


def warnings_of(db):
    heard = []
    db.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    return heard


def test_a_table_and_a_row_at_events_and_times(db):
    tracked(db, ITEM + "; INSERT INTO item VALUES (10, 'ten', 1)")
    added = write(db, "INSERT INTO item VALUES (9, 'nine', 2)")
    between = clock(db)
    changed = write(db, "UPDATE item SET price = price * 2")
    removed = write(db, "DELETE FROM item WHERE id = 9")

    assert list(as_of(db, "item", 9, at=added)) == [{"id": 9, "name": "nine", "price": Decimal("2.00")}]
    assert rows(db, between) == sql_rows(db, between) == [(9, "nine", 2), (10, "ten", 1)]
    assert rows(db, changed) == sql_rows(db, changed) == [(9, "nine", 4), (10, "ten", 2)]
    assert rows(db, removed, "9") == []
    assert rows(db, clock(db)) == live(db)


def test_the_sql_function_joins_and_takes_quoted_points(db):
    tracked(db, ITEM + "; INSERT INTO item VALUES (1, 'a', 1), (2, 'b', 1)")
    before, event = clock(db), write(db, "UPDATE item SET price = 5 WHERE id = 2")
    db.execute("SET TimeZone = 'Asia/Tokyo'")
    in_tokyo = (before.astimezone(UTC) + timedelta(hours=9)).replace(tzinfo=None)
    joined = db.execute(
        f"SELECT id, was.price, item.price FROM sidecar.as_of(NULL::item, '{in_tokyo}') was "
        "JOIN item USING (id) WHERE was.price <> item.price"
    )
    assert joined.fetchall() == [(2, 1, 5)]
    one = db.execute(f"SELECT * FROM sidecar.as_of(NULL::item, '{event}', model_id => '2')")
    assert one.fetchall() == [(2, "b", 5)]
    with pytest.raises(psycopg.errors.NoDataFound, match="no table of type integer"):
        db.execute("SELECT * FROM sidecar.as_of(1, now())")
    with pytest.raises(psycopg.errors.NullValueNotAllowed):
        db.execute("SELECT * FROM sidecar.as_of(NULL::item, NULL::bigint)")


REWRITER = """
CREATE FUNCTION rewrite() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF NEW.n = 3 THEN UPDATE item SET n = 0 WHERE id = NEW.id AND n = 3;
    ELSIF NEW.n = 4 THEN DELETE FROM item WHERE id = NEW.id AND n = 4; END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER rewrite AFTER INSERT OR UPDATE ON item FOR EACH ROW EXECUTE FUNCTION rewrite()"""


@pytest.mark.parametrize("constraint", ["PRIMARY KEY", "PRIMARY KEY DEFERRABLE", ""])
def test_random_histories(db, constraint):
    tracked(db, f"CREATE TABLE item (id int {constraint}, n int); {REWRITER}", "key => '{id}'")
    chance, copies = random.Random(constraint), {}
    for _ in range(120):
        a, b, n = chance.randrange(6), chance.randrange(6), chance.randrange(5)
        statement = chance.choice(
            [f"INSERT INTO item VALUES ({a}, {n})"] * 6
            + [f"UPDATE item SET n = {n} WHERE id BETWEEN {a} AND {b}"] * 3
            + [f"UPDATE item SET id = {b} WHERE id = {a}"] * 2
            + [f"UPDATE item SET id = {a + b} - id WHERE id IN ({a}, {b})"] * 2
            + ["UPDATE item SET id = (id + 1) % 6", f"DELETE FROM item WHERE id = {a}", "TRUNCATE item"]
            + [f"WITH gone AS (DELETE FROM item WHERE id = {a} RETURNING *) INSERT INTO item TABLE gone"]
            + ["SELECT sidecar.baseline('item')"] * bool(constraint)
        )
        try:
            copies.setdefault(write(db, statement), live(db))
        except psycopg.errors.UniqueViolation:
            continue
    copies.pop(None, None)
    assert len(copies) > 40
    for event, copy in copies.items():
        assert sorted(rows(db, event)) == sql_rows(db, event) == copy
        assert sorted(rows(db, event, event % 6)) == [row for row in copy if row[0] == event % 6]


def test_keys_swapped_over_two_statements(db):
    tracked(db, "CREATE TABLE item (id int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED, name text)")
    write(db, "INSERT INTO item VALUES (1, 'a'), (2, 'b')")
    with db.transaction():
        write(db, "UPDATE item SET id = 2 WHERE name = 'a'")
        swapped = write(db, "UPDATE item SET id = 1 WHERE name = 'b'")
    assert rows(db, swapped) == [(1, "b"), (2, "a")]


def test_truncate_removes_rows_that_its_snapshot_missed(db, dsn):
    tracked(db, ITEM + "; INSERT INTO item VALUES (1, 'seen', 1)")
    db.execute("""
        CREATE FUNCTION refill() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN INSERT INTO item VALUES (1, 'seen', 1); RETURN NULL; END $$;
        CREATE TRIGGER a_refill AFTER TRUNCATE ON item EXECUTE FUNCTION refill()""")
    with psycopg.connect(dsn) as slow:
        slow.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        write(db, "INSERT INTO item VALUES (2, 'unseen', 1)")
        slow.execute("TRUNCATE item")
    assert rows(db, clock(db)) == live(db) == [(1, "seen", 1)]
    assert rows(db, clock(db), 2) == []


def test_awkward_values_under_any_settings(db):
    tracked(
        db,
        """CREATE TYPE mood AS ENUM ('a b', 'c'); CREATE DOMAIN year AS int CHECK (VALUE > 0);
        CREATE TABLE item (at timestamptz PRIMARY KEY, day date, t text, f float8, span interval, raw bytea,
                           doc json, tags text[], mood mood, year year, "r" text, "whole" money,
                           moods mood[] DEFAULT '{c}')""",
    )
    event = write(
        db,
        r"""INSERT INTO item VALUES
        ('2020-03-04 05:06:07.5+02', '2020-03-04', E'"a",\\ (é)\n', 0.1::float8 + 0.2, '-1 day 2 hours',
         '\x00ff', '{"a":  null}', '{NULL,"NULL",""}', 'a b', 1999, 'a<b/>', 12.5),
        ('2021-01-01+00', NULL, '', '-0', NULL, '', 'null', '[0:0]={x}', NULL, NULL, NULL, NULL)""",
    )
    expected = [(*row[:-1], ["c"]) for row in db.execute("SELECT * FROM item ORDER BY 1")]
    db.execute("""SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kolkata'; SET IntervalStyle = sql_standard;
        SET extra_float_digits = 0; SET bytea_output = escape; SET array_nulls = off;
        SET search_path = ''; SET quote_all_identifiers = on""")
    assert rows(db, event) == expected
    assert rows(db, event, datetime(2021, 1, 1, tzinfo=UTC)) == expected[1:]
    same = "SELECT count(*) FROM sidecar.as_of(NULL::public.item, %s) was JOIN public.item ON was *= item"
    assert db.execute(same, [event]).fetchone() == (2,)


def test_points_outside_the_history_are_errors(db):
    tracked(db, "CREATE TABLE other (id int PRIMARY KEY)", table="other")
    earlier, too_early = write(db, "INSERT INTO other VALUES (1)"), clock(db)
    tracked(db, ITEM)
    empty = clock(db)
    last = write(db, "INSERT INTO item VALUES (1, 'a', 1)")
    db.execute("SELECT sidecar.untrack('item'); DELETE FROM item")
    in_gap = [clock(db), write(db, "INSERT INTO other VALUES (2)")]
    resumed = write(db, "SELECT sidecar.track('item')")

    assert rows(db, empty) == sql_rows(db, empty) == rows(db, resumed) == []
    assert rows(db, last) == [(1, "a", 1)]
    refused = [(earlier, "begins at"), (too_early, "begins at"), (10**6, "no event")]
    for point, cause in refused + [(point, "was not tracked") for point in in_gap]:
        with pytest.raises(NotFound, match=cause):
            rows(db, point)
        with pytest.raises(psycopg.errors.NoDataFound, match=cause):
            sql_rows(db, point)
    for point in (None, "5", True, datetime(2020, 1, 1)):
        with pytest.raises(InvalidRequest):
            rows(db, point)
    with pytest.raises(NotFound):
        rows(db, 2**70)


def test_earlier_layouts(db):
    tracked(db, "CREATE TABLE item (id int PRIMARY KEY, a text, b text, gone text, price numeric(6,2))")
    first = write(db, "INSERT INTO item VALUES (1, 'A', 'B', 'old', 3)")
    second = write(db, "UPDATE item SET price = 3.5")
    db.execute("""
        ALTER TABLE item RENAME a TO c; ALTER TABLE item RENAME b TO a; ALTER TABLE item DROP gone;
        ALTER TABLE item ADD gone text DEFAULT 'new', ALTER price TYPE int, ALTER id TYPE bigint;
        SELECT sidecar.baseline('item');
        ALTER TABLE item RENAME TO article; SELECT sidecar.baseline('article')""")
    heard = warnings_of(db)

    then = {"id": 1, "a": "A", "b": "B", "gone": "old", "price": Decimal("3.50")}
    assert list(as_of(db, "article", 1, at=second)) == [then]
    assert sql_rows(db, first, "article") == [(1, "A", "B", 3, None)]
    assert "gone (added since)" in heard[0]
    with pytest.raises(psycopg.errors.DatatypeMismatch, match="price was numeric"):
        sql_rows(db, second, "article")


def test_drift_never_invents_a_value(db):
    tracked(db, ITEM)
    before = write(db, "INSERT INTO item VALUES (1, 'a', 1), (2, 'b', 2)")
    db.execute("ALTER TABLE item RENAME name TO title")
    db.execute("ALTER TABLE item ADD size int DEFAULT 7, ALTER price TYPE int USING price * 100")
    drifted = write(db, "UPDATE item SET title = 'c' WHERE id = 2")
    heard = warnings_of(db)
    for _ in ("before the baseline", "after it"):
        assert rows(db, before) == [(1, "a", 1), (2, "b", 2)]
        assert list(as_of(db, "item", at=drifted)) == [
            {"id": 1, "title": "a", "price": "[unknown]", "size": "[unknown]"},
            {"id": 2, "title": "c", "price": 200, "size": 7},
        ]
        assert sql_rows(db, drifted) == [(1, "a", None, None), (2, "c", 200, 7)]
        db.execute("SELECT sidecar.baseline('item')")
    assert "price (unknown), size (unknown)" in heard[0]
    assert "may have missed changes" in heard[1]
    assert rows(db, clock(db)) == live(db)


def test_a_key_retyped_without_a_baseline_is_refused(db):
    tracked(db, ITEM + "; INSERT INTO item VALUES (1, 'a', 1), (2, 'b', 1)")
    db.execute("ALTER TABLE item ALTER id TYPE bigint")
    assert rows(db, write(db, "UPDATE item SET name = 'c' WHERE id = 1")) == live(db)
    db.execute("ALTER TABLE item ALTER id TYPE numeric(5,2)")
    with pytest.raises(NotFound, match="key of item had been altered"):
        rows(db, write(db, "UPDATE item SET name = 'd'"))


def test_a_dropped_table_can_still_be_read(db):
    tracked(db, ITEM)
    event = write(db, "INSERT INTO item VALUES (1, 'a', 1)")
    db.execute("DROP TABLE item")
    assert rows(db, event) == [(1, "a", 1)]


def test_masked_and_ignored_columns(db):
    tracked(
        db, "CREATE TABLE item (id int PRIMARY KEY, pin int, hits int)", "mask => '{pin}', ignore => '{hits}'"
    )
    db.execute("INSERT INTO item VALUES (1, 1234, 0), (2, NULL, 0); UPDATE item SET hits = 9")
    heard = warnings_of(db)
    assert rows(db, clock(db)) == [(1, "[masked]", "[ignored]"), (2, None, "[ignored]")]
    assert sql_rows(db, clock(db)) == [(1, None, None), (2, None, None)]
    assert "hits (ignored), pin (masked)" in heard[0]


def test_virtual_and_stored_generated_columns(db):
    kind = "VIRTUAL" if db.info.server_version >= 180000 else "STORED"
    tracked(
        db, f"CREATE TABLE item (id int PRIMARY KEY, twice int GENERATED ALWAYS AS (n * 2) {kind}, n int)"
    )
    event = write(db, "INSERT INTO item (id, n) VALUES (1, 4)")
    db.execute("UPDATE item SET n = 5")
    assert sql_rows(db, event) == [(1, 8, 4)]


def test_a_suppressed_write_is_not_passed_over(db, dsn):
    tracked(db, ITEM + "; INSERT INTO item VALUES (1, 'a', 1), (2, 'b', 1)")
    suppressed(dsn, "PatchItem", id=2, name="secret")
    now = clock(db)
    for key in [(), (2,)]:
        with pytest.raises(NotFound, match="cannot vouch for item 2"):
            rows(db, now, *key)
    with pytest.raises(psycopg.errors.NoDataFound, match="cannot vouch"):
        sql_rows(db, now)
    assert rows(db, now, 1) == rows(db, now, partial=True) == [(1, "a", 1)]
    assert rows(db, write(db, "SELECT sidecar.baseline('item')")) == live(db)


def test_only_a_reader_of_the_log_gets_an_answer(db, dsn, make_role):
    tracked(db, ITEM)
    event, role = write(db, "INSERT INTO item VALUES (1, 'a', 1)"), make_role()
    db.execute(f"GRANT ALL ON item TO {role}")
    with psycopg.connect(make_conninfo(dsn, user=role), autocommit=True) as other:
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            sql_rows(other, event)
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            other.execute("SELECT * FROM sidecar.layout l, sidecar.images_at(l, 99, NULL)")
        db.execute(f"REVOKE ALL ON item FROM {role}; SELECT sidecar.grant_read('{role}')")
        assert rows(other, event) == sql_rows(other, event) == [(1, "a", 1)]


def test_on_a_standby():
    with Cluster() as primary, psycopg.connect(primary.dsn, autocommit=True) as db:
        tracked(db, ITEM)
        event = write(db, "INSERT INTO item VALUES (1, 'a', 1)")
        db.execute("DELETE FROM item")
        with primary.standby() as replica, psycopg.connect(replica.dsn, autocommit=True) as reader:
            assert rows(reader, event) == sql_rows(reader, event) == [(1, "a", 1)]


def test_stopping_early_leaves_the_connection_idle(db):
    tracked(db, ITEM + "; INSERT INTO item SELECT generate_series(1, 1200)")
    assert [row[0] for row in rows(db, clock(db))] == list(range(1, 1201))
    stream = as_of(db, "item", at=clock(db))
    next(stream)
    stream.close()
    assert db.info.transaction_status.name == "IDLE"


def test_the_commands(db, dsn, capsys):
    tracked(db, "CREATE TABLE item (id int, part text, doc jsonb, PRIMARY KEY (id, part))")
    event = write(db, """INSERT INTO item VALUES (1, 'x', '{"n": 0.12345678901234567890}')""", user="ann")
    db.execute("UPDATE item SET doc = NULL")

    def command(*arguments, status=0):
        assert sidecar_command([*map(str, arguments), "--dsn", dsn]) == status
        return capsys.readouterr()

    exact = '{"id": 1, "part": "x", "doc": {"n": 0.12345678901234567890}}\n'
    assert command("as-of", "item", 1, "x", "--at", event, "--format", "jsonl").out == exact
    assert "no such row" in command("as-of", "item", 2, "x", "--at", "now").err
    assert "begins at" in command("as-of", "item", "--at", "2001-01-01", status=2).err
    blamed = json.loads(command("blame", "item", 1, "x", "--format", "json").out)
    assert [(one["column"], one["user_auth_id"]) for one in blamed] == [
        ("id", "ann"),
        ("part", "ann"),
        ("doc", None),
    ]
    db.execute("ALTER TABLE item ADD extra int")
    output = command("blame", "item", 1, "x", "--at", event)
    assert output.out.count("ann") == 3
    assert "extra was added" in output.err
