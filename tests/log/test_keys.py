"""A row is found by its key's own equality, wherever a key is given."""

from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import sidecar as sc
from sidecar.web import history_browser
from tests.support import require, require_extension
from tests.support.cli import sidecar
from tests.support.past import clock, suppressed, tracked, write
from tests.support.web import listening

pytestmark = pytest.mark.installed

TYPES = """
CREATE SCHEMA extra; ALTER EXTENSION citext SET SCHEMA extra; GRANT USAGE ON SCHEMA extra TO PUBLIC;
CREATE DOMAIN email AS extra.citext CHECK (VALUE::text LIKE '%@%');
CREATE DOMAIN code AS varchar(3);
CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false)
"""
LONG = "x" * 2100
# The key's type, the text stored, an equal key, and a key that is close but another.
KEYS = {
    "citext": ("extra.citext", "Sam@Example.org", "sam@example.ORG", "sam@example.com"),
    "domain over citext": ("email", "Sam@Example.org", "sam@example.org", "sam"),
    "citext stored as a digest": ("extra.citext", f"A{LONG}", f"a{LONG}", f"b{LONG}"),
    "collation": ("text COLLATE any_case", "Émile", "éMILE", "Emile"),
    "numeric": ("numeric", "1.50", 1.5, "15"),
    "numeric with a scale": ("numeric(5, 2)", "1.5", Decimal("1.5000"), "1.504"),
    "float": ("float8", "-0", 0, "1e-300"),
    "char(n)": ("char(3)", "abc", "abc  ", "abcd"),
    "padded char(n)": ("char(5)", "ab", "ab ", " ab"),
    "bpchar": ("bpchar", "ab  ", "ab", "abc"),
    "domain over varchar(n)": ("code", "abc", "abc", "abcd"),
    "time zone": (
        "timestamptz(0)",
        "2025-03-01 14:30+00",
        datetime(2025, 3, 1, 16, 30, tzinfo=timezone(timedelta(hours=2))),
        "2025-03-01 14:30:00.2+00",
    ),
    "interval": ("interval", "1 day", "24 hours", "25 hours"),
    "jsonb": ("jsonb", '{"a": 1.0}', '{"a":1}', '{"a": "1"}'),
    "array": ("numeric[]", "{1.0,2}", "{1,2.00}", "{2,1}"),
    "range": ("numrange", "[1.0,2)", "[1,2.0)", "[1,2]"),
}


@pytest.fixture
def app(dsn, db):
    require_extension(db, "citext")
    require(
        db.execute("SELECT 1 FROM pg_collation WHERE collprovider = 'i'").fetchone(), "PostgreSQL lacks ICU"
    )
    db.execute(TYPES)
    with sc.App(dsn) as app:
        yield app


def ids(app, key, table="item"):
    return [event.id for event in app.events(table, key)]


def notes(app, key, at):
    return [row["note"] for row in app.as_of("item", key, at=at)]


def sql_notes(db, model_id, at):
    return db.execute("SELECT note FROM sidecar.as_of(NULL::item, %s::bigint, %s)", [at, model_id]).fetchall()


@pytest.mark.parametrize("composite", [False, True])
@pytest.mark.parametrize("name", KEYS)
def test_an_equal_key_finds_the_row_and_a_close_one_does_not(app, db, name, composite):
    kind, stored, equal, other = KEYS[name]
    tracked(db, f"CREATE TABLE item (n int, k {kind}, note text, PRIMARY KEY ({'n, ' * composite}k))")
    made = write(db, f"INSERT INTO item VALUES (7, '{stored}', 'private')")
    if composite:
        write(db, f"INSERT INTO item VALUES (8, '{stored}', 'neighbour')")
    else:
        assert (sql_notes(db, str(equal), made), sql_notes(db, other, made)) == ([("private",)], [])
    gone = write(db, "DELETE FROM item WHERE n = 7")
    key, wrong = (("07", part) if composite else part for part in (equal, other))

    assert (ids(app, key), ids(app, wrong)) == ([made, gone], [])
    assert ids(app, app.event(made).changes[0].model_id) == [made, gone]
    assert (notes(app, key, made), notes(app, wrong, made)) == (["private"], [])
    assert app.blame("item", key, at=made)["note"].event_id == made
    with pytest.raises(sc.NotFound, match="no row"):
        app.erase("item", wrong, ["note"])
    assert app.erase("item", key, ["note"]).images == 2
    db.execute("DROP TABLE item")
    assert (ids(app, key)[:2], notes(app, key, made)) == ([made, gone], ["[erased]"])


