"""Prune: no event is lost, and verify, replay and as-of go on from the checkpoint."""

import os
import random
import signal
import subprocess
import sys
from datetime import UTC, datetime

import psycopg
import pytest

import sidecar as sc
from sidecar.evidence import pruning, seals
from sidecar.evidence.seals import check_chain
from tests.evidence.people import (
    PERSON,
    add_people,
    assert_sound,
    changes_of,
    event_ids,
    request,
    value,
    write,
)

pytestmark = pytest.mark.installed


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "archive.jsonl"


def archived(*paths):
    return [event for path in paths for event in sc.JsonLinesStore(path).read(sc.Selection())]


def whole_history(app, *paths):
    checkpoint, *live = app.events()
    assert checkpoint.event_type == "Baseline"
    return archived(*paths) + live


def checkpoint_images(db, checkpoint_id):
    return sorted(
        new for (new,) in db.execute(f"SELECT new FROM sidecar.change WHERE {changes_of(checkpoint_id)}")
    )


def live_images(db):
    return sorted(image for (image,) in db.execute("SELECT p::text FROM person p"))


@pytest.mark.parametrize("sealed", [False, True])
def test_two_prunes_lose_nothing(app, db, tmp_path, make_database, monkeypatch, sealed):
    monkeypatch.setattr(seals, "EVENTS_PER_SEAL", 3)
    add_people(app, 4)
    anchor = app.seal() if sealed else None
    request(app, "PatchPerson", id=1, visits=1)
    write(db, "DELETE FROM person WHERE id = 2")
    request(app, "PatchPerson", id=3, visits=3)
    write(db, "UPDATE person SET visits = visits + 10")
    history = list(app.events())
    paths = [tmp_path / "1.jsonl", tmp_path / "2.jsonl"]

    assert app.prune(3, paths[0], user=sc.User("ops")) == pruning.Pruning(2, 2)
    assert whole_history(app, paths[0]) == history
    assert app.event(2).user_auth_id == "ops"
    assert_sound(app, anchor)
    assert app.prune(history[6].event_date, paths[1]) == pruning.Pruning(4, 6)
    assert whole_history(app, *paths) == history
    assert_sound(app, anchor)
    assert value(db, "SELECT count(*) FROM sidecar.sealed_event") == (3 if sealed else 0)
    assert value(db, "SELECT count(*) FROM sidecar.change") == 3 + 1 + 3
    assert sorted((row["id"], row["visits"]) for row in app.as_of("person", at=6)) == [(1, 1), (3, 0), (4, 0)]
    with pytest.raises(sc.SidecarError):
        list(app.as_of("person", at=history[0].event_date))

    app.export(live := tmp_path / "live.jsonl")
    (whole := tmp_path / "whole.jsonl").write_bytes(b"".join(path.read_bytes() for path in [*paths, live]))
    for source, events in [(whole, history), (live, list(app.events())), (None, list(app.events()))]:
        with psycopg.connect(copy := make_database(), autocommit=True) as other, sc.App(copy) as new:
            other.execute(PERSON)
            app.replay(into=copy, source=source)
            assert (list(new.events()), live_images(other)) == (events, live_images(db))
            assert new.verify(anchor=anchor).problems == []


def test_pruning_everything_and_then_nothing(app, db, archive, tmp_path):
    add_people(app, 2)
    anchor = app.seal()
    assert (
        app.prune(1, archive)
        == app.prune(datetime(2000, 1, 1, tzinfo=UTC), archive)
        == pruning.Pruning(0, None)
    )
    assert app.prune(datetime.now(UTC), archive, dry_run=True).events == 2
    assert (list(tmp_path.iterdir()), event_ids(db)) == ([], [1, 2])
    app.prune(datetime.now(UTC), archive)
    assert_sound(app, anchor)
    last = write(db, "UPDATE person SET visits = 1")
    for point in (1, 2, last):
        assert app.prune(point, archive).events == 0
    assert len(archived(archive)) == 2
    assert_sound(app, app.seal())


