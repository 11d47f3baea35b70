"""For tests that reach the log by plain SQL alone."""

import time
from collections import Counter, defaultdict

import psycopg
from psycopg.conninfo import make_conninfo
from psycopg.sql import SQL, Identifier

from sidecar.schema.migrations import install

READING = (
    "SET LOCAL DateStyle = 'ISO, MDY'; SET LOCAL TimeZone = 'UTC'; SET LOCAL IntervalStyle = postgres;"
    "SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = hex; SET LOCAL lc_monetary = 'C';"
    "SET LOCAL search_path = pg_catalog; SET LOCAL quote_all_identifiers = off"
)


def connect(dsn, **options):
    return psycopg.connect(make_conninfo(dsn, **options), autocommit=True)


def rows(db, statement, *params):
    return psycopg.RawCursor(db).execute(statement, params or None).fetchall()


def column(db, statement, *params):
    return [row[0] for row in rows(db, statement, *params)]


def value(db, statement, *params):
    (only,) = column(db, statement, *params)
    return only


def tracked(db, definition, *tables):
    install(db)
    db.execute(definition)
    for table in tables:
        rows(db, "SELECT sidecar.track($1::regclass)", table)


def table_id(db, table):
    return value(db, "SELECT id FROM sidecar.model WHERE relation = $1::regclass AND active", table)


def drift(db, table):
    return column(db, "SELECT sidecar.drift($1)", table_id(db, table))


def events(db, columns="event_type, model, model_id, rows_updated"):
    return rows(db, f"SELECT {columns} FROM sidecar.crud_event ORDER BY id")


def claims(db, table, *, user="7", body='{"n": 1}', context=None, event_type="Patch", masks="{}", key=None):
    """What the request layer would send. `table` is a name, or an id to send as it is."""
    return value(
        db,
        "SELECT ROW($1::text, $2::int, 'Change', 1, $3::text[], $4::text, $5::text, $6::text,"
        " NULL, NULL, NULL, NULL, NULL, $7::text)::text",
        *(
            event_type,
            table_id(db, table) if isinstance(table, str) else table,
            masks,
            body,
            context,
            user,
            key,
        ),
    )


def folded(db, table):
    """The table according to the log. No event may remove a row that the earlier ones did not leave."""
    changes = rows(
        db,
        "SELECT e.id, c.key, coalesce(c.old_key, c.key), c.old, c.new FROM sidecar.change c"
        " JOIN sidecar.tracked t ON t.layout_id = c.layout_id LEFT JOIN sidecar.event e USING (token)"
        " WHERE t.id = $1 ORDER BY e.id, c.position",
        table_id(db, table),
    )
    by_event = defaultdict(list)
    for event_id, *change in changes:
        assert event_id is not None, "a change has no event"
        by_event[event_id].append(change)
    state = Counter()
    for event_id, its_changes in by_event.items():
        for key, old_key, old, new in its_changes:
            if key is None:
                state.clear()
            state[old_key, old] -= old is not None
            state[key, new] += new is not None
        assert not -state, f"event {event_id} removes rows that were not there: {-state}"
    return sorted(image for _, image in state.elements())


def live(db, table):
    names = rows(
        db,
        "SELECT nspname, relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace"
        " WHERE c.oid = $1::regclass",
        table,
    )[0]
    with db.transaction(force_rollback=True):
        db.execute(READING)
        return sorted(column(db, SQL("SELECT (whole.*)::text FROM {} whole").format(Identifier(*names))))


def assert_whole(db, *tables):
    for table in tables:
        assert folded(db, table) == live(db, table)


def wait_until_blocked(db, count=1):
    waiting = (
        "SELECT count(*) FROM pg_stat_activity"
        " WHERE datname = current_database() AND wait_event_type = 'Lock'"
    )
    deadline = time.monotonic() + 30
    while rows(db, "SELECT pg_stat_clear_snapshot()") and value(db, waiting) < count:
        assert time.monotonic() < deadline, "nothing came to wait for a lock"
        time.sleep(0.01)
