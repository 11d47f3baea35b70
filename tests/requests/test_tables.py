"""Requests on odd tables, and with every kind of value."""

import tracemalloc
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import StrEnum
from ipaddress import ip_address, ip_interface, ip_network
from uuid import UUID

import pytest
from psycopg.conninfo import make_conninfo
from psycopg.sql import SQL, Identifier
from psycopg.types.multirange import Multirange
from psycopg.types.range import Range
from pydantic import BaseModel, create_model

import sidecar as sc
from tests.requests.support import (
    BOOKING,
    BOOKING_TYPES,
    CreateBooking,
    DeleteBooking,
    PatchBooking,
    logged,
    select,
)

WRITES = ("Create", "Update", "Patch", "Save", "Delete")


def generated(app, table):
    app.track(table)
    kinds = app.request_types().values()
    return {kind.__sidecar_operation__: kind for kind in kinds if kind.__sidecar_table__ == table}


@pytest.mark.parametrize("table", ["order", 'Odd "%s" $1; --', "größe\\", "updated"])
def test_odd_names(make_app, db, table):
    names = [
        "select",
        "100%",
        "%(a)s",
        'a"b',
        "$2",
        "né",
        "_x",
        "model_config",
        "copy",
        "self",
        "a\\",
        "*/",
        "A b",
    ]
    columns = SQL(", ").join(SQL("{} int").format(Identifier(name)) for name in names)
    db.execute(SQL('CREATE TABLE {} ({}, PRIMARY KEY ("100%"))').format(Identifier(table), columns))
    app = make_app("")
    kinds = generated(app, table)
    for number, operation in enumerate(WRITES):
        row = dict.fromkeys(names, min(number, 3)) | {"100%": 1}
        assert app.execute(kinds[operation](**row)).row == row
    assert logged(db, "event_type, model, model_id") == [(operation, table, "1") for operation in WRITES]
    with pytest.raises(sc.InvalidRequest, match="Field A b of"):
        app.execute(kinds["Create"](**{"A b": "x"}))
    assert app.execute(kinds["Delete"](**{"*/": [1, None]})).count == 0


def test_partitions_and_scans_that_are_pruned_away(make_app, db):
    app = make_app("""
        CREATE TABLE p (k int PRIMARY KEY, v text) PARTITION BY RANGE (k);
        CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10);
        CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (10) TO (20)""")
    kinds = generated(app, "p")
    app.execute_many(
        [kinds["Create"](k=1), kinds["Save"](k=11), kinds["Save"](k=11, v="a"), kinds["Patch"](k=1)]
    )
    for _ in range(7):  # The sixth run may get a generic plan, which prunes later.
        assert app.execute(kinds["Delete"](k=99)).count == 0
    with pytest.raises(sc.NotFound):
        app.execute(kinds["Patch"](k=99))
    with pytest.raises(sc.InvalidRequest, match="no partition"):
        app.execute(kinds["Create"](k=99))
    assert app.execute(kinds["Delete"](k=[1, 11])).count == 2
    expected = [("1", 1), ("11", 1), ("11", 1), ("1", 1), *[("99", 0)] * 7, (None, 2)]
    assert logged(db, "model_id, rows_updated") == expected


def test_identity_and_generated_columns(make_app):
    app = make_app("""CREATE TABLE g (
        id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n int, twice int GENERATED
            ALWAYS AS (n * 2) STORED)""")
    kinds = generated(app, "g")
    writes = [kinds["Create"](), kinds["Update"](id=1, n=2), kinds["Save"](id=7, n=3), kinds["Save"](n=4)]
    rows = [tuple(result.row.values()) for result in app.execute_many(writes)]
    assert rows == [(1, None, None), (1, 2, 4), (7, 3, 6), (2, 4, 8)]
    assert list(kinds["Create"].model_fields) == ["n"]


def test_a_statement_trigger_does_not_record_a_request_that_failed(make_app, db):
    app = make_app(
        f"""{BOOKING}; CREATE TABLE tally (id serial PRIMARY KEY);
        CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN INSERT INTO tally DEFAULT VALUES; RETURN NULL; END';
        CREATE TRIGGER tally AFTER UPDATE OR DELETE ON booking EXECUTE FUNCTION tally()""",
        *BOOKING_TYPES,
    )
    app.track("tally")
    with pytest.raises(sc.NotFound):
        app.execute(PatchBooking(id=1))
    app.execute(DeleteBooking(id=1))
    assert logged(db, "event_type, rows_updated") == [("Delete", 0)]
    assert select(db, "SELECT count(*) FROM tally") == [1]


