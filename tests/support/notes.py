"""A tracked table for attribution tests. Each row's text says who should be named for writing it."""

import psycopg

from sidecar import User
from sidecar.schema import migrations, tracking

TABLE = """
CREATE TABLE note (
    id serial PRIMARY KEY, text text NOT NULL, parent integer REFERENCES note DEFERRABLE INITIALLY DEFERRED);
CREATE FUNCTION add_note(text) RETURNS integer LANGUAGE sql
    AS 'INSERT INTO note (text) VALUES ($1) RETURNING id';
CREATE PROCEDURE add_and_commit() LANGUAGE plpgsql AS $$ BEGIN PERFORM add_note('nobody'); COMMIT; END $$;
"""
INSERT = "INSERT INTO note (text) VALUES (%s)"
ANN, BOB = User(id="1", name="ann"), User(id="2", name="bob")


def create(connection, *, tracked=True):
    connection.execute(TABLE)
    if tracked:
        migrations.install(connection)
        tracking.track(connection, "note")


def written(dsn, columns="coalesce(user_auth_name, 'nobody')"):
    """Each recorded row's text, with these columns of its event, oldest first."""
    with psycopg.connect(dsn) as connection:
        return connection.execute(
            f"SELECT coalesce(new, old) ->> 'text', {columns} FROM sidecar.row_change"
            " JOIN sidecar.crud_event ON id = event_id ORDER BY id"
        ).fetchall()


def assert_attributed(dsn, count):
    rows = written(dsn)
    assert [user for _, user in rows] == [text for text, _ in rows]
    assert len(rows) == count
