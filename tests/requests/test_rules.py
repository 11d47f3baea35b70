"""What a model or a request type declares: values, scope, audit columns, soft delete, versions, access."""

from concurrent.futures import ThreadPoolExecutor
from typing import Annotated
from uuid import uuid4

import pytest

import sidecar as sc
from tests.requests.support import ANN, BOB, BOOKING, Booking, CreateBooking, logged, select

NOTE = """
    CREATE TABLE note (
        id serial PRIMARY KEY, tenant text NOT NULL, body text, version int NOT NULL,
        created_at timestamptz, created_by text, modified_at timestamptz, modified_by text,
        deleted_at timestamptz, deleted_by text)
"""
ACME, OTHER = {"items": {"host": "acme"}}, {"items": {"host": "other"}}


class Note(
    sc.Model,
    scope={"tenant": lambda ctx: ctx.items.get("tenant")},
    audit=sc.Audit(),
    soft_delete=sc.SoftDelete(by="name"),
    version_column="version",
):
    id: int
    body: str | None
    version: int


class CreateNote(sc.Create[Note]):
    body: str
    tenant: str | None = None


class UpdateNote(sc.Update[Note]):
    id: int
    version: int
    body: str


class PatchNote(sc.Patch[Note]):
    id: int
    version: int | None = None
    body: str | None = None
    tenant: str | None = None


class SaveNote(sc.Save[Note]):
    id: int
    version: int | None = None
    body: str


class DeleteNote(sc.Delete[Note]):
    id: int | list[int]


class RestoreNote(sc.Patch[Note], restore=True):
    id: int


class PurgeNote(sc.Delete[Note], hard=True):
    id: int
    version: int | None = None


@pytest.fixture
def notes(make_app):
    app = make_app(NOTE, CreateNote, UpdateNote, PatchNote, SaveNote, DeleteNote, RestoreNote, PurgeNote)

    @app.request_filter
    async def find_tenant(ctx):
        ctx.items["tenant"] = ctx.items.get("host")

    app.execute(CreateNote(body="a", tenant="other"), user=ANN, **ACME)
    return app


def test_a_scope_holds_for_every_write(notes, db, call):
    before = select(db, "SELECT * FROM note")
    for write in (UpdateNote(id=1, version=1, body="x"), PatchNote(id=1, version=1, tenant="acme")):
        with pytest.raises(sc.NotFound):
            call(notes.execute, write, **OTHER)
    for write in (SaveNote(id=1, body="x"), SaveNote(id=1, version=1, body="x")):
        with pytest.raises(sc.Conflict):
            call(notes.execute, write, **OTHER)
    for write in (DeleteNote(id=1), DeleteNote(id=[1]), PurgeNote(id=1, version=1)):
        assert call(notes.execute, write, **OTHER).count == 0
    with pytest.raises(sc.Forbidden, match="scoped by tenant"):
        call(notes.execute, DeleteNote(id=1))
    assert select(db, "SELECT * FROM note") == before
    call(notes.execute, PatchNote(id=1, version=1, tenant="other"), **ACME)
    assert select(db, "SELECT tenant FROM note") == ["acme"]


def test_audit_columns_and_soft_delete(notes, db):
    notes.execute(PatchNote(id=1, version=1, body="b"), user=BOB, **ACME)
    assert notes.execute(DeleteNote(id=[1, 2]), user=ANN, **ACME).id == 1
    times = "created_at < modified_at AND modified_at < deleted_at"
    assert select(db, f"SELECT created_by, modified_by, deleted_by, {times} FROM note") == [
        ("7", "8", "ann", True)
    ]
    with pytest.raises(sc.NotFound):
        notes.execute(PatchNote(id=1, version=3, body="c"), **ACME)
    with pytest.raises(sc.Conflict, match="cannot reach"):
        notes.execute(SaveNote(id=1, body="c"), **ACME)
    assert notes.execute(DeleteNote(id=1), **ACME).count == 0
    assert notes.execute(RestoreNote(id=1), **ACME).row == Note(id=1, body="b", version=4)
    assert select(db, "SELECT deleted_at, deleted_by FROM note") == [(None, None)]
    with pytest.raises(sc.NotFound, match="no deleted note"):
        notes.execute(RestoreNote(id=1), **ACME)
    notes.execute(PurgeNote(id=1, version=4), **ACME)
    assert select(db, "SELECT id FROM note") == []
    assert logged(db, "event_type") == ["Create", "Patch", "Delete", "Delete", "Patch", "Delete"]


