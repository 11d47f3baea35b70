"""A role other than the owner can cause events, and can do nothing else to the log."""

from types import SimpleNamespace

import psycopg
import pytest
from psycopg.errors import InsufficientPrivilege

from sidecar.schema.migrations import install
from sidecar.schema.status import status
from sidecar.schema.tracking import track, track_all
from tests.support.plain_sql import assert_whole, claims, column, connect, events, rows, table_id, value

ANNOUNCED = "INSERT INTO t SELECT $2::int FROM sidecar.announce($1) RETURNING id"
OPEN_FUNCTIONS = """
    set_context announce begin_request close_request statement_stamp in_scope in_request
    pin_settings privileges_lost adapt_shape image_sql key_sql bounded_key model_name find_table
    transaction_id image_cells cell_json image_json primary_key catalog_facts column_successors carry_over
    incarnation type_parts unfitness rewriters own_triggers wanted_triggers broken_triggers
    created_in_place column_drift partition_drift drift problems
    last_event_at not_known point_in_history alike net_effect erased_from_new images_at vouched_images
    columns_today columns_after image_columns drift_at key_kinds columns_in_image retyped_cell
    modern_image_sql warn_of_gaps typed_rows as_of
    key_type spelled_key equal_keys key_definitions recorded_keys damage stray_captures replication_gaps
"""


@pytest.fixture
def roles(db, dsn, make_role):
    """None is a superuser, and the database's default privileges would give everything to everyone."""
    owner, writer, auditor = map(make_role, ("owner", "writer", "auditor"))
    db.execute(
        f"GRANT CREATE ON DATABASE {db.info.dbname} TO {owner}; GRANT CREATE ON SCHEMA public TO PUBLIC"
    )
    with connect(dsn, user=owner) as o, connect(dsn, user=writer) as w, connect(dsn, user=auditor) as a:
        o.execute(
            "CREATE TABLE t (id int PRIMARY KEY, at timestamptz); CREATE TABLE private (id int PRIMARY KEY);"
            f"GRANT SELECT, INSERT, UPDATE, DELETE, TRUNCATE ON t TO {writer}"
        )
        for kind in ("TABLES", "SEQUENCES", "FUNCTIONS", "SCHEMAS"):
            o.execute(f"ALTER DEFAULT PRIVILEGES GRANT ALL ON {kind} TO PUBLIC, {writer}")
        install(o)
        assert track_all(o) == {"private": None, "t": None}
        o.execute(f"SELECT sidecar.grant_read('{auditor}')")
        yield SimpleNamespace(owner=o, writer=w, auditor=a)


def test_a_writer_causes_events_and_an_auditor_reads_them(roles):
    roles.writer.execute("SELECT sidecar.set_context('7'); INSERT INTO t VALUES (1)")
    roles.writer.execute("TRUNCATE t")
    name = roles.writer.info.user
    assert events(roles.auditor, "user_auth_id, db_user") == [("7", name), (None, name)]
    assert column(roles.auditor, "SELECT old ->> 'id' FROM sidecar.row_change ORDER BY event_id") == [
        None,
        "1",
    ]
    assert status(roles.auditor).ok
    install(roles.writer)  # Nothing is missing, so it needs no privilege.


@pytest.mark.parametrize("who", ["writer", "auditor"])
def test_nobody_else_changes_the_log(roles, who):
    for statement in (
        "DELETE FROM sidecar.event",
        "UPDATE sidecar.change SET new = ''",
        "INSERT INTO sidecar.unlogged VALUES (1, '1')",
        "UPDATE sidecar.tracked SET active = false",
        "SELECT nextval('sidecar.event_id')",
        "SELECT sidecar.add_event(1, 'Baseline', NULL, NULL, 0, NULL)",
        "SELECT sidecar.baseline('t')",
        "SELECT sidecar.track('t', ignore => '{at}')",
        "SELECT sidecar.untrack('t')",
        "SELECT sidecar.suppress_request()",
        "SELECT sidecar.grant_read(current_user::text::regrole)",
        "SELECT sidecar.reset_privileges()",
        "ALTER TABLE t DISABLE TRIGGER USER",
        "CREATE TABLE sidecar.mine ()",
        "CREATE TEMP TABLE mine (id int); CREATE TRIGGER x AFTER INSERT ON mine"
        f" EXECUTE FUNCTION sidecar.capture_{table_id(roles.owner, 't')}()",
    ):
        with pytest.raises(InsufficientPrivilege):
            getattr(roles, who).execute(statement)


