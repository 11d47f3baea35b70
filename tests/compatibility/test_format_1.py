"""What the first release stored opens whole. The files in format_1/ must never change."""

import gzip
import json
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import psycopg
import pytest

import sidecar as sc
from tests.compatibility import shop
from tests.compatibility.make_fixture import EVENTS
from tests.compatibility.schemas import log_schema
from tests.support.plain_sql import connect

FIXTURE = Path(__file__).with_name("format_1")
EXPECTED = json.loads((FIXTURE / "expected.json").read_text())


@pytest.fixture
def restored(dsn):
    with psycopg.connect(dsn, autocommit=True) as connection:
        connection.execute(gzip.decompress((FIXTURE / "dump.sql.gz").read_bytes()))
    with shop.shop(dsn) as app:
        app.install()
        yield app


def assert_whole(app, db):
    assert [list(event) for event in db.execute(EVENTS)] == EXPECTED["events"]
    assert shop.rows(db) == EXPECTED["rows"]
    for anchor in EXPECTED["anchors"]:
        report = app.verify(replay=True, anchor=anchor)
        assert (report.problems, list(report.differences)) == ([], [])
    made = app.execute(shop.Enrol(name="Later"))
    newest = next(app.events(newest_first=True, limit=1))
    assert (newest.model_id, newest.id > EXPECTED["events"][-1][0]) == (str(made.id), True)


def test_the_dump(restored, db):
    assert [event.request_body["name"] for event in restored.follow("mirror", wait=False)] == ["Grace H"]
    sale = shop.Sell(customer=3, cents=Decimal("1.10"), sold=datetime(2025, 3, 1, 14, 30, tzinfo=UTC))
    assert restored.execute(sale, user=sc.User("7"), idempotency_key="first sale").id == 1
    assert_whole(restored, db)


def test_the_export(dsn, db):
    db.execute(shop.TABLES)
    with shop.shop(dsn) as app:
        app.replay(source=FIXTURE / "export.jsonl")
        assert_whole(app, db)


def test_the_archive():
    events = sc.JsonLinesStore(FIXTURE / "archive.jsonl").read(sc.Selection())
    assert [(event.event_type, event.model) for event in events] == [
        ("Baseline", "customer"),
        ("Create", "customer"),
    ]


def test_an_upgraded_schema_is_the_same_as_a_new_one(restored, db, make_database):
    fresh = make_database()
    with sc.App(fresh) as app, connect(fresh) as new:
        app.install()
        assert log_schema(db) == log_schema(new)
