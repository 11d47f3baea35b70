"""A small log with one of everything, and ways to look at a log by plain SQL."""

import re
from contextlib import contextmanager
from decimal import Decimal

import psycopg

import sidecar as sc
from sidecar.schema.migrations import install
from tests.support import CHECKOUT

TABLES = """
CREATE TABLE guest (id integer PRIMARY KEY, name text, cost numeric, extra json, secret text);
CREATE TABLE stay (guest_id integer REFERENCES guest ON DELETE CASCADE ON UPDATE CASCADE, room text,
                   PRIMARY KEY (guest_id, room));
CREATE SCHEMA "odd; schema";
CREATE TABLE "odd; schema"."100% ""odd"" {x}" (at timestamptz PRIMARY KEY, "a,b" text[], grown integer);
CREATE TABLE bulk (id integer PRIMARY KEY, n integer);
CREATE TABLE unused (id integer PRIMARY KEY);
"""
ODD = 'odd; schema.100% "odd" {x}'
ODD_SQL = '"odd; schema"."100% ""odd"" {x}"'
AWKWARD = 'tab\t line\n\r "quoted" back\\slash (é, 😀) \u2028 ],"checksum":"00000000"}'
DIGITS = Decimal("1234567890.123456789012345678901234567890")


@contextmanager
def connected(dsn):
    with psycopg.connect(dsn, autocommit=True) as connection:
        yield connection


def start(db, *tables):
    """Installs, and makes and tracks tables of an id and a number."""
    install(db)
    for table in tables:
        db.execute(f"CREATE TABLE {table} (id integer PRIMARY KEY, n integer)")
        db.execute("SELECT sidecar.track(%s)", [table])


def write_history(dsn):
    with connected(dsn) as db:
        db.execute(TABLES)
        db.execute(f"ALTER TABLE {ODD_SQL} DROP grown")
        db.execute("INSERT INTO bulk SELECT g, 0 FROM generate_series(1, 120) g")
        install(db)
        db.execute("SELECT sidecar.track('guest', mask => '{secret}')")
        for table in ("stay", ODD_SQL, "bulk", "unused"):
            db.execute("SELECT sidecar.track(%s)", [table])
        _write_requests(dsn)
        _write_sql(db)


def _write_requests(dsn):
    app = sc.App(dsn)
    try:
        create, patch, delete = (app.request_type(f"{verb}Guest") for verb in ("Create", "Patch", "Delete"))
        ada, bob = sc.User(id="7", name="ada"), sc.User(id="8", name="bob")
        first = create(id=1, name=AWKWARD, cost=DIGITS, extra={"z": 1, "a": [None, 0.5]}, secret="s")
        app.execute(first, user=ada, remote_ip="203.0.113.9", meta={"why": "é"}, idempotency_key="once")
        app.execute(create(id=2, name=""), user=bob)
        app.execute(create(id=3, name="same"), user=bob)
        app.execute(patch(id=1, secret="t"), user=bob)
        app.execute(delete(id=99), user=ada)
        app.execute(create(id=50, name="unlogged"), items={sc.IGNORE_EVENT: True})
    finally:
        app.close()


def _write_sql(db):
    db.execute("INSERT INTO stay VALUES (1, 'a'), (2, 'a'), (2, 'b \"c\"')")
    db.execute("UPDATE guest SET id = 4 WHERE id = 3")
    with db.transaction():
        db.execute("SELECT sidecar.set_context('7', 'ada', meta => %s)", [f'{{"n": {DIGITS}}}'])
        db.execute("DELETE FROM guest WHERE id = 2")
    db.execute(f"INSERT INTO {ODD_SQL} VALUES ('2020-01-02 03:04:50.5+00', '[0:1]={{a,NULL}}')")
    db.execute(f"ALTER TABLE {ODD_SQL} ADD grown integer")
    db.execute(f"UPDATE {ODD_SQL} SET grown = 1")
    db.execute("SELECT sidecar.baseline(%s)", [ODD_SQL])
    db.execute("UPDATE bulk SET n = 1")
    db.execute("TRUNCATE stay")


def event_ids(db):
    return [event_id for (event_id,) in db.execute("SELECT id FROM sidecar.crud_event ORDER BY id")]


def raw_log(db, *also):
    """Every column of the log's own tables, but for the catalog facts of this database."""
    queries = {
        name: f"SELECT t::text FROM sidecar.{name} t"
        for name in ("event", "change", "tracked", "origin", *also)
    }
    queries["origin"] = "SELECT log_id::text FROM sidecar.origin"
    queries["unlogged"] = "SELECT t::text FROM sidecar.unlogged t"
    queries["layout"] = "SELECT (to_jsonb(t) - 'catalog')::text FROM sidecar.layout t"
    return {name: sorted(row for (row,) in db.execute(query)) for name, query in queries.items()}


def memory_store():
    """The store that the manual shows."""
    page = (CHECKOUT / "docs" / "stores.md").read_text(encoding="utf-8")
    [code] = [
        block for block in re.findall(r"```python\n(.*?)```", page, re.S) if "class MemoryStore" in block
    ]
    names = {}
    exec(code, names)
    return names["MemoryStore"]()
