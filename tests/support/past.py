"""Writing a small history by plain SQL."""

import sidecar as sc
from sidecar.schema.migrations import install


def tracked(db, definition, options=None, table="item"):
    install(db)
    db.execute(definition)
    db.execute(f"SELECT sidecar.track('{table}'{f', {options}' if options else ''})")


def write(db, statement, user=None):
    """The id of the newest event after the statement."""
    with db.transaction():
        db.execute("SELECT sidecar.set_context(%s)", [user])
        db.execute(statement)
        return db.execute("SELECT max(id) FROM sidecar.crud_event").fetchone()[0]


def clock(db):
    return db.execute("SELECT clock_timestamp()").fetchone()[0]


def suppressed(dsn, request_type, **fields):
    with sc.App(dsn) as app:
        app.event_filter(lambda event, ctx: None)
        app.execute(app.request_type(request_type)(**fields))
