"""Random schemas in which the database does work of its own. Each trigger has a faulty and a mended body."""

from dataclasses import dataclass, field

from tests.replay.oracle.sites import function

KEYS = ["serial", "serial", "bigint GENERATED ALWAYS AS IDENTITY", "uuid DEFAULT gen_random_uuid()"]
UNIQUE_INDEXES = ["(code)", "(code)", "(lower(code))", "(code) WHERE code <> ''"]
SHARED = """
    CREATE TABLE rate (id int PRIMARY KEY, factor int NOT NULL);
    CREATE TABLE tag (id serial PRIMARY KEY, code text NOT NULL UNIQUE, uses int NOT NULL);
    CREATE TABLE ledger (id bigserial PRIMARY KEY, source text, change int, made timestamptz DEFAULT now());
    INSERT INTO rate VALUES (1, 2);"""

WORTH = "coalesce({0}.amount + {0}.total, 0)"
NEW, OLD = WORTH.format("NEW"), WORTH.format("OLD")
ROW = "FOR EACH ROW"
ANY_WRITE = "AFTER INSERT OR UPDATE OR DELETE"
ADD_TO_PARENT = f"""
    UPDATE {{parent}} SET total = total - {OLD} * {{x}} WHERE id = OLD.parent_id;
    UPDATE {{parent}} SET total = total + {NEW} * {{x}} WHERE id = NEW.parent_id"""
SUM_IN_PARENT = """
    UPDATE {parent} p SET total = (SELECT coalesce(sum(amount), 0) + {x} FROM {table} WHERE parent_id = p.id)
    WHERE id IN (OLD.parent_id, NEW.parent_id)"""
POST = "INSERT INTO {schema}ledger (source, change)" + f" VALUES (coalesce(NEW.code, OLD.code), {NEW} - {OLD}"


@dataclass(frozen=True)
class Trigger:
    name: str
    when: str
    body: str
    faulty: str = ""
    mended: str = ""
    """What `{x}` in the body is in each version."""
    each: str = ROW


TRIGGERS = [
    Trigger("adjust", "BEFORE INSERT", "NEW.amount := NEW.amount {x}", "+ 2", "* 2"),
    Trigger("clamp", "BEFORE UPDATE OF amount", "NEW.amount := least(NEW.amount, {x})", "60", "25"),
    Trigger("derive", "BEFORE INSERT OR UPDATE", "NEW.derived := NEW.amount {x} NEW.total", "-", "+"),
    Trigger(
        "price",
        "BEFORE INSERT OR UPDATE OF amount",
        "NEW.priced := NEW.amount {x} (SELECT factor FROM {schema}rate)",
        "+",
        "*",
    ),
    Trigger("touch", "BEFORE UPDATE", "NEW.touched := now()"),
    Trigger("post", ANY_WRITE, POST + " + {x})", "1", "0"),
    Trigger("post_large", ANY_WRITE, f"IF abs({NEW} - {OLD}) > {{x}} THEN {POST}); END IF", "20", "10"),
    Trigger(
        "count_kind",
        "AFTER INSERT",
        """INSERT INTO {schema}tag (code, uses) VALUES (NEW.kind, 1)
           ON CONFLICT (code) DO UPDATE SET uses = tag.uses + {x}""",
        "2",
        "1",
    ),
]
INHERIT = Trigger(
    "inherit",
    "BEFORE INSERT",
    "NEW.inherited := (SELECT {x} FROM {parent} WHERE id = NEW.parent_id)",
    "amount",
    "amount + 1",
)
TOTALS = [
    Trigger("add_up", ANY_WRITE, ADD_TO_PARENT, "2", "1"),
    Trigger("add_up", ANY_WRITE, ADD_TO_PARENT, "2", "1"),
    Trigger("sum_up", ANY_WRITE, SUM_IN_PARENT, "1", "0"),
    Trigger("sum_at_commit", ANY_WRITE, SUM_IN_PARENT, "1", "0", f"DEFERRABLE INITIALLY DEFERRED {ROW}"),
    Trigger(
        "count_up",
        "AFTER INSERT",
        """UPDATE {parent} p SET total = total + {x} * (SELECT count(*) FROM added WHERE parent_id = p.id)
           WHERE id IN (SELECT parent_id FROM added)""",
        "2",
        "1",
        "REFERENCING NEW TABLE AS added FOR EACH STATEMENT",
    ),
]


@dataclass
class Table:
    name: str
    key: str
    unique: str
    generated: bool
    parent: "Table | None"
    on_delete: str
    triggers: list[Trigger]
    children: list["Table"] = field(default_factory=list, repr=False)

    @property
    def key_type(self):
        return "uuid" if self.key.startswith("uuid") else "bigint"

    def definition(self):
        link = "int"
        if self.parent:
            link = f"{self.parent.key_type} REFERENCES {self.parent.name} ON DELETE {self.on_delete}"
        return f"""
            CREATE TABLE {self.name} (
                id {self.key} PRIMARY KEY, code text NOT NULL, parent_id {link}, amount int NOT NULL,
                kind text NOT NULL DEFAULT 'plain', total int NOT NULL DEFAULT 0,
                gross int {"GENERATED ALWAYS AS (amount * 2 + total) STORED" * self.generated},
                derived int, priced int, inherited int, made timestamptz DEFAULT now(), touched timestamptz);
            CREATE UNIQUE INDEX ON {self.name} {self.unique};"""


class Schema:
    """Two to four tables in a tree, beside a rate, tags and a ledger."""

    def __init__(self, random):
        self.tables = []
        for name in ["account", "basket", "entry", "part"][: random.randint(2, 4)]:
            parent = random.choice(self.tables[-2:]) if self.tables else None
            triggers = random.sample(TRIGGERS, random.choice([0, 1, 2, 2, 3]))
            if parent:
                triggers += [INHERIT] * (random.random() < 0.3)
                triggers += [random.choice(TOTALS)] * (random.random() < 0.7)
            table = Table(
                name,
                key=random.choice(KEYS),
                unique=random.choice(UNIQUE_INDEXES),
                generated=random.random() < 0.5,
                parent=parent,
                on_delete=random.choice(["CASCADE", "CASCADE", "CASCADE", "SET NULL", "RESTRICT"]),
                triggers=triggers,
            )
            self.tables.append(table)
            if parent:
                parent.children.append(table)
        # How the trigger functions find their tables.
        self.naming = random.choice(["bare"] * 8 + ["qualified", "search_path"])

    def _triggers(self):
        return [
            (f"{table.name}_{each.name}", table, each) for table in self.tables for each in table.triggers
        ]

    def faults(self):
        return [name for name, _, trigger in self._triggers() if trigger.faulty]

    def functions(self, mended):
        """SQL for the trigger functions, of which those named in `mended` are."""
        schema = "public." * (self.naming == "qualified")
        options = "SET search_path = public, pg_temp" * (self.naming == "search_path")
        texts = {}
        for name, table, trigger in self._triggers():
            body = trigger.body.format(
                x=trigger.mended if name in mended else trigger.faulty,
                schema=schema,
                table=schema + table.name,
                parent=table.parent and schema + table.parent.name,
            )
            texts[name] = function(name, body, options)
        return texts

    def definition(self, mended=()):
        triggers = [
            f"""CREATE {"CONSTRAINT" * ("DEFERRED" in trigger.each)} TRIGGER {name}
                {trigger.when} ON {table.name} {trigger.each} EXECUTE FUNCTION {name}();"""
            for name, table, trigger in self._triggers()
        ]
        tables = [table.definition() for table in self.tables]
        return "\n".join([SHARED, *tables, *self.functions(mended).values(), *triggers])