TANGLED = """
ALTER TABLE person DROP CONSTRAINT person_pkey, ADD PRIMARY KEY (id) DEFERRABLE;
CREATE FUNCTION again() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN UPDATE person SET visits = visits + 1 WHERE id = NEW.id; RETURN NULL; END $$;
CREATE TRIGGER again AFTER INSERT OR UPDATE OF name ON person FOR EACH ROW EXECUTE FUNCTION again()
"""
STEPS = [
    "INSERT INTO person SELECT generate_series({a}, {b}), 'new' EXCEPT SELECT id, 'new' FROM person",
    "INSERT INTO person SELECT generate_series(1, {b}), 'new' EXCEPT SELECT id, 'new' FROM person",
    "UPDATE person SET name = 'name {a}' WHERE id <= {b}",
    "UPDATE person SET id = 7 - id",
    "UPDATE person SET email = '{a}' WHERE id = {b}",
    "DELETE FROM person WHERE id = {a}",
    "WITH gone AS (DELETE FROM person WHERE id = {a} RETURNING *) INSERT INTO person SELECT * FROM gone",
    "TRUNCATE person",
]


@pytest.mark.parametrize("seed", range(3))
def test_a_checkpoint_equals_a_copy_taken_at_its_event(app, db, tmp_path, seed):
    chance, copies = random.Random(seed), {}
    db.execute(TANGLED)
    write(db, STEPS[0].format(a=1, b=3))
    for _ in range(60):
        step = chance.choices(STEPS, [3, 3, 3, 3, 3, 3, 3, 1])[0].format(
            a=chance.randint(1, 6), b=chance.randint(1, 6)
        )
        event_id = app.baseline("person") if chance.random() < 0.05 else write(db, step)
        copies[event_id] = live_images(db)
    anchor, ids = app.seal(), event_ids(db)
    for before in ids[3::5]:
        checkpoint_id = app.prune(before, tmp_path / f"{before}.jsonl").checkpoint_id
        assert checkpoint_images(db, checkpoint_id) == copies[checkpoint_id]
    assert_sound(app, anchor)


@pytest.mark.parametrize("baseline", [False, True])
def test_a_checkpoint_keeps_all_the_rows_that_share_a_key(app, db, archive, baseline):
    db.execute("ALTER TABLE person DROP CONSTRAINT person_pkey")
    app.track("person", key=["id"])
    if baseline:
        app.baseline("person")
    write(db, "INSERT INTO person VALUES (1, 'Ann'), (1, 'Bo')")
    write(db, "INSERT INTO person VALUES (1, 'Cy'), (2, 'Di')")
    write(db, "DELETE FROM person WHERE name = 'Bo'")
    assert checkpoint_images(db, app.prune(datetime.now(UTC), archive).checkpoint_id) == live_images(db)


def test_a_row_written_and_unwritten_in_one_request(app, db, archive):
    add_people(app, 2)
    claims = value(
        db,
        "SELECT ROW('Patch', id, 'X', 1, n, '{}', n, n, n, n, n, n, n, n)::text"
        " FROM sidecar.tracked, nullif(1, 1) n",
    )
    with db.transaction():
        db.execute("SELECT sidecar.begin_request(%s)", [claims])
        db.execute(
            "DELETE FROM person WHERE id = 1;"
            "INSERT INTO person VALUES (1, 'Person 1', 'person1@example.com');"
            "UPDATE person SET visits = 1 WHERE id = 2; UPDATE person SET visits = 0 WHERE id = 2;"
            "INSERT INTO person VALUES (3, 'x'); UPDATE person SET id = 3 WHERE id = 3;"
            "DELETE FROM person WHERE id = 3"
        )
    assert len(event_ids(db)) == 3
    assert checkpoint_images(db, app.prune(datetime.now(UTC), archive).checkpoint_id) == live_images(db)


def test_replay_then_prune_and_prune_then_replay(app, db, tmp_path):
    add_people(app, 3)
    request(app, "PatchPerson", id=1, visits=4)
    write(db, "DELETE FROM person")
    later = request(app, "CreatePerson", id=4, name="Later") and event_ids(db)[-1]
    replay_id = app.replay(requests_only=True).event_id
    request(app, "PatchPerson", id=2, visits=9)
    anchor, rows = app.seal(), live_images(db)
    assert len(rows) == 4
    for before in (4, later, replay_id, event_ids(db)[-1]):
        app.prune(before, tmp_path / f"{before}.jsonl")
        assert_sound(app, anchor)
    write(db, "DELETE FROM person")
    app.replay(requests_only=True)
    assert live_images(db) == rows


