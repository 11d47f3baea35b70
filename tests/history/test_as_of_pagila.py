"""as_of on the Pagila history, against copies that plain SQL took while it was being written."""

import random
from collections import Counter
from itertools import groupby, islice

import sidecar as sc
from examples.pagila.__main__ import REQUEST_COUNT
from examples.pagila.history import history
from examples.pagila.requests import CREATES, REQUESTS
from tests.support.past import clock

SUMMARY = "SELECT count(*), sum(hashtextextended(r::text, 0)) FROM {} r"


def test_twenty_seeded_points(db, dsn, pagila_dir):
    db.execute((pagila_dir / "tables.sql").read_text(encoding="utf-8"))
    stops = sorted(random.Random(6).sample(range(1, REQUEST_COUNT), 20))
    steps, points = history(pagila_dir), []
    with sc.App(dsn, requests=REQUESTS) as app:
        app.install()
        for number, (start, stop) in enumerate(zip([0, *stops], [*stops, REQUEST_COUNT], strict=True)):
            for user, run in groupby(islice(steps, stop - start), key=lambda step: step[1]):
                app.execute_many((request for request, _ in run), user=user)
            for table in CREATES:
                db.execute(f"CREATE UNLOGGED TABLE {table}_copy_{number} AS TABLE {table}")
            newest = db.execute("SELECT max(id) FROM sidecar.crud_event").fetchone()[0]
            points.append(clock(db) if number % 2 else newest)
        db.execute("ANALYZE sidecar.event, sidecar.change")

        for number, point in enumerate(points[:20]):
            for table in CREATES:
                past = db.execute(SUMMARY.format(f"sidecar.as_of(NULL::{table}, %s)"), [point]).fetchone()
                assert past == db.execute(SUMMARY.format(f"{table}_copy_{number}")).fetchone(), (table, point)
            # Python reads the same fold, so one table a point is enough to test its values.
            table = list(CREATES)[-1 - number % len(CREATES)]
            copy = db.execute(f"TABLE {table}_copy_{number}")
            names = [column.name for column in copy.description]
            expected = Counter(_comparable(dict(zip(names, row, strict=True))) for row in copy)
            assert Counter(map(_comparable, app.as_of(table, at=point))) == expected
    still_out = (
        "SELECT count(*) FROM rental_copy_15 then_ JOIN rental USING (rental_id) WHERE then_.return_date"
    )
    assert db.execute(f"{still_out} IS DISTINCT FROM rental.return_date").fetchone()[0] > 0


def _comparable(row):
    return tuple((name, tuple(value) if isinstance(value, list) else value) for name, value in row.items())
