"""What replay and revert should give, worked out from copies of the tables and never from the log.

A state maps `(table, key)` to the row's cells, each as PostgreSQL's text.
"""

from dataclasses import dataclass, field

from sidecar.catalog.tables import quote

AUTOMATIC = {"stamp", "twice"}


def read_state(db, tables, source=lambda table: table.sql):
    state = {}
    for table in tables:
        cells = ", ".join(
            f"CASE num_nulls(t.{name}) WHEN 0 THEN concat(t.{name}) END" for name in map(quote, table.columns)
        )
        found = db.execute(f"SELECT {cells} FROM {source(table)} t").fetchall()
        rows = [dict(zip(table.columns, row, strict=True)) for row in found]
        keyed = {(table, tuple(row[name] for name in table.key)): row for row in rows}
        assert len(keyed) == len(rows), f"{table} has a key twice"
        state |= sorted(keyed.items(), key=lambda item: item[0][1])
    return state


@dataclass
class Step:
    """One statement, request, batch or command that left events."""

    kind: str
    events: list[int]
    before: dict
    after: dict
    wrote: dict = field(default_factory=dict)
    """The columns that a request set, changed or not, by row."""

    @property
    def changed(self):
        return {row for row in self.before.keys() | self.after if self.before.get(row) != self.after.get(row)}

    def columns(self, row):
        old, new = self.before[row], self.after[row]
        return {name for name in new if old[name] != new[name]} | self.wrote.get(row, set())


def redone(state, step):
    """None if the step updates a row that is not there."""
    state = dict(state)
    for row in step.changed | step.wrote.keys():
        if row not in step.after:
            state.pop(row, None)
        elif row not in step.before:
            state[row] = step.after[row]
        elif row in state:
            state[row] = state[row] | {name: step.after[row][name] for name in step.columns(row)}
        elif row in step.wrote:
            return None
    return state


def undone(state, step):
    return redone(state, Step(step.kind, step.events, step.after, step.before))


def requests_alone(start, steps):
    state = start
    for step in steps:
        if state is not None and step.kind != "Sql":
            state = redone(state, step)
    return state


def merged(inside, outside, in_scope):
    return {row: cells for row, cells in inside.items() if in_scope(row)} | {
        row: cells for row, cells in outside.items() if not in_scope(row)
    }


def assert_same(actual, expected, erased=(), ignoring=()):
    """A secret that has been erased may have become null."""
    assert actual.keys() == expected.keys()
    for row, cells in expected.items():
        for name, cell in cells.items():
            if name not in ignoring and not (cell in erased and actual[row][name] is None):
                assert actual[row][name] == cell, (row, name)
