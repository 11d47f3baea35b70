"""Replay into another database, or from another store: the log goes first, then the rows are built there."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import psycopg

from sidecar.catalog.tables import read_table, read_tables
from sidecar.database.pool import Pool
from sidecar.database.sessions import Connection, run, transaction
from sidecar.errors import InvalidRequest
from sidecar.log.store import EventStore
from sidecar.log.transfer import copy_log, load_log
from sidecar.replay.operations import Replay
from sidecar.replay.report import Report
from sidecar.schema.migrations import applied_versions


def replay_into(job: Replay, source: Connection, dsn: str) -> Report:
    tables = None if job.table is None else [read_table(source, job.table).id]

    def load(target: Connection) -> None:
        if _same_database(source, target):
            raise InvalidRequest(
                "--into names the database that the log is in. Name another, or leave --into out to "
                "replay in place. Nothing was changed."
            )
        copy_log(source, target, table_ids=tables, progress=job.progress)

    return _restore(job, dsn, load)


def holds_tracked_rows(dsn: str) -> bool:
    """Whether a replay into it has rows at stake. It refuses any untracked table that has rows."""
    with _connected(dsn) as opened:
        tables = read_tables(opened) if applied_versions(opened) else []
        return any(run(opened, f"SELECT FROM {table.sql_name} LIMIT 1").rowcount for table in tables)


def _same_database(one: Connection, other: Connection) -> bool:
    """An advisory lock belongs to one database, whatever address, role or pooler leads there."""
    query, lock = "SELECT pg_try_advisory_xact_lock($1::bigint)", secrets.randbits(63)
    with one.transaction(force_rollback=True), other.transaction(force_rollback=True):
        run(one, query, lock)
        return not run(other, query, lock).fetchall()[0][0]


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
