"""Databases that publish all their tables, and those that subscribe."""

import time

import sidecar as sc
from sidecar.schema.migrations import install
from sidecar.schema.status import status
from tests.compatibility import shop
from tests.compatibility.make_fixture import write_history
from tests.support.cli import sidecar
from tests.support.cluster import Cluster
from tests.support.plain_sql import assert_whole, column, connect, events, rows, tracked, value


def test_every_table_of_the_log_has_a_replica_identity(db):
    install(db)
    lacking = """
        SELECT relname FROM pg_class c WHERE relnamespace = 'sidecar'::regnamespace AND relkind = 'r'
        AND relreplident <> 'f' AND pg_get_replica_identity_index(oid) IS NULL"""
    assert column(db, lacking) == []


def test_everything_works_under_a_publication_of_all_tables(db, dsn, tmp_path):
    db.execute("SET client_min_messages = error; CREATE PUBLICATION everything FOR ALL TABLES")
    with shop.shop(dsn) as app:
        write_history(app, db, tmp_path)
        app.execute(shop.Enrol(name="Unseen"), items={sc.IGNORE_EVENT: True})
        db.execute("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)")
        assert "Tracking 4 tables" in sidecar("track", "--all", "--dsn", dsn).err
        db.execute("TRUNCATE t; INSERT INTO t VALUES (2)")
        app.baseline("customer")
        assert_whole(db, "t", "customer")
        assert app.verify().ok


def test_a_subscriber_says_that_replicated_writes_are_not_captured(pg_bin):
    tables = (
        "CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE split (id int PRIMARY KEY) PARTITION BY LIST (id);"
    )
    tables += "CREATE TABLE part PARTITION OF split DEFAULT; CREATE TABLE own (id int PRIMARY KEY)"
    with Cluster(pg_bin) as server, connect(server.dsn) as source:
        source.execute("CREATE DATABASE copy")
        source.execute(f"{tables}; CREATE PUBLICATION shop FOR TABLE t, split")
        # Within one server, CREATE SUBSCRIPTION would wait for itself to make the slot.
        source.execute("SELECT pg_create_logical_replication_slot('feed', 'pgoutput')")
        with connect(server.dsn, dbname="copy") as copy:
            tracked(copy, tables, "t", "split", "own")
            copy.execute("ALTER TABLE t ENABLE ALWAYS TRIGGER sidecar_insert")
            assert status(copy).ok
            quoted = server.dsn.replace("'", "''")
            copy.execute(
                f"CREATE SUBSCRIPTION feed CONNECTION '{quoted}' PUBLICATION shop"
                " WITH (create_slot = false, copy_data = false)"
            )
            source.execute("INSERT INTO t VALUES (1); INSERT INTO split VALUES (1)")
            deadline = time.monotonic() + 60
            while not value(copy, "SELECT count(*) FROM split"):
                assert time.monotonic() < deadline
                time.sleep(0.05)
            assert events(copy) == []
            gap = "the writes that subscription feed replicates are not captured"
            assert rows(copy, "SELECT * FROM sidecar.problems()") == [("split", gap), ("t", gap)]
            said = " ".join(sidecar("status", "--dsn", copy.info.dsn, status=1).out.split())
            assert (f"On table t, {gap}" in said, "On table own" in said) == (True, False)
            copy.execute("ALTER SUBSCRIPTION feed DISABLE; ALTER SUBSCRIPTION feed SET (slot_name = NONE)")
            copy.execute("DROP SUBSCRIPTION feed")
            assert status(copy).ok
