"""What every EventStore must do. The answers come from the SQL views of the log that filled it."""

import json
from contextlib import ExitStack
from datetime import UTC, datetime
from decimal import Decimal
from itertools import count

import pytest
from psycopg.rows import dict_row

import sidecar as sc
from sidecar import Selection
from sidecar.log.export import export
from sidecar.log.follow import relay
from sidecar.log.transfer import load_log
from tests.support import logs
from tests.support.databases import temporary_database
from tests.support.logs import connected, event_ids

NAMES = count()


@pytest.fixture(scope="module")
def source(server_dsn):
    with temporary_database(server_dsn) as dsn, connected(dsn) as db:
        logs.write_history(dsn)
        yield db


@pytest.fixture(scope="module", params=["postgres", "jsonl", "memory"])
def new_store(request, server_dsn, tmp_path_factory):
    with ExitStack() as stack:
        yield {
            "postgres": lambda: sc.PostgresStore(stack.enter_context(temporary_database(server_dsn))),
            "jsonl": lambda: sc.JsonLinesStore(tmp_path_factory.mktemp("store") / "log.jsonl"),
            "memory": logs.memory_store,
        }[request.param]


@pytest.fixture(scope="module")
def store(new_store, source):
    filled = new_store()
    assert export(source, filled) == len(event_ids(source))
    return filled


def ids(store, **conditions):
    return [event.id for event in store.read(Selection(**conditions))]


def where(source, condition, *params):
    query = f"SELECT id FROM sidecar.crud_event WHERE {condition} ORDER BY id"
    found = [event_id for (event_id,) in source.execute(query, params)]
    assert found
    return found


def test_events_have_the_columns_of_crud_event(store, source):
    query = "SELECT *, request_body::text AS body, meta::text AS tags FROM sidecar.crud_event ORDER BY id"
    rows = source.cursor(row_factory=dict_row).execute(query).fetchall()
    for row, event in zip(rows, store.read(Selection()), strict=True):
        row["request_body"] = json.loads(row.pop("body") or "null", parse_float=Decimal)
        row["meta"] = json.loads(row.pop("tags") or "null", parse_float=Decimal)
        assert {name: getattr(event, name) for name in row} == row


def test_changes_are_those_of_row_change(store, source):
    rows = source.execute("SELECT event_id, model, model_id, operation FROM sidecar.row_change").fetchall()
    found = [
        (event.id, change.model, change.model_id, change.operation)
        for event in store.read(Selection())
        for change in event.changes
    ]
    assert sorted(each for each in found if each[3] != "TRUNCATE") == sorted(rows)
    assert found[-1][1:] == ("stay", None, "TRUNCATE")


def test_values_are_exact(store):
    created, patched = store.read(Selection("guest", 1, requests_only=True))
    assert created.changes[0].new["name"] == created.request_body["name"] == logs.AWKWARD
    assert created.changes[0].new["cost"] == str(created.request_body["cost"]) == str(logs.DIGITS)
    assert patched.changes[0].masked_changed == ("secret",)
    assert patched.changes[0].new["secret"] == "[masked]"
    created, deleted = store.read(Selection("guest", 2))
    assert deleted.meta == {"n": logs.DIGITS}
    assert (created.changes[0].new["name"], created.changes[0].new["cost"]) == ("", None)


def test_a_drifted_change_has_the_columns_of_its_time(store):
    history = store.read(Selection(logs.ODD, datetime(2020, 1, 2, 3, 4, 50, 500000, UTC)))
    before = {"at": "2020-01-02 03:04:50.5+00", "a,b": "[0:1]={a,NULL}"}
    assert [event.changes[0].new for event in history] == [before, *[before | {"grown": "1"}] * 2]


@pytest.mark.parametrize(
    ("conditions", "sql"),
    [
        ({"user": "7"}, "user_auth_id = '7'"),
        ({"user": "bob"}, "user_auth_name = 'bob'"),
        ({"type": "Sql"}, "event_type = 'Sql'"),
        ({"type": "PatchGuest"}, "request_type = 'PatchGuest'"),
        ({"requests_only": True, "user": "7"}, "request_type IS NOT NULL AND user_auth_id = '7'"),
        ({"since": 3, "until": 9}, "id BETWEEN 3 AND 9"),
        ({"after": 3, "before": 9}, "id BETWEEN 4 AND 8"),
        ({"since": -(10**30), "until": 10**30}, "true"),
        ({"model": "guest"}, "model = 'guest'"),
        ({"model": "public.guest"}, "model = 'guest'"),
        ({"model": "stay"}, "id IN (SELECT event_id FROM sidecar.row_change WHERE model = 'stay')"),
    ],
)
def test_selects(store, source, conditions, sql):
    expected = where(source, sql)
    assert ids(store, **conditions) == expected
    assert ids(store, **conditions, newest_first=True, limit=2) == expected[::-1][:2]