def test_triggers_that_skip_the_row(make_app, db):
    app = make_app(
        f"""{BOOKING};
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN UPDATE booking SET note = ''gone'' WHERE id = OLD.id; RETURN NULL; END';
        CREATE TRIGGER keep BEFORE DELETE ON booking FOR EACH ROW EXECUTE FUNCTION keep();
        CREATE TRIGGER same BEFORE UPDATE ON booking FOR EACH ROW
        EXECUTE FUNCTION suppress_redundant_updates_trigger()""",
        *BOOKING_TYPES,
    )
    writes = [CreateBooking(guest="A"), PatchBooking(id=1, guest="A"), DeleteBooking(id=1)]
    assert [app.execute(write).count for write in writes] == [1, 0, 0]
    assert logged(db, "event_type") == ["Create", "Patch", "Delete"]


def test_a_delete_that_cascades_into_its_own_table_counts_what_it_matched(make_app, db):
    app = make_app("""CREATE TABLE t (id int PRIMARY KEY, up int REFERENCES t ON DELETE CASCADE);
        INSERT INTO t VALUES (1, NULL), (2, 1), (3, 2)""")
    assert app.execute(generated(app, "t")["Delete"](id=1)).count == 1
    assert logged(db, "event_type, model_id, rows_updated")[1:] == [("Delete", "1", 1)]


def test_a_delete_by_filter_does_not_fetch_its_rows(bookings, db):
    bookings.execute(DeleteBooking(guest="A"))
    db.execute("INSERT INTO booking (guest) SELECT 'A' FROM generate_series(1, 5000)")
    tracemalloc.start()
    try:
        assert bookings.execute(DeleteBooking(guest="A")).count == 5000
        assert tracemalloc.get_traced_memory()[1] < 200_000
    finally:
        tracemalloc.stop()


USER_TYPES = """CREATE TYPE mood AS ENUM ('ok', 'a "b"'); CREATE DOMAIN feeling AS mood;
    CREATE DOMAIN year AS int CHECK (VALUE > 0); CREATE TYPE pair AS (a int, b text);"""
TEXTS = {
    **{"int2": "-32768", "int8": "9223372036854775807", "numeric": "1.10000000000000000000001", "bool": "t"},
    **{"float4": "1.1", "float8": "-0", "money": "1.25", "text": "a\\\"'", "char(3)": "a", '"char"': "x"},
    **{"name": "n", "bytea": "\\x00ff", "date": "infinity", "time": "24:00", "timetz": "01:02:03+04:30"},
    **{"timestamp": "0044-03-15 12:00 BC", "timestamptz": "2020-01-01 00:00:00.000001+05", "oid": "7"},
    **{
        "interval": "1 mon -2 days 00:00:00.5",
        "uuid": str(UUID(int=1)),
        "macaddr8": "08:00:2b:01:02:03:04:05",
        "bit(3)": "101",
    },
    **{"inet": "192.0.2.1/24", "cidr": "192.0.2.0/24", "macaddr": "08:00:2b:01:02:03", "varbit": "1"},
    **{"point": "(1,2)", "line": "{1,2,3}", "lseg": "[(0,0),(1,1)]", "box": "(2,2),(0,0)", "pg_lsn": "1/A"},
    **{
        "path": "[(0,0),(1,1)]",
        "polygon": "((0,0),(1,1),(1,0))",
        "circle": "<(0,0),1>",
        "regclass": "pg_class",
    },
    **{"tsvector": "a:1", "tsquery": "a & b", "int4range": "[1,3)", "tstzrange": "empty", "mood": 'a "b"'},
    **{"int4multirange": "{[1,2),[4,)}", "int[]": "{{1,NULL},{3,4}}", "text[]": '{"","NULL",NULL}'},
    **{"box[]": "{(1,1),(0,0);(2,2),(0,0)}", "date[]": "{infinity}", "mood[]": "{ok}", "feeling": "ok"},
    **{"year": "5", "year[]": "{5}", "pair": '(1,"a b")', "pair[]": '{"(1,x)"}', "jsonb[]": '{"[1]"}'},
}


def test_every_type_goes_through_the_generated_types_and_back(make_app, db):
    values = {f"c{place}": text for place, text in enumerate(TEXTS.values())}
    columns = ", ".join(f"{name} {kind}" for name, kind in zip(values, TEXTS, strict=True))
    app = make_app(f"{USER_TYPES} CREATE TABLE v (id int PRIMARY KEY, {columns})")
    kinds = generated(app, "v")
    db.execute(f"INSERT INTO v VALUES (0{', %s' * len(values)})", list(values.values()))
    returned = app.execute(kinds["Create"](id=1, **values)).row
    app.execute(kinds["Save"](**returned | {"id": 2}))
    app.execute(kinds["Update"](**returned))
    assert len(set(select(db, f"SELECT ROW({', '.join(values)})::text FROM v"))) == 1
    comparable = {
        name: value for (name, value), kind in zip(values.items(), TEXTS, strict=True) if kind != "box[]"
    }
    assert app.execute(kinds["Delete"](**comparable | {"id": 1})).count == 1
    choices = {name: value if "{" in value[0] else [value] for name, value in comparable.items()}
    assert app.execute(kinds["Delete"](**choices)).count == 2


