"""Any table and any value: the images are exact, and tracking never makes a valid write fail."""

import psycopg
import pytest

from sidecar.database.sessions import IMAGE_SETTINGS
from tests.support.plain_sql import (
    READING,
    assert_whole,
    column,
    connect,
    drift,
    events,
    rows,
    tracked,
    value,
)
from tests.support.values import HOSTILE, TYPES, VALUES


@pytest.mark.parametrize("way", ["plain", "partitioned", "renamed"])
def test_every_image_casts_back_to_the_same_bytes(db, dsn, way):
    """A table for each type, since a table's trigger pins only the settings that its types need."""
    tracked(db, TYPES)
    has_xml = value(db, "SELECT count(*) FROM pg_config WHERE name = 'CONFIGURE' AND setting ~ 'libxml'")
    kinds = VALUES | ({"xml": ["a <b/> c"]} if has_xml else {})
    if way != "plain":
        kinds = {
            kind: VALUES[kind] for kind in ("bytea", "interval", "money", "json", "regtype", "pair", "stamp")
        }
    with connect(dsn) as writer:
        writer.execute(HOSTILE)
        for n, (kind, texts) in enumerate(kinds.items()):
            db.execute(f"CREATE TABLE source{n} (id serial, v {kind})")
            db.cursor().executemany(f"INSERT INTO source{n} (v) VALUES (%s)", [[text] for text in texts])
            write_each_way(writer, n, way)
            with db.transaction():
                db.execute(f"{READING}; SET LOCAL search_path = public")
                assert column(db, ROUND_TRIP.format(n=n), f"t{n}") == [True] * (7 * len(texts)), kind
        assert rows(writer, "SHOW TimeZone") == [("Asia/Kathmandu",)]
        shown = "SELECT model, model_id, old::text, new::text FROM sidecar.row_change ORDER BY event_id, 2"
        assert rows(writer, shown) == rows(db, shown)


def write_each_way(writer, n, way):
    """Leaves seven images of each value."""
    name = f"was{n}" if way == "renamed" else f"t{n}"
    split = (
        f"PARTITION BY LIST (id); CREATE TABLE p{n} PARTITION OF t{n} DEFAULT" if way == "partitioned" else ""
    )
    writer.execute(f"CREATE TABLE {name} (LIKE source{n}, PRIMARY KEY (id)) {split}")
    writer.execute(f"INSERT INTO {name} TABLE source{n}; SELECT sidecar.track('{name}')")
    if way == "renamed":
        writer.execute(f"ALTER TABLE {name} RENAME TO t{n}")
    writer.execute(
        f"UPDATE t{n} SET v = v; UPDATE t{n} SET id = -id; DELETE FROM t{n};"
        f"INSERT INTO t{n} TABLE source{n}; TRUNCATE t{n}; INSERT INTO t{n} TABLE source{n}"
    )


ROUND_TRIP = """
SELECT record_image_eq(ROW((image::t{n}).v), ROW(s.v))
FROM sidecar.change c JOIN sidecar.model m ON m.id = c.table_id, unnest(ARRAY[c.old,
    c.new]) image, source{n} s
WHERE m.name = $1 AND CASE WHEN m.name = $1 AND image IS NOT NULL THEN abs((image::t{n}).id) = s.id END
"""


def test_python_pins_the_same_settings_as_the_triggers(db):
    tracked(db, "SELECT")
    assert dict(rows(db, "SELECT name, value FROM sidecar.image_setting")) == IMAGE_SETTINGS


def test_row_change_shows_rows_as_to_jsonb_does(db):
    tracked(
        db, "CREATE TABLE t (id int PRIMARY KEY, a text, b numeric, c bool, d jsonb, e int[], f date)", "t"
    )
    db.execute("""INSERT INTO t VALUES (1, '"\\\\,', 1.50, true, '{"k": "\\""}', '{1}', '2024-03-04'),
                                       (2, '', 'NaN', NULL, '"s"', NULL, NULL)""")
    assert column(db, "SELECT new::text FROM sidecar.row_change ORDER BY model_id") == column(
        db, "SELECT to_jsonb(t)::text FROM t ORDER BY id"
    )


def test_row_change_survives_a_type_that_no_longer_accepts_its_values(db):
    tracked(db, "CREATE DOMAIN d AS int; CREATE TABLE t (id int PRIMARY KEY, v d)", "t")
    db.execute("INSERT INTO t VALUES (1, 5); TRUNCATE t")
    db.execute("CREATE FUNCTION no(int) RETURNS bool LANGUAGE plpgsql AS $$ BEGIN RAISE 'no'; END $$")
    for change in ("ALTER DOMAIN d ADD CHECK (no(VALUE))", "DROP DOMAIN d CASCADE"):
        db.execute(change)
        assert value(db, "SELECT new FROM sidecar.row_change WHERE operation = 'INSERT'") == {
            "id": 1,
            "v": "5",
        }


