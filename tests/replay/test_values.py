"""Every type and odd name comes back exact from each command, whatever the connection's settings."""

import pytest
from psycopg.conninfo import make_conninfo
from psycopg.sql import Literal

import sidecar as sc
from sidecar.catalog.tables import quote
from sidecar.catalog.values import ColumnText
from tests.support.plain_sql import connect, live, value
from tests.support.rows import assert_settled, bypass, event_ids
from tests.support.values import TYPES, VALUES

ODD = (
    "-c DateStyle=SQL,DMY -c TimeZone=Asia/Kathmandu -c IntervalStyle=sql_standard -c extra_float_digits=-15"
    " -c bytea_output=escape -c quote_all_identifiers=on -c standard_conforming_strings=off"
    " -c transform_null_equals=on -c xmloption=document -c backslash_quote=off -c search_path=pg_catalog"
    " -c default_transaction_isolation=serializable -c client_encoding=LATIN1 -c array_nulls=off"
)
MORE_TYPES = """
CREATE DOMAIN flags AS bit(3); CREATE DOMAIN code AS character(4);
CREATE DOMAIN "price (net)" AS numeric(5, 2);
CREATE DOMAIN document AS jsonb; CREATE DOMAIN scores AS integer[];
CREATE TYPE nest AS (p pair, m mood[], j json);
CREATE FUNCTION unchanged() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
"""
KINDS = VALUES | {
    "regtype": ["public.mood", "integer"],
    "flags": ["101"],
    "code": ["ab"],
    "code[]": ["{ab,NULL}"],
    '"price (net)"': ["1.5"],
    "document": ['{"a": [1.0]}', '"text"'],
    "scores": ["{1,2}"],
    "mood[]": ['{"NULL",NULL}'],
    "nest": ['("(,)","{NULL}","{ }")'],
    "json[]": ['{"{ }","null",NULL}'],
    "macaddr": ["08:00:2b:01:02:03"],
    "numrange": ["[1.50,2)"],
    "tsrange": ['["2024-03-04 05:06",infinity]'],
    "int8multirange": ["{[1,3),[7,9)}", "{}"],
    "interval day to second(1)": ["1 day 2.25 seconds"],
    "regclass": ["pg_class"],
    "xid": ["7"],
}
UNORDERED = "json json[] jsonpath point line lseg box[] path polygon circle pg_snapshot nest xid"


def literal(text):
    return Literal(text).as_string()


def odd_app(dsn, **options):
    return sc.App(make_conninfo(dsn, options=ODD), **options)


def assert_copies(app, db, definition, tables, make_database, path):
    app.export(path)
    for options in ({}, {"source": path}, {"source": path, "images": True}):
        dsn = make_database()
        with connect(dsn) as copy, odd_app(dsn) as successor:
            copy.execute(definition)
            assert app.replay(into=make_conninfo(dsn, options=ODD), **options).ok
            assert [live(copy, table) for table in tables] == [live(db, table) for table in tables]
            assert successor.verify().ok


@pytest.mark.parametrize("trigger", [False, True])
def test_every_type_as_a_cell(db, dsn, make_database, tmp_path, trigger):
    has_xml = value(db, "SELECT count(*) FROM pg_config WHERE name = 'CONFIGURE' AND setting ~ 'libxml'")
    kinds = KINDS | ({"xml": ["a <b/> c"]} if has_xml else {})
    columns = ", ".join(f"c{n} {kind}" for n, kind in enumerate(kinds))
    definition = f"""{TYPES}{MORE_TYPES} CREATE TABLE every (
        id integer PRIMARY KEY, n integer DEFAULT 0,
        twice integer GENERATED ALWAYS AS (n * 2) STORED, {columns});"""
    if trigger:
        definition += (
            "CREATE TRIGGER t BEFORE INSERT OR UPDATE ON every FOR EACH ROW EXECUTE FUNCTION unchanged()"
        )
    db.execute(definition)
    rows = [{f"c{n}": texts[row % len(texts)] for n, texts in enumerate(kinds.values())} for row in range(9)]
    able_to_write = make_conninfo(dsn, options=f"{ODD} -c array_nulls=on -c xmloption=content")
    with odd_app(dsn) as app, sc.App(able_to_write) as writer, sc.App(dsn) as usual:
        app.install()
        app.track("every")
        create, patch = map(app.request_type, ("CreateEvery", "PatchEvery"))
        for key, row in enumerate(rows):
            db.execute(
                f"INSERT INTO every VALUES ({key}, 0, DEFAULT, {', '.join(map(literal, row.values()))})"
            )
            cells = {name: text and ColumnText(text) for name, text in row.items()}
            usual.execute(create(id=key + 10, **cells))
            writer.execute(create(id=key + 20, **cells))
        assert_settled(app, db)
        assert_settled(usual, db)
        right, start = live(db, "every"), event_ids(db)[-1]

        db.execute("DELETE FROM every")
        app.revert(event_ids(db)[-1])
        assert live(db, "every") == right
        swaps = ", ".join(f"{name} = other.{name}" for name in rows[0])
        db.execute(f"UPDATE every SET n = 1, {swaps} FROM every other WHERE other.id = every.id + 1")
        app.revert(event_ids(db)[-1])
        assert live(db, "every") == right
        for images in (False, True):
            bypass(db, "every", "DELETE FROM every WHERE id % 2 = 0; UPDATE every SET n = 5")
            assert len(app.verify().differences) == 27
            app.replay(images=images)
            assert live(db, "every") == right

        db.execute("UPDATE every SET n = 7 WHERE id = 11")
        app.execute(patch(id=11, c0=1))
        app.replay("every", 11, requests_only=True)
        assert db.execute("SELECT n, twice, c0 FROM every WHERE id = 11").fetchone() == (0, 0, 1)
        app.replay(until=start)
        assert live(db, "every") == right
        assert_settled(app, db)
        assert_copies(app, db, definition, ["every"], make_database, tmp_path / "log.jsonl")


