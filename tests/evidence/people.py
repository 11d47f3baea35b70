"""A small tracked table for the tests of seal, erase and prune."""

import subprocess

PERSON = """
CREATE TABLE person (
    id integer PRIMARY KEY, name text NOT NULL, email text, visits integer NOT NULL DEFAULT 0)
"""


def value(db, query, *params):
    return db.execute(query, params or None).fetchone()[0]


def event_ids(db):
    return [event_id for (event_id,) in db.execute("SELECT id FROM sidecar.event ORDER BY id")]


def write(db, statement, *params):
    """Runs plain SQL, and gives its event's id."""
    db.execute(statement, params or None)
    return value(db, "SELECT max(id) FROM sidecar.event")


def request(app, name, /, **fields):
    return app.execute(app.request_type(name)(**fields))


def add_people(app, count):
    for n in range(1, count + 1):
        request(app, "CreatePerson", id=n, name=f"Person {n}", email=f"person{n}@example.com")


def changes_of(event_id):
    return f"token = (SELECT token FROM sidecar.event WHERE id = {event_id})"


def dump(pg_bin, dsn):
    return subprocess.run([pg_bin / "pg_dump", dsn], check=True, capture_output=True, text=True).stdout


def assert_sound(app, anchor=None, **options):
    """Verify passes, with and without the app's code, and a replay finds nothing to change."""
    reports = [app.verify(anchor=anchor), app.verify(replay=True), app.replay(**options)]
    assert [(report.problems, list(report.differences)) for report in reports] == [([], [])] * 3
