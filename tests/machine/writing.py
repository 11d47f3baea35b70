"""The machine's tables, and the ways in which it writes to them."""

from collections import Counter
from contextlib import ExitStack, suppress
from functools import partial
from itertools import count

import psycopg
from hypothesis import note
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize
from psycopg.conninfo import make_conninfo
from psycopg.sql import Literal

import sidecar as sc
from sidecar.catalog.tables import quote
from sidecar.catalog.values import ColumnText
from tests.machine.model import Step, read_state
from tests.machine.tables import SHARED, listed, schemas
from tests.machine.values import values_of
from tests.support.databases import temporary_database
from tests.support.rows import event_ids
from tests.support.values import TYPES

KEY_PARTS = {"id": ["1", "2", "3", "4", "9", "10"], "Code": ["a", "", 'b "c"', "\\N", "[1]", "é,", "ax"]}
STATEMENTS = ["insert", "update", "count", "rekey", "shift", "delete", "upsert", "renew", "clear", "truncate"]
REQUESTS = ["Create", "Save", "Patch", "Update", "Delete"]
REFUSED_SQL = (psycopg.IntegrityError, psycopg.errors.GeneratedAlways)
REFUSED_REQUEST = (sc.Conflict, sc.NotFound)
SETTINGS = [
    "-c TimeZone=UTC",
    "-c TimeZone=Asia/Kathmandu -c IntervalStyle=iso_8601 -c extra_float_digits=-3 -c bytea_output=escape",
]


