"""The five writes, as the request table in docs/requests.md has them."""

from decimal import Decimal

import psycopg
import pydantic
import pytest

import sidecar as sc
from tests.requests.support import (
    ANN,
    BOOKING,
    Booking,
    CreateBooking,
    DeleteBooking,
    PatchBooking,
    SaveBooking,
    UpdateBooking,
    logged,
    select,
)


def test_a_create_writes_its_row_and_every_column_of_its_event(bookings, db, call):
    request = CreateBooking(guest="A", cost=120)
    made = call(bookings.execute, request, user=ANN, remote_ip="203.0.113.9", meta={"why": "phone"})
    assert (made.id, made.count, made.row) == (1, 1, Booking(id=1, guest="A", cost=120, note="none"))
    assert logged(db, "event_type, model, model_id, rows_updated, request_type, request_body, urn") == [
        ("Create", "booking", "1", 1, "CreateBooking", {"guest": "A", "cost": 120}, "urn:CreateBooking:1")
    ]
    assert logged(db, "user_auth_id, user_auth_name, remote_ip, meta, request_version") == [
        ("7", "ann", "203.0.113.9", {"why": "phone"}, 1)
    ]
    assert [event.changes[0].new["guest"] for event in bookings.events(Booking, 1)] == ["A"]


def test_a_create_prefers_the_request_default_to_the_column_default(make_app, db):
    class CreateNoted(sc.Create[Booking]):
        guest: str
        note: str | None = "mine"

    app = make_app(BOOKING, CreateNoted)
    app.execute_many([CreateNoted(guest="A"), CreateNoted(guest="B", note=None)])
    assert select(db, "SELECT cost, note FROM booking ORDER BY id") == [(50, "mine"), (50, None)]


def test_update_writes_every_declared_field_and_patch_only_those_given(bookings, db, call):
    bookings.execute_many([CreateBooking(guest="A", note="x")] * 4)
    call(bookings.execute, UpdateBooking(id=1, guest="B", cost=1))
    call(bookings.execute, PatchBooking(id=2, guest="", cost=0, paid=False))
    call(bookings.execute, PatchBooking(id=3, note=None))
    assert call(bookings.execute, PatchBooking(id=4)).count == 1
    assert select(db, "SELECT * FROM booking ORDER BY id") == [
        (1, "B", 1, None, None),
        (2, "", 0, "x", False),
        (3, "A", 50, None, None),
        (4, "A", 50, "x", None),
    ]
    assert logged(db, "event_type")[4:] == ["Update", "Patch", "Patch", "Patch"]


@pytest.mark.parametrize("write", [UpdateBooking(id=9, guest="B", cost=1), PatchBooking(id=9, guest="B")])
def test_a_missing_row_is_not_found_and_not_recorded(bookings, db, write):
    with pytest.raises(sc.NotFound, match="no booking with id 9"):
        bookings.execute(write)
    assert logged(db, "id") == []


def test_delete_matches_nulls_and_lists(bookings, db, call):
    bookings.execute_many([CreateBooking(guest="A", note=note) for note in (None, "a", "b", "NULL", 'c",')])
    deletes = [{"note": []}, {"note": None}, {"note": ["a", 'c",', None]}, {"id": [3, 99]}, {"id": 99}]
    assert [call(bookings.execute, DeleteBooking(**fields)).count for fields in deletes] == [0, 1, 2, 1, 0]
    assert select(db, "SELECT note FROM booking") == ["NULL"]
    assert logged(db, "rows_updated, model_id")[5:] == [(0, None), (1, "1"), (2, None), (1, "3"), (0, "99")]


def test_five_rows_aged_23(make_app, db):
    app = make_app("CREATE TABLE person (id serial PRIMARY KEY, surname text, age int)")
    app.track("person")
    create, delete = app.request_type("CreatePerson"), app.request_type("DeletePerson")
    app.execute_many([create(surname=surname, age=23) for surname in "ABCDE"])
    with pytest.raises(sc.InvalidRequest, match="no field"):
        app.execute(delete())
    assert app.execute(delete(id=2, age=24)).count == 0
    assert app.execute(delete(age=23, surname="A")).count == 1
    assert app.execute(delete(age=23)).count == 4
    for key in (2, 3, 4, 5):
        assert list(app.events("person", key))[-1].request_body == {"age": 23}


def test_save_inserts_or_patches(bookings, db, call):
    saves = [{"guest": "A"}, {"id": 5, "guest": "B", "cost": 2}, {"id": 5, "cost": 3}, {"id": 5}]
    assert [call(bookings.execute, SaveBooking(**fields)).id for fields in saves] == [1, 5, 5, 5]
    assert select(db, "SELECT id, guest, cost FROM booking ORDER BY id") == [(1, "A", 50), (5, "B", 3)]
    assert logged(db, "event_type, model_id, rows_updated") == [("Save", "1", 1)] + [("Save", "5", 1)] * 3


