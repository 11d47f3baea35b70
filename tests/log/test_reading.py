"""What is particular to reading from PostgreSQL: paging, snapshots, cost and points in time."""

import random
from datetime import UTC, datetime, timedelta

import psycopg
import pytest

import sidecar as sc
from sidecar import Selection
from sidecar.log import reading
from sidecar.log.postgres import CHANGE_COLUMNS, EVENT_COLUMNS
from sidecar.log.reading import last_event_at, read_event, read_events
from tests.support import logs
from tests.support.logs import connected, event_ids


@pytest.fixture(autouse=True)
def tracked(db):
    logs.start(db, "item", "other")


def write(db, count, statement="INSERT INTO item VALUES (g, 0)"):
    db.execute(f"DO $$ BEGIN FOR g IN 1..{count} LOOP {statement}; END LOOP; END $$")


def ids(db, *scope, **conditions):
    return [event.id for event in read_events(db, Selection(*scope, **conditions))]


def test_every_stored_column_is_carried(db):
    for table, carried in (("event", EVENT_COLUMNS), ("change", CHANGE_COLUMNS)):
        columns = [column.name for column in db.execute(f"SELECT * FROM sidecar.{table}").description]
        assert sorted(columns) == sorted(carried.split(", "))


@pytest.mark.parametrize("small_table", [1, 5000])
def test_pages_join_up(db, monkeypatch, small_table):
    monkeypatch.setattr(reading, "SMALL_TABLE", small_table)
    monkeypatch.setattr(reading, "LARGEST_PAGE", 7)
    db.execute("ALTER TABLE other ADD FOREIGN KEY (id) REFERENCES item ON DELETE CASCADE")
    write(db, 100, "INSERT INTO item VALUES (g); INSERT INTO other VALUES (g); DELETE FROM item")
    everything = event_ids(db)
    assert (ids(db), ids(db, newest_first=True, limit=99)) == (everything, everything[::-1][:99])
    touched = db.execute("SELECT event_id FROM sidecar.row_change WHERE model = 'other' ORDER BY 1")
    assert ids(db, "other") == [event_id for (event_id,) in touched]
    assert len(ids(db, "other")) == 200


def test_a_read_sees_one_snapshot(db, dsn):
    with psycopg.connect(dsn) as slow:
        write(db, 100)
        slow.execute("INSERT INTO other VALUES (1)")
        db.execute("INSERT INTO other VALUES (2)")
        expected = event_ids(db)
        events = read_events(db, Selection())
        first = next(events)
    assert [first.id, *(event.id for event in events)] == expected


def test_closing_a_read_frees_the_connection(db):
    db.execute("INSERT INTO item VALUES (1, 0)")
    write(db, 100, "UPDATE item SET n = g")
    events = read_events(db, Selection("item", 1))
    next(events)
    events.close()
    assert db.info.transaction_status == psycopg.pq.TransactionStatus.IDLE
    assert len(ids(db, "item", 1)) == 101


def test_the_first_changes_are_given_wherever_they_are_stored(db):
    db.execute("INSERT INTO item SELECT g FROM generate_series(1, 200) g")
    db.execute(
        "UPDATE sidecar.change SET position = position, key = key || '', token = -token WHERE position < 3"
    )
    db.execute("UPDATE sidecar.change SET token = -token WHERE token < 0")
    assert [change.model_id for change in read_event(db, 1, max_changes=3).changes] == ["1", "2", "3"]


def rows_read(db, selection):
    counters = (
        "SELECT sum(pg_stat_get_xact_tuples_returned(oid) + pg_stat_get_xact_tuples_fetched(oid))"
        " FROM pg_class WHERE relnamespace = 'sidecar'::regnamespace"
    )
    with db.transaction():
        before = db.execute(counters).fetchone()[0]
        assert list(read_events(db, selection))
        return db.execute(counters).fetchone()[0] - before


