"""What is installed and tracked, and what needs attention."""

from dataclasses import dataclass

from sidecar.catalog.tables import check_version
from sidecar.database.sessions import Connection, run, snapshot
from sidecar.schema.migrations import applied_versions
from sidecar.schema.tracking import user_tables
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


@dataclass(frozen=True)
class TableStatus:
    name: str
    active: bool
    """False once untracked: the log still has its history."""
    key: list[str]
    masked: list[str]
    ignored: list[str]
    strict: bool
    problems: list[str]


@dataclass(frozen=True)
class Status:
    installed: bool
    version: int
    events: int
    restoring: bool
    """A `replay --into` this database has not finished."""
    tables: list[TableStatus]
    untracked: list[str]
    """The tables whose writes are not being recorded."""
    privileges_lost: bool = False
    """The log was restored without its privileges."""

    @property
    def ok(self) -> bool:
        sound = self.installed and not self.restoring and not self.privileges_lost
        return sound and not any(table.problems for table in self.tables)


def status(connection: Connection) -> Status:
    with snapshot(connection):
        applied = applied_versions(connection)
        if not applied:
            return Status(installed=False, version=0, events=0, restoring=False, tables=[], untracked=[])
        check_version(max(applied))
        events, restoring, privileges_lost = run(connection, SQL["log"]).fetchall()[0]
        tables = [
            TableStatus(name, active, key, masked, ignored, strict, problems(connection, table_id))
            for table_id, name, active, key, masked, ignored, strict in run(connection, SQL["tables"])
        ]
        untracked = [table.name for table in user_tables(connection) if not table.tracked]
        return Status(True, max(applied), events, restoring, tables, untracked, privileges_lost)


def problems(connection: Connection, table_id: int) -> list[str]:
    """Drift and broken triggers, each a sentence that names the table. None for an untracked table."""
    found = run(connection, SQL["problems"], table_id).fetchone()
    if found is None:
        return []
    name, dropped, broken, drift = found
    if dropped:
        return [f"Table {name} was dropped. Run `sidecar untrack {name}`; its history stays."]
    return [
        *(
            f"On table {name}, {finding}. Run `sidecar track {name}`, then `sidecar verify`."
            for finding in broken
        ),
        *(f"Table {name} has drifted: {finding}. Run `sidecar baseline {name}`." for finding in drift),
    ]
