"""Replay by ordinary roles, under row-level security, through PgBouncer, and of false claims."""

from types import SimpleNamespace

import pytest
from psycopg.conninfo import make_conninfo

import sidecar as sc
from tests.replay.guests import SCHEMA, TYPES, CreateGuest, CreateStay, Guest, PatchGuest, lower_casing
from tests.support.plain_sql import claims, connect, rows, value
from tests.support.rows import assert_settled, bypass, event_ids, text_of

TIDY = """
CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql
AS 'BEGIN NEW.email := trim(NEW.email); RETURN NEW; END';
CREATE TRIGGER tidy BEFORE INSERT OR UPDATE ON guest FOR EACH ROW EXECUTE FUNCTION tidy();
"""


def app_on(dsn, create=CreateGuest):
    app = sc.App(dsn, requests=[create, *TYPES[1:]])

    @app.handler(CreateStay)
    def book(request, ctx):
        ctx.connection.execute(
            "INSERT INTO stay (guest_id, price) VALUES (%s, %s)", [request.guest_id, request.price]
        )

    return app


@pytest.fixture
def roles(db, dsn, make_role):
    """The DSN of each. None is a superuser."""
    owner, writer, auditor = names = [make_role(hint) for hint in ("owner", "writer", "auditor")]
    db.execute(
        f"GRANT CREATE ON DATABASE {db.info.dbname} TO {owner}; GRANT CREATE ON SCHEMA public TO {owner}"
    )
    db.execute(f"ALTER ROLE {auditor} SET default_transaction_read_only = on")
    found = SimpleNamespace(**{name.split("_")[0]: make_conninfo(dsn, user=name) for name in names})
    with connect(found.owner) as session, app_on(found.owner) as app:
        session.execute(SCHEMA + TIDY)
        app.install()
        session.execute(
            f"SELECT sidecar.grant_read('{auditor}'); GRANT SELECT ON guest, stay TO {auditor};"
            f"GRANT SELECT, UPDATE ON guest TO {writer}"
        )
        for email in (" A@x", "b@x"):
            app.execute(CreateStay(guest_id=app.execute(CreateGuest(email=email)).id, price=10))
    return found


@pytest.mark.parametrize("pooled", [False, True])
def test_an_owner_replays_and_reverts_in_place(roles, db, pgbouncer, pooled, tmp_path):
    dsn, right = pgbouncer(roles.owner) if pooled else roles.owner, text_of(db, "guest", "stay")
    with app_on(dsn) as app, app_on(dsn, lower_casing()) as mended:
        anchor = app.seal()
        for _ in range(3):  # The driver prepares a statement that it has run often.
            db.execute("DELETE FROM guest")
            app.revert(event_ids(db)[-1])
            bypass(db, "stay", "UPDATE stay SET price = 0")
            assert len(app.verify().differences) == 2
            app.replay()
            assert text_of(db, "guest", "stay") == right
        mended.replay(Guest, app.execute(CreateGuest(email=" C@x")).id)
        assert value(db, "SELECT email FROM guest WHERE id = 3") == "c@x"
        mended.execute(PatchGuest(id=2, email="erased"))
        assert mended.erase(Guest, 2, ["email"]).images
        assert mended.prune(event_ids(db)[3], tmp_path / "old.jsonl").events == 3
        assert mended.verify(anchor=anchor).ok
        assert_settled(mended, db)


def test_into_a_copy_with_both_ends_pooled(roles, db, pgbouncer, make_database):
    target = make_database()
    with connect(target) as copy, app_on(pgbouncer(roles.owner)) as app:
        copy.execute(SCHEMA + TIDY)
        assert app.replay(into=pgbouncer(target)).ok
        assert text_of(copy, "guest", "stay") == text_of(db, "guest", "stay")


def test_a_read_only_auditor_verifies_and_can_change_nothing(roles, db):
    with app_on(roles.owner) as owner:
        anchor = owner.seal()
    with app_on(roles.auditor) as app:
        assert app.verify(anchor=anchor).ok
        for tables in ([], [Guest]):
            with pytest.raises(sc.SidecarError, match=r"takes temporary tables.*read-only"):
                app.verify(*tables, replay=True)
        bypass(db, "guest", "UPDATE guest SET note = 'forged' WHERE id = 2")
        assert [found.model_id for found in app.verify().differences] == ["2"]
        before = text_of(db, "guest", "sidecar.event")
        for command in (app.replay, app.seal, lambda: app.revert(event_ids(db)[-1])):
            with pytest.raises(sc.SidecarError, match=r"read-only|permission denied"):
                command()
        assert text_of(db, "guest", "sidecar.event") == before


