"""What is installed and tracked, and what needs attention."""

from dataclasses import dataclass, field

from sidecar.catalog.version import read_version
from sidecar.database.sessions import Connection, run, snapshot
from sidecar.errors import SetupError
from sidecar.schema.tracking import user_tables
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_CHECKS_VERSION = 13
"""The first schema that can look for damage and for subscriptions."""


@dataclass(frozen=True)
class TableStatus:
    """One table of the log, as `App.status` found it.

    Attributes:
        name: Its name today, with its schema unless that is `public`.
        active: Whether its writes are recorded. Once it is untracked, the log still has its history.
        key: The columns that identify a row.
        masked: The columns whose values stay out of the log.
        ignored: The columns whose updates alone record no event.
        strict: Whether it refuses a write that has neither a request nor a context.
        problems: What may keep its writes out of the log, such as drift, each as a sentence with its cure.
    """

    name: str
    active: bool
    key: list[str]
    masked: list[str]
    ignored: list[str]
    strict: bool
    problems: list[str]


@dataclass(frozen=True)
class Status:
    """The state of one database's log, from `App.status`.

    Attributes:
        installed: Whether the database has a log.
        version: The version of the log's schema, or 0 if there is none.
        events: How many events the log holds.
        restoring: Whether a `replay --into` this database has yet to finish.
        tables: Each table that is or was tracked.
        untracked: The tables whose writes are not being recorded.
        privileges_lost: Whether the log was restored without its privileges.
        problems: Damage to the log itself, as from a restore over it, each as a sentence with its cure.
    """

    installed: bool
    version: int
    events: int
    restoring: bool
    tables: list[TableStatus]
    untracked: list[str]
    privileges_lost: bool = False
    problems: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether the log is installed, and nothing needs attention."""
        sound = self.installed and not self.restoring and not self.privileges_lost
        return sound and not self.problems and not any(table.problems for table in self.tables)


def status(connection: Connection) -> Status:
    """Read the state of the log and of each table, in one snapshot."""
    with snapshot(connection):
        version = read_version(connection)
        if not version.installed:
            return Status(installed=False, version=0, events=0, restoring=False, tables=[], untracked=[])
        version.require()
        events, restoring, privileges_lost = run(connection, SQL["log"]).fetchall()[0]
        try:
            damage = log_damage(connection)
        except SetupError as unreadable:
            return Status(
                True, version.installed, events, restoring, [], [], privileges_lost, [str(unreadable)]
            )
        gaps = _replication_gaps(connection)
        tables = [
            TableStatus(name, active, key, masked, ignored, strict, _problems(connection, table_id, gaps))
            for table_id, name, active, key, masked, ignored, strict in run(connection, SQL["tables"])
        ]
        untracked = [table.name for table in user_tables(connection) if not table.tracked]
        return Status(True, version.installed, events, restoring, tables, untracked, privileges_lost, damage)


def log_damage(connection: Connection, *, thorough: bool = False) -> list[str]:
    """List what a restore over the live database has done to the log, as sentences with their cures.

    It reads the two ends of the log, or all of it if `thorough`. If the log is too damaged to be read, it
    raises that sentence as a `SetupError`.
    """
    if read_version(connection).installed < _CHECKS_VERSION:
        return []
    sentences = []
    for problem, readable in run(connection, SQL["damage"], thorough):
        sentences.append(f"{problem[0].upper()}{problem[1:]}.")
        if not readable:
            raise SetupError(sentences[-1])
    return sentences


def problems(connection: Connection, table_id: int) -> list[str]:
    """List what may keep a table's writes out of the log, as sentences. An untracked table has none."""
    return _problems(connection, table_id, _replication_gaps(connection, table_id))


def _replication_gaps(connection: Connection, table_id: int | None = None) -> dict[int, list[str]]:
    if read_version(connection).installed < _CHECKS_VERSION:
        return {}
    return dict(run(connection, SQL["replication_gaps"], table_id).fetchall())


def _problems(connection: Connection, table_id: int, gaps: dict[int, list[str]]) -> list[str]:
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
        *(
            f"On table {name}, {gap}. Track it on the publisher, and read its history there."
            for gap in gaps.get(table_id, ())
        ),
    ]
