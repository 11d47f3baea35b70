"""Requests, history, verify and replay together, through altered tables, poolers, roles and restores."""

import subprocess

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import sidecar as sc
from tests.support.cli import sidecar
from tests.support.cluster import Cluster, require_bin
from tests.support.plain_sql import column, connect, events, rows, value
from tests.support.rows import assert_settled, bypass, text_of

ITEM = "CREATE TABLE item (id serial PRIMARY KEY, name text, n int, spare int)"


class Item(sc.Model):
    id: int
    name: str | None


class Add(sc.Create[Item]):
    name: str


class Rename(sc.Patch[Item]):
    id: int
    name: str


class AddTwo(sc.Create[Item]):
    name: str


class Find(sc.Query[Item]):
    name: str | None = None


def shop(dsn):
    app = sc.App(dsn, requests=[Add, Rename, AddTwo, Find])

    @app.handler(AddTwo)
    def add_two(request, ctx):
        first = ctx.execute(Add(name=request.name))
        ctx.execute(Add(name=ctx.get(Item, first.id).name + "2"))

    return app


def trade(app, **options):
    """Every path by which a request reaches the log. Adds four rows in four events."""
    made = app.execute(Add(name="a"), user=sc.User("7"), **options)
    app.execute_many([Add(name="b"), Rename(id=made.id, name="c")], user=sc.User("7"), **options)
    app.execute(AddTwo(name="d"), user=sc.User("7"), idempotency_key=f"after {made.id}", **options)


def assert_rebuilds(app, db, table="item"):
    before = text_of(db, table)
    assert_settled(app, db)
    bypass(db, table, f"DELETE FROM {table}")
    assert not app.verify().ok
    app.replay()
    assert text_of(db, table) == before
    assert_settled(app, db)


@pytest.mark.parametrize(
    "change",
    [
        "ADD at timestamptz DEFAULT clock_timestamp()",
        "DROP spare",
        "RENAME n TO m",
        "ALTER n TYPE text USING 'was ' || id",
        "RENAME TO thing",
    ],
)
def test_after_a_change_of_schema_and_a_baseline_all_passes(db, dsn, monkeypatch, change):
    monkeypatch.setenv("SIDECAR_DSN", dsn)
    db.execute(ITEM)
    with shop(dsn) as app:
        app.install()
        trade(app)
    db.execute(f"ALTER TABLE item {change}")
    table = value(db, "SELECT DISTINCT model FROM sidecar.crud_event")
    db.execute(f"UPDATE {table} SET name = 'drifted' WHERE id = 1")
    finding = value(db, "SELECT problem FROM sidecar.problems()")
    for line, status in (("status", 1), ("verify", 1), ("replay --images --yes", 2)):
        assert finding in "".join(sidecar(*line.split(), status=status)[1:])

    sidecar("baseline", table, "--yes")
    sidecar("exec", f"Patch{table.title()}", '{"id": 1, "name": "last"}')
    history = sidecar("history", table, 1, "--format", "jsonl", "--changes").jsonl
    assert [(event["event_type"], event["changes"][0]["new"]["name"]) for event in history] == [
        *(("Create", "a"), ("Patch", "c"), ("Sql", "drifted"), ("Baseline", "drifted"), ("Patch", "last"))
    ]
    with sc.App(dsn) as app:
        assert_rebuilds(app, db, table)


@pytest.mark.parametrize("level", ["read committed", "repeatable read", "serializable"])
def test_at_every_default_isolation_level(db, dsn, level):
    db.execute(f"{ITEM}; INSERT INTO item (name) VALUES ('before')")
    db.execute(f"ALTER DATABASE {db.info.dbname} SET default_transaction_isolation = '{level}'")
    with shop(dsn) as app:
        app.install()
        trade(app)
        with psycopg.connect(dsn) as own:
            assert rows(own, "SHOW transaction_isolation") == [(level,)]
            trade(app, conn=own)
        assert events(db, "user_auth_id") == [(None,)] + [("7",)] * 8
        assert_rebuilds(app, db)


def test_through_pgbouncer(db, dsn, pgbouncer):
    db.execute(f"{ITEM}; INSERT INTO item (name) VALUES ('before')")
    with shop(pgbouncer(dsn)) as app:
        app.install()
        for _ in range(7):  # Past the point at which the driver would prepare a statement.
            trade(app)
            assert app.status().ok
            assert app.query(Find(name="before"), total=True).total == 1
            assert app.verify(replay=True).ok
        assert [event.id for event in app.events()] == column(
            db, "SELECT id FROM sidecar.crud_event ORDER BY 1"
        )
        assert_rebuilds(app, db)


