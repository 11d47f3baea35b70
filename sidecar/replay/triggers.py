"""The database's own code: its triggers and functions, and what each of them may reach.

PostgreSQL runs that code. Its text is only read to learn what it *may* reach, and names are not trusted for
safety: all of it runs read-only, and the sandbox counts the reads of real tables.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from sidecar.catalog.tables import Table, TableColumn
from sidecar.database.sessions import Connection, run
from sidecar.replay.scope import names_in_full
from sidecar.sqlfile import statements_beside
from sidecar.sqltext import DottedName, Token, dotted_names, tokenize

SQL = statements_beside(__file__)
INSERT, DELETE, UPDATE = 4, 8, 16
"""As in pg_trigger.tgtype."""
ANY = "*"
"""Among names of columns: any column at all."""
CATCHES, UNORDERED = "(catches errors)", "(takes the first row)"
"""Among `Reach.words`: it may go on after an error; it has a LIMIT and no ORDER BY."""
MOVING_CLOCKS = ("clock_timestamp()", "statement_timestamp()")
"""These give the event's start on a first run and its end on a repeat, which shows what depends on them."""
CLOCK = {
    **dict.fromkeys(("now()", "transaction_timestamp()", "current_timestamp", *MOVING_CLOCKS), "timestamptz"),
    **{"current_date": "date", "current_time": "timetz", "localtimestamp": "timestamp", "localtime": "time"},
}
SEQUENCES = {"nextval()": "nextval", "currval()": "currval", "lastval()": "currval"}
_SESSION = {
    *("current_user", "session_user", "current_role", "system_user", "user", "current_setting()"),
    *("txid_current()", "pg_current_xact_id()", "pg_backend_pid()", "inet_client_addr()", "current_query()"),
    *("inet_client_port()", "current_database()", "current_catalog", "tg_relid", "tg_table_schema"),
    "timeofday()",
}
"""What was otherwise in the writer's session, or on the real table, and is not recorded."""
CAUSED_BY_COPIES = ("25006", "42", "0A000", "55")
"""Errors for which the copies may be to blame: they are read-only, and have other names and row types."""
_STAMP = re.compile(
    r"begin new \. (\w+) (?:: )?= (?:(?:now|clock_timestamp) \( \)|current_timestamp) ; return new ; end ?;?"
)
Name = tuple[str, str]


@dataclass
class Reach:
    """What some SQL may touch, with the functions that it calls. It errs on the side of too much."""

    relations: set[int] = field(default_factory=set)
    written: set[int] = field(default_factory=set)
    read: set[int] = field(default_factory=set)
    functions: set[Name] = field(default_factory=set)
    words: set[str] = field(default_factory=set)
    """Its names and keywords. A call has `()` after it, and `ANY` stands for a whole row."""
    tested: set[str] = field(default_factory=set)
    """Those that follow a WHERE."""
    assigned: set[str] = field(default_factory=set)
    """The columns of NEW that it sets."""
    uncertain: set[str] = field(default_factory=set)
    """The columns that it may fill from what a replay cannot give it."""

    ambiguous: set[str] = field(default_factory=set)
    """The names, given without a schema, that tables in several schemas have."""

    ages: set[int] = field(default_factory=set)
    """Those of its triggers and functions, in transactions."""

    def changed_since(self, event_age: int | None) -> bool:
        """Whether any of them is known to be newer than an event."""
        return event_age is not None and any(0 <= age <= event_age for age in self.ages)

    def add(self, other: "Reach") -> "Reach":
        for name, members in vars(other).items():
            vars(self)[name] |= members
        return self

    @property
    def self_contained(self) -> bool:
        return not self.relations and self.words.isdisjoint(("execute", "call", "tg_table_name", *SEQUENCES))


class Trigger(NamedTuple):
    """One of the app's triggers, or a rule. `kind` is its pg_trigger.tgtype."""

    name: str
    definition: str
    kind: int
    deferrable: bool
    copyable: bool
    """False for a partition's own trigger, and for a rule."""
    reach: Reach
    stamp: str | None
    """Its one column, if all that it ever does is set that to the time."""

    @property
    def before_row(self) -> bool:
        return self.kind & 3 == 3

    @property
    def local(self) -> bool:
        """Whether it needs nothing but its own row."""
        return bool(self.kind & 1) and self.copyable and not self.deferrable and self.reach.self_contained