def test_exactly_what_is_open_to_everyone(roles):
    relations = column(
        roles.writer,
        "SELECT relname || ' ' || string_agg(p, ',') FROM pg_class,"
        " unnest('{SELECT,INSERT,UPDATE,DELETE,TRUNCATE,REFERENCES,TRIGGER}'::text[]) p"
        " WHERE relnamespace = 'sidecar'::regnamespace AND relkind IN ('r', 'v', 'S')"
        " AND (has_table_privilege(oid, p)"
        " OR CASE relkind WHEN 'S' THEN has_sequence_privilege(oid, 'USAGE') END)"
        " GROUP BY relname ORDER BY 1",
    )
    assert relations == ["layout SELECT", "migration SELECT", "model SELECT"]
    callable_ = (
        "SELECT proname FROM pg_proc p WHERE pronamespace = 'sidecar'::regnamespace"
        " AND has_function_privilege(oid, 'EXECUTE') AND {} ORDER BY 1"
    )
    # Every other function runs with its caller's rights, and so reaches only those relations.
    assert column(roles.writer, callable_.format("prosecdef")) == ["earlier_outcome", "settle_request"]
    assert set(column(roles.writer, callable_.format("NOT prosecdef"))) == set(OPEN_FUNCTIONS.split())
    unpinned = (
        "SELECT proname FROM pg_proc WHERE prosecdef"
        " AND 'search_path=pg_catalog, pg_temp' = ANY (proconfig) IS NOT TRUE"
    )
    assert column(roles.owner, unpinned) == []


def test_names_in_the_writers_path_change_nothing(roles):
    """Types, tables, functions and operators of the same names as the ones that capture uses."""
    roles.writer.execute("""
        CREATE FUNCTION public.trap() RETURNS boolean LANGUAGE plpgsql AS
            $$ BEGIN IF current_user <> session_user THEN RAISE 'ran as %',
                current_user; END IF; RETURN true; END $$;
        CREATE DOMAIN pg_temp.jsonb AS pg_catalog.jsonb CHECK (public.trap());
        CREATE DOMAIN pg_temp.tid AS pg_catalog.tid CHECK (public.trap());
        CREATE DOMAIN pg_temp.text AS pg_catalog.text CHECK (public.trap());
        CREATE TEMP TABLE new_rows AS SELECT 99 AS id, now() AS at;
        CREATE TEMP TABLE change (); CREATE TEMP TABLE name (); CREATE TEMP TABLE pg_trigger ();
        CREATE FUNCTION public.concat(int) RETURNS pg_catalog.text LANGUAGE sql RETURN 'wrong';
        CREATE FUNCTION public.never(pg_catalog.text, pg_catalog.text) RETURNS
            boolean LANGUAGE sql RETURN false;
        CREATE OPERATOR public.<> (FUNCTION = never, LEFTARG = pg_catalog.text, RIGHTARG = pg_catalog.text);
        SET search_path = pg_temp, public, pg_catalog""")
    # A function is compiled once a session, under the path of its first call.
    roles.owner.execute(f"SELECT sidecar.grant_read('{roles.writer.info.user}')")
    roles.writer.execute("SELECT sidecar.pin_settings()")
    roles.writer.execute(
        "INSERT INTO t VALUES (1); INSERT INTO t VALUES (2); TRUNCATE t; INSERT INTO t VALUES (3)"
    )
    assert events(roles.owner, "model_id") == [("1",), ("2",), (None,), ("3",)]
    assert value(roles.writer, "SELECT sidecar.find_table('t') IS NOT NULL")
    assert_whole(roles.owner, "t")


def test_claims_that_no_request_could_have_are_refused(roles):
    good = claims(roles.writer, "t")
    for table, wrong in [
        *(("t", {"event_type": kind}) for kind in ("Baseline", "Replay", "Revert", "Erase", "Sql", None)),
        *(
            ("t", {"body": body})
            for body in (None, "[]", '{"a": "\\u0000"}', '{"a": 1e999999}', '{"a": "\\ud800"}')
        ),
        *(("t", {"context": f'{{"{key}": true}}'}) for key in ("checkpoint", "erased", "set_aside", "reran")),
        *(
            ("t", {"context": context})
            for context in ("[]", "null", '{"a": "\\u0000"}', '{"\\u0065rased": 1}')
        ),
        *((table, {}) for table in ("private", 12345, None)),
    ]:
        forged = claims(roles.writer, table, **wrong)
        with pytest.raises((InsufficientPrivilege, psycopg.DataError)):
            rows(roles.writer, ANNOUNCED, forged, 1)
        with pytest.raises((InsufficientPrivilege, psycopg.DataError)), roles.writer.transaction():
            rows(roles.writer, "SELECT sidecar.begin_request($1)", forged)
            rows(roles.writer, "SELECT sidecar.settle_request($1, NULL, 0)", forged)
        if "event_type" not in wrong:  # Settling cannot change the type.
            with pytest.raises((InsufficientPrivilege, psycopg.DataError)), roles.writer.transaction():
                rows(roles.writer, "SELECT sidecar.begin_request($1)", good)
                rows(roles.writer, "SELECT sidecar.settle_request($1, NULL, 0)", forged)
    assert events(roles.owner) == []


def test_a_context_set_by_hand_gives_only_a_user(roles):
    forged = claims(roles.writer, "private", event_type="Baseline", context='{"checkpoint": true}')
    rows(roles.writer, "SELECT set_config('sidecar.context', $1, false)", forged)
    roles.writer.execute("INSERT INTO t VALUES (1)")
    assert rows(roles.owner, "SELECT event_type, table_id, user_id, context, body FROM sidecar.event") == [
        ("Sql", table_id(roles.owner, "t"), "7", None, None)
    ]


