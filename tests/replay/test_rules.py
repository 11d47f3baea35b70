"""Everything that an app declares replays: audit columns, scopes, filters, old versions, databases."""

import asyncio
from datetime import datetime
from typing import Annotated

import psycopg
import pytest
from pydantic import SecretStr, field_validator

import sidecar as sc
from tests.support.cli import sidecar, write_app
from tests.support.rows import assert_settled, bypass, event_ids, kinds, text_of

BOOKING = """
CREATE TABLE booking (id serial PRIMARY KEY, guest text, room int, tenant text, version int, password text,
    created_at timestamptz, created_by text, modified_at timestamptz, modified_by text,
    deleted_at timestamptz, deleted_by text)
"""
ANN, BOB = sc.User("1", "ann", roles=["desk"], attributes={"floor": 3}), sc.User("2", "bob")


class Booking(sc.Model, audit=sc.Audit(), soft_delete=sc.SoftDelete(), version_column="version"):
    id: int
    created_at: datetime


class CreateBooking(sc.Create[Booking]):
    guest: str


class UpdateBooking(sc.Update[Booking]):
    id: int
    version: int
    guest: str
    room: int | None = None


class PatchBooking(sc.Patch[Booking]):
    id: int
    version: int
    room: int


class DeleteBooking(sc.Delete[Booking]):
    id: int


class Plain(sc.Model, table="booking"):
    id: int


@pytest.fixture(autouse=True)
def table(db):
    db.execute(BOOKING)


def test_four_events_replayed_one_by_one(dsn, db):
    with sc.App(dsn, requests=[CreateBooking, UpdateBooking, PatchBooking, DeleteBooking]) as app:
        app.install()
        states = []
        for request, user in (
            (CreateBooking(guest="a"), ANN),
            (UpdateBooking(id=1, version=1, guest="b"), BOB),
            (PatchBooking(id=1, version=2, room=4), ANN),
            (DeleteBooking(id=1), BOB),
        ):
            app.execute(request, user=user)
            states.append(text_of(db, "booking"))
        assert kinds(db) == ["Create", "Update", "Patch", "Delete"]
        db.execute("DELETE FROM booking")
        for event, state in zip(app.events(Booking, 1, requests_only=True), states, strict=True):
            app.replay_event(event)
            assert text_of(db, "booking") == state
        assert db.execute("SELECT count(request_type) FROM sidecar.crud_event").fetchone() == (4,)
        assert_settled(app, db)


TENANT_APP = """
    class Booking(sc.Model, scope={"tenant": lambda ctx: ctx.items.get("tenant")}):
        id: int
        guest: str

    class Save(sc.Save[Booking], populate={"room": lambda ctx: len(ctx.items["tenant"])}):
        id: int | None = None
        guest: str

    class Delete(sc.Delete[Booking]):
        guest: str

    app = sc.App(requests=[Save, Delete])

    @app.request_filter
    async def tenant(ctx):
        ctx.items["tenant"] = ctx.items["host"].split(".")[0]
"""


def test_a_tenant_from_an_async_filter_is_the_same_after_a_replay(dsn, db, tmp_path, monkeypatch):
    monkeypatch.setenv("SIDECAR_DSN", dsn)
    name = write_app(tmp_path, monkeypatch, TENANT_APP)
    sidecar("--app", name, "install")
    module = __import__(name.partition(":")[0])
    with module.app as app:
        for host in ("north.example", "sw.example"):
            app.execute(module.Save(guest="a"), items={"host": host})
            asyncio.run(app.execute_async(module.Save(guest="b"), items={"host": host}))
        app.execute(module.Delete(guest="b"), items={"host": "sw.example"})
        before = text_of(db, "booking")
        db.execute("TRUNCATE booking")
        sidecar("--app", name, "replay", "--requests-only", "--yes")
    assert text_of(db, "booking") == before
    assert db.execute("SELECT tenant, room FROM booking ORDER BY id").fetchall() == [
        ("north", 5),
        ("north", 5),
        ("sw", 2),
    ]


