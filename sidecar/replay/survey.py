"""Asks the server which rows are not simply their last recorded image. That is nearly all of `verify`."""

from dataclasses import dataclass, field
from typing import NamedTuple

from sidecar.catalog.tables import Table
from sidecar.database.sessions import Connection, run
from sidecar.replay.scopes import Scope, live_images, streamed
from sidecar.replay.spill import Row, Spool, State, States
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


class Suspect(NamedTuple):
    key: str
    recorded: str | None
    live: str | None
    event: int | None
    """The last that wrote the row."""


@dataclass
class Survey:
    suspects: dict[int, Spool[Suspect]] = field(default_factory=dict)
    broken: Spool[Row] = field(default_factory=lambda: Spool(tuple))
    """Rows whose images do not join up, or that are in scope by their key."""
    unlogged: set[Row] = field(default_factory=set)
    shared_keys: set[Row] = field(default_factory=set)
    """Keys that several rows have, which only a table with no unique index allows."""
    rows: int = 0

    def starting_states(self) -> States:
        states = States()
        for row in self.broken:
            if row not in self.unlogged:
                states.put(row, State(None, None, broken=True))
        return states


def survey_table(connection: Connection, scope: Scope, table: Table, found: Survey) -> None:
    layout = scope.layouts[table.id]
    suspects = found.suspects[table.id] = Spool(Suspect._make)
    found.unlogged |= {(table.id, key) for (key,) in run(connection, SQL["unlogged"], layout.id)}
    query = SQL["suspects"].format(key=table.key_sql, image=table.image_sql, table=table.sql_name)
    for page in streamed(connection, query, table.id, layout.id):
        for key, recorded, live, event, broken, shared in page:
            suspects.append((key, recorded, live, event))
            if broken:
                found.broken.append((table.id, key))
            if shared:
                found.shared_keys.add((table.id, key))
    if table.id in scope.tables:
        found.rows += run(connection, f"SELECT count(*) FROM {table.sql_name}").fetchall()[0][0]


def survey_row(connection: Connection, scope: Scope, table: Table, key: str, found: Survey) -> None:
    """Follows the row, and each key that it had before, from the start."""
    layout = scope.layouts[table.id]
    for (earlier,) in run(connection, SQL["lineage"], table.id, layout.id, key):
        found.broken.append((table.id, earlier))
    if run(connection, f"{SQL['unlogged']} AND key = $2", layout.id, key).rowcount:
        found.unlogged.add((table.id, key))
    live = live_images(connection, table, [key])
    last = run(connection, SQL["last_event"], table.id, layout.id, key).fetchall()[0][0]
    found.suspects[table.id] = Spool(Suspect._make)
    found.suspects[table.id].append((key, None, live[0][1] if live else None, last))
    found.rows = len(live)
    if len(live) > 1:
        found.shared_keys.add((table.id, key))
