import json
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import sidecar as sc
import sidecar.log.follow
from sidecar import commands
from sidecar.log.follow import consumer_positions, drop_consumer, follow, relay
from sidecar.log.reading import read_events
from sidecar.log.transfer import load_log
from tests.support import CHECKOUT, logs
from tests.support.cluster import Cluster
from tests.support.logs import connected, event_ids


@pytest.fixture(autouse=True)
def tracked(db):
    logs.start(db, "item")


@pytest.fixture
def session(dsn):
    """Gives connections that stay in a transaction until told."""
    with ExitStack() as stack:
        yield lambda: stack.enter_context(psycopg.connect(dsn))


def add(connection, *keys):
    for key in keys:
        connection.execute("INSERT INTO item VALUES (%s, 0)", [key])


def news(db, name="reader"):
    return [int(event.model_id) for event in follow(db, name, wait=False)]


def gaps(db):
    return db.execute("SELECT count(*) FROM sidecar.consumer_gap").fetchone()[0]


def eventually(check):
    deadline = time.monotonic() + 60
    while not check():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_each_name_has_its_own_position(db):
    add(db, 1, 2)
    assert news(db) == [1, 2]
    add(db, 3)
    assert (news(db), news(db), news(db, "other")) == ([3], [], [1, 2, 3])
    drop_consumer(db, "reader")
    assert consumer_positions(db) == {"other": 3}
    assert news(db) == [1, 2, 3]
    with pytest.raises(sc.NotFound, match="no consumer nobody"):
        drop_consumer(db, "nobody")


def test_the_event_in_hand_comes_again(db):
    add(db, 1, 2, 3)
    events = follow(db, "reader")
    assert [next(events).model_id, next(events).model_id] == ["1", "2"]
    assert db.info.transaction_status == psycopg.pq.TransactionStatus.IDLE
    events.close()
    assert news(db) == [2, 3]


def test_a_late_commit_is_delivered_and_holds_up_nothing(db, session):
    slow, failing = session(), session()
    add(db, 1)
    add(slow, 2)
    add(failing, 3)
    add(db, 4)
    assert news(db) == [1, 4]
    assert consumer_positions(db) == {"reader": 1}
    failing.rollback()
    add(db, 5)
    assert news(db) == [5]
    slow.commit()
    db.execute("UPDATE item SET n = 1 WHERE id = 2")
    assert [event.changes[0].operation for event in follow(db, "reader", wait=False)] == ["INSERT", "UPDATE"]
    assert (news(db), gaps(db), consumer_positions(db)) == ([], 0, {"reader": 6})


def test_a_late_transaction_larger_than_a_batch(db, session, monkeypatch):
    monkeypatch.setattr(sidecar.log.follow, "BATCH", 3)
    slow = session()
    for key in range(10):
        add(slow, 100 + key)
        add(db, key)
    assert news(db) == list(range(10))
    slow.commit()
    assert news(db) == list(range(100, 110))
    assert gaps(db) == 0


def test_an_unrelated_transaction_with_an_xid_keeps_no_gap_open(db, session):
    db.execute("CREATE TABLE other (id integer)")
    session().execute("INSERT INTO other VALUES (1)")
    with db.transaction(force_rollback=True):
        add(db, 1)
    add(db, 2)
    assert (news(db), gaps(db), consumer_positions(db)) == ([2], 0, {"reader": 2})


def test_a_prepared_transaction_is_delivered_after_a_crash():
    with Cluster(max_prepared_transactions="2") as cluster:
        with connected(cluster.dsn) as db, connected(cluster.dsn) as slow:
            logs.start(db, "item")
            slow.execute("BEGIN; INSERT INTO item VALUES (1)")
            add(db, 2)
            assert news(db) == [2]
            slow.execute("PREPARE TRANSACTION 'slow'")
            assert news(db) == []
        cluster.kill()
        cluster.start()
        with connected(cluster.dsn) as db:
            assert news(db) == []
            db.execute("COMMIT PREPARED 'slow'")
            assert (news(db), gaps(db)) == ([1], 0)


def test_a_position_with_a_gap_survives_dump_and_restore(db, dsn, session, make_database, pg_bin):
    slow = session()
    add(slow, 1)
    add(db, 2)
    assert news(db) == [2]
    slow.commit()
    dump = subprocess.run([pg_bin / "pg_dump", "-d", dsn], check=True, capture_output=True).stdout
    restored = make_database()
    subprocess.run([pg_bin / "psql", "-qv", "ON_ERROR_STOP=1", "-d", restored], input=dump, check=True)
    with connected(restored) as copy:
        add(copy, 3)
        assert news(copy) == [1, 3]


def test_two_followers_under_one_name(db, dsn):
    add(db, 1)
    first = follow(db, "reader", wait=False)
    next(first)
    with connected(dsn) as other:
        assert news(other) == [1]
    with pytest.raises(sc.Conflict, match="another process"):
        next(first)


def test_it_waits_for_events_until_stopped(db, dsn, pgbouncer):
    stop, store = threading.Event(), logs.memory_store()
    pooled = psycopg.connect(pgbouncer(dsn), autocommit=True, prepare_threshold=None)
    with pooled, ThreadPoolExecutor() as threads:
        relaying = threads.submit(relay, pooled, "reader", store, stop=stop)
        try:
            for key in (1, 2):
                add(db, key)
                eventually(lambda key=key: len(store.lines) == key or relaying.done())
        finally:
            stop.set()
        assert relaying.result() == 2