def test_a_delete_does_not_take_an_equal_area_for_an_equal_shape(make_app):
    app = make_app("CREATE TABLE s (id serial PRIMARY KEY, b box); INSERT INTO s (b) VALUES ('(2,2),(0,0)')")
    delete = generated(app, "s")["Delete"]
    assert [app.execute(delete(b=box)).count for box in ("(4,1),(0,0)", "0,0,2,2")] == [0, 1]


class Mood(StrEnum):
    OK = "ok"
    QUOTED = 'a "b"'


class Doc(BaseModel):
    price: Decimal
    day: date


DECLARED = {
    "numeric": (Decimal, Decimal("1E-30"), "0.000000000000000000000000000001"),
    "float8": (float, 0.1 + 0.2, "0.30000000000000004"),
    "bytea": (bytes, b"\0\\", "\\x005c"),
    "timestamptz": (datetime, datetime(1, 1, 2, tzinfo=UTC), "0001-01-02 00:00+00"),
    "timestamp": (datetime, datetime(2020, 2, 1, 3), "2020-02-01 03:00"),
    "date": (date, date(2020, 2, 1), "2020-02-01"),
    "time": (time, time(1, 2, 3, 4), "01:02:03.000004"),
    "interval": (timedelta, -timedelta(days=1, microseconds=1), "-1 days -00:00:00.000001"),
    "inet": (object, ip_address("2001:db8::1"), "2001:db8::1"),
    "inet[]": (list, [ip_interface("192.0.2.1/24")], "{192.0.2.1/24}"),
    "cidr": (object, ip_network("192.0.2.0/24"), "192.0.2.0/24"),
    "mood": (Mood, Mood.QUOTED, 'a "b"'),
    "mood[]": (list[Mood], [Mood.QUOTED, Mood.OK], '{"a \\"b\\"",ok}'),
    "int[]": (tuple[int, ...], (1, 2), "{1,2}"),
    "year[]": (set[int], {2, 1}, "{1,2}"),
    "jsonb": (Doc, Doc(price="1.5", day=date(2020, 1, 1)), '{"price": 1.5, "day": "2020-01-01"}'),
    "json": (str, "text", '"text"'),
    "daterange": (object, Range(date(2020, 1, 1), None), "[2020-01-01,)"),
    "int8multirange": (object, Multirange([Range(1, 2)]), "{[1,2)}"),
}


@pytest.mark.parametrize("settings", ["", "-c TimeZone=Asia/Tokyo -c DateStyle=SQL,DMY"])
def test_python_values_go_through_declared_types_and_back(make_app, db, dsn, settings):
    names = dict(zip((f"c{place}" for place in range(99)), DECLARED, strict=False))
    fields = {name: (DECLARED[kind][0], ...) for name, kind in names.items()}
    model = create_model("V", __base__=sc.Model, **fields)
    create = create_model("CreateV", __base__=sc.Create[model], **fields)
    table = f"CREATE TABLE v (id serial PRIMARY KEY, {', '.join(map(' '.join, names.items()))})"
    app = make_app(USER_TYPES + table, create, dsn=make_conninfo(dsn, options=settings))
    values = {name: DECLARED[kind][1] for name, kind in names.items()}
    assert dict(app.execute(create(**values)).row) == values
    db.execute(f"INSERT INTO v VALUES (0{', %s' * len(names)})", [text for _, _, text in DECLARED.values()])
    by_request, by_sql = select(db, f"SELECT ROW({', '.join(names)})::text FROM v")
    assert by_request == by_sql


def test_a_value_that_does_not_fit_names_its_field(make_app):
    app = make_app(
        f"{USER_TYPES} CREATE TABLE v (id serial PRIMARY KEY, s varchar(2), n numeric(2,1), y year, m mood)"
    )
    create = generated(app, "v")["Create"]
    for field, value in {"s": "abc", "n": 100, "y": 0, "m": "sad", "id": 1.5}.items():
        with pytest.raises(sc.InvalidRequest, match=f"Field {field} of CreateV"):
            app.execute(create(**{"s": "a", "n": 1, "y": 1, field: value}))
