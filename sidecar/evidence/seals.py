"""Extending the chain over the events that have committed."""

import os
import time
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from sidecar.catalog.tables import check_version
from sidecar.database.sessions import Connection, Progress, no_progress, run, transaction
from sidecar.errors import SetupError
from sidecar.evidence.checking import check_chain
from sidecar.evidence.encoding import (
    NO_HEAD,
    SALT_SIZE,
    Link,
    Salts,
    digest_of_events,
    digest_of_lines,
    event_digest,
)
from sidecar.evidence.parts import read_parts, streamed
from sidecar.sqlfile import statements_beside

__all__ = ["check_chain", "seal"]

SQL = statements_beside(__file__)
EVENTS_PER_SEAL = 1000
_LOWEST_ID = -(2**63)
_PATIENCE = 0.2


class Latest(NamedTuple):
    number: int
    settled: int
    head: bytes


class _Horizon(NamedTuple):
    newest: int
    settled: int
    """Every event up to this id that will ever commit has done so."""
    writers: list[str]


def seal(connection: Connection, *, progress: Progress = no_progress) -> str:
    """Seals every committed event, and returns the head of the chain. Each seal commits by itself."""
    check_ready(connection)
    horizon = _horizon(connection)
    start, done = _LOWEST_ID, 0
    progress("Sealing", done, None)
    while True:
        with transaction(connection):
            run(connection, SQL["lock"])
            latest = latest_seal(connection)
            # What turns up among settled events was inserted, and sealing it would vouch for it.
            start = max(start, latest.settled + 1) if latest else start
            ids = [row[0] for row in run(connection, SQL["unsealed"], start, horizon.newest, EVENTS_PER_SEAL)]
            more = len(ids) == EVENTS_PER_SEAL
            settled = min(horizon.settled, ids[-1]) if more else horizon.settled
            head = add_seal(connection, ids, settled, horizon.writers, with_facts=not (more and done))
        done += len(ids)
        progress("Sealing", done, None)
        if not more:
            return head.hex()
        start = ids[-1] + 1


def check_ready(connection: Connection) -> None:
    version, restoring = run(connection, SQL["state"]).fetchall()[0]
    check_version(version)
    if restoring:
        raise SetupError("This database is still being filled by `replay --into`. Run that to its end first.")


def latest_seal(connection: Connection) -> Latest | None:
    row = run(connection, SQL["latest"]).fetchone()
    return Latest(*row) if row else None


def _horizon(connection: Connection) -> _Horizon:
    # In this order: whoever holds a lower id than the newest has ended, or is among the writers.
    newest = run(connection, SQL["newest"]).fetchall()[0][0]
    writers = list(outlasting_writers(connection, _PATIENCE))
    if not writers:
        return _Horizon(newest, newest, [])
    # Preparing a transaction changes its name, so it could be any earlier seal's writer.
    earlier = None if "prepared" in writers else run(connection, SQL["settled_earlier"], writers).fetchone()
    return _Horizon(newest, min(newest, earlier[0] or 0) if earlier else 0, writers)


def outlasting_writers(
    connection: Connection, seconds: float, began_by: datetime | None = None
) -> dict[str, int | None]:
    """The transactions that hold an event id now and still do after a wait, each with its process."""
    deadline = time.monotonic() + seconds
    writers = dict(run(connection, SQL["writers"], began_by).fetchall())
    while writers and time.monotonic() < deadline:
        time.sleep(0.01)
        now = run(connection, SQL["writers"], began_by)
        writers = {name: process for name, process in now if name in writers or name == "prepared"}
    return writers


def add_seal(
    connection: Connection,
    ids: Sequence[int],
    settled: int,
    writers: Sequence[str] = (),
    *,
    pruned: int | None = None,
    with_facts: bool = True,
) -> bytes:
    """Adds a seal unless it would say nothing new, and returns the head. The caller holds the lock."""
    latest = latest_seal(connection)
    number, previous = (latest.number + 1, latest.head) if latest else (1, NO_HEAD)
    facts = with_facts and run(connection, SQL["add_facts"], number, pruned).rowcount
    if latest and not ids and not facts and settled <= latest.settled:
        return latest.head
    with streamed(connection, "facts", SQL["facts"], number) as rows:
        facts_digest = digest_of_lines(fact for (fact,) in rows)
    events_digest = _add_events(connection, number, ids)
    sealed_at, microseconds = run(connection, SQL["clock"]).fetchall()[0]
    settled = max(settled, latest.settled) if latest else settled
    link = Link(number, microseconds, settled, pruned, max(ids, default=None), events_digest, facts_digest)
    head = link.head(previous)
    run(connection, SQL["add_seal"], number, sealed_at, *link[2:], head, list(ids), list(writers))
    return head


def _add_events(connection: Connection, number: int, ids: Sequence[int]) -> bytes:
    salts = {event_id: os.urandom(SALT_SIZE) for event_id in ids}
    digests = {
        event_id: event_digest(parts, Salts(salts[event_id], None))
        for event_id, parts in read_parts(connection, ids)
    }
    run(connection, SQL["add_events"], number, list(ids), [digests[i] for i in ids], list(salts.values()))
    return digest_of_events(digests.items())