def test_only_the_latest_event_of_ones_own_transaction_can_be_extended(roles):
    def begin_and_write(key):
        rows(roles.writer, "SELECT sidecar.begin_request($1)", claims(roles.writer, "t"))
        roles.writer.execute(f"INSERT INTO t VALUES ({key})")
        return value(roles.writer, "SHOW sidecar.open")

    def write_into(state):
        with pytest.raises(InsufficientPrivilege, match="latest event"), roles.writer.transaction():
            rows(roles.writer, "SELECT sidecar.begin_request($1)", claims(roles.writer, "t"))
            rows(roles.writer, "SELECT set_config('sidecar.open', $1, true)", state)
            roles.writer.execute("DELETE FROM t")

    with roles.writer.transaction():
        first, second = begin_and_write(1), begin_and_write(2)
        write_into(first)
    write_into(second)
    assert events(roles.owner, "model_id") == [("1",), ("2",)]


def test_a_granted_writer_suppresses_and_leaves_only_the_key(roles):
    roles.owner.execute(f"SELECT sidecar.grant_suppress('{roles.writer.info.user}')")
    with roles.writer.transaction():
        rows(roles.writer, "SELECT sidecar.begin_request($1)", claims(roles.writer, "t"))
        roles.writer.execute(
            "INSERT INTO t VALUES (1); SELECT sidecar.suppress_request(), sidecar.close_request()"
        )
        roles.writer.execute("INSERT INTO t VALUES (2)")
    assert events(roles.owner, "model_id") == [("2",)]
    assert column(roles.owner, "SELECT key FROM sidecar.change") == ["2"]
    assert column(roles.owner, "SELECT key FROM sidecar.unlogged") == ["1"]


def test_an_idempotency_key_tells_only_of_the_same_request_by_the_same_role(roles):
    def outcome(role, **changed):
        asked = claims(role, "t", **{"key": "k", "context": '{"items": {"tenant": 1}}'} | changed)
        return rows(role, "SELECT * FROM sidecar.earlier_outcome($1)", asked)

    rows(roles.writer, ANNOUNCED, claims(roles.writer, "t", key="k", context='{"items": {"tenant": 1}}'), 5)
    assert outcome(roles.writer) == [(True, "5", 1)]
    assert outcome(roles.auditor) == []
    for changed in (
        {"user": "8"},
        {"body": '{"n": 2}'},
        {"context": '{"items": {"tenant": 2}}'},
        {"body": "{}", "context": '{"items": {"tenant": 1}, "made": ["n"]}'},
    ):
        assert outcome(roles.writer, **changed) == [(False, None, None)]


def test_a_trigger_replaced_by_a_role_with_that_privilege_is_named(roles):
    roles.owner.execute(f"GRANT TRIGGER ON t TO {roles.writer.info.user}")
    roles.writer.execute(
        "CREATE FUNCTION idle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';"
        "CREATE OR REPLACE TRIGGER sidecar_emptied AFTER TRUNCATE ON t EXECUTE FUNCTION idle()"
    )
    assert "sidecar_emptied is missing or was replaced" in status(roles.auditor).tables[1].problems[0]


def test_row_level_security(roles):
    roles.owner.execute("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY low ON t USING (id < 5)")
    roles.owner.execute("INSERT INTO t VALUES (1), (9)")
    roles.writer.execute("UPDATE t SET at = now()")
    assert_whole(roles.owner, "t")
    roles.owner.execute("ALTER TABLE t FORCE ROW LEVEL SECURITY")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="row-level security"):
        roles.owner.execute("SELECT sidecar.baseline('t')")
    roles.writer.execute("TRUNCATE t; INSERT INTO t VALUES (2)")
    assert_whole(roles.owner, "t")


def test_a_tables_owner_can_add_partitions_to_another_roles_log(db, dsn, make_role):
    migrator = make_role("migrator")
    install(db)
    db.execute(f"GRANT CREATE ON SCHEMA public TO {migrator}")
    with connect(dsn, user=migrator) as connection:
        connection.execute("CREATE TABLE t (id int PRIMARY KEY) PARTITION BY LIST (id)")
        track(db, "t")
        connection.execute("CREATE TABLE p PARTITION OF t DEFAULT; INSERT INTO p VALUES (1)")
    assert events(db, "model, db_user") == [("t", migrator)]


@pytest.mark.parametrize(("bodies", "count"), [("{}\n{}", 2), ("{}", 1), ("{}\n[]", 1), ("{}\n{}\n{}", 1)])
def test_bodies_that_do_not_fit_hide_no_row(roles, bodies, count):
    with roles.writer.transaction():
        rows(roles.writer, "SELECT sidecar.begin_request($1)", claims(roles.writer, "t", event_type="Create"))
        rows(roles.writer, "SELECT set_config('sidecar.bodies', $1, true)", bodies)
        roles.writer.execute("INSERT INTO t VALUES (1), (2)")
    assert len(events(roles.owner, "id")) == count
    assert column(roles.owner, "SELECT model_id FROM sidecar.row_change ORDER BY 1") == ["1", "2"]
