"""Generated tables: each after the first refers to an earlier one, or to itself."""

from dataclasses import dataclass

from hypothesis import strategies as st

from sidecar.catalog.tables import quote
from tests.machine.values import KINDS

NAMES = [
    *(("public", name) for name in ("item", "order", 'Odd "one"', "100%s", "größe 表", "a.b")),
    *(("Other %", name) for name in ("item", "order")),
]
COLUMNS = ["v", "select", "Mixed Case", "%(x)s", 'q"uote', "ключ", "t", "$1", "key", "copy", "{b}"]
KEYS = {
    "serial": {"id": "serial"},
    "identity": {"id": "bigint GENERATED ALWAYS AS IDENTITY"},
    "text": {"Code": "text"},
    "composite": {"id": "integer", "Code": "text"},
    "deferrable": {"id": "integer"},
}
ACTIONS = [
    "ON DELETE CASCADE ON UPDATE CASCADE",
    "ON DELETE SET NULL ON UPDATE CASCADE",
    "ON DELETE CASCADE ON UPDATE SET NULL",
    "DEFERRABLE INITIALLY DEFERRED",
]
SHARED = """
CREATE SCHEMA "Other %";
CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql
AS 'BEGIN NEW.stamp := clock_timestamp(); RETURN NEW; END';
"""


@dataclass(eq=False, repr=False)
class Table:
    """Besides its key and `values`, each has a counter `n`, a `secret` to erase, and a time `stamp`."""

    schema: str
    relname: str
    key_kind: str
    values: dict[str, str]
    generated: bool
    partitioned: bool
    stamped: bool
    parent: "Table | None" = None
    action: str = ""

    def __repr__(self):
        return self.sql

    @property
    def name(self):
        return self.relname if self.schema == "public" else f"{self.schema}.{self.relname}"

    @property
    def sql(self):
        return f"{quote(self.schema)}.{quote(self.relname)}"

    @property
    def key(self):
        return list(KEYS[self.key_kind])

    @property
    def link(self):
        return [f"parent {name}" for name in self.parent.key] if self.parent else []

    @property
    def columns(self):
        return ["n", *self.key, *self.link, "secret", *self.values, "stamp", *["twice"] * self.generated]

    def definition(self):
        types = KEYS[self.key_kind] | self.values
        types |= {name: "text" if name.endswith("Code") else "bigint" for name in self.link}
        types |= {
            "n": "integer DEFAULT 0",
            "secret": "text",
            "stamp": "timestamptz DEFAULT clock_timestamp()",
        }
        types["twice"] = "integer GENERATED ALWAYS AS (n * 2) STORED"
        parts = [f"{quote(name)} {types[name]}" for name in self.columns]
        parts.append(f"PRIMARY KEY ({listed(self.key)}){' DEFERRABLE' * (self.key_kind == 'deferrable')}")
        if self.parent:
            parts.append(f"FOREIGN KEY ({listed(self.link)}) REFERENCES {self.parent.sql} {self.action}")
        statements = [f"CREATE TABLE {self.sql} ({', '.join(parts)})"]
        if self.partitioned:
            statements[0] += f" PARTITION BY HASH ({listed(self.key)})"
            statements += [
                f"CREATE TABLE {quote(self.schema)}.{quote(f'{self.relname} {n}')} PARTITION OF {self.sql}"
                f" FOR VALUES WITH (MODULUS 2, REMAINDER {n})"
                for n in range(2)
            ]
        if self.stamped:
            statements.append(
                f"CREATE TRIGGER stamp BEFORE UPDATE ON {self.sql} FOR EACH ROW EXECUTE FUNCTION stamp()"
            )
        return "; ".join(statements)


def listed(names):
    return ", ".join(map(quote, names))


@st.composite
def schemas(draw):
    tables = []
    for schema, relname in draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=3, unique=True)):
        values = draw(st.dictionaries(st.sampled_from(COLUMNS), KINDS, min_size=1, max_size=3))
        key_kind = draw(st.sampled_from(list(KEYS)))
        tables.append(Table(schema, relname, key_kind, values, *(draw(st.booleans()) for _ in range(3))))
        # PostgreSQL does not let a foreign key refer to a deferrable key.
        parents = [table for table in tables if table.key_kind != "deferrable"]
        tables[-1].parent = draw(st.sampled_from([*parents[:-1], None, *parents]))
        tables[-1].action = draw(st.sampled_from(ACTIONS))
    return tables
