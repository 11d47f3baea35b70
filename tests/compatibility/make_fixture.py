"""`python -m tests.compatibility.make_fixture FOLDER` stores a small log in today's format."""

import gzip
import json
import re
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import psycopg

import sidecar as sc
from tests.compatibility import shop
from tests.support.cluster import Cluster, find_bin

EVENTS = (
    "SELECT id, event_type, model, model_id, request_type, user_auth_id FROM sidecar.crud_event ORDER BY id"
)


def write_history(app, db, folder):
    """Every kind of event. Returns the anchors."""
    desk = {"user": sc.User("7", "desk"), "remote_ip": "203.0.113.9"}
    db.execute(shop.TABLES)
    db.execute("INSERT INTO customer (name) VALUES ('Early')")
    app.install()
    app.track("Odd.a %")
    pruned = app.execute(shop.Enrol(name="Ada", password="hush"), **desk).id
    anchors = [app.seal()]
    grace = app.execute(shop.Enrol(name="Grace", email="grace@example.org"), **desk, meta={"till": 1}).id
    app.prune(db.execute("SELECT max(id) FROM sidecar.crud_event").fetchone()[0], folder / "archive.jsonl")
    sale = shop.Sell(customer=grace, cents=Decimal("1.10"), sold=datetime(2025, 3, 1, 14, 30, tzinfo=UTC))
    app.execute(sale, **desk, idempotency_key="first sale")
    app.execute_many([shop.SellAbroad(customer=grace), shop.SellAbroad(customer=pruned)], **desk)
    app.execute(shop.Remove(name="Ada"), **desk)
    app.execute(app.request_type("CreateOddA")(a=1, b='é "x"', span="[1,3)"))
    db.execute("""INSERT INTO "Odd"."a %" VALUES (2, '', '{"a":  1.0}', 'empty', '[0:1]={-0,NaN}')""")
    db.execute("UPDATE sale SET cents = 0")
    app.revert(next(app.events(newest_first=True, limit=1)))
    db.execute("DELETE FROM sale")
    app.replay(shop.Sale, 1, requests_only=True)
    anchors.append(app.seal())
    app.execute(shop.Amend(id=grace, email=None), **desk)
    app.erase(shop.Customer, grace, ["email"])
    list(app.follow("mirror", wait=False))
    app.execute(shop.Amend(id=grace, name="Grace H"), **desk)
    return [*anchors, app.seal()]


def dump(programs, dsn):
    command = [programs / "pg_dump", "--no-owner", "--inserts", dsn]
    text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return re.sub(r"^\\(un)?restrict .*\n", "", text, flags=re.MULTILINE)  # These are for psql alone.


def main(folder):
    oldest = find_bin(15)  # Its dumps load into every newer server.
    with Cluster(oldest) as cluster, psycopg.connect(cluster.dsn, autocommit=True) as db:
        with shop.shop(cluster.dsn) as app:
            anchors = write_history(app, db, folder)
            app.export(folder / "export.jsonl")
        (folder / "dump.sql.gz").write_bytes(gzip.compress(dump(oldest, cluster.dsn).encode(), mtime=0))
        expected = {"anchors": anchors, "events": db.execute(EVENTS).fetchall(), "rows": shop.rows(db)}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
