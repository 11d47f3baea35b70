"""The whole loop on the Pagila history, through the command line, checked by plain SQL."""

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict
from pydantic import field_validator

import sidecar as sc
from examples.pagila import REQUESTS, requests
from tests.support import CHECKOUT
from tests.support.cli import sidecar
from tests.support.rows import bypass, event_ids, kinds, text_of

TABLES = list(requests.CREATES)
RIGHT_ANSWERS = {
    " + ".join(f"(SELECT count(*) FROM {table})" for table in TABLES): (49636,),
    "sum(amount)::text FROM payment": ("67416.51",),
    "count(*) FROM rental WHERE return_date IS NULL": (183,),
    "count(*) FILTER (WHERE address2 = ''), count(*) FILTER (WHERE address2 IS NULL) FROM address": (599, 4),
    "count(*) FROM film WHERE title ILIKE 'a%'": (46,),
    "count(*) FROM film WHERE length BETWEEN 60 AND 90 AND rating IN ('G', 'PG')": (87,),
    "min(length), max(length), sum(rental_rate)::text FROM film": (46, 185, "2980.00"),
    "count(*) FROM film_actor JOIN actor USING (actor_id) WHERE last_name = 'GUINESS'": (81,),
}


@pytest.fixture
def dsn(pagila_history, make_database, monkeypatch):
    clone = make_database(template=conninfo_to_dict(pagila_history)["dbname"])
    monkeypatch.chdir(CHECKOUT)
    return clone


@pytest.fixture
def cli(dsn):
    def run(*arguments, on=dsn, **expected):
        return sidecar("--dsn", on, "--app", "examples.pagila:app", *arguments, **expected)

    return run


def assert_truthful(cli, db, *tables):
    events = event_ids(db)
    cli("verify")
    for table in tables:
        cli("replay", table, "--yes")
    assert event_ids(db) == events


def test_replay_into_an_empty_copy(cli, db, make_database, pagila_dir):
    assert db.execute("SELECT count(*), count(request_type) FROM sidecar.crud_event").fetchone() == (
        65497,
        65497,
    )
    with psycopg.connect(target := make_database(), autocommit=True) as copy:
        copy.execute((pagila_dir / "tables.sql").read_text())
        cli("replay", "--into", target, "--yes")
        assert text_of(copy, *TABLES) == text_of(db, *TABLES)
        assert {query: copy.execute(f"SELECT {query}").fetchone() for query in RIGHT_ANSWERS} == RIGHT_ANSWERS
        highest = copy.execute("SELECT max(actor_id) FROM actor").fetchone()[0]
        made = cli("exec", "CreateActor", '{"first_name": "A", "last_name": "B"}', on=target).json
        assert made["id"] == highest + 1
        assert len(event_ids(copy)) == 65498
        cli("verify", "--replay", on=target)


def test_a_rental_and_its_payments_come_back_and_a_customer_is_rebuilt_alone(cli, db):
    before = text_of(db, "rental", "payment", "customer")
    db.execute("DELETE FROM payment WHERE rental_id = 4591")
    db.execute("DELETE FROM rental WHERE rental_id = 4591")
    cli("replay", "rental", 4591, "--requests-only", "--yes")
    assert_truthful(cli, db, "rental")
    cli("replay", "payment", "--requests-only", "--yes")
    assert_truthful(cli, db, "payment")
    assert text_of(db, "rental", "payment", "customer") == before

    versions = "(SELECT rental_id, xmin::text, ctid FROM rental WHERE customer_id = 1)"
    rentals = text_of(db, versions)
    db.execute("UPDATE customer SET first_name = 'OOPS' WHERE customer_id = 1")
    cli("replay", "customer", 1, "--requests-only", "--yes")
    assert text_of(db, "customer", versions) == {"customer": before["customer"], **rentals}
    assert kinds(db)[65497:] == ["Sql", "Sql", "Replay", "Replay", "Sql", "Replay"]
    cli("verify", "--replay")
    assert cli("exec", "CreateActor", '{"first_name": "A", "last_name": "B"}').json["id"] == 201


def test_one_cell_changed_with_triggers_disabled(cli, db):
    before = text_of(db, "film")
    bypass(db, "film", "UPDATE film SET rental_rate = 0 WHERE film_id = 7")
    (difference,) = cli("verify", "--format", "json", status=1).json["differences"]
    assert (difference["model"], difference["model_id"]) == ("film", "7")
    assert difference["cells"] == {"rental_rate": {"expected": "4.99", "actual": "0.00"}}
    cli("replay", "film", "--yes")
    assert text_of(db, "film") == before
    assert_truthful(cli, db, "film")


def test_a_validator_that_now_lower_cases_emails(dsn, db):
    class CreateCustomer(requests.CreateCustomer):
        @field_validator("email")
        @classmethod
        def lower(cls, email):
            return email.lower() if email[0] < "D" else email

    query = "SELECT customer_id::text, lower(email), email FROM customer WHERE ascii(email) < ascii('D')"
    affected, before = set(db.execute(query)), text_of(db, "customer")
    others = [kind for kind in REQUESTS if kind is not requests.CreateCustomer]
    with sc.App(dsn, requests=[CreateCustomer, *others]) as app:
        differences = app.replay(dry_run=True).differences
        assert {(d.model_id, *d.cells["email"]) for d in differences} == affected != set()
        assert {(d.model, *d.cells) for d in differences} == {("customer", "email")}
        assert text_of(db, "customer") == before
        app.replay("customer")
        assert db.execute("SELECT count(*) FROM customer WHERE email = lower(email)").fetchone() == (
            len(affected),
        )
        assert app.verify("customer", replay=True).ok