def test_an_auditor_with_temporary_tables_runs_handlers(roles, db):
    with app_on(make_conninfo(roles.auditor, options="-c default_transaction_read_only=off")) as app:
        assert app.verify(replay=True).ok
        with pytest.raises(sc.Forbidden, match="permission denied"):
            app.replay()


def test_a_writer_cannot_read_the_log_through_verify(roles):
    with app_on(roles.writer) as app, pytest.raises(sc.Forbidden, match="permission denied"):
        app.verify(Guest)


def test_rows_hidden_by_a_policy_are_never_taken_for_missing(roles, db):
    db.execute(
        "UPDATE guest SET note = 'x'; CREATE POLICY some_rows ON guest USING (id = 1);"
        "ALTER TABLE guest ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"
    )
    before, event = text_of(db, "guest", "sidecar.event"), event_ids(db)[-1]
    with app_on(roles.owner) as app, app_on(roles.auditor) as auditor:
        for command in (
            auditor.verify,
            app.verify,
            app.replay,
            lambda: app.replay(Guest, 2, images=True),
            lambda: app.replay_event(event),
            lambda: app.revert(event),
            lambda: app.erase(Guest, 2, ["email"]),
        ):
            with pytest.raises(sc.SidecarError, match=r"row-level security.*BYPASSRLS"):
                command()
        assert text_of(db, "guest", "sidecar.event") == before
        db.execute("ALTER TABLE guest NO FORCE ROW LEVEL SECURITY")
        assert_settled(app, db)


def forge(dsn, statement="UPDATE guest SET note = 'forged' WHERE id = 1", **claimed):
    with connect(dsn) as writer, writer.transaction():
        rows(writer, "SELECT sidecar.begin_request($1)", claims(writer, "guest", **claimed))
        writer.execute(statement)


@pytest.mark.parametrize(
    ("body", "context"),
    [
        ('{"id": 1}', '{"generated": true, "wrote": 5, "settings": {"role": "postgres"}}'),
        ('{"id": 1, "note": "x"}', '{"generated": true, "types": {"note": "os.system"}, "roles": 1}'),
        ('{"id": []}', '{"custom": 1, "reverted": [1]}'),
        ("{}", '{"removed": {"1": {}}, "opaque": 7, "wrote": {"a": 1}}'),
    ],
)
def test_nonsense_in_claims_stops_nothing_but_a_replay_through_code(roles, db, tmp_path, body, context):
    forge(roles.writer, body=body, context=context)
    forged = event_ids(db)[-1]
    with app_on(roles.owner) as app:
        anchor, before = app.seal(), text_of(db, "guest")
        try:
            assert app.replay(dry_run=True).ok
        except sc.ReplayError as error:
            assert f"Event {forged} " in str(error)
        bypass(db, "guest", "UPDATE guest SET note = 'x'")
        app.replay(images=True)
        assert text_of(db, "guest") == before
        app.replay(images=True, requests_only=True)
        assert text_of(db, "guest") == before
        db.execute("UPDATE guest SET note = NULL")
        assert app.erase(Guest, 1, ["note"]).images
        assert app.export(tmp_path / "log.jsonl") == len(event_ids(db))
        assert app.prune(event_ids(db)[-1], tmp_path / "old.jsonl").events
        assert app.verify(anchor=anchor, replay=True).ok


def test_a_false_body_shows_as_a_difference_and_reaches_no_other_row(roles, db):
    forge(roles.writer, body='{"id": 2, "email": "admin@x"}', context='{"generated": true}')
    with app_on(roles.owner) as app:
        assert app.verify().ok
        (found,) = app.verify(replay=True).differences
        assert (found.model_id, found.cells["email"], found.event_id) == (
            "1",
            ("admin@x", "A@x"),
            event_ids(db)[-1],
        )
