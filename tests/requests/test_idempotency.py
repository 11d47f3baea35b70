"""A request that is sent again with its idempotency key runs once."""

from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import pytest
from pydantic import Field

import sidecar as sc
from tests.requests.support import ANN, BOB, BOOKING, Booking, CreateBooking, DeleteBooking, logged, select


def test_a_retry_gets_the_first_outcome(bookings, db, call):
    hooks = []
    bookings.request_filter(lambda ctx: ctx.after_commit(lambda: hooks.append(ctx.operation)))
    for key, request in {"a": CreateBooking(guest="A"), "b": DeleteBooking(guest="A")}.items():
        results = [call(bookings.execute, request, user=ANN, idempotency_key=key) for _ in range(2)]
        assert [(result.id, result.count) for result in results] == [(1, 1)] * 2
    assert logged(db, "event_type") == hooks == ["Create", "Delete"]


def test_a_key_cannot_serve_another_request_or_user(bookings):
    bookings.execute(CreateBooking(guest="A"), user=ANN, idempotency_key="k")
    for guest, user in (("B", ANN), ("A", BOB)):
        with pytest.raises(sc.Conflict, match="used for a different request"):
            bookings.execute(CreateBooking(guest=guest), user=user, idempotency_key="k")


def test_a_failed_request_does_not_use_up_its_key(bookings):
    with pytest.raises(sc.InvalidRequest):
        bookings.execute(CreateBooking(guest="A", cost=-1), idempotency_key="k")
    assert bookings.execute(CreateBooking(guest="A"), idempotency_key="k").count == 1


@pytest.mark.parametrize("isolation", ["read committed", "repeatable read", "serializable"])
def test_racing_retries_write_once_whatever_their_factories_made(make_app, db, isolation):
    class Book(sc.Create[Booking]):
        guest: str = Field(default_factory=lambda: str(uuid4()))

    db.execute(f"ALTER DATABASE {db.info.dbname} SET default_transaction_isolation = '{isolation}'")
    app = make_app(BOOKING, Book)
    with ThreadPoolExecutor(8) as threads:
        rows = list(threads.map(lambda n: app.execute(Book(), idempotency_key=str(n // 8)).row, range(40)))
    assert [row.guest for row in rows] == [row.guest for row in rows[::8] for _ in range(8)]
    assert len(logged(db, "id")) == 5


def test_a_filter_that_writes_first_is_undone_on_a_retry(bookings, db):
    bookings.request_filter(
        lambda ctx: ctx.connection.execute("INSERT INTO booking (guest) VALUES ('filter')")
    )
    for _ in range(2):
        bookings.execute(CreateBooking(guest="A"), idempotency_key="k")
    assert select(db, "SELECT guest FROM booking ORDER BY id") == ["filter", "A"]


def test_each_scope_has_keys_of_its_own(make_app, db):
    class Book(CreateBooking, scope={"note": lambda ctx: ctx.items["tenant"]}):
        pass

    app = make_app(BOOKING, Book)
    results = [
        app.execute(Book(guest="A"), items={"tenant": tenant}, idempotency_key="k") for tenant in "xyx"
    ]
    assert [(result.id, result.row.note) for result in results] == [(1, "x"), (2, "y"), (1, "x")]


def test_a_key_needs_its_event(bookings, db):
    with pytest.raises(sc.SetupError, match="idempotency key"):
        bookings.execute(CreateBooking(guest="A"), items={sc.IGNORE_EVENT: True}, idempotency_key="k")
    assert select(db, "SELECT id FROM booking") == []