def test_three_versions_of_a_renamed_type(dsn, db):
    def rename(old, new):
        return lambda body: {new if key == old else key: value for key, value in body.items()}

    class AddBooking(sc.Create[Plain], populate={"guest": lambda ctx: ctx.request.name}):
        name: Annotated[str, sc.Unwritten()]

    class Book(
        sc.Create[Plain], version=2, former_names=["AddBooking"], upcasters={1: rename("name", "guest")}
    ):
        guest: str

    def third(**upcasters):
        steps = {int(step[-1]): upcaster for step, upcaster in upcasters.items()}

        class Reserve(sc.Create[Plain], version=3, former_names=["AddBooking", "Book"], upcasters=steps):
            guest: str
            room: int | None

        return Reserve

    add_room = lambda body: body | {"room": None}  # noqa: E731
    newest = third(from1=rename("name", "guest"), from2=add_room)
    for request in (AddBooking(name="a"), Book(guest="b"), newest(guest="c", room=3)):
        with sc.App(dsn, requests=[type(request)]) as app:
            app.install()
            app.execute(request)
    bodies = text_of(db, "sidecar.crud_event")
    with sc.App(dsn, requests=[newest]) as app:
        assert_settled(app, db)
    with sc.App(dsn, requests=[third(from2=add_room)]) as app:
        with pytest.raises(sc.ReplayError, match=rf"Event {event_ids(db)[0]} \(AddBooking\).*field guest"):
            app.replay()
        assert text_of(db, "sidecar.crud_event") == bodies


def test_two_databases_each_hold_and_rebuild_their_own(dsn, db, make_database, tmp_path):
    class Add(sc.Create[Plain]):
        guest: str

    second, spare = make_database(), make_database()
    with (
        psycopg.connect(second, autocommit=True) as other,
        psycopg.connect(spare, autocommit=True) as empty,
        sc.App(
            connections={"a": dsn, "b": second}, requests=[Add], choose_connection=lambda ctx: ctx.items["db"]
        ) as app,
    ):
        other.execute(BOOKING)
        empty.execute(BOOKING)
        app.install()
        for name in "aab":
            app.execute(Add(guest=name), items={"db": name})
        assert (kinds(db), kinds(other)) == (["Create"] * 2, ["Create"])
        with pytest.raises(sc.SetupError, match="which connection"):
            app.replay()
        with pytest.raises(sc.NotFound, match="not in this database"):
            app.replay_event(next(iter(list(app.events(connection="a")))), connection="b")
        for name, connection in (("a", db), ("b", other)):
            before = text_of(connection, "booking")
            bypass(connection, "booking", "DELETE FROM booking")
            app.replay(connection=name)
            assert text_of(connection, "booking") == before
        app.export(tmp_path / "b.jsonl", connection="b")
        app.replay(source=tmp_path / "b.jsonl", into=spare, connection="b")
        assert text_of(empty, "booking") == text_of(other, "booking")


def test_the_user_comes_from_the_user_source_else_from_the_event(dsn, db):
    seen = []

    class Add(sc.Create[Plain], roles=["desk"], populate={"guest": lambda ctx: ctx.user.name}):
        room: int

    def app_with(source):
        app = sc.App(dsn, requests=[Add], user_source=source)
        app.request_filter(lambda ctx: seen.append((ctx.user, ctx.replaying, ctx.now, ctx.remote_ip)))
        return app

    with app_with(None) as app:
        app.install()
        app.execute(Add(room=1), user=ANN, remote_ip="203.0.113.9")
        assert app.verify(replay=True).ok
    assert seen == [(ANN, False, seen[0][2], "203.0.113.9"), (ANN, True, seen[0][2], "203.0.113.9")]
    with app_with(lambda user: None) as app:  # A deleted user.
        assert app.verify(replay=True).ok

    async def renamed(user):
        return sc.User(user.id, "anne")  # Without the role, which is not checked again.

    with app_with(renamed) as app:
        assert [d.cells for d in app.verify(replay=True).differences] == [{"guest": ("anne", "ann")}]


def test_a_request_with_a_secret_replays_without_it(dsn, db):
    def add_type(tidy):
        class Add(
            sc.Create[Plain], populate={"room": lambda ctx: len(ctx.request.password.get_secret_value())}
        ):
            guest: str
            password: SecretStr

            @field_validator("guest")
            @classmethod
            def tidied(cls, guest):
                return tidy(guest)

        return Add

    first = add_type(str)
    with sc.App(dsn, requests=[first]) as app:
        app.install()
        app.execute(first(guest="Ann", password="abc"))
        assert_settled(app, db)
    with sc.App(dsn, requests=[add_type(str.lower)]) as app:
        app.replay()
    assert db.execute("SELECT guest, password, room FROM booking").fetchone() == ("ann", "abc", 3)


def test_generated_requests_meet_filters_only_if_they_did_live(dsn, db):
    def shout(ctx):
        ctx.request.guest = ctx.request.guest.upper()

    with sc.App(dsn) as bare, sc.App(dsn) as filtering:
        filtering.request_filter(shout)
        bare.install()
        bare.track("booking")
        bare.execute(bare.request_type("CreateBooking")(guest="a"))
        assert_settled(filtering, db)
        filtering.execute(filtering.request_type("CreateBooking")(guest="b"))
        assert_settled(filtering, db)
        with pytest.raises(sc.ReplayError, match="an app's filters"):
            bare.replay()