def test_a_key_that_was_spelled_otherwise_over_time(app, db):
    tracked(db, "CREATE TABLE item (k extra.citext PRIMARY KEY, note text)")
    events = [
        write(db, statement)
        for statement in [
            "INSERT INTO item VALUES ('SAM', 'first secret')",
            "DELETE FROM item",
            "INSERT INTO item VALUES ('Sam', 'second secret')",
            "UPDATE item SET k = 'sam'",
            "UPDATE item SET note = NULL",
        ]
    ]
    write(db, "INSERT INTO item VALUES ('Samantha', 'stays')")
    assert [(event.id, len(event.changes)) for event in app.events("item", "sAm")] == [(i, 1) for i in events]
    assert [notes(app, "sAm", at) for at in events] == [
        ["first secret"],
        [],
        *[["second secret"]] * 2,
        [None],
    ]
    assert app.blame("item", "SAM", at=events[3])["note"].event_id == events[2]
    with pytest.raises(sc.Conflict, match="still holds"):
        app.erase("item", "SAMANTHA", ["note"])
    erasure = app.erase("item", "sAm", ["note"])
    assert (erasure.images, erasure.elsewhere, app.event(erasure.event_id).model_id) == (6, (), "sam")
    assert app.verify().ok


@pytest.mark.parametrize("baseline", [False, True])
@pytest.mark.parametrize(
    ("old", "new", "stored", "key"),
    [
        ("text", "extra.citext", "Sam", "sam"),
        ("text", "text COLLATE any_case", "Sam", "sam"),
        ("numeric(5, 2)", "numeric(6, 3)", "1.5", "1.5"),
        ("integer", "numeric(6, 1)", "7", 7),
        ("char(5)", "text", "ab", "ab"),
        ("timestamp", "timestamptz", "2025-03-01 14:30", datetime(2025, 3, 1, 14, 30, tzinfo=UTC)),
    ],
)
def test_history_spans_a_change_of_the_keys_type(app, db, old, new, stored, key, baseline):
    tracked(db, f"SET TimeZone = 'UTC'; CREATE TABLE item (k {old} PRIMARY KEY, note text)")
    events = [write(db, f"INSERT INTO item VALUES ('{stored}', 'secret')")]
    db.execute(f"ALTER TABLE item ALTER k TYPE {new}")
    events.append(write(db, "UPDATE item SET note = 'second secret'"))
    events += [app.baseline("item")] if baseline else []
    events.append(write(db, "DELETE FROM item"))
    assert (ids(app, key), notes(app, key, events[0])) == (events, ["secret"])
    assert app.erase("item", key, ["note"]).elsewhere == ()


def test_erase_sees_a_live_row_whose_key_a_migration_respelled(app, db):
    tracked(db, "CREATE TABLE item (k numeric(5, 2) PRIMARY KEY, note text)")
    write(db, "INSERT INTO item VALUES (1.5, 'secret')")
    db.execute("ALTER TABLE item ALTER k TYPE numeric(6, 3)")
    with pytest.raises(sc.Conflict, match="still holds"):
        app.erase("item", 1.5, ["note"])
    write(db, "UPDATE item SET note = NULL")
    erasure = app.erase("item", 1.5, ["note"])
    assert (erasure.images, erasure.elsewhere) == (2, ())


def test_each_layout_compares_by_its_own_key(app, db):
    tracked(db, "CREATE TABLE item (code text PRIMARY KEY, id int)")
    by_code = write(db, "INSERT INTO item VALUES ('007', 1)")
    write(db, "INSERT INTO item VALUES ('7', 2)")
    app.track("item", key=["id"])
    by_id = write(db, "INSERT INTO item VALUES ('x', 7)")
    assert ids(app, "007") == [by_code, by_id]


def test_a_table_that_was_made_again_with_another_key(app, db):
    tracked(db, "CREATE TABLE item (k numeric PRIMARY KEY)")
    first = write(db, "INSERT INTO item VALUES (7.0)")
    tracked(db, "DROP TABLE item; CREATE TABLE item (k int PRIMARY KEY)")
    second = write(db, "INSERT INTO item VALUES (7)")
    assert ids(app, 7) == [first, second]


def test_texts_that_the_new_type_refuses_are_passed_over(app, db):
    tracked(db, "CREATE TABLE item (k text PRIMARY KEY)")
    write(db, "INSERT INTO item VALUES ('junk'); DELETE FROM item")
    made = write(db, "INSERT INTO item VALUES ('1.50')")
    db.execute("ALTER TABLE item ALTER k TYPE numeric USING k::numeric")
    assert (ids(app, "1.5"), len(ids(app, "junk"))) == ([made], 2)


def test_requests_that_changed_nothing_and_suppressed_writes(app, db, dsn):
    tracked(db, "CREATE TABLE item (k numeric PRIMARY KEY, note text)")
    with db.transaction():
        db.execute(
            "SELECT sidecar.begin_request(claims), sidecar.settle_request(claims, '1.50', 0) FROM ("
            " SELECT ROW('Patch', id, 'Look', 1, n, '{}', n, n, n, n, n, n, n, n)::text AS claims"
            " FROM sidecar.tracked, nullif(1, 1) n) given"
        )
    assert [(event.model_id, event.changes) for event in app.events("item", "1.5")] == [("1.50", ())]
    suppressed(dsn, "CreateItem", k=Decimal("2.0"))
    with pytest.raises(sc.NotFound, match="cannot vouch"):
        notes(app, 2, clock(db))