@pytest.mark.parametrize(
    "conditions",
    [
        {"user": "' OR true --"},
        {"limit": 0},
        {"until": 0},
        {"after": 10**30},
        {"model": "unused"},
        {"user": ""},
    ],
)
def test_selects_nothing(store, conditions):
    assert ids(store, **conditions) == []


def test_times_are_inclusive(store, source):
    [(middle, date)] = source.execute(
        "SELECT id, event_date FROM sidecar.crud_event ORDER BY id OFFSET 4 LIMIT 1"
    )
    assert ids(store, since=date) == where(source, "id >= %s", middle)
    assert ids(store, until=date) == where(source, "id <= %s", middle)


def story(store, model, key=None):
    events = store.read(Selection(model, key))
    return [(event.event_type, [(each.model, each.operation) for each in event.changes]) for event in events]


def test_a_rows_history_has_only_its_own_changes(store):
    cascade = [("Sql", [("stay", "INSERT")]), ("Sql", [("stay", "DELETE")])]
    for key in [(2, 'b "c"'), ["2", 'b "c"'], '[2, "b \\"c\\""]']:
        assert story(store, "stay", key) == cascade
    assert story(store, "bulk", 120) == [("Baseline", [("bulk", "INSERT")]), ("Sql", [("bulk", "UPDATE")])]
    assert story(store, "stay")[1] == ("Sql", [("stay", "DELETE")] * 2)


def test_a_changed_key_is_in_both_histories(store):
    assert story(store, "guest", 3) == [("Create", [("guest", "INSERT")]), ("Sql", [("guest", "UPDATE")])]
    assert story(store, "guest", "4") == [("Sql", [("guest", "UPDATE")])]


def test_a_request_that_changed_nothing_is_in_its_rows_history(store):
    assert story(store, "guest", 99) == [("Delete", [])]


@pytest.mark.parametrize("model", [None, "bulk"])
@pytest.mark.parametrize("most", [0, 1, 50, 51, 119, 120, 5000])
def test_max_changes(store, model, most):
    [event] = store.read(Selection(model, max_changes=most, limit=1))
    assert [change.model_id for change in event.changes] == [str(n) for n in range(1, min(most, 120) + 1)]
    assert event.more_changes == (most < 120)


def test_append_takes_any_order_and_skips_what_it_has(new_store, store):
    first, *rest = store.read(Selection())
    other = new_store()
    other.append([first, *rest[::-2], rest[-1]])
    other.append(iter([first.model_copy(update={"user_auth_id": "other"}), *rest]))
    other.append([])
    other.append(other.read(Selection()))
    assert list(other.read(Selection())) == [first, *rest]


@pytest.mark.parametrize("how", ["export", "relay"])
def test_the_store_alone_gives_the_log_back(new_store, source, db, how):
    filled = new_store()
    export(source, filled) if how == "export" else relay(source, f"c{next(NAMES)}", filled, wait=False)
    db.execute(logs.TABLES)
    load_log(filled, db)
    assert logs.raw_log(db) == logs.raw_log(source)
    assert db.execute("SELECT sidecar.drift(id) FROM sidecar.tracked").fetchall() == []


def test_replay_rebuilds_the_tables_from_the_store(store, source, db, dsn):
    db.execute(logs.TABLES)
    with sc.App(dsn) as app:
        app.replay(source=store)
        assert app.verify().ok
    # The log has no masked value, and no suppressed row.
    guests = "(SELECT id, name, cost, extra FROM guest WHERE id <> 50)"
    for table in (guests, "stay", "bulk", logs.ODD_SQL):
        rows = f"SELECT t::text FROM {table} t ORDER BY 1"
        assert db.execute(rows).fetchall() == source.execute(rows).fetchall()


def test_a_second_export_adds_nothing(store, source):
    assert export(source, store) == 0


def test_another_log_is_refused(store, db):
    logs.start(db, "item")
    db.execute("INSERT INTO item VALUES (1)")
    with pytest.raises(sc.Conflict, match="another log"):
        relay(db, "name", store, wait=False)
