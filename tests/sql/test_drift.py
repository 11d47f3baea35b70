"""Schema changes never break a write or hide one. They are named as drift, until a baseline."""

import pytest

from sidecar.schema.status import problems
from sidecar.schema.tracking import baseline, track
from tests.support.plain_sql import (
    assert_whole,
    claims,
    column,
    connect,
    drift,
    events,
    rows,
    table_id,
    tracked,
    value,
)

TYPES = "CREATE TYPE mood AS ENUM ('a', 'b'); CREATE TYPE pair AS (x int, m mood);"
TABLE = "CREATE TABLE t (id int PRIMARY KEY, n int, note varchar(9), pairs pair[])"
SPLIT = (
    " PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (50);"
    "CREATE TABLE high PARTITION OF t FOR VALUES FROM (50) TO (100)"
)
RETYPED = "an enum label or a composite type in column pairs was changed"
CHANGES = {
    "ALTER TABLE t ADD at timestamptz DEFAULT now()": "column at was added",
    "ALTER TABLE t DROP n": "column n was dropped",
    "ALTER TABLE t RENAME n TO m": "column n was renamed to m",
    "ALTER TABLE t RENAME id TO code": "column id was renamed to code",
    "ALTER TABLE t ALTER n TYPE text": "column n changed type from integer to text",
    "ALTER TABLE t ALTER note TYPE varchar(20)": (
        "column note changed type from character varying(9) to character varying(20)"
    ),
    "ALTER TABLE t ALTER n TYPE int USING n + 1": "column n was rewritten",
    "BEGIN; ALTER TABLE t ALTER n TYPE int USING -n; COMMIT; GRANT SELECT ON t TO PUBLIC": (
        "column n was rewritten"
    ),
    "ALTER TABLE t ALTER n TYPE int USING -n, ALTER note TYPE varchar(9) USING 'z'": (
        "column n was rewritten; column note was rewritten"
    ),
    "ALTER TABLE t DROP pairs, ADD pairs pair[]": "column pairs was added; column pairs was dropped",
    "ALTER TABLE t RENAME TO u": "the table was renamed from t",
    "CREATE SCHEMA s; ALTER TABLE t SET SCHEMA s": "the table was renamed from t",
    "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (id, n)": "its primary key was changed",
    "ALTER TYPE mood RENAME VALUE 'a' TO 'c'; ALTER TYPE mood ADD VALUE 'a'": RETYPED,
    "ALTER TYPE pair ADD ATTRIBUTE y int": RETYPED,
}


@pytest.fixture(params=["", SPLIT], ids=["plain", "partitioned"])
def either(db, request):
    tracked(db, TYPES + TABLE + request.param, "t")
    db.execute("""INSERT INTO t VALUES (1, 1, 'x', '{"(1,a)"}')""")


@pytest.fixture
def split(db):
    tracked(db, TYPES + TABLE + SPLIT, "t")
    db.execute("INSERT INTO t VALUES (1), (51)")


def write_six_statements(writer, table):
    key = writer.execute(f"TABLE {table}", prepare=False).description[0].name
    writer.execute(
        f"INSERT INTO {table} VALUES (2, '0'); INSERT INTO {table} VALUES (3, '0'), (4, '0');"
        f"UPDATE {table} SET note = 'a' WHERE {key} = 2; UPDATE {table} SET note = 'b' WHERE {key} > 1;"
        f"DELETE FROM {table} WHERE {key} = 2; DELETE FROM {table} WHERE {key} > 1"
    )


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_under_a_running_writer(db, dsn, either, change):
    oid = value(db, "SELECT 't'::regclass::oid")
    with connect(dsn) as writer:
        for _ in range(7):  # Enough for the server to settle on its plans.
            write_six_statements(writer, "t")
        db.execute(change)
        table = value(db, "SELECT $1::oid::regclass::text", oid)
        write_six_statements(writer, table)
        found = events(db, "model, model_id, rows_updated")
        assert found[-6:] == [
            (table, *each) for each in [("2", 1), (None, 2), ("2", 1), (None, 3), ("2", 1), (None, 2)]
        ]
        assert len(found) == 49
        assert "; ".join(sorted(drift(db, table))) == CHANGES[change]
        last_old = (
            "SELECT array_agg(k ORDER BY k) FROM jsonb_object_keys((SELECT old"
            " FROM sidecar.row_change ORDER BY event_id DESC LIMIT 1)) k"
        )
        assert value(db, last_old) == sorted(c.name for c in db.execute(f"TABLE {table}").description)

        baseline(db, table)
        write_six_statements(writer, table)
    assert problems(db, table_id(db, table)) == []
    assert_whole(db, table)


