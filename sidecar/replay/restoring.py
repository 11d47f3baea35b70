"""Replay into another database, or from another store: the log goes first, then the rows are built there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import psycopg

from sidecar.catalog.tables import read_table
from sidecar.database.pool import Pool
from sidecar.database.sessions import Connection, transaction
from sidecar.errors import InvalidRequest
from sidecar.log.store import EventStore
from sidecar.log.transfer import copy_log, load_log
from sidecar.replay.operations import Replay
from sidecar.replay.report import Report


def replay_into(job: Replay, source: Connection, dsn: str) -> Report:
    tables = None if job.table is None else [read_table(source, job.table).id]
    return _restore(
        job, dsn, lambda target: copy_log(source, target, table_ids=tables, progress=job.progress)
    )


def replay_from(job: Replay, store: EventStore, target: Pool | str) -> Report:
    tables = None if job.table is None else [job.table]
    return _restore(job, target, lambda opened: load_log(store, opened, tables=tables, progress=job.progress))


def _restore(job: Replay, target: Pool | str, load: Callable[[Connection], None]) -> Report:
    if job.key is not ...:
        raise InvalidRequest("--into and --from rebuild a table or a whole database, not one row.")
    with _connected(target) as opened:
        if not job.dry_run:
            load(opened)
            return job.run(opened)
        with transaction(opened):
            load(opened)
            report = job.run(opened)
            raise psycopg.Rollback
    return report


@contextmanager
def _connected(target: Pool | str) -> Iterator[Connection]:
    pool = Pool(lambda: target, 1) if isinstance(target, str) else target
    try:
        with pool.connection() as opened:
            yield opened
    finally:
        if pool is not target:
            pool.close()