def test_of_equal_keys_that_are_both_live_the_spelling_given_is_meant(app, db):
    tracked(db, "CREATE TABLE item (k extra.citext, note text)", "key => '{k}'")
    write(db, "INSERT INTO item VALUES ('Sam', 'one'), ('sam', 'two')")
    assert (notes(app, "SAM", clock(db)), app.blame("item", "sam")["note"].value) == (["one", "two"], "two")
    with pytest.raises(sc.Conflict, match="2 rows"):
        app.blame("item", "SAM")
    write(db, "UPDATE item SET note = NULL WHERE note = 'one'")
    assert (app.erase("item", "Sam", ["note"]).images, notes(app, "sam", clock(db))) == (2, [None, "two"])


def test_the_browser_and_the_command_line_find_the_row(app, db, dsn):
    tracked(db, "CREATE TABLE item (k extra.citext PRIMARY KEY, note text)")
    made = write(db, "INSERT INTO item VALUES ('Sam@Example.org', 'a note')")
    with listening(history_browser(app, allow=lambda request: True)) as client:
        page = client.get("/row", params={"table": "item", "key": "sam@example.org"})
    assert (page.status_code, "a note" in page.text) == (200, True)
    listed = sidecar("history", "item", "sam@example.org", "--format", "json", "--dsn", dsn).json
    assert [event["id"] for event in listed] == [made]


def test_a_null_key_and_a_type_with_no_equality(app, db):
    tracked(db, "CREATE TABLE item (k point)", "key => '{k}'")
    null, made = write(db, "INSERT INTO item VALUES (NULL)"), write(db, "INSERT INTO item VALUES ('(1,2)')")
    assert (ids(app, "\\N"), ids(app, "( 1.0, 2 )")) == ([null], [made])


def test_a_reader_needs_no_right_to_the_table(app, db, dsn, make_role):
    tracked(db, "CREATE TABLE item (k extra.citext PRIMARY KEY, note text)")
    made = write(db, "INSERT INTO item VALUES ('Sam', 'x')")
    db.execute("SELECT sidecar.grant_read(%s)", [role := make_role("reader")])
    as_reader = make_conninfo(dsn, user=role)
    with sc.App(as_reader) as reader, psycopg.connect(as_reader) as connection:
        assert (ids(reader, "sam"), sql_notes(connection, "sam", made)) == ([made], [("x",)])


def test_an_ordinary_key_reads_no_change_but_its_own(app, db):
    tracked(
        db,
        "CREATE TABLE item (n int, k text, at timestamptz, price numeric(5, 2))",
        "key => '{n,k,at,price}'",
    )
    write(db, "INSERT INTO item VALUES (1, 'a', '2025-03-01Z', 1.5)")
    scans = "SELECT seq_scan + idx_scan FROM pg_stat_xact_all_tables WHERE relid = 'sidecar.change'::regclass"
    with db.transaction():
        before = db.execute(scans).fetchone()
        found = db.execute(
            "SELECT keys FROM sidecar.layout l, sidecar.recorded_keys(l, '{01,a,2025-03-01Z,1.5}', true)"
        ).fetchall()
        assert found == [(['[1, "a", "2025-03-01 00:00:00+00", "1.50"]'],)]
        assert db.execute(scans).fetchone() == before


def test_a_file_compares_numbers_by_value(app, db, tmp_path):
    tracked(db, "CREATE TABLE item (n int, k numeric, PRIMARY KEY (n, k))")
    made = write(db, "INSERT INTO item VALUES (1, 1.50), (1, 15)")
    app.export(tmp_path / "log.jsonl")
    store = sc.JsonLinesStore(tmp_path / "log.jsonl")
    for key in [(1, 1.5), (1, Decimal("1.500")), ("1", "1.50")]:
        (event,) = store.read(sc.Selection("item", key))
        assert (event.id, [change.model_id for change in event.changes]) == (made, ['[1, "1.50"]'])
    assert list(store.read(sc.Selection("item", (1, 1.504)))) == []


@pytest.mark.parametrize("name", ["citext", "collation", "numeric", "interval", "citext stored as a digest"])
@pytest.mark.parametrize("damage", ["UPDATE item SET note = 'lost'", "DELETE FROM item", "respell"])
def test_the_replay_of_one_row_mends_it_by_an_equal_key(app, db, name, damage):
    kind, stored, equal, other = KEYS[name]
    tracked(db, f"CREATE TABLE item (k {kind} PRIMARY KEY, note text)")
    write(db, f"INSERT INTO item VALUES ('{stored}', 'kept'), ('{other}', 'neighbour')")
    rows = "SELECT t::text FROM item t WHERE note <> 'also lost'"
    expected = db.execute(f"{rows} AND note = 'kept'").fetchall()
    damage = f"UPDATE item SET k = '{equal}'" if damage == "respell" else damage
    db.execute(f"SET session_replication_role = replica; {damage} WHERE note = 'kept'")
    db.execute("UPDATE item SET note = 'also lost' WHERE note = 'neighbour'; RESET session_replication_role")
    app.replay("item", equal)
    assert db.execute(rows).fetchall() == expected