class Writing(RuleBasedStateMachine):
    def __init__(self, server_dsn, done: Counter):
        """`done` counts the steps that had an effect, over all runs."""
        super().__init__()
        self.server_dsn, self.done, self.stack = server_dsn, done, ExitStack()
        self.steps, self.numbers, self.seen = [], count(100), set()

    def teardown(self):
        self.stack.close()

    def new_database(self):
        dsn = self.stack.enter_context(temporary_database(self.server_dsn))
        db = self.stack.enter_context(psycopg.connect(dsn, autocommit=True, prepare_threshold=None))
        db.execute("SET TimeZone = 'UTC';" + TYPES + SHARED + "; ".join(t.definition() for t in self.tables))
        return dsn, db

    @initialize(
        tables=schemas(),
        settings=st.sampled_from(SETTINGS),
        chance=st.randoms(use_true_random=True),
        data=st.data(),
    )
    def create(self, tables, settings, chance, data):
        self.tables, self.chance, self.data = tables, chance, data
        note("\n".join(table.definition() for table in tables))
        dsn, self.db = self.new_database()
        self.app = self.stack.enter_context(sc.App(make_conninfo(dsn, options=settings)))
        self.app.install()
        self.state = {}
        filled = self.pick([False, True])
        for table in tables:
            if filled:
                self.db.execute(self.inserting(table, [self.new_row(table)]))
            self.app.track(table.name)
        self.start = self.state = self.read()
        self.seen.update(event_ids(self.db))
        self.types = self.app.request_types()
        for table in tables * 3:
            self.one_request("Create", table)

    def pick(self, options):
        """Evenly: Hypothesis favours the first option, which leaves histories dull."""
        return self.chance.choice(list(options))

    def read(self):
        return read_state(self.db, self.tables)

    def note_step(self, kind, wrote=None):
        """Call after anything that may have written. Rows never change without an event (P1)."""
        before, self.state = self.state, self.read()
        events = [event for event in event_ids(self.db) if event not in self.seen]
        assert events or self.state == before
        if events:
            note(f"  -> {kind} {events}")
            self.seen.update(events)
            self.steps.append(Step(kind, events, before, self.state, wrote or {}))
            self.done[kind] += 1

    def assert_untouched(self):
        assert self.read() == self.state
        assert self.seen.issuperset(event_ids(self.db))

    def any_key(self, table):
        return {name: self.pick(KEY_PARTS[name]) for name in table.key}

    def live_key(self, table):
        keys = [key for of, key in self.state if of is table]
        return dict(zip(table.key, self.pick(keys), strict=True)) if keys else self.any_key(table)

    def cells(self, table, *, every=False):
        cells = {"n": str(self.pick(range(3))), "secret": f"hush{next(self.numbers)}z"}
        cells |= {name: self.data.draw(values_of(kind)) for name, kind in table.values.items()}
        if not every:
            kept = self.pick(cells)
            cells = {name: cell for name, cell in cells.items() if name == kept or self.pick([True, False])}
        if table.parent and (every or self.pick([True, False])):
            known = any(of is table.parent for of, _ in self.state)
            parts = self.live_key(table.parent).values() if known else [None] * len(table.link)
            cells |= zip(table.link, parts, strict=True)
        return cells

    def new_row(self, table):
        key = {} if table.key_kind in ("serial", "identity") else self.any_key(table)
        return key | self.cells(table, every=True)

    def inserting(self, table, rows):
        values = ", ".join(f"({', '.join(map(literal, row.values()))})" for row in rows)
        return f"INSERT INTO {table.sql} ({listed(rows[0])}) VALUES {values}"

    def statement(self):
        table, kind = self.pick(self.tables), self.pick(STATEMENTS[:-2] * 2 + STATEMENTS[-2:])
        one, first = equalities(self.live_key(table), " AND "), quote(table.key[0])
        match kind:
            case "insert":
                return self.inserting(table, [self.new_row(table) for _ in range(self.pick([1, 2, 3]))])
            case "update":
                return f"UPDATE {table.sql} SET {equalities(self.cells(table))} WHERE {one}"
            case "count":
                return f"UPDATE {table.sql} SET n = n + 1"
            case "rekey" | "shift" if table.key_kind == "identity":
                return f"UPDATE {table.sql} SET id = DEFAULT WHERE {one if kind == 'rekey' else 'true'}"
            case "rekey":
                return f"UPDATE {table.sql} SET {equalities(self.any_key(table))} WHERE {one}"
            case "shift":
                moved = f"{first} || 'x'" if table.key_kind == "text" else self.pick(["5 - id", "id - 1"])
                return f"UPDATE {table.sql} SET {first} = {moved}"
            case "delete":
                return f"DELETE FROM {table.sql} WHERE {one}"
            case "upsert" if table.key_kind != "deferrable":
                insert = self.inserting(table, [self.new_row(table)])
                return f"{insert} ON CONFLICT ({listed(table.key)}) DO UPDATE SET n = excluded.n + 1"
            case "renew" | "upsert":
                columns = listed([*table.key, *table.link, "n", "stamp"])
                return (
                    f"WITH gone AS (DELETE FROM {table.sql} WHERE {one} RETURNING *)"
                    f" INSERT INTO {table.sql} ({columns}) OVERRIDING SYSTEM VALUE SELECT {columns} FROM gone"
                )
            case "clear":
                return f"DELETE FROM {table.sql} WHERE n > 0"
        return f"TRUNCATE {table.sql} CASCADE"

    def request(self, kind, table):
        """The request, and the cells that it sets by row if it names one."""
        if kind == "Save" and table.key_kind == "deferrable":
            kind = "Patch"  # ON CONFLICT cannot use such a key.
        key = self.pick([self.live_key] * 3 + [self.any_key])(table)
        match kind:
            case "Create":
                key, cells = {}, self.new_row(table)
            case "Update":
                cells = self.cells(table, every=True) | {"stamp": "2020-01-02 03:04"}
            case "Delete":
                key, cells = self.pick([key, key, {"n": "1"}]), {}
            case _:
                cells = self.cells(table)
        (request_type,) = (
            found
            for name, found in self.types.items()
            if name.startswith(kind) and found.__sidecar_table__ == table.name
        )
        note(f"{kind} {table} {key | cells}")
        fields = {name: cell and ColumnText(cell) for name, cell in (key | cells).items()}
        return request_type(**fields), {(table, tuple(key.values())): set(cells)} if key and cells else {}

    def one_request(self, kind, table, **options):
        request, wrote = self.request(kind, table)
        try:
            self.app.execute(request, user=sc.User(str(next(self.numbers))), **options)
        except REFUSED_REQUEST as error:
            note(f"  refused: {error}")
            if options:
                raise
            return self.assert_untouched()
        return self.note_step(kind, wrote)

    def one_statement(self):
        statement = self.statement()
        note(statement)
        self.db.execute(statement)
        self.note_step("Sql")

    def write(self):
        self.pick([self.requests, self.plain_sql] * 2 + [self.batch, self.transaction])()

    def requests(self):
        for _ in range(self.pick([2, 1, 3])):
            self.one_request(self.pick(REQUESTS), self.pick(self.tables))

    def batch(self):
        requests = [self.request(self.pick(REQUESTS), self.pick(self.tables))[0] for _ in range(3)]
        try:
            self.app.execute_many(requests)
        except REFUSED_REQUEST:
            self.assert_untouched()
        self.note_step("Batch")

    def plain_sql(self):
        for _ in range(self.pick([2, 1, 3])):
            self.block(self.one_statement)

    def transaction(self):
        def savepoints():
            for _ in range(3):
                request = partial(self.one_request, self.pick(REQUESTS), self.pick(self.tables), conn=self.db)
                self.block(self.pick([self.one_statement, request]), rollback=self.pick([False, False, True]))

        self.block(savepoints, rollback=self.pick([False, False, True]))

    def block(self, work, *, rollback=False):
        """A transaction, or inside one a savepoint. The model forgets what is rolled back."""
        earlier, kept = (self.state, list(self.steps), set(self.seen)), False
        note("BEGIN")
        # TRUNCATE refuses a table whose deferred checks are still to run.
        with suppress(*REFUSED_SQL, *REFUSED_REQUEST, psycopg.errors.ObjectInUse):
            with self.db.transaction(force_rollback=rollback):
                work()
            kept = not rollback
        note("COMMIT" if kept else "ROLLBACK")
        if not kept:
            self.done["rollback"] += len(self.steps) > len(earlier[1])
            self.state, self.steps, self.seen = earlier
            self.assert_untouched()


def literal(cell):
    return Literal(cell).as_string()


def equalities(cells, separator=", "):
    return separator.join(f"{quote(name)} = {literal(cell)}" for name, cell in cells.items())