def test_a_role_with_the_documented_rights_sees_other_roles_writers(db, dsn, session, make_role):
    role = make_role("follower")
    db.execute("SELECT sidecar.grant_follow(%s)", [role])
    slow = session()
    add(slow, 1)
    add(db, 2)
    with connected(make_conninfo(dsn, user=role)) as reader:
        assert news(reader) == [2]
        slow.commit()
        assert news(reader) == [1]


@pytest.mark.parametrize("name", ["", "a\0b", "x" * 201])
def test_bad_names(db, name):
    with pytest.raises(sc.InvalidRequest, match="name must be"):
        news(db, name)


def test_a_relay_carries_tables_tracked_later_past_a_repeated_event(db, make_database):
    store = logs.memory_store()
    add(db, 1)
    relay(db, "reader", store, wait=False)
    drop_consumer(db, "reader")
    logs.start(db, "later")
    db.execute("INSERT INTO later VALUES (1)")
    assert relay(db, "reader", store, wait=False) == 1
    with connected(make_database()) as target:
        target.execute(
            "CREATE TABLE item (id integer PRIMARY KEY, n integer); CREATE TABLE later (LIKE item)"
        )
        load_log(store, target)
        assert logs.raw_log(target) == logs.raw_log(db)
        with pytest.raises(sc.SetupError, match="copy of a log"):
            news(target)


def test_a_store_that_a_consumer_joined_part_way_rebuilds_nothing(db, make_database):
    add(db, 1, 2)
    news(db)
    add(db, 3)
    store = logs.memory_store()
    relay(db, "reader", store, wait=False)
    with connected(make_database()) as target, pytest.raises(sc.InvalidRequest, match="0 of the 2 events"):
        load_log(store, target)


def test_a_live_log_is_no_place_to_relay_into(db, make_database):
    add(db, 1)
    with connected(other := make_database()) as live:
        logs.start(live, "mine")
    with pytest.raises(sc.Conflict, match="records its own log"):
        relay(db, "reader", sc.PostgresStore(other), wait=False)
    assert consumer_positions(db) == {"reader": 0}


def write_until(dsn, seed, stop):
    chance = random.Random(seed)
    with psycopg.connect(dsn) as writer:
        while not stop.is_set():
            for key in sorted(chance.sample(range(30), chance.randint(1, 3))):
                upsert = "INSERT INTO item VALUES (%s, 1) ON CONFLICT (id) DO UPDATE SET n = item.n + 1"
                writer.execute(upsert, [key])
            time.sleep(chance.choice([0, 0, 0.002, 0.01, 0.15]))
            writer.rollback() if chance.random() < 0.2 else writer.commit()


def test_four_writers_and_a_follower_that_is_killed(db, dsn, tmp_path):
    path, stop = tmp_path / "relay.jsonl", threading.Event()
    command = [sys.executable, CHECKOUT / "cli.py", "follow", "relay", "--to", path, "--dsn", dsn]

    def lines():
        return path.read_bytes().count(b"\n") if path.exists() else 0

    with ThreadPoolExecutor(4) as threads:
        writers = [threads.submit(write_until, dsn, seed, stop) for seed in range(4)]
        try:
            for key in range(100, 103):
                with psycopg.connect(dsn) as late, subprocess.Popen(command) as follower:
                    try:
                        late.execute("INSERT INTO item VALUES (%s, 1)", [key])  # Commits after the kill.
                        enough = len(event_ids(db)) + 150
                        eventually(lambda enough=enough: lines() > enough or follower.poll() is not None)
                        assert follower.poll() is None
                    finally:
                        follower.kill()
        finally:
            stop.set()
        for writer in writers:
            writer.result()
    subprocess.run([*command, "--once"], check=True)

    arrived = [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]
    order = [event["id"] for event in arrived]
    assert sorted(order) == event_ids(db)
    assert order != sorted(order), "no commit was late"
    counters = {}
    for event in arrived:
        counters[event["model_id"]] = counters.get(event["model_id"], 0) + 1
        assert event["changes"][0]["new"]["n"] == str(counters[event["model_id"]])
    assert list(sc.JsonLinesStore(path).read(sc.Selection())) == list(read_events(db, sc.Selection()))


def test_the_command(db, dsn, make_database, capsys):
    def sidecar(*arguments, status=0):
        assert commands.run(["follow", *arguments, "--dsn", dsn]) == status
        return capsys.readouterr()

    add(db, 1, 2)
    assert [json.loads(line)["model_id"] for line in sidecar("out", "--once").out.splitlines()] == ["1", "2"]
    assert sidecar("out", "--once").out == ""
    assert sidecar("--list").out.split()[-2:] == ["out", "2"]
    copy = make_database()
    assert "Delivered 2 events" in sidecar("copy", "--once", "--into", copy).err
    with connected(copy) as other:
        assert event_ids(other) == [1, 2]
    sidecar("out", "--drop")
    assert consumer_positions(db) == {"copy": 2}
    assert "NAME" in sidecar(status=2).err
    assert "only one" in sidecar("out", "--drop", "--list", status=2).err
