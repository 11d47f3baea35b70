"""Replay into another database, or from a file."""

import psycopg
import pytest

import sidecar as sc
from tests.replay.guests import SCHEMA, TYPES, CreateGuest, PatchGuest, lower_casing
from tests.support.rows import assert_settled, event_ids, kinds, text_of


def test_into_an_empty_copy(app, db, make_database):
    db.execute("DELETE FROM guest WHERE id = 3")
    target = make_database()
    with psycopg.connect(target, autocommit=True) as copy:
        copy.execute(SCHEMA)
        assert len(app.replay(into=target, dry_run=True).differences) == 4
        assert copy.execute("SELECT to_regnamespace('sidecar')").fetchone() == (None,)
        assert app.replay(into=target).ok
        assert text_of(copy, "guest", "stay") == text_of(db, "guest", "stay")
        assert kinds(copy) == kinds(db)
        with sc.App(target, requests=TYPES) as successor:
            assert_settled(successor, copy)
            assert successor.execute(CreateGuest(email="d@x")).id == 4
            assert_settled(successor, copy)


def test_into_with_changed_code_records_the_difference(app, make_app, db, make_database):
    target, kind = make_database(), lower_casing()
    with psycopg.connect(target, autocommit=True) as copy:
        copy.execute(SCHEMA)
        make_app(kind).replay(into=target)
        assert copy.execute("SELECT string_agg(email, ' ' ORDER BY id) FROM guest").fetchone() == (
            "a@x b@x c@x",
        )
        assert kinds(copy) == [*kinds(db), "Replay"]
        with sc.App(target, requests=[kind, *TYPES[1:]]) as successor:
            assert_settled(successor, copy)


def test_from_an_exported_file_alone(app, db, make_database, tmp_path):
    app.export(tmp_path / "log.jsonl")
    target = make_database()
    with psycopg.connect(target, autocommit=True) as copy, sc.App(target, requests=TYPES) as successor:
        copy.execute(SCHEMA)
        successor.replay(source=tmp_path / "log.jsonl")
        assert text_of(copy, "guest", "stay") == text_of(db, "guest", "stay")
        assert_settled(successor, copy)


def test_leaving_out_plain_sql_after_a_prune_does_not_reach_into_the_archive(
    app, db, make_database, tmp_path
):
    db.execute("UPDATE guest SET note = 'archived'")
    db.execute("DELETE FROM guest WHERE id = 3")
    paths = [tmp_path / "old.jsonl", tmp_path / "live.jsonl"]
    app.prune(event_ids(db)[-1], paths[0])
    app.replay(requests_only=True)
    app.export(paths[1])
    (whole := tmp_path / "whole.jsonl").write_bytes(b"".join(path.read_bytes() for path in paths))
    target = make_database()
    with psycopg.connect(target, autocommit=True) as copy, sc.App(target, requests=TYPES) as successor:
        copy.execute(SCHEMA)
        successor.replay(source=whole)
        assert copy.execute("SELECT note FROM guest").fetchall() == [("archived",)] * 3
        assert_settled(successor, copy)


@pytest.mark.parametrize(
    ("images", "rewound"), [(False, ""), (True, ""), (False, "before"), (False, "after")]
)
def test_an_archive_does_not_put_an_erased_value_back(app, db, make_database, tmp_path, images, rewound):
    app.execute(PatchGuest(id=2, note="x"))
    point = event_ids(db)[-1]
    if rewound == "before":
        db.execute("UPDATE guest SET note = 'other' WHERE id = 1")
        app.replay(until=point)
    app.execute(PatchGuest(id=1, note=None))
    paths = [tmp_path / "old.jsonl", tmp_path / "live.jsonl"]
    app.prune(point, paths[0])
    app.erase("guest", 1, ["note"])
    if rewound == "after":
        app.execute(PatchGuest(id=1, note="later"))
        app.replay(until=point)
    app.export(paths[1])
    (whole := tmp_path / "whole.jsonl").write_bytes(b"".join(path.read_bytes() for path in paths))
    target = make_database()
    with psycopg.connect(target, autocommit=True) as copy, sc.App(target, requests=TYPES) as successor:
        copy.execute(SCHEMA)
        successor.replay(source=whole, images=images)
        assert text_of(copy, "guest") == text_of(db, "guest")
        assert_settled(successor, copy)


def test_a_copy_says_that_an_ignored_column_may_be_stale(app, db, make_database):
    app.track("guest", ignore=["note"])
    db.execute("UPDATE guest SET note = 'unlogged'")
    with psycopg.connect(target := make_database(), autocommit=True) as copy:
        copy.execute(SCHEMA)
        (note,) = (note for note in app.replay(into=target).notes if "guest.note" in note)
        assert "in the 3 rows put back it has the value that was last logged, which may be stale" in note
        assert copy.execute("SELECT note FROM guest WHERE id = 2").fetchone() == ("none",)
