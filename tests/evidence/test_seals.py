"""What the chain finds, and what it must not take for tampering."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import sidecar as sc
from sidecar.evidence import seals
from sidecar.evidence.seals import check_chain, seal
from tests.evidence.people import PERSON, add_people, changes_of, dump, event_ids, request, value, write
from tests.support import require
from tests.support.cluster import Cluster, find_bin

SEAL_TABLES = "sidecar.seal, sidecar.sealed_event, sidecar.sealed_fact"


def problems_after(db, tampering, anchor=None):
    with db.transaction(force_rollback=True):
        db.execute(tampering)
        return check_chain(db, anchor=anchor)


def copy_of(event_id, new_id):
    return f"""
        INSERT INTO sidecar.event SELECT (jsonb_populate_record(e, '{{"id": {new_id}, "token": -1}}')).*
        FROM sidecar.event e WHERE id = {event_id}"""


def leave_gap(db):
    return value(db, "SELECT nextval('sidecar.event_id')")


def test_a_log_with_no_seals_has_no_problems_and_no_anchor(app, db):
    add_people(app, 1)
    assert check_chain(db) == []
    assert "No seal has the anchor" in check_chain(db, anchor="ab" * 32)[0]
    with pytest.raises(sc.InvalidRequest, match="64 hexadecimal"):
        check_chain(db, anchor="")


def test_the_head_moves_only_with_the_log_and_every_head_is_an_anchor(app, db):
    empty = app.seal()
    add_people(app, 2)
    first = app.seal()
    assert app.seal() == first != empty
    write(db, "DELETE FROM person")
    for anchor in (empty, first.upper() + "\n", app.seal()):
        assert app.verify(anchor=anchor).ok


EDITS = {
    "bigint": "coalesce({0}, 0) + 1",
    "integer": "coalesce({0}, 0) + 1",
    "text": "concat({0}, ' ')",
    "boolean": "NOT {0}",
    "xid8": "'3'",
    "json": """'{{"id": 2}}'""",
    "jsonb": """'{{"id": 2}}'""",
    "text[]": "'{{email}}'",
    "timestamp with time zone": "{0} + '1 microsecond'",
}


@pytest.mark.parametrize("table", ["event", "change"])
def test_an_edit_to_any_column_names_the_event(app, db, table):
    add_people(app, 2)
    request(app, "PatchPerson", id=2, visits=1)
    write(db, "DELETE FROM person")
    app.seal()
    columns = db.execute(
        "SELECT attname, atttypid::regtype::text FROM pg_attribute"
        " WHERE attrelid = %s::regclass AND attnum > 0 AND attname NOT IN ('id', 'token')",
        [f"sidecar.{table}"],
    ).fetchall()
    assert len(columns) > 10
    for name, kind in columns:
        edit = f"UPDATE sidecar.{table} SET {name} = {EDITS[kind].format(name)} WHERE {changes_of(3)}"
        assert problems_after(db, edit) == ["Event 3 was edited after it was sealed."], name


@pytest.mark.parametrize(
    "tampering",
    [
        "UPDATE sidecar.event SET body = replace(body::text, 'Person 2', 'Person 9')::json WHERE id = 2",
        "UPDATE sidecar.event SET body = replace(body::text, 'email', 'mail')::json WHERE id = 2",
        f"UPDATE sidecar.change SET new = replace(new, 'person2', 'person9') WHERE {changes_of(2)}",
        f"""UPDATE sidecar.change SET new = replace(new, ',person2', ',"x"person2') WHERE {changes_of(2)}""",
        f"UPDATE sidecar.change SET old = new, new = NULL WHERE {changes_of(2)}",
        f"DELETE FROM sidecar.change WHERE {changes_of(2)}",
        f"INSERT INTO sidecar.change SELECT * FROM sidecar.change WHERE {changes_of(2)}",
        "UPDATE sidecar.sealed_event SET kept_salts = '[1]', erased_by = '{NULL}' WHERE event_id = 2",
    ],
)
def test_edited_bodies_and_images_are_found(app, db, tampering):
    add_people(app, 3)
    app.seal()
    db.execute(tampering)
    (problem,) = check_chain(db)
    assert problem.startswith("Event 2 was ")


def test_an_image_cannot_be_respelled_so_that_postgresql_reads_another_value(app, db):
    write(db, "INSERT INTO person VALUES (1, %s)", "a\\b")
    app.seal()
    assert problems_after(db, "UPDATE sidecar.change SET new = '(1,a\\b,,0)'")


def test_removed_and_inserted_events_are_named_earliest_first(app, db):
    add_people(app, 3)
    gap = leave_gap(db)
    last = write(db, "DELETE FROM person")
    app.seal()
    inserted = "Event {} was inserted among events that were already sealed."
    assert problems_after(db, copy_of(1, -7)) == [inserted.format(-7)]
    with_digest = (
        "DELETE FROM sidecar.event WHERE id = 2; DELETE FROM sidecar.sealed_event WHERE event_id = 2"
    )
    assert problems_after(db, with_digest) == ["Event 2 or its digest was removed after it was sealed."]
    db.execute(f"{copy_of(1, gap)}; DELETE FROM sidecar.event WHERE id IN (2, {last})")
    expected = [
        "Event 2 was removed after it was sealed.",
        inserted.format(gap),
        f"Event {last} was removed after it was sealed.",
    ]
    assert check_chain(db) == expected
    app.seal()
    assert check_chain(db) == expected
    assert set(expected) <= set(app.verify().problems)


def test_a_seal_added_to_vouch_for_an_inserted_or_edited_event_is_found(app, db):
    add_people(app, 2)
    gap = leave_gap(db)
    write(db, "DELETE FROM person")
    anchor = app.seal()
    db.execute(copy_of(1, gap))
    db.execute("UPDATE sidecar.event SET user_id = 'x' WHERE id = 2")
    db.execute("DELETE FROM sidecar.sealed_event WHERE event_id = 2")
    with db.transaction():
        seals.add_seal(db, [2, gap], gap)
    assert {problem.split()[1] for problem in check_chain(db, anchor=anchor)} == {"2", str(gap)}


def test_an_edited_digest_narrows_to_its_seal(app, db, monkeypatch):
    monkeypatch.setattr(seals, "EVENTS_PER_SEAL", 3)
    add_people(app, 9)
    head = app.seal()
    assert check_chain(db, anchor=head) == []
    edit = "UPDATE sidecar.sealed_event SET digest = sha256(digest) WHERE event_id = 5"
    assert "Seal 2, over events 4 to 6, does not match" in problems_after(db, edit)[-1]
    for column, to in [("settled", "0"), ("sealed_at", "now()"), ("pruned", "6"), ("last_id", "5")]:
        found = problems_after(db, f"UPDATE sidecar.seal SET {column} = {to} WHERE number = 2")
        assert any("Seal 2, over events 4 to 6" in problem for problem in found), column
    assert "The seal over events 4 to 6 was removed." in problems_after(
        db, "DELETE FROM sidecar.seal WHERE number = 2"
    )


def test_only_an_anchor_finds_a_shortened_or_remade_chain(app, db):
    add_people(app, 2)
    earlier = app.seal()
    write(db, "UPDATE person SET visits = visits")
    request(app, "PatchPerson", id=1, visits=0)
    anchor = app.seal()
    db.execute(
        "DELETE FROM sidecar.change WHERE token IN (SELECT token FROM sidecar.event WHERE id > 2);"
        "DELETE FROM sidecar.event WHERE id > 2; DELETE FROM sidecar.sealed_event WHERE event_id > 2;"
        "DELETE FROM sidecar.seal WHERE number > 1"
    )
    assert app.verify().ok
    assert app.verify(anchor=earlier).ok
    assert "cut short" in app.verify(anchor=anchor).problems[0]
    db.execute(f"TRUNCATE {SEAL_TABLES}")
    assert not app.verify(anchor=earlier).ok
    app.seal()
    assert app.verify().ok
    assert not app.verify(anchor=earlier).ok


def test_many_breaks_are_cut_short(app, db):
    add_people(app, 30)
    app.seal()
    found = problems_after(db, "UPDATE sidecar.event SET user_id = 'x'")
    assert [problem.split()[1] for problem in found] == [*map(str, range(1, 21)), "are"]


def test_an_event_that_commits_late_is_sealed_later(app, db, dsn):
    add_people(app, 1)
    with psycopg.connect(dsn) as slow, psycopg.connect(dsn) as failing, psycopg.connect(dsn) as idle:
        idle.execute("CREATE TABLE unrelated ()")
        slow.execute("INSERT INTO person VALUES (2, 'slow')")
        failing.execute("INSERT INTO person VALUES (3, 'rolled back')")
        quick = write(db, "INSERT INTO person VALUES (4, 'quick')")
        anchor = app.seal()
        assert problems_after(db, f"DELETE FROM sidecar.event WHERE id = {quick}")
        slow.commit()
        assert app.verify(anchor=anchor).ok
        failing.rollback()
        # Another writer is open, but it came after the first seal, so the ids up to there are settled.
        failing.execute("INSERT INTO person VALUES (5, 'later')")
        app.seal()
        assert problems_after(db, "UPDATE sidecar.event SET user_id = 'x' WHERE id = 2")
        assert "Event 3 was inserted" in problems_after(db, copy_of(1, 3))[0]
    assert app.verify(anchor=anchor).ok


def test_sealers_and_checks_beside_busy_writers_find_nothing(app, db, dsn):
    def writer(n):
        with psycopg.connect(dsn) as connection:
            for turn in range(25):
                connection.execute("INSERT INTO person VALUES (%s, 'w')", [n * 100 + turn])
                connection.execute("SELECT pg_sleep(%s)", [0.3 if turn == 5 * n else 0.005 * (turn % 3)])
                connection.rollback() if turn % 7 == n else connection.commit()

    def sealer(writers):
        with psycopg.connect(dsn, autocommit=True) as connection:
            while not all(each.done() for each in writers):
                assert check_chain(connection, anchor=seal(connection)) == []

    with ThreadPoolExecutor(6) as pool:
        writers = [pool.submit(writer, n) for n in range(4)]
        for each in [pool.submit(sealer, writers), pool.submit(sealer, writers), *writers]:
            each.result()
    assert check_chain(db, anchor=app.seal()) == []
    assert value(db, "SELECT array_agg(event_id ORDER BY event_id) FROM sidecar.sealed_event") == event_ids(
        db
    )


def test_layouts_and_markers_are_covered(app, db):
    add_people(app, 1)
    app.baseline("person")
    app.request_filter(lambda ctx: ctx.items.update({sc.IGNORE_EVENT: True}))
    request(app, "PatchPerson", id=1, visits=3)
    app.seal()
    for edit in (
        "masked = '{email}'",
        "columns = '{id,email,name,visits}'",
        "since_event = 9",
        "key = '{name}'",
    ):
        assert "layout was edited" in problems_after(db, f"UPDATE sidecar.layout SET {edit}")[0]
    assert "newest layout" in problems_after(db, "UPDATE sidecar.tracked SET layout_id = 1")[0]
    assert "suppressed write" in problems_after(db, "DELETE FROM sidecar.unlogged")[0]
    both = "DELETE FROM sidecar.unlogged; DELETE FROM sidecar.sealed_fact WHERE fact LIKE '%unlogged%'"
    assert "other layouts or markers" in problems_after(db, both)[0]
    db.execute("UPDATE sidecar.layout SET pinned_until = 5")
    app.seal()
    assert check_chain(db)
    db.execute("UPDATE sidecar.layout SET pinned_until = 0")
    assert check_chain(db) == []


def test_the_chain_survives_settings_renames_and_a_restore(app, db, dsn, make_database, pg_bin):
    add_people(app, 2)
    db.execute("""SELECT sidecar.set_context('7', meta => '{"b": 1.50, "a": "é"}'); DELETE FROM person""")
    anchor = app.seal()
    db.execute("ALTER TABLE person RENAME TO people")
    app.baseline("people")
    copy = make_database()
    restore = [pg_bin / "psql", "-q", "-v", "ON_ERROR_STOP=1", copy]
    subprocess.run(restore, input=dump(pg_bin, dsn), text=True, check=True, capture_output=True)
    odd = "-c TimeZone=Asia/Kathmandu -c DateStyle=German -c bytea_output=escape -c extra_float_digits=-5"
    with psycopg.connect(make_conninfo(copy, options=odd), autocommit=True) as other:
        assert check_chain(other, anchor=anchor) == []
        assert check_chain(other, anchor=seal(other)) == []


def test_seals_travel_with_a_copy_and_an_export(app, db, make_database, tmp_path):
    add_people(app, 3)
    anchor = app.seal()
    write(db, "DELETE FROM person WHERE id = 1")
    app.erase("person", 1, ["email"])
    app.export(tmp_path / "log.jsonl")
    for source in (None, tmp_path / "log.jsonl"):
        with psycopg.connect(copy := make_database(), autocommit=True) as other, sc.App(copy) as new:
            other.execute(PERSON)
            app.replay(into=copy, source=source)
            write(other, "UPDATE person SET visits = 1")
            new.seal()
            assert new.verify(anchor=anchor).ok


def test_an_owner_seals_through_pgbouncer_and_others_cannot(dsn, db, make_role, pgbouncer):
    owner, auditor = make_role("owner"), make_role("auditor")
    db.execute(f"GRANT CREATE ON DATABASE {db.info.dbname} TO {owner}; {PERSON}")
    db.execute(f"ALTER TABLE person OWNER TO {owner}")
    with sc.App(pgbouncer(make_conninfo(dsn, user=owner))) as app:
        app.install()
        app.track("person")
        add_people(app, 2)
        anchor = app.seal()
        write(db, "DELETE FROM person WHERE id = 1")
        assert app.erase("person", 1, ["email"]).images == 2
    db.execute("SELECT sidecar.grant_read(%s)", [auditor])
    with psycopg.connect(make_conninfo(dsn, user=auditor), autocommit=True) as reader:
        assert check_chain(reader, anchor=anchor) == []
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            seal(reader)


def test_a_standby_checks_the_chain_and_a_prepared_event_is_not_inserted():
    require(find_bin(18), "PostgreSQL 18 is not installed")
    with Cluster(max_prepared_transactions=2) as primary, sc.App(primary.dsn) as app:
        with psycopg.connect(primary.dsn, autocommit=True) as db:
            db.execute(PERSON)
            app.install()
            app.track("person")
            db.execute("BEGIN; INSERT INTO person VALUES (1, 'slow')")
            with psycopg.connect(primary.dsn, autocommit=True) as other:
                write(other, "INSERT INTO person VALUES (2, 'quick')")
            app.seal()
            db.execute("PREPARE TRANSACTION 'slow'")
            app.seal()
            db.execute("COMMIT PREPARED 'slow'")
            assert check_chain(db) == []
            anchor = app.seal()
            db.execute("UPDATE sidecar.event SET user_id = 'x' WHERE id = 1")
        with primary.standby() as standby, psycopg.connect(standby.dsn, autocommit=True) as reader:
            assert check_chain(reader, anchor=anchor) == ["Event 1 was edited after it was sealed."]