def test_generated_types_need_no_code(make_app, db, call):
    app = make_app(
        "CREATE SCHEMA shop; CREATE TABLE shop.film_actor (a int, f int, n text, PRIMARY KEY (a, f))"
    )
    app.track("shop.film_actor")
    kinds = {name.removesuffix("ShopFilmActor"): kind for name, kind in app.request_types().items()}
    assert list(kinds) == ["Create", "Update", "Patch", "Delete", "Save", "Query"]
    made = call(app.execute, kinds["Create"](a=1, f=2))
    assert (made.id, made.row) == ((1, 2), {"a": 1, "f": 2, "n": None})
    with pytest.raises(pydantic.ValidationError, match="n\n  Field required"):
        kinds["Update"](a=1, f=2)
    for operation in ("Update", "Patch", "Save", "Delete"):
        assert call(app.execute, kinds[operation](a=1, f=2, n=operation.replace("Delete", "Save"))).count == 1
    assert logged(db, "model, model_id") == [("shop.film_actor", "[1, 2]")] * 5


def test_a_model_shuts_out_the_generated_types(bookings, dsn):
    with sc.App(dsn) as bare:
        generated = bare.request_type("CreateBooking")
    with pytest.raises(sc.Forbidden, match="only its declared types"):
        bookings.execute(generated(guest="A"))
    with pytest.raises(sc.Forbidden, match="no generated QueryBooking"):
        bookings.request_type("QueryBooking")


@pytest.mark.parametrize(
    ("write", "kind", "named"),
    [
        (CreateBooking(guest="A", cost=-1), sc.InvalidRequest, "booking_cost_check"),
        (CreateBooking(guest="A", cost=None), sc.InvalidRequest, "Field cost of CreateBooking"),
        (SaveBooking(id=3), sc.InvalidRequest, "Field guest of SaveBooking"),
        (PatchBooking(id=2**40), sc.InvalidRequest, "Field id of PatchBooking"),
        (CreateBooking(guest="a\0b"), sc.InvalidRequest, "Field guest .* NUL"),
        (CreateBooking(guest="A", note="a\0"), sc.InvalidRequest, "Field note .* NUL"),
    ],
)
def test_a_refused_write_names_its_cause_and_leaves_nothing(bookings, db, call, write, kind, named):
    with pytest.raises(kind, match=named):
        call(bookings.execute, write)
    assert select(db, "SELECT id FROM booking") == logged(db, "id") == []
    assert bookings.execute(CreateBooking(guest="B")).count == 1


def test_an_unknown_field_is_refused():
    with pytest.raises(pydantic.ValidationError, match="gest"):
        CreateBooking(guest="A", gest="B")


def test_a_callers_rollback_takes_the_event_too(bookings, db, dsn):
    with psycopg.connect(dsn) as conn:
        bookings.execute(CreateBooking(guest="A"), conn=conn)
        bookings.execute_many([CreateBooking(guest="B")], conn=conn)
        assert logged(conn, "model_id") == ["1", "2"]
        conn.rollback()
    assert select(db, "SELECT id FROM booking") == logged(db, "id") == []


def test_a_batch_mixes_types_in_one_transaction(bookings, db, call):
    batch = [CreateBooking(guest="A"), PatchBooking(id=1, cost=Decimal("1.10")), DeleteBooking(id=7)]
    results = call(
        bookings.execute_many, [*batch, SaveBooking(id=1, guest="B"), DeleteBooking(id=1)], user=ANN
    )
    assert [result.count for result in results] == [1, 1, 0, 1, 1]
    assert logged(db, "event_type") == ["Create", "Patch", "Delete", "Save", "Delete"]
    assert len(set(logged(db, "transaction_id, user_auth_id"))) == 1
    assert call(bookings.execute_many, []) == []


@pytest.mark.parametrize(
    "third", [CreateBooking(guest="C", cost=-1), PatchBooking(id=99, cost=1), CreateBooking(guest="\0")]
)
def test_a_batch_of_five_whose_third_fails_leaves_nothing(bookings, db, call, third):
    good, bad = CreateBooking(guest="A"), CreateBooking(guest="Z", cost=-5)
    with pytest.raises(sc.SidecarError, match=r"Request 3 \(index 2\)") as caught:
        call(bookings.execute_many, [good, good, third, bad, good])
    assert caught.value.item == 2
    assert select(db, "SELECT id FROM booking") == logged(db, "id") == []
