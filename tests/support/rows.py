"""Looking at tables and the log by plain SQL."""


def text_of(db, *tables):
    """Each table's rows as PostgreSQL spells them."""
    return {
        table: sorted(row for (row,) in db.execute(f"SELECT whole_row::text FROM {table} whole_row"))
        for table in tables
    }


def event_ids(db):
    return [event for (event,) in db.execute("SELECT id FROM sidecar.crud_event ORDER BY id")]


def kinds(db):
    return [kind for (kind,) in db.execute("SELECT event_type FROM sidecar.crud_event ORDER BY id")]


def bypass(db, table, statement):
    """Writes behind the log's back."""
    db.execute(
        f"ALTER TABLE {table} DISABLE TRIGGER USER; {statement}; ALTER TABLE {table} ENABLE TRIGGER USER"
    )


def assert_settled(app, db):
    """P6: verify passes, and a plain replay changes nothing."""
    events = event_ids(db)
    for report in (app.verify(), app.verify(replay=True), app.replay(), app.replay(images=True)):
        assert (report.problems, list(report.differences)) == ([], [])
    assert event_ids(db) == events
