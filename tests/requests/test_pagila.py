"""The Pagila example, against the CSV files as PostgreSQL's own COPY reads them."""

import psycopg
import pytest
from click.testing import CliRunner
from psycopg.conninfo import conninfo_to_dict

from examples.pagila.__main__ import main
from examples.pagila.requests import CREATES
from tests.requests.support import select


@pytest.fixture
def dsn(pagila_history, make_database):
    return make_database(template=conninfo_to_dict(pagila_history)["dbname"])


def test_the_tables_equal_the_files(db, pagila_dir, make_database):
    with psycopg.connect(make_database(), autocommit=True) as copied:
        copied.execute((pagila_dir / "tables.sql").read_text())
        for table in CREATES:
            header, body = (pagila_dir / f"{table}.csv").read_text().split("\n", 1)
            with copied.cursor().copy(f"COPY {table} ({header}) FROM STDIN (FORMAT csv)") as copy:
                copy.write(body)
            columns = header.replace(",last_update", "") if table == "rental" else "t.*"
            rows = f"SELECT ROW({columns})::text FROM {table} t ORDER BY 1"
            assert select(db, rows) == select(copied, rows)
    assert select(db, "INSERT INTO actor (first_name, last_name) VALUES ('A', 'B') RETURNING actor_id") == [
        201
    ]


def test_the_log_holds_each_request_under_its_user(db):
    trade = "CASE WHEN model IN ('rental', 'payment') THEN request_type END"
    counts = f"SELECT {trade}, count(*), count(user_auth_id) FROM sidecar.crud_event GROUP BY 1 ORDER BY 1"
    assert select(db, counts) == [
        ("CreatePayment", 16049, 16049),
        ("CreateRental", 16044, 16044),
        ("PatchRental", 15861, 15861),
        (None, 17543, 0),
    ]
    theirs = "SELECT count(*) FROM sidecar.crud_event WHERE user_auth_id = request_body ->> 'staff_id'"
    assert select(db, theirs) == [16049 + 16044]


def test_a_second_run_is_refused(dsn, pagila_dir):
    outcome = CliRunner().invoke(main, [str(pagila_dir), "--dsn", dsn])
    assert outcome.exit_code == 1
    assert "Name an empty one" in outcome.output
