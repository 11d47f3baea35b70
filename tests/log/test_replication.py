"""The log on a standby, and on an audit server by the manual's recipe."""

import json
import re
import time

import pytest
from psycopg.conninfo import make_conninfo

import sidecar as sc
from sidecar import commands
from sidecar.evidence.pruning import prune
from sidecar.evidence.seals import seal
from sidecar.log.transfer import load_log
from tests.support import CHECKOUT, logs
from tests.support.cluster import Cluster
from tests.support.databases import temporary_database
from tests.support.logs import connected, event_ids, raw_log


@pytest.fixture
def sidecar(capsys):
    def run(dsn, *arguments, status=0):
        assert commands.run([*arguments, "--dsn", dsn]) == status, capsys.readouterr().err
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def catch_up(copy, source):
    deadline = time.monotonic() + 60
    while raw_log(copy, "seal") != raw_log(source, "seal"):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_standby_answers_as_the_primary_does(sidecar, pg_bin):
    with Cluster(pg_bin) as primary:
        logs.write_history(primary.dsn)
        with primary.standby() as standby, connected(standby.dsn) as db:
            assert db.execute("SELECT pg_is_in_recovery()").fetchone() == (True,)
            history = sidecar(standby.dsn, "history", "--format", "jsonl")
            assert [json.loads(line)["id"] for line in history.splitlines()] == event_ids(db)
            for arguments in [
                ("export",),
                ("history", "guest", "2"),
                ("show", "2"),
                ("as-of", "bulk", "--at", "3"),
                ("blame", "guest", "1"),
            ]:
                assert sidecar(standby.dsn, *arguments) == sidecar(primary.dsn, *arguments) != ""
            sidecar(standby.dsn, "verify")
            assert "Follow the database in which" in sidecar(standby.dsn, "follow", "name", status=2)


def recipe(side):
    page = (CHECKOUT / "docs" / "scale.md").read_text(encoding="utf-8")
    return re.search(rf"```sql\n-- {side}\n(.*?);\n```", page, re.S)[1].split(";\n")


def subscribe(audit, source_dsn, name):
    quoted = source_dsn.replace("'", "''")
    for statement in recipe("audit"):
        audit.execute(re.sub("shop CONNECTION '.*'", lambda _: f"{name} CONNECTION '{quoted}'", statement))


def test_an_audit_server_gathers_two_logs(sidecar, pg_bin, db, tmp_path):
    with (
        Cluster(pg_bin) as sources,
        Cluster(pg_bin, wal_retrieve_retry_interval="50ms") as server,
        temporary_database(sources.dsn) as second,
    ):
        logs.write_history(sources.dsn)
        with connected(second) as source:
            source.execute("CREATE ROLE auditor LOGIN REPLICATION")
            logs.start(source, "guest")
        for name, source_dsn in (("shop", sources.dsn), ("depot", second)):
            with connected(server.dsn) as admin:
                admin.execute(f"CREATE DATABASE {name}")
            audit_dsn = make_conninfo(server.dsn, dbname=name)
            sidecar(audit_dsn, "install")
            with connected(source_dsn) as source, connected(audit_dsn) as audit:
                source.execute("SELECT sidecar.grant_read('auditor')")
                source.execute(";".join(recipe("source")))
                subscribe(audit, make_conninfo(source_dsn, user="auditor"), name)
                write_more(source, source_dsn, tmp_path / f"{name}.archive")
                catch_up(audit, source)
                audit.execute(f"DROP SUBSCRIPTION {name}")
            assert sidecar(audit_dsn, "history", "guest", "71") == sidecar(
                source_dsn, "history", "guest", "71"
            )
            sidecar(audit_dsn, "export", str(tmp_path / name))
        db.execute(logs.TABLES)
        load_log(sc.JsonLinesStore(tmp_path / "shop"), db)
        with connected(sources.dsn) as source:
            assert raw_log(db) == raw_log(source)


def write_more(source, dsn, archive):
    """Inserts, updates and deletes in the log's tables."""
    source.execute("INSERT INTO guest (id) VALUES (70)")
    source.execute("INSERT INTO guest (id) VALUES (71) ON CONFLICT DO NOTHING")
    app = sc.App(dsn)
    app.execute(app.request_type("CreateGuest")(id=72), items={sc.IGNORE_EVENT: True})
    app.close()
    seal(source)
    prune(source, event_ids(source)[1], archive)
