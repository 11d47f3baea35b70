"""Random calls, made on one database and then again on another, whose generated keys may differ."""

from bisect import bisect
from dataclasses import dataclass, field
from uuid import UUID

import psycopg

import sidecar as sc
from tests.replay.oracle import programs

KINDS = ["plain", "gift", "rush"]
WEIGHTS = {"create": 4, "patch": 4, "family": 4, "delete": 1, "sweep": 0.5, "save": 1}


@dataclass(frozen=True)
class Key:
    """The key of the row with this code, whatever it is in the database at hand."""

    table: str
    code: str


@dataclass(frozen=True)
class Call:
    type: str
    arguments: dict

    def faults(self):
        """Those that this call would meet."""
        table, name = self.type.split(".")
        shapes = {2: [f"{table}.blank_line"], 3: [f"{table}.lost_line"]}
        own = [] if name in ("delete", "sweep", "save") else [self.type]
        return own + shapes.get(len(self.arguments.get("amounts", ())), [])


@dataclass
class Run:
    """A version of the app on a database, and what each step has left there."""

    site: object
    schema: object
    mended: frozenset = frozenset()
    keys: list = field(default_factory=list)
    """After each step, the key of each row by its table and code."""
    times: list = field(default_factory=list)
    events: list = field(default_factory=list)

    def __post_init__(self):
        self.site.create(self.schema.definition(self.mended))
        self.types = programs.deploy(self.site, self.schema, self.mended)
        self._look()

    def release(self, mended):
        """Deploys the version without these faults, and gives them back."""
        for name, text in self.schema.functions(mended).items():
            if name in mended:
                self.site.db.execute(text)
        self.mended, self.types = mended, programs.deploy(self.site, self.schema, mended)
        return mended

    def look_again(self):
        """Counts what a replay has done as part of the last step."""
        del self.keys[-1], self.times[-1], self.events[-1]
        self._look()

    def take(self, step):
        """A step is plain SQL, or a list of calls for one transaction. Gives the error, if it fails."""
        try:
            if isinstance(step, str):
                self.site.db.execute(step)
            elif len(step) == 1:
                self.site.app.execute(self._request(step[0]))
            else:
                self.site.app.execute_many([self._request(call) for call in step])
        except (sc.Conflict, sc.NotFound, psycopg.IntegrityError) as error:
            return error
        self._look()
        return None

    def _request(self, call):
        arguments = {
            name: self._key(given) if isinstance(given, Key) else given
            for name, given in call.arguments.items()
        }
        kind = self.types[call.type]
        return kind(arguments=arguments) if call.type.endswith(programs.HANDLERS) else kind(**arguments)

    def _key(self, key):
        (table,) = (table for table in self.schema.tables if table.name == key.table)
        if table.key_type == "uuid":
            return UUID(self.keys[-1].get(key, "0" * 32))
        return int(self.keys[-1].get(key, 0))

    def _look(self):
        tables = [table.name for table in self.schema.tables] + ["tag"]
        selects = [f"SELECT '{table}', code, id::text FROM {table}" for table in tables]
        rows = self.site.rows(
            " UNION ALL ".join([*selects, "SELECT 'ledger', id::text, id::text FROM ledger"])
        )
        self.keys.append({Key(table, code): key for table, code, key in rows})
        ((time, event),) = self.site.rows("SELECT clock_timestamp(), max(id) FROM sidecar.crud_event")
        self.times.append(time)
        self.events.append(event)

    def step_at(self, time):
        """Two runs read different clocks, but a time falls in the same step of each."""
        return None if time is None else f"in step {bisect(self.times, time)}"

    def drawn(self):
        """The rows after each step, with the keys that came from sequences."""
        return [{row: key.isdigit() and key for row, key in keys.items()} for keys in self.keys]


def make_history(random, run, numbers, *, plain_sql):
    """Takes random steps, and gives those that worked."""
    steps = []
    for number in numbers:
        chooser = Chooser(random, run, f"r{number}")
        if plain_sql and number > 2 and random.random() < 0.2:
            step = chooser.statement()
        else:
            step = [chooser.call(place) for place in "abc"[: random.choice([1] * 8 + [2, 3])]]
        if run.take(step) is None:
            steps.append(step)
    return steps


class Chooser:
    """Makes up one step, for the rows that are there."""

    def __init__(self, random, run, code):
        self.random, self.tables, self.code = random, run.schema.tables, code
        # Other rows, such as "blank r1a", come and go with the version.
        self.rows = sorted((key for key in run.keys[-1] if key.code.startswith("r")), key=repr)

    def row(self, table):
        rows = [key for key in self.rows if table and key.table == table.name]
        return self.random.choice(rows) if rows else None

    def call(self, place):
        random = self.random
        table = random.choice([table for table in self.tables if not table.parent or self.row(table.parent)])
        row, amount = self.row(table), random.randint(1, 30)
        new = {"code": self.code + place, "parent_id": self.row(table.parent)}
        shared = {"shared": random.choice(["x", "y"]), "amount": amount, "parent_id": new["parent_id"]}
        options = {
            "create": new | {"amount": amount} | random.choice([{}, {"kind": random.choice(KINDS)}]),
            "save": {"id": 1, "factor": random.randint(1, 4)},
            "tally": new | {"of": random.choice(self.tables).name},
            "label": {"names": [random.choice([name, name.upper()]) for name in random.sample("klmn", 2)]},
            "upsert": shared,
            "claim": new | shared,
            "attempt": new | {"amount": amount},
        }
        if table.children:
            amounts = [random.randint(1, 9) for _ in range(random.randint(1, 3))]
            options["family"] = new | {"amounts": amounts, "nested": random.random() < 0.5}
        if row:
            options["patch"] = {"id": row} | random.choice(
                [{"amount": amount}, {"kind": random.choice(KINDS)}]
            )
            options["delete"] = {"id": row}
            options["sweep"] = {"kind": random.choice(KINDS), "amount": list(range(amount, amount + 8))}
            options["shift"] = {"parent_id": new["parent_id"], "amount": amount}
            options["move"] = {"id": row, "parent_id": new["parent_id"]}
        if row and table.children:
            options["purge"] = {"code": new["code"], "id": row}
        (name,) = random.choices(list(options), [WEIGHTS.get(name, 1.5) for name in options])
        return Call("rate.save" if name == "save" else f"{table.name}.{name}", options[name])

    def statement(self):
        table, amount = self.random.choice(self.tables), self.random.randint(1, 30)
        parent = self.row(table.parent)
        link = f"(SELECT id FROM {parent.table} WHERE code = '{parent.code}')" if parent else "NULL"
        options = [
            f"INSERT INTO {table.name} (code, amount, parent_id) SELECT '{self.code}', {amount}, {link}",
            "UPDATE rate SET factor = factor + 1",
        ]
        if row := self.row(table):
            options += [
                f"UPDATE {table.name} SET amount = amount + {amount} WHERE code = '{row.code}'",
                f"UPDATE {table.name} SET kind = 'checked' WHERE code = '{row.code}'",
                f"DELETE FROM {table.name} WHERE code = '{row.code}'",
            ]
        return self.random.choice(options)
