"""Erase: the value is gone from everywhere, nothing else is, and verify and replay still pass."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import psycopg
import pytest
from pydantic import AfterValidator

import sidecar as sc
from sidecar.evidence.seals import check_chain
from tests.evidence.people import add_people, assert_sound, changes_of, dump, event_ids, request, value, write
from tests.support.plain_sql import wait_until_blocked

pytestmark = pytest.mark.installed

SECRET = "ann.lee@secret.example"


def log_text(db):
    tables = "SELECT e::text FROM sidecar.event e UNION SELECT c::text FROM sidecar.change c ORDER BY 1"
    return "".join(text for (text,) in db.execute(tables)).lower()


def bodies(db):
    return [
        body for (body,) in db.execute("SELECT body FROM sidecar.event WHERE body IS NOT NULL ORDER BY id")
    ]


def emails(db):
    query = (
        "SELECT model_id, new ->> 'email' FROM sidecar.row_change WHERE new ? 'email' ORDER BY event_id, 1"
    )
    return db.execute(query).fetchall()


@pytest.mark.parametrize(
    "ending", ["DELETE FROM person", "UPDATE person SET email = NULL", "UPDATE person SET email = 'gone'"]
)
def test_the_value_is_nowhere_and_the_earlier_anchor_and_replay_pass(app, db, dsn, pg_bin, ending):
    request(app, "CreatePerson", id=1, name="Ann", email="first@secret.example")
    request(app, "CreatePerson", id=2, name="Bo", email="bo@example.com")
    request(app, "PatchPerson", id=1, email=SECRET)
    app.baseline("person")
    write(db, "UPDATE person SET visits = visits + 1")
    anchor = app.seal()
    salts = [
        salt.hex() for (salt,) in db.execute("SELECT salt FROM sidecar.sealed_event WHERE event_id <> 2")
    ]
    request(app, "PatchPerson", id=1, visits=7)
    write(db, f"{ending} WHERE id = 1")
    assert SECRET in dump(pg_bin, dsn)

    erasure = app.erase("person", 1, ["email"], user=sc.User("dpo"))

    kept = {"email": "gone"} if "gone" in ending else {}
    assert (erasure.events, erasure.images, erasure.kept, erasure.elsewhere) == (6, 9, kept, ())
    text = dump(pg_bin, dsn)
    for trace in ["secret.example", hashlib.sha256(SECRET.encode()).hexdigest(), *salts]:
        assert trace not in text
    assert bodies(db) == [
        {"id": 1, "name": "Ann", "email": "[erased]"},
        {"id": 2, "name": "Bo", "email": "bo@example.com"},
        {"id": 1, "email": "[erased]"},
        {"id": 1, "visits": 7},
    ]
    event = list(app.events("person", 1))[-1]
    assert (event.id, event.event_type, event.user_auth_id) == (erasure.event_id, "Erase", "dpo")
    assert_sound(app, anchor)
    assert_sound(app, app.seal())
    again = app.erase("person", 1, ["email"])
    assert (again.events, again.images) == (0, 0)


def test_nothing_left_in_the_database_lets_a_guess_be_tested(app, db, dsn, pg_bin):
    write(db, "INSERT INTO person VALUES (1, 'Ann', %s)", SECRET)
    app.seal()
    path = [value(db, "SELECT salt FROM sidecar.sealed_event")]
    for child in (0, 1, 2):
        path.append(hashlib.shake_256(path[-1]).digest(16 * child + 16)[-16:])
    write(db, "DELETE FROM person")
    app.erase("person", 1, ["email"])
    text = dump(pg_bin, dsn)
    assert hashlib.sha256(path[-1] + SECRET.encode()).hexdigest() in text
    assert [salt for salt in path if salt.hex() in text] == []


def test_a_not_null_column_is_erased_and_replays(app, db):
    add_people(app, 2)
    request(app, "PatchPerson", id=1, visits=2)
    request(app, "PatchPerson", id=1, name="erased")
    request(app, "DeletePerson", id=2)
    anchor = app.seal()
    app.erase("person", 1, ["name"])
    app.erase("person", 2, ["name", "email"])
    assert "person 1" not in log_text(db)
    assert bodies(db)[3] == {"id": 1, "name": "erased"}
    assert_sound(app, anchor)
    db.execute("SET session_replication_role = replica; DELETE FROM person; RESET session_replication_role")
    app.replay()
    assert db.execute("TABLE person").fetchall() == [(1, "erased", "person1@example.com", 2)]


@pytest.mark.parametrize("later", [[], ["other@example.com", SECRET], [f"was {SECRET.upper()}"]])
def test_it_refuses_while_the_live_row_holds_the_value(app, db, later):
    write(db, "INSERT INTO person VALUES (1, 'Ann')")
    for email in [SECRET, *later]:
        write(db, "UPDATE person SET email = %s", email)
    before = log_text(db)
    with pytest.raises(
        sc.Conflict, match=r"still holds the value of email.*Delete the row, or set"
    ) as refusal:
        app.erase("person", 1, ["email"])
    assert SECRET not in str(refusal.value)
    assert log_text(db) == before


def test_it_waits_for_a_writer_who_puts_the_value_back(app, db, dsn):
    write(db, "INSERT INTO person VALUES (1, 'Ann', %s)", SECRET)
    write(db, "UPDATE person SET email = NULL")
    with psycopg.connect(dsn) as writer, ThreadPoolExecutor() as pool:
        writer.execute("UPDATE person SET email = %s", [SECRET])
        erasing = pool.submit(app.erase, "person", 1, ["email"])
        wait_until_blocked(db)
        writer.commit()
        with pytest.raises(sc.Conflict, match="still holds"):
            erasing.result()


def test_bad_arguments_and_a_dry_run_change_nothing(app, db):
    add_people(app, 1)
    write(db, "DELETE FROM person")
    before = log_text(db)
    for arguments, error, message in [
        (("person", 1, ["id"]), sc.InvalidRequest, "part of the key"),
        (("person", 1, ["email", "phone"]), sc.NotFound, "never had a column phone"),
        (("person", 1, "email"), sc.InvalidRequest, "in a list"),
        (("person", 1, []), sc.InvalidRequest, "in a list"),
        (("person", None, ["email"]), sc.InvalidRequest, "key"),
        (("person", "one", ["email"]), sc.InvalidRequest, "not a key of person"),
        (("person", 2, ["email"]), sc.NotFound, "no row 2"),
        (("nobody", 1, ["email"]), sc.NotFound, "no table nobody"),
    ]:
        with pytest.raises(error, match=message):
            app.erase(*arguments)
    planned = app.erase("person", 1, ["email"], dry_run=True)
    assert (planned.event_id, planned.events, planned.images) == (None, 2, 2)
    assert log_text(db) == before
    assert app.erase("person", 1, ["email"]).event_id == 3


def test_an_edit_cannot_pass_for_an_erasure(app, db):
    add_people(app, 2)
    write(db, "DELETE FROM person")
    anchor = app.seal()
    erase_id = app.erase("person", 1, ["email"]).event_id
    as_erased = f"""
        UPDATE sidecar.change SET new = '(2,"Person 2",,0)', erased = '{{email}}' WHERE {changes_of(2)};
        UPDATE sidecar.sealed_event SET erased_by = '{{{erase_id}}}' WHERE event_id = 2"""
    for event_id, tampering in [
        (2, as_erased),
        (1, f"DELETE FROM sidecar.event WHERE id = {erase_id}"),
        (1, f"UPDATE sidecar.event SET event_type = 'Sql' WHERE id = {erase_id}"),
        (1, f"UPDATE sidecar.change SET new = '(1,,,0)' WHERE {changes_of(1)}"),
        (1, f"""UPDATE sidecar.change SET new = '(1,"Person 1",forged,0)' WHERE {changes_of(1)}"""),
        (1, f"UPDATE sidecar.change SET erased = '{{email,visits}}' WHERE {changes_of(1)}"),
        (1, """UPDATE sidecar.event SET context = '{"generated": true}' WHERE id = 1"""),
    ]:
        with db.transaction(force_rollback=True):
            db.execute(tampering)
            assert check_chain(db, anchor=anchor)[0].startswith(f"Event {event_id} was "), tampering
    assert check_chain(db, anchor=anchor) == []


def test_erasing_does_not_mend_an_edit(app, db):
    add_people(app, 1)
    write(db, "DELETE FROM person")
    app.seal()
    db.execute(f"UPDATE sidecar.change SET new = replace(new, 'person1', 'other') WHERE {changes_of(1)}")
    app.erase("person", 1, ["email"])
    assert check_chain(db) == ["Event 1 was edited after it was sealed."]


@pytest.mark.parametrize("name", ["email", "contact"])
def test_it_follows_the_column_through_renames_and_drift(app, db, name):
    write(db, "INSERT INTO person VALUES (1, 'Ann', %s)", SECRET)
    for change in ["RENAME email TO passing", "ADD extra text", "DROP name", "RENAME passing TO mail", None]:
        db.execute(f"ALTER TABLE person {change}") if change else app.baseline("person")
        write(db, "UPDATE person SET visits = visits + 1")
    db.execute("ALTER TABLE person RENAME mail TO contact")
    write(db, "UPDATE person SET contact = NULL, extra = 'stays'")
    anchor = app.seal()
    assert app.erase("person", 1, [name]).elsewhere == ()
    assert SECRET not in log_text(db)
    assert value(db, f"SELECT new FROM sidecar.change WHERE {changes_of(1)}") == "(1,Ann,,0)"
    app.baseline("person")
    assert_sound(app, anchor)


def test_dropped_columns_and_tables_and_reused_names(app, db):
    write(db, "INSERT INTO person VALUES (1, 'Ann Lee', %s)", SECRET)
    db.execute("ALTER TABLE person DROP email; ALTER TABLE person RENAME name TO title")
    db.execute("ALTER TABLE person ADD name text")
    app.baseline("person")
    app.erase("person", 1, ["email", "name"])
    assert SECRET not in log_text(db)
    assert log_text(db).count("ann lee") == 2
    db.execute("DROP TABLE person")
    app.erase("person", 1, ["title"])
    assert "ann lee" not in log_text(db)


def test_it_follows_the_row_through_keys_and_leaves_others_who_had_them(app, db):
    db.execute("ALTER TABLE person DROP CONSTRAINT person_pkey, ADD PRIMARY KEY (id) DEFERRABLE")
    write(db, "INSERT INTO person VALUES (1, 'Before', 'before@example.com')")
    write(db, "DELETE FROM person")
    write(db, "INSERT INTO person VALUES (1, 'Ann', %s), (3, 'Bo', 'bo@example.com')", SECRET)
    write(db, "UPDATE person SET id = 2 WHERE id = 1")
    write(db, "INSERT INTO person VALUES (1, 'After', 'after@example.com')")
    write(db, "UPDATE person SET id = 5 - id WHERE id IN (2, 3)")
    write(db, "UPDATE person SET email = NULL WHERE id = 3")
    others = [(key, email) for key, email in emails(db) if email and email != SECRET]
    anchor = app.seal()
    app.erase("person", 3, ["email"])
    assert SECRET not in log_text(db)
    assert [(key, email) for key, email in emails(db) if email] == others
    assert_sound(app, anchor)


def test_a_former_key_leads_to_the_live_row(app, db):
    write(db, "INSERT INTO person VALUES (1, 'Ann', %s)", SECRET)
    write(db, "UPDATE person SET id = 2")
    with pytest.raises(sc.Conflict, match="live row 2"):
        app.erase("person", 1, ["email"])
    write(db, "DELETE FROM person")
    app.erase("person", 1, ["email"])
    assert SECRET not in log_text(db)


def test_it_follows_a_move_between_partitions_and_a_new_choice_of_key(app, db):
    db.execute(
        "CREATE TABLE stay (year integer, id integer, code text, email text, PRIMARY KEY (year, id))"
        " PARTITION BY LIST (year); CREATE TABLE stay_1 PARTITION OF stay FOR VALUES IN (1);"
        "CREATE TABLE stay_2 PARTITION OF stay FOR VALUES IN (2)"
    )
    app.track("stay")
    write(db, "INSERT INTO stay VALUES (1, 7, 'A', %s), (1, 8, 'B', 'bo@example.com')", SECRET)
    write(db, "UPDATE stay SET year = 2")
    app.track("stay", key=["code"])
    write(db, "TRUNCATE stay")
    others = log_text(db).count("bo@example.com")
    with pytest.raises(sc.InvalidRequest, match="year was part of the key"):
        app.erase("stay", "A", ["year"])
    app.erase("stay", "A", ["email"])
    assert (log_text(db).count(SECRET), log_text(db).count("bo@example.com")) == (0, others)


def test_a_column_that_was_masked_later(app, db):
    write(db, "INSERT INTO person VALUES (1, 'Ann', %s)", SECRET)
    app.track("person", mask=["email"])
    assert app.erase("person", 1, ["email"], dry_run=True).images == 1
    write(db, "UPDATE person SET email = 'new@secret.example'")
    assert app.erase("person", 1, ["email"]).kept == {"email": "[masked]"}
    assert "secret" not in log_text(db)
    assert app.verify().ok


def test_filters_and_requests_that_changed_nothing(app, db):
    add_people(app, 1)
    request(app, "CreatePerson", id=2, name="Ann", email=SECRET)
    request(app, "CreatePerson", id=3, name="Bo", email="bo@example.com")
    request(app, "DeletePerson", email=[SECRET, "nobody@example.com"], visits=0)
    request(app, "DeletePerson", email=SECRET.upper())
    request(app, "DeletePerson", email=[SECRET, "bo@example.com"])
    request(app, "DeletePerson", id=2, email=SECRET)
    request(app, "DeletePerson", email="other@example.com")
    anchor = app.seal()
    assert app.erase("person", 2, ["email"]).elsewhere == ()
    gone = {"email": "[erased]"}
    assert bodies(db)[3:] == [
        gone | {"visits": 0},
        gone,
        gone,
        gone | {"id": 2},
        {"email": "other@example.com"},
    ]
    assert_sound(app, anchor)


def test_the_same_text_in_another_row_or_column_stays_and_is_reported(app, db):
    request(app, "CreatePerson", id=1, name="Anna", email="Anna")
    request(app, "CreatePerson", id=2, name="Anna")
    request(app, "CreatePerson", id=3, name="Savannah", visits=1)
    request(app, "DeletePerson", id=1)
    assert app.erase("person", 1, ["name", "visits"]).elsewhere == (1, 2, 4)
    assert bodies(db) == [
        {"id": 1, "name": "[erased]", "email": "Anna"},
        {"id": 2, "name": "Anna"},
        {"id": 3, "name": "Savannah", "visits": 1},
        {"id": 1},
    ]


class Person(sc.Model, table="person"):
    id: int
    name: str
    email: str | None
    visits: int


class Register(sc.Create[Person]):
    id: int
    name: str
    backwards: Annotated[str, sc.Column("email"), AfterValidator(lambda text: text[::-1])]


class SetEmail(sc.Patch[Person]):
    id: int
    email: Annotated[str, AfterValidator(lambda text: text.replace(" at ", "@"))]
    reason: Annotated[str, sc.Unwritten()]


class Compose(sc.Patch[Person]):
    id: int
    local: Annotated[str, sc.Unwritten()]


class Visit(sc.Patch[Person]):
    id: int
    nights: Annotated[int, sc.Unwritten()]


def test_renamed_transformed_and_handled_fields_and_the_context(db, dsn, pg_bin, app):
    with sc.App(dsn, requests=[Register, SetEmail]) as app:

        @app.handler(Compose)
        def compose(request, ctx):
            if request.local != "secret-unused":
                email = request.local + ctx.remember("domain", lambda: "@secret.example")
                ctx.connection.execute("UPDATE person SET email = %s WHERE id = %s", [email, request.id])

        @app.handler(Visit)
        def visit(request, ctx):
            ctx.connection.execute("UPDATE person SET visits = visits + %s", [request.nights])

        app.execute(Register(id=1, name="Ann", backwards=SECRET[::-1]))
        changed = SetEmail(id=1, email="typo at secret.example", reason="moved house")
        changed.email = "ann2@secret.example"
        app.execute(changed, items={"header": "ann2 at secret.example"})
        app.execute(Compose(id=1, local="secret-local"))
        app.execute(Compose(id=1, local="secret-unused"))
        herself = sc.User("7", SECRET, attributes={"login": SECRET})
        app.execute(Visit(id=1, nights=3), user=herself, meta={"to": [SECRET]}, idempotency_key=f"{SECRET}:1")
        write(db, "DELETE FROM person")
        anchor = app.seal()

        assert app.erase(Person, 1, ["email"]).elsewhere == ()

        text = dump(pg_bin, dsn).lower()
        assert [word for word in ("secret.", "secret-", "terces") if word in text] == []
        assert bodies(db) == [
            {"id": 1, "name": "Ann", "backwards": "[erased]"},
            {"id": 1, "email": "[erased]", "reason": "moved house"},
            {"id": 1, "local": "[erased]"},
            {"id": 1, "local": "[erased]"},
            {"id": 1, "nights": 3},
        ]
        assert [event.user_auth_id for event in app.events()][4] == "7"
        assert_sound(app, anchor)


def test_awkward_values_and_planner_statistics(app, db):
    db.execute('ALTER TABLE person ADD "a ""b""%s" jsonb')
    app.baseline("person")
    document = {"phone": 'secret "5" \\ é_%', "n": [1]}
    for _ in range(3):
        request(app, "SavePerson", **{"id": 1, "name": "Ann", 'a "b"%s': document})
    write(db, "DELETE FROM person")
    anchor = app.seal()
    db.execute("ANALYZE")
    statistics = "SELECT count(*) FROM pg_stats s WHERE schemaname = 'sidecar' AND s::text LIKE '%secret%'"
    assert value(db, statistics)
    assert app.erase("person", 1, ['a "b"%s']).events == len(event_ids(db)) - 2
    assert ("secret" in log_text(db), value(db, statistics)) == (False, 0)
    assert_sound(app, anchor)


def test_replays_and_reverts_lose_the_value_too(app, db):
    request(app, "CreatePerson", id=1, name="Ann", email=SECRET)
    app.revert(write(db, "UPDATE person SET id = 2"))
    write(db, "DELETE FROM person")
    app.replay(requests_only=True)
    request(app, "PatchPerson", id=1, email=None)
    anchor = app.seal()
    app.erase("person", 1, ["email"])
    assert SECRET not in log_text(db)
    assert_sound(app, anchor)


@pytest.mark.parametrize(
    ("name", "kind", "holder"),
    [
        ('Robert "Bob" Smith', "jsonb", "jsonb_build_object('who', name)"),
        ('Robert "Bob" Smith', "text[]", "ARRAY[E'a\\nb', name]"),
        ('Robert "Bob" Smith', "pair", "ROW(1, name)::pair"),
        ('Robert "Bob" Smith', "pair[]", "ARRAY[ROW(1, to_json(name)::text)::pair]"),
        ("DOMAIN\\nora", "jsonb", "to_jsonb(name)"),
        ("bob@example.com", "jsonb", "to_jsonb(E'Mail:\\n' || name)"),
        ("bob@example.com", "json", r"""'"bob\u0040example.com"'"""),
        ("José Müller", "json", r"""'{"who": "Jos\u00e9 M\u00fcller"}'"""),
        ("山田𠮷", "json", r"""'"\u5c71\u7530\ud842\udfb7"'"""),
        ("c/o Ann", "json", r"""'"c\/o Ann"'"""),
    ],
)
def test_text_that_stays_under_escapes_is_reported(app, db, name, kind, holder):
    db.execute(f"CREATE TYPE pair AS (n int, t text); CREATE TABLE memo (id int PRIMARY KEY, held {kind})")
    app.track("memo")
    write(db, "INSERT INTO person VALUES (1, %s)", name)
    db.execute(f"INSERT INTO memo SELECT 1, {holder} FROM person")
    db.execute(r"""INSERT INTO person VALUES (2, '"Someone \u00e9lse"')""")
    write(db, "DELETE FROM person WHERE id = 1")
    assert app.erase("person", 1, ["name"]).elsewhere == (2,)


@pytest.mark.parametrize("made_by", ["request", "plain SQL", "baseline"])
def test_replay_keeps_a_live_value_that_an_earlier_replay_brought_back_under_another_key(app, db, made_by):
    if made_by == "plain SQL":
        write(db, "INSERT INTO person VALUES (10, 'Ann', %s)", SECRET)
    else:
        request(app, "CreatePerson", id=10, name="Ann", email=SECRET)
    if made_by == "baseline":
        app.baseline("person")
    point = value(db, "SELECT max(id) FROM sidecar.event")
    write(db, "UPDATE person SET id = 9")
    went_back = app.replay("person", until=point).event_id

    assert went_back in app.erase("person", 9, ["email"]).elsewhere

    assert app.verify(replay=True).ok
    assert app.replay().event_id is None
    assert db.execute("SELECT id, email FROM person").fetchall() == [(10, SECRET)]


def test_revert_undoes_the_other_cells_and_names_the_erased_column(app, db):
    write(db, "INSERT INTO person VALUES (1, 'Ann', 'first@secret.example')")
    write(db, "UPDATE person SET name = 'Anne', email = %s", SECRET)
    write(db, "UPDATE person SET email = 'gone'")
    app.erase("person", 1, ["email"])

    (note,) = app.revert(2).notes

    assert note.startswith("email of person has been erased")
    assert db.execute("SELECT name, email FROM person").fetchall() == [("Ann", "gone")]
    assert app.verify(replay=True).ok
