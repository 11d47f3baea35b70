"""A database that a release filled is upgraded with no outage: first the package, then `install`."""

import json
import logging
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from threading import Event
from types import SimpleNamespace

import click
import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

import sidecar as sc
from sidecar.catalog.version import SCHEMA_VERSION
from sidecar.commands import cli
from sidecar.schema.migrations import install_script
from sidecar.web import history_browser
from tests.compatibility import shop
from tests.compatibility.make_fixture import write_history
from tests.compatibility.releases import RELEASES, Release
from tests.compatibility.schemas import log_schema
from tests.support.cli import PROGRAM, sidecar
from tests.support.databases import temporary_database
from tests.support.plain_sql import assert_whole, column, connect, rows, value, wait_until_blocked
from tests.support.web import listening

EVERYTHING = """
    SELECT e::text, c::text FROM sidecar.crud_event e LEFT JOIN sidecar.row_change c ON event_id = id
    WHERE id <= $1 ORDER BY id, 2"""
NEWEST = "SELECT max(id) FROM sidecar.crud_event"


@pytest.fixture(scope="module", params=RELEASES)
def released(request, server_dsn, tmp_path_factory):
    release = Release(RELEASES[request.param], tmp_path_factory.mktemp("release"))
    with temporary_database(server_dsn) as filled:
        anchors = release.fill(filled, tmp_path_factory.mktemp("archive"))
        template = conninfo_to_dict(filled)["dbname"]
        yield SimpleNamespace(sidecar=release.sidecar, anchors=anchors, template=template)


@pytest.fixture
def dsn(released, make_database):
    """A copy of the database that the release filled."""
    return make_database(released.template)


@pytest.fixture
def app(dsn):
    with shop.shop(dsn) as app:
        yield app


@contextmanager
def writing(app, dsn):
    """Three writers add customers, each under a user of the customer's name. Yields a way to await them."""
    stop, written = Event(), {"request": [], "keyed": [], "sql": []}

    def write(kind):
        with connect(dsn) as db:
            for name in (f"{kind} {number}" for number in count()):
                if kind == "sql":
                    with db.transaction():
                        rows(db, "SELECT sidecar.set_context($1)", name)
                        rows(db, "INSERT INTO customer (name) VALUES ($1) RETURNING id", name)
                        time.sleep(0.005)
                else:
                    key = name if kind == "keyed" else None
                    app.execute(
                        shop.Enrol(name=name, password="hush"), user=sc.User(name), idempotency_key=key
                    )
                written[kind].append(name)
                if stop.wait(0.005):
                    return

    def progress():
        """Wait until each has written twice more. Returns all that they have been told is written."""
        goals = {kind: len(names) + 2 for kind, names in written.items()}
        deadline = time.monotonic() + 60
        while not stop.is_set() and any(len(written[kind]) < goal for kind, goal in goals.items()):
            assert time.monotonic() < deadline, "a writer is stuck"
            assert [writer.result() for writer in writers if writer.done()] == []
            time.sleep(0.01)
        return sorted(name for names in written.values() for name in names)

    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write, kind) for kind in written]
        try:
            yield progress
        finally:
            stop.set()
    for writer in writers:
        writer.result()


@pytest.mark.parametrize("by", ["command", "script"])
def test_an_upgrade_beside_writers(released, app, db, dsn, make_database, pg_bin, tmp_path, by):
    last = value(db, NEWEST)
    history = rows(db, EVERYTHING, last)
    exported = released.sidecar("history", "--format", "jsonl", "--dsn", dsn).stdout.splitlines()
    kinds = {json.loads(line)["event_type"] for line in exported}
    assert kinds >= {"Create", "Patch", "Delete", "Save", "Sql", "Baseline", "Replay", "Revert", "Erase"}

    def upgrade():
        if by == "command":
            return subprocess.run([*PROGRAM, "install", "--dsn", dsn], check=True)
        psql = [pg_bin / "psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-d", dsn]
        return subprocess.run(psql, input=install_script(), text=True, check=True)

    with writing(app, dsn) as progress, ThreadPoolExecutor() as pool, connect(dsn) as slow:
        progress()
        # A transaction that the upgrade has to wait for, and that then wants what the upgrade locks.
        with slow.transaction():
            slow.execute("INSERT INTO sale (cents) VALUES (1); SELECT FROM sidecar.migration")
            upgrading = pool.submit(upgrade)
            wait_until_blocked(db)
            slow.execute("SELECT FROM sidecar.crud_event; TRUNCATE sale")
            progress()
            assert not upgrading.done()
        upgrading.result()
        progress()

    names = progress()
    assert sorted(column(db, "SELECT name FROM customer WHERE name ~ ' [0-9]'")) == names
    recorded = """SELECT new ->> 'name', user_auth_id FROM sidecar.row_change JOIN sidecar.crud_event e
                  ON id = event_id WHERE id > $1 AND e.model = 'customer'"""
    db.execute("ANALYZE")  # Or the log still counts as tiny, and the views are joined row by row.
    assert sorted(rows(db, recorded, last)) == [(name, name) for name in names]
    assert rows(db, EVERYTHING, last) == history
    today = sidecar("history", "--format", "jsonl", "--dsn", dsn).jsonl
    for before, after in zip(map(json.loads, exported), today, strict=False):
        assert {key: after[key] for key in before} == before
    for anchor in released.anchors:
        report = app.verify(replay=True, anchor=anchor)
        assert (report.problems, list(report.differences)) == ([], [])
    # The follower had had all but the last event.
    unseen = column(db, "SELECT id FROM sidecar.crud_event WHERE id >= $1 ORDER BY id", last)
    assert [event.id for event in app.follow("mirror", wait=False)] == unseen
    assert (app.status().ok, app.status().version) == (True, SCHEMA_VERSION)

    fresh = make_database()
    with shop.shop(fresh) as new_app, connect(fresh) as new:
        write_history(new_app, new, tmp_path)
        assert log_schema(db, capture=True) == log_schema(new, capture=True)