NAMES = [
    "order",
    "Mixed Case",
    "таблица",
    "100%s %1$I",
    "a\"b'c\\d",
    "$$ $body$ $write$",
    "a.b",
    "new_rows",
    "x" * 63,
]
OUR_WORDS = "token, last, written, key, old, new, n, o, capture, position, state, found, tg_op"


@pytest.mark.parametrize("split", [False, True], ids=["plain", "partitioned"])
def test_any_name(db, split):
    tracked(db, "SELECT")
    for name in NAMES:
        quoted = '"' + name.replace('"', '""') + '"'
        table = f"{quoted}.{quoted}"
        db.execute(
            f"CREATE SCHEMA {quoted}; CREATE TABLE {table} ({quoted} text PRIMARY KEY,"
            f" {OUR_WORDS.replace(',', ' int,')} int)"
            + (f" PARTITION BY LIST ({quoted}); CREATE TABLE {quoted}.p PARTITION OF {table} DEFAULT" * split)
        )
        rows(db, "SELECT sidecar.track(sidecar.find_table($1))", f"{name}.{name}")
        db.execute(
            f"INSERT INTO {table} VALUES ('a', 1, 2, 3, 4), ('b', 5, 6, 7, 8); UPDATE {table} SET n = 1;"
            f"UPDATE {table} SET o = 1 WHERE token = 1; DELETE FROM {table} WHERE token = 5"
        )
        assert_whole(db, table)
        db.execute(f"TRUNCATE {table}")
        assert events(db)[-1] == ("Sql", f"{name}.{name}", "a", 1)
        assert drift(db, table) == []


def test_one_name_in_two_schemas(db):
    tracked(
        db, "CREATE SCHEMA s; CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE s.t (id text PRIMARY KEY)"
    )
    db.execute("SELECT sidecar.track('t'), sidecar.track('s.t'); SET search_path = s")
    db.execute("INSERT INTO t VALUES ('a'); INSERT INTO public.t VALUES (1)")
    assert events(db, "model, model_id") == [("s.t", "a"), ("t", "1")]


def test_keys_have_one_spelling(db):
    tracked(db, "CREATE TABLE t (a text, b timestamptz, c int, PRIMARY KEY (c, b, a))", "t")
    db.execute(HOSTILE)
    db.execute("""INSERT INTO t VALUES ('x"y', '2024-03-04 05:45', 7)""")
    assert events(db, "model_id") == [('[7, "2024-03-04 00:00:00+00", "x\\"y"]',)]


def test_a_key_too_long_for_an_index(db):
    tracked(db, "CREATE TABLE t (k text); SELECT sidecar.track('t', key => '{k}')")
    db.execute("INSERT INTO t SELECT string_agg(md5(g::text), '') FROM generate_series(1, 500) g")
    assert events(db, "model_id") == rows(db, "SELECT 'sha256:' || encode(sha256(k::bytea), 'hex') FROM t")


def test_key_columns_of_different_collations(db):
    tracked(db, 'CREATE TABLE t (a text COLLATE "C", b text COLLATE "POSIX", PRIMARY KEY (a, b))', "t")
    db.execute("INSERT INTO t VALUES ('a', 'b'); UPDATE t SET a = 'A'")
    assert_whole(db, "t")


def test_identity_and_generated_columns(db):
    tracked(
        db,
        "CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, gone int, n int,"
        " twice int GENERATED ALWAYS AS (n * 2) STORED); ALTER TABLE t DROP gone",
        "t",
    )
    if db.info.server_version >= 180000:
        db.execute("ALTER TABLE t ADD virtual int GENERATED ALWAYS AS (1 / n) VIRTUAL")
    db.execute("INSERT INTO t (n) VALUES (1), (2); UPDATE t SET n = n - 1; DELETE FROM t WHERE id = 2")
    assert column(db, "SELECT new FROM sidecar.change ORDER BY 1") == [
        *("(1,0,0)", "(1,1,2)", "(2,1,2)", "(2,2,4)", None)
    ]
    assert drift(db, "t") == []


def test_the_widest_table(db):
    tracked(db, f"CREATE TABLE t (id int PRIMARY KEY, {', '.join(f'c{n} bool' for n in range(1599))})", "t")
    db.execute("INSERT INTO t VALUES (1), (2); UPDATE t SET c1598 = true")
    assert_whole(db, "t")
    db.execute("ALTER TABLE t RENAME c1598 TO last")
    assert drift(db, "t") == ["column c1598 was renamed to last"]