def test_a_writer_whose_snapshot_is_older_than_the_change(db, dsn, either):
    with connect(dsn) as writer, writer.transaction():
        writer.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        db.execute("ALTER TABLE t DROP pairs, ADD extra int")
        writer.execute("INSERT INTO t VALUES (2, 2, 'y', 7)")
    assert value(db, "SELECT new FROM sidecar.row_change WHERE model_id = '2'") == {
        "id": 2,
        "n": 2,
        "note": "y",
        "extra": 7,
    }


def test_upkeep_is_no_drift(db, either):
    for statement in (
        "ALTER TABLE t ALTER n SET DEFAULT 1, ALTER note SET NOT NULL",
        "VACUUM FULL t",
        "CREATE INDEX ON t (n)",
        "TRUNCATE t",
        "ALTER TYPE mood ADD VALUE 'c' BEFORE 'a'",
        "GRANT SELECT (n) ON t TO PUBLIC",
        "ANALYZE",
    ):
        db.execute(statement)
        assert drift(db, "t") == [], statement


def test_a_change_that_was_undone_is_drift_if_rows_were_written_meanwhile(db, either):
    db.execute("ALTER TABLE t ADD extra int; ALTER TABLE t DROP extra")
    assert drift(db, "t") == []
    db.execute("ALTER TABLE t ADD extra int; INSERT INTO t VALUES (2); ALTER TABLE t DROP extra")
    assert drift(db, "t") == ["it was written to while it had other columns"]


LATER = "CREATE TABLE later PARTITION OF t FOR VALUES FROM (100) TO (200); INSERT INTO t VALUES (100)"
LOADED = "CREATE TABLE other (LIKE t); INSERT INTO other VALUES (100)"
ATTACH = "ALTER TABLE t ATTACH PARTITION other FOR VALUES FROM (100) TO (200)"


@pytest.mark.parametrize(
    ("steps", "finding"),
    [
        (["DROP TABLE low"], "public.low was detached or dropped"),
        (["ALTER TABLE t DETACH PARTITION low CONCURRENTLY"], "public.low was detached or dropped"),
        ([LATER, "DROP TABLE later"], "public.later was detached or dropped"),
        ([LATER, "TRUNCATE later"], "public.later was truncated or rewritten"),
        ([LOADED, ATTACH], "public.other was attached"),
        ([f"{LOADED}; {ATTACH}", "INSERT INTO t VALUES (101)"], "public.other was attached"),
        (
            [
                "CREATE TABLE other (LIKE t) PARTITION BY LIST (id);"
                " CREATE TABLE leaf PARTITION OF other DEFAULT",
                f"INSERT INTO other VALUES (100); {ATTACH}",
            ],
            "public.other was attached",
        ),
        (
            [
                "ALTER TABLE t DETACH PARTITION low; DELETE FROM low",
                "ALTER TABLE t ATTACH PARTITION low FOR VALUES FROM (0) TO (50)",
            ],
            "public.low was detached and attached again",
        ),
        (
            ["BEGIN ISOLATION LEVEL REPEATABLE READ; TRUNCATE low; COMMIT"],
            "public.low was truncated by a transaction that may not have seen all its rows",
        ),
    ],
)
def test_partition_drift(db, split, steps, finding):
    for step in steps:
        db.execute(step)
    assert drift(db, "t") == [f"partition {finding}"]
    baseline(db, "t")
    assert drift(db, "t") == []
    assert_whole(db, "t")


def test_a_detached_partition_is_let_go_at_the_baseline(db, split):
    db.execute("ALTER TABLE t DETACH PARTITION low")
    last = baseline(db, "t")
    db.execute("TRUNCATE low")
    assert events(db, "id")[-1] == (last,)
    assert rows(db, "SELECT tgname FROM pg_trigger WHERE tgrelid = 'low'::regclass") == []


def test_a_table_that_can_no_longer_be_tracked(db):
    tracked(db, TYPES + TABLE, "t")
    db.execute("ALTER TABLE t SET UNLOGGED")
    assert drift(db, "t") == ["now it is unlogged, so a crash would empty it without a trace"]


def test_broken_triggers_are_named_and_track_mends_them(db, split):
    db.execute(
        "ALTER TABLE t ENABLE ALWAYS TRIGGER sidecar_truncate; ALTER TABLE low DISABLE TRIGGER sidecar_row"
    )
    db.execute("DROP TRIGGER sidecar_emptied ON t")
    assert [sentence.split(". ")[0] for sentence in problems(db, table_id(db, "t"))] == [
        "On table t, trigger sidecar_emptied is missing or was replaced",
        "On table t, trigger sidecar_row is disabled on low",
    ]
    assert track(db, "t") is None
    assert problems(db, table_id(db, "t")) == []
    always = "SELECT tgname FROM pg_trigger WHERE tgenabled = 'A'"
    assert column(db, always) == ["sidecar_truncate"]