def test_a_stale_or_missing_version_is_a_conflict(notes, db):
    assert notes.execute(SaveNote(id=1, version=1, body="b"), **ACME).row.version == 2
    stale = [PatchNote(id=1, version=1), PatchNote(id=1), SaveNote(id=1, body="c"), PurgeNote(id=1)]
    for write in (*stale, SaveNote(id=1, version=1, body="c"), PurgeNote(id=1, version=1)):
        with pytest.raises(sc.Conflict, match="version"):
            notes.execute(write, **ACME)
    with pytest.raises(sc.Conflict, match=r"Request 1 .* at version 2"):
        notes.execute_many([PatchNote(id=1, version=1), PatchNote(id=1, version=2)], **ACME)
    assert len(logged(db, "id")) == 2


def test_of_racing_writers_one_wins(notes):
    def attempt(body):
        try:
            return notes.execute(PatchNote(id=1, version=1, body=body), **ACME).count
        except sc.Conflict:
            return 0

    with ThreadPoolExecutor(8) as threads:
        assert sum(threads.map(attempt, "abcdefgh")) == 1


def test_field_rules(make_app, db, call):
    class Book(sc.Create[Booking], populate={"cost": 9, "note": lambda ctx: ctx.remember("note", uuid4)}):
        name: Annotated[str, sc.Column("guest")]
        cost: int = 0
        paid: Annotated[bool | None, sc.Default(lambda ctx: ctx.user is not None)] = None
        reason: Annotated[str, sc.Unwritten()]

    class Rename(sc.Update[Booking]):
        id: int
        guest: str
        paid: bool | None = None
        cost: Annotated[int | None, sc.IfGiven()] = None

    app = make_app(BOOKING, Book, Rename)
    made = call(app.execute, Book(name="A", cost=1, reason="why"), user=ANN).row
    assert (made.guest, made.cost, made.paid) == ("A", 9, True)
    assert select(db, "SELECT context -> 'remembered' FROM sidecar.event") == [
        {"note": [[made.note, "uuid"]]}
    ]
    assert logged(db, "request_body") == [{"name": "A", "cost": 1, "reason": "why"}]
    renamed = call(app.execute, Rename(id=1, guest="B")).row
    assert (renamed.guest, renamed.cost, renamed.paid) == ("B", 9, None)


def test_a_rule_cannot_reach_the_database(make_app, call):
    class Copy(sc.Create[Booking], populate={"guest": lambda ctx: ctx.get(Booking, 1).guest}):
        pass

    with pytest.raises(sc.SetupError, match="in a request filter"):
        call(make_app(BOOKING, Copy).execute, Copy())


def test_access_rules(make_app, db, call):
    async def is_own(ctx):
        return ctx.user is not None and ctx.request.guest == ctx.user.name

    class SignedIn(CreateBooking, authenticated=True):
        pass

    class Staff(CreateBooking, roles=["desk", "admin"]):
        pass

    class Own(CreateBooking, allow=is_own):
        pass

    app = make_app(BOOKING, SignedIn, Staff, Own)
    for kind in (SignedIn, Staff, Own):
        with pytest.raises(sc.Unauthenticated):
            call(app.execute, kind(guest="ann"))
    for kind in (Staff, Own):
        with pytest.raises(sc.Forbidden):
            call(app.execute, kind(guest="ann"), user=sc.User("8", "bob", roles="administrator"))
    assert logged(db, "id") == []
    call(
        app.execute_many,
        [kind(guest="ann") for kind in (SignedIn, Staff, Own)],
        user=sc.User("7", "ann", ["admin"]),
    )
    assert len(logged(db, "id")) == 3


class Misspelt(sc.Create[Booking]):
    gest: str


class Keyless(sc.Patch[Booking]):
    guest: str


class BadRule(sc.Create[Booking], populate={"tenant": 1}):
    pass


class Narrowed(sc.Delete[Booking], populate={"guest": "me"}):
    id: int


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (Misspelt, "no column gest"),
        (Keyless, "key column id"),
        (BadRule, "no column tenant"),
        (Narrowed, "use scope"),
    ],
)
def test_a_declaration_that_does_not_fit_is_refused_at_the_start(make_app, kind, message):
    with pytest.raises(sc.SetupError, match=message):
        make_app(BOOKING, kind)


def test_an_unregistered_type_is_refused(make_app):
    with pytest.raises(sc.SetupError, match="does not know CreateBooking"):
        make_app(BOOKING, models=[Booking]).execute(CreateBooking(guest="A"))