def test_erase_before_and_after_a_prune(app, db, archive):
    add_people(app, 2)
    write(db, "UPDATE person SET email = 'gone' WHERE id = 1")
    anchor = app.seal()
    app.erase("person", 1, ["email"])
    app.prune(datetime.now(UTC), archive)
    assert "person1@" not in archive.read_text()
    assert [change.erased for change in next(app.events()).changes] == [(), ()]
    later = app.seal()
    write(db, "DELETE FROM person WHERE id = 2")
    assert app.erase("person", 2, ["email"]).images == 2
    assert_sound(app, anchor)
    assert app.verify(anchor=later).ok


def test_other_tables_drift_and_suppressed_writes(app, db, archive):
    db.execute("CREATE TABLE old (id integer PRIMARY KEY); CREATE TABLE young (id integer PRIMARY KEY)")
    app.track("old")
    add_people(app, 2)
    write(db, "INSERT INTO old VALUES (1)")
    app.untrack("old")
    db.execute("ALTER TABLE person ADD extra text")
    write(db, "UPDATE person SET extra = 'drifted' WHERE id = 1")
    before = app.baseline("person")
    app.track("young")
    write(db, "INSERT INTO young VALUES (1)")
    app.request_filter(lambda ctx: ctx.items.update({sc.IGNORE_EVENT: not ctx.replaying}))
    request(app, "PatchPerson", id=2, visits=5)
    anchor = app.seal()
    checkpoint = app.event(app.prune(before, archive).checkpoint_id)
    assert sorted((c.model, c.model_id, c.new.get("extra")) for c in checkpoint.changes) == [
        ("old", "1", None),
        ("person", "1", "drifted"),
        ("person", "2", None),
    ]
    assert_sound(app, anchor)
    app.prune(datetime.now(UTC), archive.with_name("second"))
    assert_sound(app, anchor)
    assert list(app.verify().unlogged) == [("person", "2")]


def test_the_checkpoint_and_what_it_replaced_are_covered(app, db, archive):
    add_people(app, 4)
    anchor = app.seal()
    db.execute("CREATE TABLE first AS SELECT * FROM sidecar.event WHERE id = 1")
    app.prune(3, archive)
    for tampering, message in [
        (
            f"UPDATE sidecar.change SET new = replace(new, ',0', ',1') WHERE {changes_of(2)}",
            "Event 2 was edited",
        ),
        ("DELETE FROM sidecar.event WHERE id = 2", "the checkpoint of a prune, was removed"),
        ("INSERT INTO sidecar.event SELECT * FROM first", "Event 1 was inserted"),
        ("DELETE FROM sidecar.event WHERE id = 3", "Event 3 was removed"),
        ("UPDATE sidecar.layout SET pinned_until = 0", "layout was edited"),
        ("UPDATE sidecar.seal SET archived = NULL", "Event 1 or its digest"),
        ("DELETE FROM sidecar.seal WHERE pruned IS NOT NULL", "Event 1 or its digest"),
    ]:
        with db.transaction(force_rollback=True):
            db.execute(tampering)
            assert message in check_chain(db, anchor=anchor)[0]


def test_it_will_not_hide_a_broken_seal(app, db, archive):
    add_people(app, 3)
    app.seal()
    db.execute("UPDATE sidecar.event SET user_id = 'x' WHERE id = 1")
    with pytest.raises(sc.Conflict, match="Event 1 was edited"):
        app.prune(3, archive)
    assert (archive.exists(), event_ids(db)) == (False, [1, 2, 3])


def test_it_passes_a_consumer_only_when_told_to(app, db, archive):
    add_people(app, 2)
    assert len(list(app.follow("slow", wait=False))) == 2
    write(db, "UPDATE person SET visits = 1")
    assert len(list(app.follow("quick", wait=False))) == 3
    write(db, "UPDATE person SET visits = 2")
    with pytest.raises(sc.Conflict, match=r"consumers: slow \(at event 2\)\. .*--past-consumers"):
        app.prune(4, archive)
    app.prune(4, archive, past_consumers=True)
    assert [event.event_type for event in app.follow("slow", wait=False)] == ["Baseline", "Sql"]
    assert [event.event_type for event in app.follow("quick", wait=False)] == ["Sql"]


