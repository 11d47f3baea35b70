"""The copies on which requests run stay right over a long log, and leave nothing behind."""

import psycopg
import pytest

import sidecar as sc
from tests.support.rows import assert_settled

SCHEMA = """
CREATE TABLE till (id int PRIMARY KEY, cash int NOT NULL, source regclass);
CREATE TABLE sale (id serial PRIMARY KEY, till_id int REFERENCES till ON DELETE CASCADE, amount int);
CREATE FUNCTION ring_up() RETURNS trigger LANGUAGE plpgsql
AS $$ BEGIN UPDATE till SET cash = cash + NEW.amount WHERE id = NEW.till_id; RETURN NULL; END $$;
CREATE TRIGGER ring_up AFTER INSERT ON sale FOR EACH ROW EXECUTE FUNCTION ring_up();
INSERT INTO till VALUES (1, 0), (2, 0);
"""


class Sale(sc.Model):
    id: int


class Till(sc.Model):
    id: int


class AddSale(sc.Create[Sale]):
    till_id: int
    amount: int


class Sell(sc.Create[Sale]):
    till_id: int


class Close(sc.Delete[Till]):
    id: int


@pytest.fixture
def deploy(db, dsn):
    db.execute(SCHEMA)
    apps = []

    def make(price, address=dsn):
        apps.append(app := sc.App(address, requests=[AddSale], pool_size=1))
        app.handler(Sell)(lambda request, ctx: ctx.execute(AddSale(till_id=request.till_id, amount=price)))

        @app.handler(Close)
        def close(request, ctx):
            ctx.connection.execute("DELETE FROM till WHERE id = %s", [request.id])
            ctx.connection.execute(
                "UPDATE till SET cash = cash + (SELECT count(*) FROM sale), source = 'sale'"
            )

        app.install()
        return app

    yield make
    for app in apps:
        app.close()


def test_cascades_and_totals_outlast_the_rewriting_of_a_busy_table(deploy, db):
    deploy(1).execute_many([*[Sell(till_id=1)] * 400, *[Sell(till_id=2)] * 3, Close(id=1)])
    report = deploy(10).replay()
    assert (report.ran, report.stood) == (404, 1)
    assert db.execute("SELECT id, cash, source::text FROM till").fetchall() == [(2, 3 * 10 + 3, "sale")]


@pytest.mark.parametrize("pooled", [False, True])
def test_a_replay_leaves_nothing_on_its_connection(deploy, db, dsn, pgbouncer, pooled):
    deploy(1).execute(Sell(till_id=1))
    app = deploy(2, pgbouncer(dsn) if pooled else dsn)
    app.replay()
    assert_settled(app, db)
    with app._database() as connection:
        left = connection.execute("""
            SELECT name FROM pg_prepared_statements WHERE from_sql
            UNION ALL SELECT relname FROM pg_class WHERE relpersistence = 't'""")
        assert left.fetchall() == []
    assert db.execute("SELECT cash FROM till ORDER BY id").fetchall() == [(2,), (0,)]


def test_a_handler_cannot_commit_the_replays_transaction(deploy, db):
    deploy(1).execute(Sell(till_id=1))
    with sc.App(db.info.dsn, models=[Till]) as app:
        app.handler(Sell)(lambda request, ctx: ctx.connection.execute("COMMIT; DELETE FROM public.sale"))
        with pytest.raises(sc.ReplayError, match="ends the request's transaction"):
            app.replay()
    assert db.execute("SELECT count(*) FROM sale").fetchone() == (1,)


def test_rows_that_are_not_utf8_do_not_stop_a_fix(db):
    name = f"{db.info.dbname}_bytes"
    db.execute(f"CREATE DATABASE {name} ENCODING 'SQL_ASCII' LOCALE 'C' TEMPLATE template0")
    dsn = psycopg.conninfo.make_conninfo(db.info.dsn, dbname=name)
    try:
        with psycopg.connect(dsn, autocommit=True, client_encoding="SQL_ASCII") as raw:
            raw.execute(SCHEMA + "ALTER TABLE till ADD name text; UPDATE till SET name = E'caf\\xe9'")
            for price in (1, 2):
                with sc.App(dsn, requests=[AddSale], models=[Till]) as app:
                    sale = AddSale(till_id=1, amount=price)
                    app.handler(Sell)(lambda request, ctx, sale=sale: ctx.execute(sale))
                    app.install()
                    app.execute(Sell(till_id=1))
                    app.replay()
            assert raw.execute("SELECT cash, name FROM till WHERE id = 1").fetchone() == (4, b"caf\xe9")
    finally:
        db.execute(f"DROP DATABASE {name} WITH (FORCE)")


def test_columns_may_have_the_names_that_a_trigger_uses(deploy, db):
    for table in ("till", "sale"):
        for name in (
            "new",
            "old",
            "found",
            "t",
            "r",
            "w",
            "s",
            "image",
            "item",
            "given",
            "probe",
            "noted",
            "n",
        ):
            db.execute(f"ALTER TABLE {table} ADD \"{name}\" text DEFAULT 'x'")
    db.execute("""
        CREATE FUNCTION label() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN NEW.n := NEW.cash; RETURN NEW; END';
        CREATE TRIGGER label BEFORE UPDATE ON till FOR EACH ROW EXECUTE FUNCTION label()""")
    deploy(1).execute(Sell(till_id=1))
    db.execute("UPDATE till SET item = 'y' WHERE id = 1")
    deploy(2).replay()
    assert db.execute("SELECT cash, n, item FROM till WHERE id = 1").fetchone() == (2, "2", "y")