class Routines:
    """The tracked tables' triggers, and the app's functions."""

    def __init__(self, connection: Connection, tables: Mapping[int, Table]) -> None:
        self.connection, self.tables = connection, tables
        self.ids = {table.oid: table.id for table in tables.values()}
        self.relations: dict[Name, int] = {}
        self.functions: dict[Name, list[tuple[Any, ...]]] = defaultdict(list)
        self.untracked: dict[int, Name] = {}
        self._named: dict[str, list[Name]] = defaultdict(list)
        self._reaches: dict[Name | int, Reach] = {}
        self.reach = lru_cache(2000)(self._reach)
        with names_in_full(connection):
            for schema, name, oid, is_table in run(connection, SQL["relations"]):
                self.relations[schema, name] = oid
                if is_table and oid not in self.ids and schema != "sidecar":
                    self.untracked.setdefault(oid, (schema, name))
            for schema, name, *definition in run(connection, SQL["functions"]):
                self.functions[schema, name].append(tuple(definition))
            found = run(connection, SQL["triggers"], list(self.ids)).fetchall()
        for full_name in {*self.relations, *self.functions}:
            self._named[full_name[1]].append(full_name)
        self.references = [
            (self.ids[child], self.ids[parent], acts)
            for child, parent, acts in run(connection, SQL["references"], list(self.ids))
        ]
        self.triggers: dict[int, list[Trigger]] = defaultdict(list)
        for oid, *trigger in found:
            self.triggers[self.ids[oid]].append(self._trigger(*trigger))

    def on(self, table: int, operations: int) -> list[Trigger]:
        return [trigger for trigger in self.triggers.get(table, ()) if trigger.kind & operations]

    def assigned(self, table: Table, operations: int) -> set[str]:
        """The columns that the table's BEFORE triggers may set."""
        names = {name for t in self.on(table.id, operations) if t.before_row for name in t.reach.assigned}
        return set(table.stored) if ANY in names else names

    def fired(self, table: int) -> Reach:
        """All that a write to the table may set off, through triggers and cascades."""
        if table not in self._reaches:
            reach, seen, pending = Reach(), {table}, [table]
            for current in pending:
                for trigger in self.triggers.get(current, ()):
                    reach.add(trigger.reach)
                following = {child for child, parent, acts in self.references if acts and parent == current}
                pending += (following | self.tracked(reach.written)) - seen
                seen.update(pending)
            self._reaches[table] = reach
        return self._reaches[table]

    def tracked(self, oids: Collection[int]) -> set[int]:
        return {self.ids[oid] for oid in oids if oid in self.ids}

    def connected(self, tables: Collection[int]) -> set[int]:
        """These tables, and all that are tied to them by triggers and cascades."""
        ties = [{child, parent} for child, parent, acts in self.references if acts]
        for table, triggers in self.triggers.items():
            for reach in (trigger.reach for trigger in triggers):
                anywhere = reach.words & {"execute", "call"}
                ties.append({table, *(self.tables if anywhere else self.tracked(reach.relations))})
        found = set(tables)
        while more := {table for tie in ties if tie & found for table in tie} - found:
            found |= more
        return found

    def is_volatile(self, column: TableColumn) -> bool:
        """Whether its default comes from a sequence, chance or the session, and so from the record."""
        if column.default is None or column.generated or "nextval(" in column.default:
            return not column.generated and bool(column.identity or column.default)
        reach = self.reach(column.default)
        return bool(reach.words & self._volatile or reach.uncertain)

    def keeps_default(self, table: Table, column: str, event_age: int | None) -> bool:
        """Whether a cell that is left to its default gets the recorded value: a new default is for new rows.

        If the default is known to be older than the event, it is left to PostgreSQL.
        """
        if event_age is None:
            return column not in self.assigned(table, INSERT)
        return self._ages[table.oid, column] <= event_age

    @cached_property
    def _ages(self) -> dict[tuple[int, str], int]:
        return {(oid, name): age for oid, name, age in run(self.connection, SQL["ages"], list(self.ids))}

    @cached_property
    def constrained(self) -> dict[int, set[str]]:
        """By table, the columns that a check, a unique index or either end of a foreign key depends on."""
        found: dict[int, set[str]] = defaultdict(set)
        for oid, name in run(self.connection, SQL["constrained"], list(self.ids)):
            found[self.ids[oid]].add(name)
        return found

    @cached_property
    def _volatile(self) -> set[str]:
        return {"statement_timestamp()", *(name for (name,) in run(self.connection, SQL["volatile"]))}

    def names(self, tokens: Sequence[Token]) -> Iterator[tuple[DottedName, str, list[Name]]]:
        """Each name, as `Reach.words` spells it, with the functions or the relations that it may mean."""
        for name in dotted_names(tokens):
            called = name.after < len(tokens) and tokens[name.after].spells("(")
            if called and name.position and tokens[name.position - 1].spells("into", "references", "on"):
                called = not any(found in self.relations for found in self._named.get(name.values[-1], ()))
            known, values = self.functions if called else self.relations, name.values
            meanings = [values[:2]] if values[:2] in known else self._named.get(values[0], [])
            meanings = [found for found in meanings if found[0] != "sidecar" or found == values[:2]]
            word = f"{values[-1]}()" if called and values[-1] not in CLOCK else values[-1]
            is_keyword = called or (len(values) == 1 and name.parts[0].kind == "word")
            word = word if is_keyword or word not in (*CLOCK, *_SESSION, "execute", "call") else f'"{word}'
            yield name, word, [meaning for meaning in meanings if meaning in known]  # type: ignore[misc]

    def of_function(self, name: Name) -> Reach:
        if name not in self._reaches:
            reach = self._reaches[name] = Reach()  # A recursive call finds this, and adds nothing.
            for readable, _, body, signature, settings, age in self.functions[name]:
                types = signature.rpartition(" LANGUAGE ")[0]
                reach.relations |= self._reach(types).relations  # It takes or gives a table's rows.
                reach.ages.add(age)
                reach.add(self._reach(body, in_function=True) if readable else Reach(words={"execute"}))
                if any(setting.startswith("search_path=") for setting in settings or ()):
                    reach.ambiguous.clear()
        return self._reaches[name]

    def _reach(self, sql: str, placeholders: bool = False, in_function: bool = False) -> Reach:
        try:
            tokens = tokenize(sql, placeholders=placeholders)
        except ValueError:
            return Reach(words={"execute"}, uncertain={ANY})
        reach, column, into, testing, session = Reach(), None, False, False, False
        every_word = {token.value for token in tokens}
        for name, word, meanings in self.names(tokens):
            previous = tokens[name.position - 1] if name.position else Token("symbol", ";", 0, 0)
            if starts := previous.spells(";", "begin", "loop") or (
                previous.spells("then", "else") and not column
            ):
                column, testing = None, False
            into = previous.spells("into") or (into and previous.spells("strict", ","))
            testing |= word == "where"
            reach.words.add(word)
            reach.tested |= {word} if testing else set()
            if name.values[0] == "new" and (starts or into):
                column = (*name.values, ANY)[1]
                reach.assigned.add(column)
            elif previous.spells("return") and "new" in every_word and word not in ("new", "old", "null"):
                reach.assigned.add(ANY)
            called = [self.of_function(meaning) for meaning in meanings if word.endswith("()")]
            now = tokens[name.position - 3].value.lower() if previous.spells(":") else ""
            if word in _SESSION or now in ("'now'", "'today'") or any(other.uncertain for other in called):
                reach.uncertain |= {column} if column else set()
                session |= not column
            for other in called:
                reach.add(Reach(**vars(other) | {"uncertain": set(), "assigned": set()}))
                reach.functions.update(meanings)
            oids = set() if called else {self.relations[meaning] for meaning in meanings}
            writes = previous.spells("into", "update", "only") or (
                previous.spells("from") and tokens[name.position - 2].spells("delete")
            )
            seen = {"returning", "found", "diagnostics"} if in_function else {"returning", "conflict"}
            if len(oids) > 1 and (writes or previous.spells("from", "join")):
                reach.ambiguous.add(word)
            reach.relations |= oids
            reach.written |= oids if writes else set()
            if not writes or every_word & seen or not (in_function or into):
                reach.read |= oids
        stars = (b.spells("*") and a.spells("select", "returning", ".", ",") for a, b in pairwise(tokens))
        if any(stars) or any("json" in word and word.endswith("()") for word in reach.words):
            reach.words.add(ANY)
        if "savepoint" in every_word or any(
            a.spells("exception") and b.spells("when") for a, b in pairwise(tokens)
        ):
            reach.words.add(CATCHES)
        if "limit" in every_word and "order" not in every_word and "exists" not in every_word and reach.read:
            reach.words.add(UNORDERED)
        blocks = (
            b.value.lower() for a, b in pairwise(tokens) if a.spells("do", "plpgsql") and b.kind == "string"
        )
        if session or any("exception" in block for block in blocks):  # A DO block is not rewritten.
            reach.uncertain.add(ANY)
        return reach

    def _trigger(
        self, name: str, definition: str, kind: int, deferrable: bool, copyable: bool, age: int
    ) -> Trigger:
        if definition.startswith("CREATE RULE"):
            reach = Reach(uncertain={ANY}, ages={age}).add(self.reach(definition))
            return Trigger(name, definition, kind, False, False, reach, None)
        head, _, call = definition.rpartition(" EXECUTE FUNCTION ")
        condition = head.partition(" WHEN ")[2]
        reach = Reach(ages={age}).add(self.reach(f"{condition} ; {call}"))
        arguments = {token.value[1:-1] for token in tokenize(call) if token.kind == "string"}
        stamp = min(arguments, default=None) if "moddatetime()" in reach.words else None
        for function in next(self.names(tokenize(call)))[2]:
            reach.uncertain = set(self.of_function(function).uncertain | self.reach(condition).uncertain)
            reach.assigned |= self.of_function(function).assigned
            body = self.functions[function][0][2]
            text = " ".join(token.value for token in tokenize(body)) if len(body) < 200 else ""
            stamp = found[1] if (found := _STAMP.fullmatch(text)) else None
        if not reach.functions:  # One in C is told its columns.
            reach.assigned |= arguments
        if not copyable:
            reach.uncertain |= reach.assigned if kind & 3 == 3 and reach.self_contained else {ANY}
        always = kind & 3 == 3 and copyable and not condition and " UPDATE OF " not in head
        return Trigger(name, definition, kind, deferrable, copyable, reach, stamp if always else None)