def test_a_table_dropped_and_made_again_keeps_its_history(db):
    tracked(db, TYPES + TABLE, "t")
    known = table_id(db, "t")
    db.execute("INSERT INTO t VALUES (1); DROP TABLE t")
    assert problems(db, known) == ["Table t was dropped. Run `sidecar untrack t`; its history stays."]
    db.execute(TABLE)
    assert track(db, "t") is None  # A baseline of the empty table would leave replay nothing to bring back.
    db.execute("INSERT INTO t VALUES (2)")
    assert (table_id(db, "t"), events(db, "model, model_id")) == (known, [("t", "1"), ("t", "2")])


ACCOUNT = "CREATE TABLE t (id int PRIMARY KEY, name text, secret text, other text)"


def whole_log(db):
    return str(rows(db, "SELECT e::text FROM sidecar.event e UNION ALL SELECT c::text FROM sidecar.change c"))


@pytest.mark.parametrize("split_by", ["", " PARTITION BY LIST (id); CREATE TABLE p PARTITION OF t DEFAULT"])
def test_a_masked_value_never_reaches_the_log_but_its_change_does(db, split_by):
    tracked(db, f"{ACCOUNT}{split_by}; INSERT INTO t VALUES (1, 'a', 'hush 1')")
    db.execute("SELECT sidecar.track('t', mask => '{secret}')")
    db.execute(
        "INSERT INTO t VALUES (2, 'b', 'hush 2'), (3, 'c', NULL); UPDATE t SET"
        " secret = 'hush 2' WHERE id < 3;"
        "UPDATE t SET secret = 'hush 3' WHERE id = 3; UPDATE t SET name = 'd' WHERE id = 1; TRUNCATE t"
    )
    assert "hush" not in whole_log(db)
    assert rows(
        db, "SELECT old, new, masked_changed FROM sidecar.change WHERE old <> '' AND new <> '' ORDER BY token"
    ) == [
        ("(1,a,[masked],)", "(1,a,[masked],)", ["secret"]),
        ("(3,c,,)", "(3,c,[masked],)", ["secret"]),
        ("(1,a,[masked],)", "(1,d,[masked],)", None),
    ]


@pytest.mark.parametrize(
    "change",
    [
        "RENAME secret TO password",
        "RENAME secret TO old_secret; ALTER TABLE t ADD secret text",
        "RENAME secret TO x; ALTER TABLE t RENAME other TO secret; ALTER TABLE t RENAME x TO other",
        "RENAME secret TO password; ALTER TABLE t DROP name",
        "ALTER secret TYPE varchar(20)",
        "DROP name",
        "RENAME TO u",
    ],
)
def test_a_mask_follows_its_column(db, change):
    tracked(
        db,
        f"{ACCOUNT}; INSERT INTO t VALUES (1, 'a', 'hush'); SELECT sidecar.track('t', mask => '{{secret}}')",
    )
    db.execute(f"ALTER TABLE t {change}")
    table = value(db, "SELECT name FROM sidecar.model")
    db.execute(f"UPDATE {table} SET id = 2")
    baseline(db, table)
    db.execute(f"UPDATE {table} SET id = 3")
    assert events(db, "model_id") == [(None,), ("2",), (None,), ("3",)]
    assert "hush" not in whole_log(db)


@pytest.mark.parametrize(
    ("body", "known_masks"),
    [('{"alias": "hush"}', "{}"), ('{"alias": "hush"}', "{other}"), ('{"secret": "hush"}', "{secret}")],
)
def test_an_app_that_does_not_know_of_a_mask_cannot_leak_through_its_body(db, body, known_masks):
    tracked(db, f"{ACCOUNT}; SELECT sidecar.track('t', mask => '{{secret}}')")
    stale = claims(db, "t", body=body, masks=known_masks)
    rows(db, "INSERT INTO t SELECT 1, 'a', 'hush' FROM sidecar.announce($1) RETURNING id", stale)
    with db.transaction():
        rows(db, "SELECT sidecar.begin_request($1)", stale)
        rows(db, "SELECT sidecar.settle_request($1, NULL, 0)", stale)
    assert column(db, "SELECT context ->> 'opaque' FROM sidecar.event") == ["true", "true"]
    assert "hush" not in whole_log(db)