def test_every_ordered_type_as_a_key(db, dsn):
    db.execute(TYPES + MORE_TYPES + "DROP CAST (mood AS text)")  # It makes `=` ambiguous, for anyone.
    kinds = {kind: texts for kind, texts in KINDS.items() if kind not in UNORDERED.split()}
    with odd_app(dsn) as app:
        app.install()
        for n, (kind, texts) in enumerate(kinds.items()):
            db.execute(f"CREATE TABLE k{n} (k {kind} PRIMARY KEY, n integer); SELECT sidecar.track('k{n}')")
            rows = ", ".join(f"({literal(text)}, 0)" for text in texts if text is not None)
            db.execute(f"INSERT INTO k{n} VALUES {rows}")
        tables = [f"k{n}" for n in range(len(kinds))]
        right, start = [live(db, table) for table in tables], event_ids(db)[-1]
        db.execute("; ".join(f"UPDATE {table} SET n = 1" for table in tables))
        app.revert(event_ids(db)[-1], transaction=True)
        assert [live(db, table) for table in tables] == right
        db.execute("; ".join(f"UPDATE {table} SET n = 2" for table in tables))
        app.replay(until=start)
        assert [live(db, table) for table in tables] == right
        assert app.verify().ok


NAMES = [
    ("public", "order", "select"),
    ("Other %s", "order", "%(x)s"),
    ("public", 'A "b".c', 'q"{0}\\'),
    ("схема", "表 'é'", "ключ $1"),
    ("public", "t", "t"),
    ("public", "w", "r"),
    ("public", "sidecar_wanted", "image"),
]


def test_odd_names(db, dsn, make_database, tmp_path):
    definition, tables = MORE_TYPES.splitlines()[-1], []
    for schema, name, column in NAMES:
        tables.append(f"{quote(schema)}.{quote(name)}")
        definition += f"""
            CREATE SCHEMA IF NOT EXISTS {quote(schema)};
            CREATE TABLE {tables[-1]} ({quote(column)} serial PRIMARY KEY,
                {quote(column + " 2")} text, key text);
            CREATE TRIGGER {quote(column)} BEFORE UPDATE ON {tables[-1]}
                FOR EACH ROW EXECUTE FUNCTION unchanged();"""
    db.execute(definition)
    with odd_app(dsn) as app:
        app.install()
        for table, (_, _, column) in zip(tables, NAMES, strict=True):
            app.track(table)
            other = column + " 2"
            name = value(db, "SELECT name FROM sidecar.model WHERE relation = $1::regclass", table)
            kinds = {k.__name__[:5]: k for k in app.request_types().values() if k.__sidecar_table__ == name}
            app.execute(kinds["Creat"](**{other: table}))
            db.execute(f"UPDATE {table} SET key = 'by hand'")
            app.execute(kinds["Patch"](**{column: 1, other: "patched"}))
            app.replay(name, 1, requests_only=True)
            assert live(db, table) == ["(1,patched,)"]
            db.execute(f"DELETE FROM {table}")
            app.revert(event_ids(db)[-1])
            assert live(db, table) == ["(1,patched,)"]
        assert_settled(app, db)
        assert_copies(app, db, definition, tables, make_database, tmp_path / "log.jsonl")
