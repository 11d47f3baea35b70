"""SQL, Python and the command line amend a table's options alike, and none unmasks a column unasked."""

from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import pytest
from psycopg.errors import ObjectNotInPrerequisiteState
from pydantic import SecretStr

import sidecar as sc
from sidecar.schema.status import status
from tests.support.cli import sidecar
from tests.support.plain_sql import connect, events, rows, tracked, wait_until_blocked
from tests.support.rows import bypass

TABLE = """
    CREATE TABLE t (id int PRIMARY KEY, code int, pin text, hash text, seen text, hits text);
    INSERT INTO t VALUES (1, 1, 'hush')
"""


@pytest.fixture(autouse=True)
def table(db):
    tracked(db, f"{TABLE}; SELECT sidecar.track('t', mask => '{{pin}}', ignore => '{{seen}}')")


@pytest.fixture(params=["sql", "python", "cli"])
def track(request, db, dsn):
    """Gives the message, if it `fails`."""

    def in_python(**options):
        with sc.App(dsn) as app:
            app.track("t", **options)

    def in_sql(**options):
        named = "".join(f", {option} => ${n}::text[]" for n, option in enumerate(options, 1))
        rows(db, f"SELECT sidecar.track('t'{named})", *options.values())

    def call(*, fails=False, **options):
        if request.param == "cli":
            flags = [f"--{option}={name}" for option, names in options.items() for name in names]
            return sidecar("track", "t", "--yes", "--dsn", dsn, *flags, status=2 if fails else 0).err
        run, refusal = (
            (in_sql, ObjectNotInPrerequisiteState) if request.param == "sql" else (in_python, sc.SetupError)
        )
        if not fails:
            return run(**options)
        with pytest.raises(refusal) as caught:
            run(**options)
        return str(caught.value)

    return call


def options_of(db):
    (table,) = status(db).tables
    return table.masked, table.ignored


def whole_log(db):
    return str(rows(db, "SELECT e::text FROM sidecar.event e UNION ALL SELECT c::text FROM sidecar.change c"))


def test_only_unmask_unmasks(db, track):
    track(mask=[], ignore=[])
    track(mask=["pin"], ignore=["hits"])
    assert len(events(db)) == 1
    track(mask=["hash", "hash"])
    track(key=["code"])
    db.execute("SELECT sidecar.untrack('t')")
    track(mask=["hash"])
    assert options_of(db) == (["pin", "hash"], ["seen", "hits"])
    track(unmask=["hash"], unignore=["seen"])
    assert options_of(db) == (["pin"], ["hits"])
    assert "hush" not in whole_log(db)
    track(unmask=["pin"])
    assert "hush" in whole_log(db)


def test_options_follow_a_rename_that_no_baseline_has_recorded(db, track):
    db.execute(
        "ALTER TABLE t RENAME pin TO passcode; ALTER TABLE t RENAME seen TO at; ALTER TABLE t ADD extra int"
    )
    track(ignore=["extra"])
    track(mask=["hash"])
    assert options_of(db) == (["passcode", "hash"], ["at", "extra"])
    assert "hush" not in whole_log(db)


def test_mistakes_change_nothing(db, track):
    assert 'does not mask a column "hash"' in track(unmask=["hash"], fails=True)
    assert 'does not ignore a column "pin"' in track(unignore=["pin"], fails=True)
    assert 'both mask and unmask column "pin"' in track(mask=["pin"], unmask=["pin"], fails=True)
    assert 'no column "Hash"' in track(mask=["Hash"], unmask=["pin"], fails=True)
    assert "cannot be masked" in track(key=["pin"], fails=True)
    assert (options_of(db), len(events(db))) == ((["pin"], ["seen"]), 1)


def test_racing_masks_both_hold(db, dsn, track):
    with connect(dsn) as first, connect(dsn) as watcher, ThreadPoolExecutor() as pool:
        with first.transaction():
            first.execute("SELECT sidecar.track('t', mask => '{hash}')")
            second = pool.submit(track, mask=["hits"])
            wait_until_blocked(watcher)
        second.result()
    assert options_of(db)[0] == ["pin", "hash", "hits"]


def test_an_app_that_tracks_a_table_again_keeps_the_operators_masks(db, dsn):
    class T(sc.Model):
        hash: SecretStr | None

    db.execute("SELECT sidecar.untrack('t')")
    with sc.App(dsn, models=[T]) as app:
        app.install()
    assert options_of(db)[0] == ["pin", "hash"]
    assert "hush" not in whole_log(db)


def test_one_mask_swapped_for_another_under_a_running_app(db, dsn):
    class T(sc.Model):
        id: int

    class Change(sc.Patch[T]):
        id: int
        password: Annotated[str, sc.Column("hash")]

    with sc.App(dsn, requests=[Change]) as app:
        app.execute(Change(id=1, password="open"))
        db.execute("SELECT sidecar.track('t', mask => '{hash}', unmask => '{pin}')")
        app.execute(Change(id=1, password="hunter2"))
    assert "hunter2" not in whole_log(db)


@pytest.mark.parametrize("change", ["RENAME pin TO passcode", "DROP pin"])
def test_bodies_are_kept_while_a_masked_column_has_drifted(db, dsn, change):
    db.execute(f"ALTER TABLE t {change}")
    with sc.App(dsn) as app:
        app.execute(app.request_type("PatchT")(id=1, code=5))
    assert events(db, "request_body")[1:] == [({"id": 1, "code": 5},)]


def test_no_command_shows_or_records_a_masked_value(db, dsn, monkeypatch):
    monkeypatch.setenv("SIDECAR_DSN", dsn)
    db.execute("UPDATE t SET code = 2")
    bypass(db, "t", "UPDATE t SET code = 3; INSERT INTO t VALUES (2, 2, 'hush too')")
    db.execute("ALTER TABLE t ADD CONSTRAINT large CHECK (code > 2 OR id = 2)")
    said = [
        sidecar("verify", status=1),
        sidecar("verify", "--replay", "--format", "json", status=1),
        sidecar("baseline", "t", status=2),
        sidecar("replay", "--yes", status=2),
    ]
    assert "large" in said[-1].err
    db.execute("ALTER TABLE t DROP CONSTRAINT large")
    said.append(sidecar("replay", "--yes"))
    db.execute("UPDATE t SET code = 4")
    said += [
        sidecar(*line.split())
        for line in (
            "revert 4 --yes",
            "history --changes",
            "blame t 1",
            "as-of t --at now",
            "export",
        )
    ]
    assert rows(db, "SELECT id, code, pin FROM t") == [(1, 2, "hush")]
    assert "hush" not in str(said) + whole_log(db)
