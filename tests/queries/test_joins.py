"""Joins, the rules that bound a query, a handler's reads, and the answers on Pagila."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from typing import Annotated

import psycopg
import pytest

import sidecar as sc

TABLES = """
CREATE TABLE author (id int PRIMARY KEY, tenant text, name text, mentor_id int, password text,
                     deleted_at timestamptz, deleted_by text);
CREATE TABLE book (id int PRIMARY KEY, tenant text, title text, price int, author_id int,
                   deleted_at timestamptz, deleted_by text);
INSERT INTO author VALUES (1, 'a', 'Ann', NULL, 'p', NULL), (2, 'a', 'Bob', 1, 'p', NULL),
    (3, 'b', 'Other tenant', NULL, 'p', NULL), (4, 'a', 'Deleted', NULL, 'p', now());
INSERT INTO book VALUES (1, 'a', 'One', 10, 1, NULL), (2, 'a', 'Two', 20, 1, NULL),
    (3, 'a', 'Three', 30, 2, NULL), (4, 'a', 'Four', 40, 3, NULL), (5, 'a', 'Five', 50, 4, NULL),
    (6, 'b', 'Six', 60, 1, NULL), (7, 'a', 'Seven', 70, 1, now());
"""
A = {"items": {"tenant": "a"}}


class Owned(sc.Model, scope={"tenant": lambda ctx: ctx.items.get("tenant")}, soft_delete=sc.SoftDelete()):
    id: int


class Author(Owned, table="author"):
    name: str


class Book(Owned, table="book"):
    title: str
    price: int
    author: Annotated[Author | None, sc.Unwritten()] = None


class Books(sc.Query[Book]):
    tenant: Annotated[str | None, sc.Or()] = None
    price__gt: Annotated[int | None, sc.Or()] = None
    wide: Annotated[int | None, sc.Where("price = $1 OR true")] = None


class EveryBook(Books, include_deleted=True):
    pass


class WrittenBooks(sc.Query[Book], joins=[sc.Join(Author, on={"id": "author_id"})]):
    author__name__startswith: str | None = None
    by: Annotated[str | None, sc.Column("author.name")] = None


class Shelf(
    sc.Query[Book],
    joins=[
        sc.Join(Author, on={"id": "author_id"}, left=True),
        sc.Join(Author, on={"id": "author.mentor_id"}, left=True, name="mentor"),
    ],
):
    author__id__isnull: bool | None = None
    mentor__name: str | None = None
    short: Annotated[bool | None, sc.Where("length(book.title) = length(author.name)")] = None


class Writers(sc.Query[Author], joins=[sc.Join(Book, on={"author_id": "id"})]):
    book__price__lt: int | None = None


class Reprice(sc.Patch[Book]):
    id: int
    price: int


class Review(sc.Patch[Book]):
    pass


@pytest.fixture
def app(dsn, db):
    db.execute(TABLES)
    types = [Books, EveryBook, WrittenBooks, Shelf, Writers, Reprice]
    with sc.App(dsn, requests=types) as app:
        app.install()
        yield app


def ids(app, query, **options):
    return [row.id for row in app.query(query, **A, **options).rows]


def test_nothing_escapes_the_scope_or_shows_a_deleted_row(app):
    assert ids(app, Books()) == ids(app, Books(wide=60)) == [1, 2, 3, 4, 5]
    assert ids(app, Books(tenant="b", price__gt=45)) == [5]
    assert ids(app, EveryBook(wide=60)) == [1, 2, 3, 4, 5, 7]
    page = app.query(Books(wide=0), **A, total=True, aggregates=["max(price)"], skip=9)
    assert (page.rows, page.total, page.aggregates) == ([], 5, {"max(price)": 50})
    with pytest.raises(sc.Forbidden, match="tenant"):
        app.query(Books())


def test_an_inner_join_keeps_the_joined_models_rules(app):
    assert ids(app, WrittenBooks()) == [1, 2, 3]
    assert ids(app, WrittenBooks(author__name__startswith="a")) == [1, 2]
    assert ids(app, WrittenBooks(by="Bob")) == [3]
    assert ids(app, WrittenBooks(by="Other tenant")) == []
    assert ids(app, WrittenBooks(), order_by="-author.name,-price") == [3, 2, 1]
    with pytest.raises(sc.InvalidRequest, match=r"author\.password"):
        app.query(WrittenBooks(), **A, fields=["author.password"])


def test_a_left_join_keeps_the_row_and_hides_what_is_out_of_scope(app):
    authors = [book.author and book.author.name for book in app.query(Shelf(), **A).rows]
    assert authors == ["Ann", "Ann", "Bob", None, None]
    assert ids(app, Shelf(author__id__isnull=True)) == [4, 5]
    assert ids(app, Shelf(mentor__name="Ann")) == [3]
    assert ids(app, Shelf(short=True)) == [1, 2]
    rows = app.query(Shelf(), **A, fields=["author.name", "mentor.name"], distinct=True).rows
    assert [tuple(row.values()) for row in rows] == [("Ann", None), ("Bob", "Ann"), (None, None)]


def test_a_row_comes_once_for_each_match_unless_distinct(app):
    assert ids(app, Writers()) == [1, 1, 2]
    page = app.query(Writers(book__price__lt=25), **A, distinct=True, total=True)
    assert (page.rows, page.total) == ([Author(id=1, name="Ann")], 1)
    assert app.query(Writers(), **A, aggregates="sum(book.price)").aggregates == {"sum(book.price)": 60}


@pytest.mark.parametrize(
    ("join", "message"),
    [
        (sc.Join(Author, on="author_id"), "author has no author_id"),
        (sc.Join(Author, on={"id": "writer_id"}), "writer_id"),
        (sc.Join(Author, on={"name": "price"}), "operator does not exist"),
        (sc.Join(Book, on="id"), "name="),
    ],
)
def test_a_bad_join_stops_the_start(app, dsn, join, message):
    class Broken(sc.Query[Book], joins=[join]):
        pass

    with sc.App(dsn, requests=[Broken]) as broken, pytest.raises(sc.SetupError, match=message):
        broken.install()


def test_rows_total_and_aggregates_come_from_one_snapshot(app, db):
    done = threading.Event()

    def write():
        while not done.is_set():
            db.execute("INSERT INTO book VALUES (8, 'a', 'Eight', 80)")
            db.execute("DELETE FROM book WHERE id = 8")

    with ThreadPoolExecutor() as threads:
        writer = threads.submit(write)
        try:
            pages = [app.query(Books(), **A, total=True, aggregates="sum(price)") for _ in range(200)]
        finally:
            done.set()
        writer.result()
    for page in pages:
        assert (page.total, page.aggregates["sum(price)"]) == (
            len(page.rows),
            sum(b.price for b in page.rows),
        )


@pytest.mark.parametrize(
    ("query", "options", "books", "authors"),
    [
        (Books(), {"take": 2}, [1, 2], []),
        (Books(price__gt=20), {"take": 1, "total": True}, [3, 4, 5], []),
        (WrittenBooks(by="Bob"), {}, [3], [2]),
        (Shelf(), {"fields": ["author.name"], "distinct": True}, [1, 2, 3, 4, 5], [1, 2]),
    ],
)
def test_a_handler_locks_the_rows_behind_its_answer(app, db, query, options, books, authors):
    def locked(table):
        free = f"SELECT id FROM {table} FOR UPDATE SKIP LOCKED"
        return [id for (id,) in db.execute(f"SELECT id FROM {table} WHERE id NOT IN ({free}) ORDER BY id")]

    @app.handler(Review)
    def review(request, ctx):
        return ctx.query(query, **options), locked("book"), locked("author")

    assert app.execute(Review(), **A).value == (app.query(query, **A, **options), books, authors)


def test_a_handler_that_waited_for_a_lock_sees_the_new_order(app, dsn, db):
    @app.handler(Review)
    def cheapest(request, ctx):
        return ctx.query(Books(), order_by="price", take=1).rows[0].id

    with psycopg.connect(dsn) as writer, ThreadPoolExecutor() as threads:
        writer.execute("UPDATE book SET price = 99 WHERE id = 1")
        answer = threads.submit(app.execute, Review(), **A)
        while not answer.done() and not db.execute("SELECT FROM pg_locks WHERE NOT granted").rowcount:
            time.sleep(0.01)
        writer.commit()
        assert answer.result().value == 2


def test_a_replayed_handler_queries_the_tables_as_they_stood(app, db):
    class Dearer(WrittenBooks):
        above: Annotated[int, sc.Where("price > $1 * (SELECT price FROM public.book WHERE id = 1)")]

    @app.handler(Review)
    def review(request, ctx):
        total = ctx.query(Dearer(above=1, by="Ann"), aggregates="sum(price)").aggregates["sum(price)"]
        return ctx.execute(Reprice(id=5, price=total or 0))

    app.execute(Review(), **A)
    app.execute(Reprice(id=1, price=500), **A)
    db.execute("UPDATE author SET name = 'Renamed'")
    assert db.execute("SELECT price FROM book WHERE id = 5").fetchone() == (20,)
    assert app.verify(replay=True).ok


class Film(sc.Model):
    film_id: int
    length: int
    rental_rate: Decimal


class Actor(sc.Model):
    actor_id: int


class FilmActor(sc.Model):
    actor_id: int
    film_id: int


class Address(sc.Model):
    address_id: int


class Rental(sc.Model):
    rental_id: int


class Payment(sc.Model):
    amount: Decimal


class FindFilms(sc.Query[Film]):
    title__startswith: str | None = None
    length__between: tuple[int, int] | None = None
    rating__in: list[str] | None = None


class FindRoles(sc.Query[FilmActor], joins=[sc.Join(Actor, on="actor_id")]):
    actor__last_name: str


class FindAddresses(sc.Query[Address]):
    address2: str | None


class FindRentals(sc.Query[Rental]):
    return_date__isnull: bool


class FindPayments(sc.Query[Payment]):
    pass


def test_the_pagila_answers(dsn, db, pagila_dir):
    db.execute((pagila_dir / "tables.sql").read_text())
    tables = "country city address language category actor store staff customer film film_actor"
    tables = [*tables.split(), "film_category", "inventory", "rental", "payment"]
    for table in tables:
        header, _, rows = (pagila_dir / f"{table}.csv").read_text().partition("\n")
        with db.cursor().copy(f"COPY {table} ({header}) FROM STDIN (FORMAT csv)") as copy:
            copy.write(rows)

    with sc.App(dsn, requests=[FindFilms, FindRoles, FindAddresses, FindRentals, FindPayments]) as app:
        app.install()

        def total(query):
            return app.query(query, total=True).total

        assert app.query(FindPayments(), aggregates="sum(amount)").aggregates == {
            "sum(amount)": Decimal("67416.51")
        }
        assert total(FindRentals(return_date__isnull=True)) == 183
        assert (total(FindAddresses(address2="")), total(FindAddresses(address2=None))) == (599, 4)
        assert total(FindFilms(title__startswith="a")) == 46
        assert total(FindFilms(length__between=(60, 90), rating__in=["G", "PG"])) == 87
        films = app.query(FindFilms(), aggregates=["min(length)", "max(length)", "sum(rental_rate)"])
        assert list(films.aggregates.values()) == [46, 185, Decimal("2980.00")]
        assert total(FindRoles(actor__last_name="GUINESS")) == 81

    with sc.App(dsn) as bare:
        for table in tables:
            bare.track(table)
        queries = [kind() for name, kind in bare.request_types().items() if name.startswith("Query")]
        assert sum(bare.query(query, total=True).total for query in queries) == 49_636