def test_every_kind_of_statement_replays_on_partitions(db, dsn, make_database):
    tables = (
        "CREATE TABLE t (id int PRIMARY KEY, n int) PARTITION BY RANGE (id);"
        "CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);"
    )
    later = "CREATE TABLE high PARTITION OF t DEFAULT"
    db.execute(tables)
    with sc.App(dsn) as app:
        app.install()
        app.track("t")
        db.execute(f"{later}; INSERT INTO low VALUES (9, 9); TRUNCATE t")
        with db.cursor().copy("COPY t FROM STDIN") as copy:
            copy.write("1\t1\n2\t2\n3\t3\n13\t13\n")
        app.execute(app.request_type("SaveT")(id=14, n=0))
        for statement in (
            "INSERT INTO t VALUES (1, 5), (4, 5) ON CONFLICT (id) DO UPDATE SET n = 5",
            "MERGE INTO t USING (VALUES (1), (2), (5)) s (id) ON s.id = t.id WHEN MATCHED AND t.id = 1"
            " THEN DELETE WHEN MATCHED THEN UPDATE SET id = 12 WHEN NOT MATCHED THEN INSERT VALUES (s.id)",
            "WITH gone AS (DELETE FROM t WHERE id = 3 RETURNING *) INSERT INTO t SELECT id, 7 FROM gone",
            "UPDATE t SET id = 6 WHERE id = 14",
            "UPDATE high SET n = -n",
        ):
            db.execute(statement)
        assert_settled(app, db)
        with connect(target := make_database()) as copy:
            copy.execute(tables + later)
            app.replay(into=target)
            assert text_of(copy, "low", "high") == text_of(db, "low", "high")
        before = text_of(db, "low", "high")
        db.execute("SET session_replication_role = replica; DELETE FROM t; RESET session_replication_role")
        app.replay()
        assert text_of(db, "low", "high") == before


@pytest.fixture
def roles(db, dsn, make_role):
    """The DSNs of an owner, a writer and an auditor, with the shop installed and strict."""
    owner, writer, auditor = names = [make_role(name) for name in ("owner", "writer", "auditor")]
    db.execute(f"ALTER DATABASE {db.info.dbname} OWNER TO {owner}")
    dsns = [make_conninfo(dsn, user=name) for name in names]
    with connect(dsns[0]) as connection, shop(dsns[0]) as app:
        connection.execute(
            f"{ITEM}; GRANT SELECT, INSERT, UPDATE, DELETE ON item TO {writer};"
            f"GRANT USAGE ON item_id_seq TO {writer}; GRANT SELECT ON item TO {auditor}"
        )
        app.install()
        connection.execute(f"SELECT sidecar.grant_read('{auditor}'), sidecar.track('item', strict => true)")
    return dsns


def test_a_writer_needs_no_grant_on_the_log_and_an_auditor_cannot_write(db, roles):
    owner, writer, auditor = roles
    with shop(writer) as app:
        app.install()
        trade(app)
        app.event_filter(lambda event, ctx: event.model_copy(update={"ref_id": ctx.rows_updated}))
        app.execute(Rename(id=1, name="e"))
        assert app.query(Find(), total=True).total == 4
        for forbidden in (lambda: list(app.events()), app.verify, app.replay, lambda: app.untrack(Item)):
            with pytest.raises(sc.Forbidden):
                forbidden()
    assert events(db, "ref_id")[3:] == [(None,), (1,)]
    bypass(db, "item", "UPDATE item SET name = 'bypassed' WHERE id = 1")
    with shop(auditor) as app:
        assert [difference.model_id for difference in app.verify().differences] == ["1"]
        for forbidden in (app.replay, app.seal, lambda: app.execute(Add(name="x"))):
            with pytest.raises((sc.Forbidden, sc.SetupError), match=r"permission denied|own"):
                forbidden()
    with shop(owner) as app:
        app.replay()
        assert_rebuilds(app, db)


def test_row_level_security_never_passes_for_missing_rows(db, roles):
    owner, writer, auditor = roles
    db.execute(
        "ALTER TABLE item ENABLE ROW LEVEL SECURITY; CREATE POLICY open ON item USING (name <> 'hidden')"
    )
    with shop(owner) as owning, shop(writer) as writing, shop(auditor) as auditing:
        owning.execute(Add(name="hidden"))
        trade(writing)
        with pytest.raises(sc.NotFound):
            writing.execute(Rename(id=1, name="seen"))
        with pytest.raises(sc.Forbidden, match="row-level security"):
            writing.execute(Add(name="hidden"))
        with pytest.raises(sc.SidecarError, match="row-level security"):
            auditing.verify()
        assert_rebuilds(owning, db)

        db.execute("ALTER TABLE item FORCE ROW LEVEL SECURITY")
        before = text_of(db, "item", "sidecar.crud_event")
        for refused in (owning.verify, owning.replay, lambda: owning.baseline(Item)):
            with pytest.raises(sc.SidecarError, match="row-level security"):
                refused()
        assert text_of(db, "item", "sidecar.crud_event") == before


def test_requests_from_15_replay_after_a_restore_into_18():
    new_bin = require_bin(18)
    with Cluster(require_bin(15)) as old, Cluster(new_bin) as new:
        with connect(old.dsn) as db, shop(old.dsn) as app:
            db.execute(ITEM)
            app.install()
            trade(app)
            anchor, history = app.seal(), events(db, "*")
        # The old server's own pg_dump: 18.6's copies 15.20's column option pg_attver, which 18.6 refuses.
        dump = subprocess.run([old.bin_dir / "pg_dump", "-Fc", old.dsn], capture_output=True, check=True)
        subprocess.run([new_bin / "pg_restore", "-e", "-d", new.dsn], input=dump.stdout, check=True)
        with connect(new.dsn) as db, shop(new.dsn) as app:
            trade(app)
            assert (events(db, "*")[:4], len(events(db))) == (history, 8)
            assert app.verify(anchor=anchor).ok
            assert_rebuilds(app, db)