def test_a_capture_function_that_is_running_outlives_the_upgrade(app, db):
    """A write that is under way when `install` commits goes on in the old function, and calls new ones."""
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, pin text); SELECT sidecar.track('t', mask => '{pin}');
        CREATE TABLE split (id int PRIMARY KEY) PARTITION BY LIST (id); SELECT sidecar.track('split')""")
    captures = "SELECT pg_get_functiondef(oid) FROM pg_proc WHERE proname ~ '^capture_[0-9]' ORDER BY proname"
    old = column(db, captures)
    app.install()
    assert set(column(db, captures)) & set(old) == set()
    for definition in old:
        db.execute(definition)
    db.execute("""
        CREATE TABLE later PARTITION OF split DEFAULT; INSERT INTO split VALUES (1), (2); TRUNCATE split;
        INSERT INTO split VALUES (3); UPDATE split SET id = 4;
        INSERT INTO t VALUES (1), (2); UPDATE t SET id = -id; DELETE FROM t WHERE id = -1""")
    app.execute(shop.Enrol(name="Ada", password="hush"))
    app.execute_many([shop.SellAbroad(customer=3)] * 2)
    app.execute_many([app.request_type("CreateOddA")(a=a, b="") for a in range(10, 30)])
    assert_whole(db, "t", "split")
    assert app.verify().ok
    db.execute("ALTER TABLE t ADD note text; INSERT INTO t VALUES (5, '1234', 'drifted')")
    assert value(db, "SELECT new FROM sidecar.row_change ORDER BY event_id DESC LIMIT 1") == {
        "id": 5,
        "pin": "[masked]",
        "note": "drifted",
    }
    # This is also what an install leaves if it is killed between its two transactions.
    app.install()
    assert set(column(db, captures)) & set(old) == set()


def test_grants_and_views_of_the_users_survive(app, db, dsn, make_role):
    reader, stranger = make_role("reader"), make_role("stranger")
    db.execute(f"""
        SELECT sidecar.grant_follow('{reader}'), sidecar.grant_suppress('{reader}');
        GRANT SELECT ON sidecar.crud_event TO {stranger};
        REVOKE EXECUTE ON FUNCTION sidecar.set_context FROM PUBLIC;
        CREATE VIEW report AS
            SELECT e.id, c.new FROM sidecar.crud_event e JOIN sidecar.row_change c ON event_id = id;
        CREATE MATERIALIZED VIEW trouble AS SELECT * FROM sidecar.problems();
        ALTER TABLE sale ENABLE ALWAYS TRIGGER sidecar_insert;
        ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO {stranger}""")
    before, report = log_schema(db, capture=True), rows(db, "TABLE report ORDER BY 1, 2")
    app.install()
    after = log_schema(db, capture=True)
    kept = [name for name in before.keys() & after.keys() if name.startswith(("rights on", "trigger"))]
    assert {name: after[name] for name in kept} == {name: before[name] for name in kept}
    added = [text for name, text in after.items() if name.startswith("rights on") and name not in before]
    assert added
    assert [text for text in added if stranger in text] == []
    assert rows(db, "TABLE report ORDER BY 1, 2") == report
    with shop.shop(make_conninfo(dsn, user=reader)) as readers:
        assert readers.status().ok
        assert len(list(readers.follow("mirror", wait=False))) == 1


def test_publications_survive_and_no_longer_stop_a_truncate(app, db):
    db.execute("CREATE PUBLICATION everything FOR ALL TABLES")
    db.execute("CREATE PUBLICATION audit FOR TABLE sidecar.event, sidecar.change")
    published = "SELECT pubname, tablename FROM pg_publication_tables"
    before = set(rows(db, published))
    with pytest.raises(psycopg.Error, match="replica identity"):
        db.execute("TRUNCATE sale")
    app.install()
    db.execute("TRUNCATE sale")
    assert set(rows(db, published)) >= before


def test_install_says_what_it_did(db, dsn):
    before = value(db, "SELECT max(version) FROM sidecar.migration")
    assert (
        f"upgraded from schema version {before} to {SCHEMA_VERSION}." in sidecar("install", "--dsn", dsn).err
    )
    assert "up to date" in sidecar("install", "--dsn", dsn).err


def test_the_release_refuses_the_upgraded_schema(released, app, db, dsn):
    old_script = released.sidecar("install", "--print").stdout
    app.install()
    upgraded = log_schema(db, capture=True)
    for command in (["install"], ["status"], ["exec", "CreateSale", "{}"]):
        refusal = released.sidecar(*command, "--dsn", dsn, status=2).stderr
        assert "Upgrade the crud-sidecar package" in refusal
    with pytest.raises(psycopg.Error, match="newer schema"):
        db.execute(old_script)
    assert log_schema(db, capture=True) == upgraded


def test_a_role_that_cannot_upgrade_is_warned_and_its_app_runs(db, dsn, make_role, caplog):
    writer = make_role("writer")
    db.execute(f"GRANT SELECT, INSERT ON customer, sale TO {writer}; GRANT USAGE ON sale_id_seq TO {writer}")
    before, last = log_schema(db, capture=True), value(db, NEWEST)
    with shop.shop(make_conninfo(dsn, user=writer)) as app:
        app.install()
        assert [
            (each.levelno, "Run `sidecar install` as role" in each.message) for each in caplog.records
        ] == [(logging.WARNING, True)]
        for _ in range(2):
            made = app.execute(shop.Enrol(name="Ada"), user=sc.User("1"), idempotency_key="once")
        app.execute(shop.SellAbroad(customer=made.id), user=sc.User("2"))
        app.execute_many([shop.Enrol(name="Bob")] * 2, user=sc.User("3"))
    with connect(dsn, user=writer) as connection, sc.attributed(connection, user=sc.User("4")):
        connection.execute("INSERT INTO customer (name) VALUES ('Eve')")
    users = column(db, "SELECT user_auth_id FROM sidecar.crud_event WHERE id > $1 ORDER BY id", last)
    assert users == ["1", "2", "3", "3", "4"]
    assert "as role" in sidecar("install", "--dsn", make_conninfo(dsn, user=writer), status=2).err
    assert log_schema(db, capture=True) == before


def test_an_app_starts_when_its_upgrade_has_to_wait(db, dsn, caplog):
    version = value(db, "SELECT max(version) FROM sidecar.migration")
    impatient = make_conninfo(dsn, options="-c lock_timeout=300")
    with db.transaction(), shop.shop(impatient) as app:
        db.execute("SELECT FROM sidecar.crud_event")
        app.install()
        assert app.execute(shop.Enrol(name="Ada")).count == 1
        assert app.status().version == version
        refusal = sidecar("install", "--dsn", impatient, status=2).err
    for message in (caplog.text, refusal):
        assert f"oldest first: {db.info.backend_pid}" in message


def test_every_command_works_before_the_upgrade(app, db, dsn, make_database, tmp_path, monkeypatch):
    monkeypatch.setenv("SIDECAR_DSN", dsn)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sales.csv").write_text("cents\n5\n6\n")
    db.execute("CREATE TABLE extra (id int PRIMARY KEY, password text)")
    copy = make_database()
    with connect(copy) as empty:
        empty.execute(shop.TABLES)
    version, last = app.status().version, value(db, NEWEST)
    assert "Run `sidecar install`" in sidecar("status").out
    commands = [
        ["status", "--format", "json"],
        ["history", "customer", 3],
        ["show", last],
        ["as-of", "customer", "--at", last],
        ["blame", "customer", 3],
        ["requests"],
        ["verify"],
        ["export", "log.jsonl"],
        ["follow", "mirror", "--once"],
        ["follow", "relay", "--once", "--into", make_database()],
        ["replay", "--images", "--into", copy, "--yes"],
        ["revert", last, "--yes"],
        ["exec", "CreateSale", '{"cents": 1}', "--idempotency-key", "k"],
        ["import", "sale", "sales.csv"],
        ["replay", "--images", "--yes"],
        ["track", "extra"],
        ["track", "--all"],
        ["baseline", "sale", "--yes"],
        ["untrack", "extra"],
        ["exec", "PatchCustomer", '{"id": 3, "name": null}'],
        ["erase", "customer", 3, "--column", "name", "--yes"],
        ["seal"],
        ["prune", "--before", last, "--archive", "old.jsonl", "--past-consumers", "--yes"],
        ["verify"],
    ]
    assert "Run `sidecar install`" in sidecar("track", "extra", "--mask-secrets", status=2).err
    for command in commands:
        sidecar(*command)
    with listening(history_browser(app, allow=lambda request: True)) as served:
        assert served.get("/").status_code == 200
    assert app.status().version == version
    sidecar("uninstall", "--drop-events", "--yes")
    # The demo has a database of its own.
    tried = {command[0] for command in commands} | {"serve", "uninstall", "install", "demo"}
    assert tried == set(cli.list_commands(click.Context(cli)))