def test_partitions_written_directly_added_later_and_moved_between(db):
    tracked(
        db,
        "CREATE TABLE t (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);"
        "CREATE TABLE turned (v text, id int NOT NULL);"
        " ALTER TABLE t ATTACH PARTITION turned FOR VALUES FROM (0) TO (10);"
        "CREATE TABLE middle PARTITION OF t FOR VALUES FROM (10) TO (20) PARTITION BY LIST (id);"
        "CREATE TABLE leaf PARTITION OF middle DEFAULT",
        "t",
    )
    db.execute("CREATE TABLE later PARTITION OF t DEFAULT")
    for statement in (
        "INSERT INTO turned VALUES ('a', 1), ('b', 2), ('c', 3)",
        "INSERT INTO later VALUES (25, 'd')",
        "UPDATE t SET id = id + 10 WHERE id > 2",
        "TRUNCATE middle",
        "TRUNCATE turned",
        "TRUNCATE t",
    ):
        db.execute(statement)
        assert_whole(db, "t")
        assert drift(db, "t") == []
    assert events(db, "model, rows_updated") == [("t", count) for count in (3, 1, 3, 1, 2, 1)]


def test_circular_deferred_keys_and_a_deferred_trigger(db):
    tracked(
        db,
        "CREATE TABLE a (id int PRIMARY KEY, b int); CREATE TABLE b (id int PRIMARY KEY, a int REFERENCES a"
        " ON DELETE CASCADE INITIALLY DEFERRED);"
        " ALTER TABLE a ADD FOREIGN KEY (b) REFERENCES b ON DELETE CASCADE"
        " INITIALLY DEFERRED; CREATE TABLE outbox (id serial PRIMARY KEY);"
        "CREATE FUNCTION post() RETURNS trigger LANGUAGE plpgsql AS"
        " 'BEGIN INSERT INTO outbox DEFAULT VALUES; RETURN NULL; END';"
        "CREATE CONSTRAINT TRIGGER post AFTER INSERT ON a INITIALLY DEFERRED FOR"
        " EACH ROW EXECUTE FUNCTION post()",
        *("a", "b", "outbox"),
    )
    with db.transaction():
        db.execute("INSERT INTO a VALUES (1, 1); INSERT INTO b VALUES (1, 1)")
    db.execute("DELETE FROM a")
    last = "SELECT model FROM sidecar.row_change WHERE event_id = (SELECT max(id) FROM sidecar.crud_event)"
    assert sorted(column(db, last)) == ["a", "b"]
    assert events(db)[-1] == ("Sql", "a", "1", 1)
    assert_whole(db, "a", "b", "outbox")


@pytest.mark.parametrize(
    ("definition", "reason"),
    [
        ("CREATE TABLE t (id int)", "no primary key"),
        ("CREATE VIEW t AS SELECT 1", "not a table"),
        ("CREATE TEMP TABLE t (id int PRIMARY KEY)", "temporary"),
        ("CREATE UNLOGGED TABLE t (id int PRIMARY KEY)", "unlogged"),
        ("CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE heir () INHERITS (t)", "inheritance"),
        (
            "CREATE TABLE p (id int PRIMARY KEY) PARTITION BY LIST (id);"
            " CREATE TABLE t PARTITION OF p DEFAULT",
            "partition of public.p",
        ),
        (
            "CREATE TABLE t (id int PRIMARY KEY) PARTITION BY LIST (id);"
            " CREATE UNLOGGED TABLE p PARTITION OF t DEFAULT",
            "unlogged partition",
        ),
    ],
)
def test_what_cannot_be_tracked_is_refused(db, definition, reason):
    tracked(db, definition)
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match=reason):
        db.execute("SELECT sidecar.track('t')")


@pytest.mark.parametrize("view", ["crud_event", "row_change"])
def test_one_rows_history_is_found_by_index(db, view):
    tracked(db, "CREATE TABLE t (id int PRIMARY KEY)", "t")
    db.execute("DO $$ BEGIN FOR i IN 1..3000 LOOP INSERT INTO t VALUES (i); END LOOP; END $$; ANALYZE")
    query = f"SELECT * FROM sidecar.{view} WHERE model = 't' AND model_id = '77'"
    assert len(rows(db, query)) == 1
    plan = "\n".join(column(db, f"EXPLAIN {query}"))
    assert "_by_key" in plan
    assert "Seq Scan on event" not in plan and "Seq Scan on change" not in plan