@pytest.mark.parametrize("analyzed", [False, True])
def test_small_questions_read_few_rows_of_a_large_log(db, analyzed):
    write(db, 4000)
    db.execute("INSERT INTO other SELECT g FROM generate_series(1, 20000) g")
    if analyzed:
        db.execute("ANALYZE")
    assert rows_read(db, Selection("item", 77)) < 200
    assert rows_read(db, Selection("other", 77)) < 200
    assert rows_read(db, Selection(newest_first=True, limit=20, max_changes=3)) < 400


@pytest.mark.parametrize(
    "meta", ["[" * 2000 + "]" * 2000, "9" * 5000, '{"a": 1e400}', '"[[[' + "[" * 200 + '"']
)
def test_no_json_that_postgresql_takes_stops_a_reader(db, tmp_path, meta):
    with db.transaction():
        db.execute("SELECT sidecar.set_context(meta => %s)", [meta])
        db.execute("INSERT INTO item VALUES (1)")
    [event] = read_events(db, Selection())
    for store in (sc.JsonLinesStore(tmp_path / "log"), logs.memory_store()):
        store.append([event])
        assert list(store.read(Selection())) == [event]
    assert db.execute("SELECT %s::jsonb = %s::jsonb", [event.record.meta, meta]).fetchone()[0]


def test_the_sessions_settings_change_nothing(db, dsn):
    write(db, 2)
    with connected(dsn) as odd:
        odd.execute("SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kolkata'")
        odd.execute("SET standard_conforming_strings = off")
        since = read_event(db, 2).event_date
        assert list(read_events(odd, Selection(since=since))) == [read_event(db, 2)]
        assert ids(odd, user="\\' OR true --") == []


@pytest.mark.parametrize(
    ("conditions", "error", "message"),
    [
        ({"key": 1}, sc.InvalidRequest, "needs its table"),
        ({"limit": -1}, sc.InvalidRequest, "negative"),
        ({"since": datetime(2020, 1, 1)}, sc.InvalidRequest, "time zone"),
        ({"until": "today"}, sc.InvalidRequest, "neither"),
        ({"user": "a\0"}, sc.InvalidRequest, "NUL"),
        ({"model": "nothing"}, sc.NotFound, "no table nothing"),
        ({"model": "item", "key": "x"}, sc.InvalidRequest, "not a key"),
    ],
)
def test_bad_selections(db, conditions, error, message):
    with pytest.raises(error, match=message):
        ids(db, **conditions)


@pytest.mark.parametrize("event_id", [1, 0, -1, 10**30])
def test_a_missing_event(db, event_id):
    with pytest.raises(sc.NotFound, match="no event"):
        read_event(db, event_id)


@pytest.mark.parametrize("wrong_clock", [False, True])
def test_a_time_finds_the_event_that_a_scan_finds(db, wrong_clock):
    write(db, 1500)
    start, chance = datetime(2020, 1, 1, tzinfo=UTC), random.Random(1)
    db.execute("SELECT setseed(0.5); DELETE FROM sidecar.event WHERE id BETWEEN 200 AND 500 OR id % 7 = 0")
    # Each event takes its id at second `id`. Its transaction began before that, and its date is later.
    db.execute(
        "UPDATE sidecar.event SET transaction_began = %(start)s + (id - 100 * random()) * interval '1s',"
        " event_date = %(start)s + (id + 100 * random()) * interval '1s'",
        {"start": start},
    )
    if wrong_clock:
        db.execute(
            "UPDATE sidecar.event SET transaction_began = '2090-01-01', event_date = '2090-01-01'"
            " WHERE id BETWEEN 700 AND 1200"
        )
    for second in [-5, 5000, *chance.sample(range(1600), 100)]:
        moment = start + timedelta(seconds=second)
        scan = db.execute("SELECT coalesce(max(id), 0) FROM sidecar.event WHERE event_date <= %s", [moment])
        assert last_event_at(db, moment) == scan.fetchone()[0]