def test_it_waits_only_for_writers_who_could_come_before_the_cut(app, db, dsn, archive, monkeypatch):
    monkeypatch.setattr(pruning, "PATIENCE", 0.05)
    with psycopg.connect(dsn) as slow:
        slow.execute("INSERT INTO person VALUES (9, 'slow')")
        add_people(app, 2)
        anchor = app.seal()
        with pytest.raises(sc.Conflict, match=f"process {slow.info.backend_pid}"):
            app.prune(3, archive)
        slow.commit()
        slow.execute("INSERT INTO person VALUES (10, 'slow again')")
        write(db, "DELETE FROM person WHERE id = 1")
        assert app.prune(3, archive).events == 2
    assert_sound(app, anchor)
    assert_sound(app, app.seal())


def test_an_event_that_turns_up_after_the_archive_was_written_is_not_deleted(app, db, archive):
    db.execute("SELECT nextval('sidecar.event_id')")
    add_people(app, 3)

    def meddle(stage, done, total):
        if stage == "Making the checkpoint":
            db.execute("UPDATE sidecar.event SET id = 1 WHERE id = 4")

    with pytest.raises(sc.Conflict, match="events changed"):
        app.prune(4, archive, progress=meddle)
    assert event_ids(db) == [1, 2, 3]


def test_a_transaction_that_it_cut_in_two_cannot_be_reverted(app, db, archive):
    with db.transaction():
        write(db, "INSERT INTO person VALUES (1, 'a')")
        second = write(db, "INSERT INTO person VALUES (2, 'b')")
    app.prune(second, archive)
    with pytest.raises(sc.SidecarError, match="prune"):
        app.revert(second, transaction=True)


def test_bad_archives_and_points_lose_nothing(app, db, archive, tmp_path, monkeypatch):
    add_people(app, 4)
    app.prune(2, archive)
    (notes := tmp_path / "notes.txt").write_text("mine")
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for before, path, error, message in [
        (4, archive, sc.Conflict, "exists and does not hold exactly these events"),
        (4, notes, sc.Conflict, "exists"),
        (4, tmp_path, sc.InvalidRequest, "ordinary file"),
        (4, tmp_path / "no" / "folder", sc.InvalidRequest, "no folder"),
        (99, tmp_path / "new", sc.NotFound, "no event 99"),
        (datetime(2030, 1, 1), tmp_path / "new", sc.InvalidRequest, "time zone"),
    ]:
        with pytest.raises(error, match=message):
            app.prune(before, path)

    def damaging(descriptor):
        os.pwrite(descriptor, b"X", os.fstat(descriptor).st_size - 40)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    for fsync, message in [(damaging, "checksum"), (full, "No space left")]:
        monkeypatch.setattr(pruning.os, "fsync", fsync)
        with pytest.raises(sc.SidecarError, match=message):
            app.prune(4, tmp_path / "new")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files
    assert event_ids(db) == [1, 2, 3, 4]


KILLED = """
import os, signal, sys, sidecar
dsn, archive, last = sys.argv[1:]
def progress(stage, done, total):
    if stage == last:
        os.kill(os.getpid(), signal.SIGKILL)
sidecar.App(dsn).prune(5, archive, progress=progress)
"""


@pytest.mark.parametrize(
    "stage", ["Exporting", "Reading the archive back", "Deleting the events", "Committing"]
)
def test_a_killed_prune_loses_nothing_and_can_be_run_again(app, db, dsn, archive, stage):
    add_people(app, 5)
    anchor, history = app.seal(), list(app.events())
    killed = subprocess.run([sys.executable, "-c", KILLED, dsn, archive, stage], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert list(app.events()) == history
    assert_sound(app, anchor)
    write(db, "DELETE FROM person WHERE id = 1")
    history = list(app.events())
    assert app.prune(5, archive).events == 4
    assert whole_history(app, archive) == history
    assert list(archive.parent.iterdir()) == [archive]
    assert_sound(app, anchor)
