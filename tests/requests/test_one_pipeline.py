"""Every way in, and replay too, goes through the same filters, rules and statements."""

import asyncio
import os
import re
import sys
from typing import Annotated

import httpx
from fastapi import FastAPI

import sidecar as sc
from sidecar.web import router
from tests.requests.support import ANN, BOB, BOOKING, CreateBooking, PatchBooking, logged, select
from tests.requests.test_rules import NOTE, CreateNote, Note, PatchNote, PurgeNote, RestoreNote, SaveNote
from tests.support.cli import sidecar, write_app
from tests.support.rows import assert_settled, bypass, text_of

SHOUTING = """
    class Booking(sc.Model):
        id: int

    class Book(sc.Create[Booking]):
        guest: str

    app = sc.App(requests=[Book])

    @app.request_filter
    def shout(ctx):
        ctx.request.guest = ctx.request.guest.upper()

    @app.request_filter
    async def exclaim(ctx):
        ctx.request.guest += "!"
"""


def assert_rebuilds(app, db, *tables):
    before = text_of(db, *tables)
    assert_settled(app, db)
    for table in tables:
        bypass(db, table, f"DELETE FROM {table}")
    assert app.replay().notes == []
    assert text_of(db, *tables) == before


async def post(app, path, **body):
    api = FastAPI()
    api.include_router(router(app))
    async with httpx.AsyncClient(transport=httpx.ASGITransport(api), base_url="http://test") as client:
        (await client.post(path, json=body)).raise_for_status()


def test_filters_run_at_every_entry_point_and_at_replay(db, dsn, tmp_path, monkeypatch):
    db.execute(BOOKING)
    monkeypatch.setenv("SIDECAR_DSN", dsn)
    name = write_app(tmp_path, monkeypatch, SHOUTING)
    (tmp_path / "guests.csv").write_text("guest\nb\n")
    sidecar("--app", name, "install")
    sidecar("--app", name, "exec", "Book", '{"guest": "a"}')
    sidecar("--app", name, "import", "booking", tmp_path / "guests.csv")
    module = sys.modules[name.partition(":")[0]]
    with module.app as app:
        app.execute(module.Book(guest="c"), conn=db)
        app.execute_many([module.Book(guest="d")])
        asyncio.run(app.execute_async(module.Book(guest="e")))
        asyncio.run(post(app, "/Book", guest="f"))
        assert logged(db, "request_body ->> 'guest'") == list("abcdef")
        assert select(db, "SELECT guest FROM booking ORDER BY id") == [f"{guest}!" for guest in "ABCDEF"]
        assert_rebuilds(app, db, "booking")


def test_versions_scopes_restores_and_field_rules_replay_together(make_app, db):
    class Reword(sc.Update[Note]):
        id: int
        version: int
        text: Annotated[str | None, sc.Column("body"), sc.IfGiven()] = None
        reason: Annotated[str, sc.Unwritten()] = "none"

    class Stub(sc.Create[Note]):
        body: Annotated[str | None, sc.Default(lambda ctx: ctx.user.name)] = None

    class Remove(sc.Delete[Note]):
        body: str

    app = make_app(NOTE, CreateNote, PatchNote, SaveNote, RestoreNote, PurgeNote, Reword, Stub, Remove)
    for user, tenant, request in [
        (ANN, "acme", CreateNote(body="ann")),
        (ANN, "other", Stub()),
        (BOB, "acme", SaveNote(id=3, body="c")),
        (BOB, "acme", Remove(body="ann")),
        (ANN, "acme", RestoreNote(id=1)),
        (BOB, "acme", Reword(id=1, version=3, reason="touch")),
        (BOB, "other", Reword(id=2, version=1, text="b")),
        (ANN, "other", SaveNote(id=2, version=2, body="bb")),
        (ANN, "acme", PurgeNote(id=3, version=1)),
    ]:
        assert app.execute(request, user=user, items={"tenant": tenant}).count == 1
    assert select(db, "SELECT tenant, body, version FROM note ORDER BY id") == [
        ("acme", "ann", 4),
        ("other", "bb", 3),
    ]
    assert_rebuilds(app, db, "note")


def test_every_kind_of_key_comes_back(make_app, db):
    keys = {
        "a": "id serial PRIMARY KEY",
        "b": "id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
        "c": "id uuid PRIMARY KEY DEFAULT gen_random_uuid()",
        "d": "id serial, at timestamptz DEFAULT clock_timestamp(), PRIMARY KEY (at, id)",
        "e": "id text DEFAULT random()",
    }
    app = make_app("; ".join(f"CREATE TABLE {table} (n int, {key})" for table, key in keys.items()))
    for table in keys:
        app.track(table, key=["id"] if table == "e" else None)
        create, patch, delete = (
            app.request_type(verb + table.upper()) for verb in ("Create", "Patch", "Delete")
        )
        made = app.execute_many([create(n=1), create(n=2)])
        app.execute(patch(**made[1].row | {"n": 3}))
        app.execute(delete(n=1))
        assert select(db, f"SELECT n FROM {table}") == [3]
    assert_rebuilds(app, db, *keys)


def test_values_travel_as_parameters_of_one_statement_for_each_shape(bookings, tmp_path):
    with bookings._database() as connection, (tmp_path / "trace").open("w") as trace:
        connection.pgconn.trace(os.dup(trace.fileno()))
    for n in range(1, 4):
        bookings.execute(CreateBooking(guest=f"marker{n}"), user=sc.User(f"marker{n}"))
        bookings.execute(PatchBooking(id=n, note=f"marker{n}"))
    connection.pgconn.untrace()
    sent = (tmp_path / "trace").read_text()
    statements = set(re.findall(r'\t(?:Parse\t "\w*"|Query\t) (.*)', sent))
    assert "marker3" in sent
    assert (len(statements), "marker" in str(statements)) == (2, False)
