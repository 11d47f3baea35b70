"""How the schema is changed: versions, definitions, and what an upgrade keeps."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

import sidecar as sc
from sidecar import sqlfile
from sidecar.catalog.version import SCHEMA_VERSION
from sidecar.errors import SetupError
from sidecar.schema.migrations import definitions_digest, install, install_script, uninstall
from sidecar.schema.status import status
from sidecar.schema.tracking import track, track_all
from sidecar.sqlfile import definition_files, migration_files
from tests.compatibility.schemas import log_schema
from tests.support.cli import sidecar
from tests.support.plain_sql import assert_whole, column, connect, events, tracked, value, wait_until_blocked

TABLE = "CREATE TABLE t (id int PRIMARY KEY, note text)"
NEXT = SCHEMA_VERSION + 1


@pytest.fixture
def next_release(tmp_path):
    """Gives the script of a package with one more migration, and these (file, old, new) edits."""

    def script(migration, *edits):
        folder = shutil.copytree(sqlfile.SCHEMA_FOLDER, tmp_path / "sql", dirs_exist_ok=True)
        (folder / "migrations" / f"{NEXT:04}_next.sql").write_text(migration)
        for topic, old, new in edits:
            path = folder / "definitions" / f"{topic}.sql"
            assert old in path.read_text()
            path.write_text(path.read_text().replace(old, new))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sqlfile, "SCHEMA_FOLDER", folder)
            return install_script()

    return script


def test_an_edited_definition_comes_with_a_new_version():
    newest = migration_files()[SCHEMA_VERSION].read_text()
    wanted = f"-- definitions: {definitions_digest()}"
    assert wanted in newest.splitlines(), f"Add sql/migrations/{NEXT:04}_<topic>.sql with the line `{wanted}`"


def test_each_version_has_one_migration():
    numbers = sorted(int(path.name[:4]) for path in (sqlfile.SCHEMA_FOLDER / "migrations").iterdir())
    assert numbers == list(range(11, NEXT))


def test_each_function_and_view_has_one_definition(db):
    created = r"^CREATE (?:OR REPLACE )?(?:FUNCTION|VIEW) sidecar\.(\w+)"
    install(db)
    installed = column(
        db,
        "SELECT proname FROM pg_proc WHERE pronamespace = 'sidecar'::regnamespace"
        " UNION ALL SELECT viewname FROM pg_views WHERE schemaname = 'sidecar'",
    )
    defined = re.findall(created, "".join(path.read_text() for path in definition_files().values()), re.M)
    assert sorted(defined) == sorted(installed)


def test_the_comparison_of_schemas_sees_every_kind_of_change(db):
    tracked(db, TABLE, "t")
    before = log_schema(db, capture=True)
    for change in (
        "CREATE OR REPLACE FUNCTION sidecar.statement_stamp() RETURNS text LANGUAGE sql STABLE RETURN ''",
        "ALTER FUNCTION sidecar.note_write SECURITY DEFINER",
        "CREATE OR REPLACE VIEW sidecar.fact (fact) AS SELECT ''",
        "ALTER TABLE t DISABLE TRIGGER sidecar_insert",
        "DROP INDEX sidecar.event_by_key; CREATE INDEX event_by_key ON sidecar.event (key DESC)",
        "ALTER TABLE sidecar.event ALTER db_user DROP NOT NULL",
        "ALTER TABLE sidecar.event REPLICA IDENTITY NOTHING",
        "ALTER SEQUENCE sidecar.event_id CACHE 2",
        "GRANT EXECUTE ON FUNCTION sidecar.note_write TO PUBLIC",
        "GRANT SELECT ON sidecar.event TO PUBLIC",
    ):
        with db.transaction(force_rollback=True):
            db.execute(change)
            assert log_schema(db, capture=True) != before, change


def test_a_newer_schema_is_used_and_never_overwritten(db, dsn, next_release, monkeypatch, tmp_path):
    tracked(db, TABLE, "t")
    edits = [
        ("capture_function", "-- Store the images.", "-- Newer."),
        ("tracking", "Track it first.", "Newer."),
    ]
    db.execute(next_release("-- Only definitions change.\n", *edits))
    newer = log_schema(db, capture=True)
    changed = [name for name, text in newer.items() if "Newer." in str(text)]
    assert len(changed) == 3  # The template, the table's capture function, and tracked_id.
    install(db)
    db.execute(install_script())
    assert log_schema(db, capture=True) == newer
    monkeypatch.setenv("SIDECAR_DSN", dsn)
    for command in (
        ["exec", "CreateT", '{"id": 1}'],
        ["history"],
        ["seal"],
        ["export"],
        ["status"],
        ["verify"],
    ):
        sidecar(*command)
    assert (status(db).version, events(db)) == (NEXT, [("Create", "t", "1", 1)])
    with pytest.raises(SetupError, match="Upgrade the crud-sidecar package"):
        uninstall(db, drop_events=True)


def test_a_schema_with_a_breaking_migration_is_refused(db, dsn, next_release):
    tracked(db, TABLE, "t")
    db.execute(next_release("-- breaking: older packages would misread the log.\n"))
    db.execute(f"INSERT INTO sidecar.migration VALUES ({NEXT + 1})")
    for call in (install, uninstall, status, track_all, lambda db: track(db, "t")):
        with pytest.raises(SetupError, match="Upgrade the crud-sidecar package"):
            call(db)
    for command in (
        ["install"],
        ["exec", "CreateT", '{"id": 1}'],
        ["history"],
        ["seal"],
        ["export"],
        ["verify"],
    ):
        assert "Upgrade the crud-sidecar package" in sidecar(*command, "--dsn", dsn, status=2).err
    with pytest.raises(psycopg.Error, match="newer schema"):
        db.execute(install_script())


def test_an_upgrade_belongs_to_the_logs_owner(db, dsn, make_role, next_release):
    owner, other = make_role("owner"), make_role("other")
    db.execute(f"CREATE SCHEMA sidecar AUTHORIZATION {owner}")
    with connect(dsn, user=owner) as connection:
        install(connection)
    tracked(db, f"{TABLE}; GRANT SELECT ON t TO {owner}", "t")
    script = next_release("CREATE TABLE sidecar.next ();\n")
    with connect(dsn, user=other) as connection, pytest.raises(psycopg.Error, match=f"as role {owner}"):
        connection.execute(script)
    with db.transaction():
        db.execute(script)
        assert value(db, "SELECT (current_user, current_setting('lock_timeout'))") == (db.info.user, "0")
    assert value(db, "SELECT tableowner FROM pg_tables WHERE tablename = 'next'") == owner


def test_what_an_upgrade_adds_is_closed_but_for_those_who_had_its_like(db, make_role, next_release):
    reader, writer = make_role("reader"), make_role("writer")
    install(db)
    db.execute(f"SELECT sidecar.grant_read('{reader}'), sidecar.grant_suppress('{writer}')")
    db.execute("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC")
    added = "CREATE OR REPLACE FUNCTION sidecar.added() RETURNS integer RETURN 1;\n"
    db.execute(
        next_release(
            "CREATE TABLE sidecar.next (); DROP FUNCTION sidecar.suppress_request, sidecar.set_context;",
            ("requests", "sidecar.suppress_request()", "sidecar.suppress_request(why text DEFAULT NULL)"),
            ("problems", "sidecar.suppress_request()", "sidecar.suppress_request(text)"),
            ("retired", "DROP FUNCTION", f"{added}DROP FUNCTION"),
        )
    )
    rights = """SELECT ARRAY[
        has_table_privilege($1::name, 'sidecar.next', 'SELECT'),
        has_table_privilege($1, 'sidecar.next', 'INSERT'),
        has_function_privilege($1, 'sidecar.added()', 'EXECUTE'),
        has_function_privilege($1, 'sidecar.suppress_request(text)', 'EXECUTE'),
        has_function_privilege($1, 'sidecar.set_context(text, text, text, jsonb)', 'EXECUTE')]"""
    assert value(db, rights, "public") == [False, False, False, False, True]
    assert value(db, rights, reader) == [True, False, False, False, True]
    assert value(db, rights, writer) == [False, False, False, True, True]


def test_an_upgrade_that_fails_changes_nothing(db, next_release):
    tracked(db, TABLE, "t")
    before = log_schema(db, capture=True)
    with pytest.raises(psycopg.errors.UndefinedColumn):
        db.execute(next_release("CREATE TABLE sidecar.next ();", ("views", "e.rows_updated", "e.mistake")))
    assert (log_schema(db, capture=True), status(db).version) == (before, SCHEMA_VERSION)


def test_an_upgrade_gives_way_to_a_writer_that_it_would_deadlock_with(db, dsn, next_release):
    tracked(db, TABLE, "t")
    script = next_release(
        "ALTER TABLE sidecar.unlogged ADD next int; ALTER TABLE sidecar.change ADD next int;"
    )
    with connect(dsn) as upgrader, connect(dsn) as late, ThreadPoolExecutor() as pool:
        with db.transaction():
            db.execute("INSERT INTO t VALUES (1)")
            upgrading = pool.submit(upgrader.execute, script)
            for key in range(2, 6):
                wait_until_blocked(late)
                with db.transaction(force_rollback=True):
                    db.execute("SELECT FROM sidecar.unlogged, sidecar.model")
                late.execute(f"INSERT INTO t VALUES ({key})")
            assert not upgrading.done()
        upgrading.result()
    db.execute("INSERT INTO t VALUES (6)")
    assert (status(db).version, len(events(db))) == (NEXT, 6)
    assert_whole(db, "t")


def test_an_upgrade_keeps_drift_and_passes_over_tables_that_are_gone(db, next_release):
    tracked(
        db,
        f"{TABLE}; CREATE TABLE gone (id int PRIMARY KEY); CREATE TABLE remade (LIKE t INCLUDING ALL)",
        "gone",
        "remade",
    )
    track(db, "t", mask=["note"], strict=True)
    db.execute("ALTER TABLE t RENAME note TO secret; ALTER TABLE t RENAME TO renamed")
    db.execute("DROP TABLE gone, remade; CREATE TABLE remade (id int PRIMARY KEY)")
    before = status(db).tables
    db.execute(next_release(""))
    assert status(db).tables == before
    with pytest.raises(psycopg.errors.InsufficientPrivilege, match="no context"):
        db.execute("INSERT INTO renamed VALUES (1, 'hush')")
    db.execute("SELECT sidecar.set_context('7'); INSERT INTO renamed VALUES (1, 'hush')")
    assert value(db, "SELECT new FROM sidecar.row_change") == {"id": 1, "secret": "[masked]"}


def test_a_read_only_app_starts_with_an_upgrade_due(db, dsn, caplog):
    tracked(db, TABLE, "t")
    capture = value(db, "SELECT pg_get_functiondef(oid) FROM pg_proc WHERE proname ~ '^capture_[0-9]'")
    db.execute(capture.replace(f"version {SCHEMA_VERSION}.", "version 11."))
    with sc.App(psycopg.conninfo.make_conninfo(dsn, options="-c default_transaction_read_only=on")) as app:
        app.install()
    assert "without the upgrade that is due" in caplog.text


def test_names_that_look_like_the_templates_own_stay_names(db):
    names = ["{{table_id}}", "a\n{{/masked}}\n", "$template$", "unused", "}}"]
    columns = ", ".join(f'"{name}" text' for name in names)
    tracked(db, f'CREATE TABLE "{{{{shape}}}}" (id int PRIMARY KEY, {columns})', '"{{shape}}"')
    db.execute("""INSERT INTO "{{shape}}" VALUES (1, 'a', 'b', 'c', 'd', 'e')""")
    assert value(db, "SELECT new FROM sidecar.row_change") == {
        "id": 1,
        **dict(zip(names, "abcde", strict=True)),
    }
    assert value(db, "SELECT drifted FROM sidecar.change") is None
