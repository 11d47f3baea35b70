"""The database's own code: its triggers and functions, and how they are pointed at a replay's copies.

PostgreSQL runs that code. Its text is only read to learn what it *may* reach (`Routines`), and edited so that
it finds the copies and the event's clock (`Rewriter`). Names are not trusted for safety: all of it runs
read-only, and the sandbox counts the reads of real tables.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise, takewhile
from typing import Any, NamedTuple

import psycopg

from sidecar.catalog.images import join_image, split_image
from sidecar.catalog.tables import Table, TableColumn, quote
from sidecar.database.sessions import Connection, run
from sidecar.replay.scope import json_literal, literal, loose_type, making_temporary_tables, names_in_full
from sidecar.sqlfile import statements_beside
from sidecar.sqltext import DottedName, Token, dotted_names, splice, tokenize

SQL = statements_beside(__file__)
INSERT, DELETE, UPDATE = 4, 8, 16
"""As in pg_trigger.tgtype."""
ANY = "*"
"""Among names of columns: any column at all."""
CATCHES, UNORDERED = "(catches errors)", "(takes the first row)"
"""Among `Reach.words`: it may go on after an error; it has a LIMIT and no ORDER BY."""
_BEGAN = "current_setting('sidecar.began')::timestamptz"
MOVING_CLOCKS = ("clock_timestamp()", "statement_timestamp()")
"""These give the event's start on a first run and its end on a repeat, which shows what depends on them."""
_CLOCK = {
    **dict.fromkeys(("now()", "transaction_timestamp()", "current_timestamp", *MOVING_CLOCKS), "timestamptz"),
    **{"current_date": "date", "current_time": "timetz", "localtimestamp": "timestamp", "localtime": "time"},
}
_SEQUENCES = {"nextval()": "nextval", "currval()": "currval", "lastval()": "currval"}
_SESSION = {
    *("current_user", "session_user", "current_role", "system_user", "user", "current_setting()"),
    *("txid_current()", "pg_current_xact_id()", "pg_backend_pid()", "inet_client_addr()", "current_query()"),
    *("inet_client_port()", "current_database()", "current_catalog", "tg_relid", "tg_table_schema"),
    "timeofday()",
}
"""What was otherwise in the writer's session, or on the real table, and is not recorded."""
CAUSED_BY_COPIES = ("25006", "42", "0A000", "55")
"""Errors for which the copies may be to blame: they are read-only, and have other names and row types."""
_RAISE_AGAIN = f" IF SQLSTATE ~ '^({'|'.join(CAUSED_BY_COPIES)})' THEN RAISE; END IF;"
"""It begins each `WHEN OTHERS`, which must not swallow one of those."""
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
        return not self.relations and self.words.isdisjoint(("execute", "call", "tg_table_name", *_SEQUENCES))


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
            word = f"{values[-1]}()" if called and values[-1] not in _CLOCK else values[-1]
            is_keyword = called or (len(values) == 1 and name.parts[0].kind == "word")
            word = word if is_keyword or word not in (*_CLOCK, *_SESSION, "execute", "call") else f'"{word}'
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


class Rewriter:
    """Edits SQL so that it finds the copies, the event's clock, and functions edited in the same way.

    It makes temporary objects, so it is of no use once the savepoint that it began in is rolled back.
    """

    def __init__(self, routines: Routines) -> None:
        self.routines, self._connection = routines, routines.connection
        self.copies: dict[Name, str] = {}
        """The temporary table for each real one. An untracked table that is written gets an empty one."""
        self._clones: dict[Name, str | None] = {}
        self._probes: set[int] = set()
        self._has_helpers = False

    def rewrite(self, sql: str, placeholders: bool = False) -> str:
        try:
            tokens = tokenize(sql, placeholders=placeholders)
        except ValueError:
            return sql
        edits = []
        for name, word, meanings in self.routines.names(tokens):
            start, end, text = name.parts[0].start, name.parts[-1].end, None
            if word in _CLOCK and len(name.values) <= 2 and name.values[0] in ("pg_catalog", name.values[-1]):
                brackets = [t for t in tokens[name.after : name.after + 3] if t.spells("(", ")")]
                has_brackets = len(brackets) >= 2 and brackets[0] is tokens[name.after]
                digits = "" if word.endswith("()") or not has_brackets else sql[end : brackets[1].end]
                end, text = brackets[1].end if has_brackets else end, f"({_BEGAN}::{_CLOCK[word]}{digits})"
                text = text.replace("began", "clock") if word in MOVING_CLOCKS else text
            elif word == "age()" and _has_one_argument(tokens[name.after :]):
                end, text = tokens[name.after].end, f"age({_BEGAN}::date, "
            elif (
                word == "others" and tokens[name.after : name.after + 1] and tokens[name.after].spells("then")
            ):
                start, end, text = tokens[name.after].end, tokens[name.after].end, _RAISE_AGAIN
            elif word in _SEQUENCES:
                self.prepare(Reach(words={word}))
                text = f"pg_temp.sidecar_{_SEQUENCES[word]}"
            elif word.endswith("()"):
                text = self._clone(meanings[0]) if len(meanings) == 1 else None
            elif (copy := self.copies.get(name.values[:2])) is not None:  # type: ignore[arg-type]
                end, text = name.parts[1].end, copy
            if text is not None:
                edits.append((start, end, text.replace("%", "%%") if placeholders else text))
        return splice(sql, edits)

    def is_ready(self, reach: Reach) -> bool:
        """Whether `rewrite` has made all that such SQL needs."""
        return reach.functions <= self._clones.keys() and (
            self._has_helpers or reach.words.isdisjoint(_SEQUENCES)
        )

    def prepare(self, reach: Reach) -> None:
        for name in reach.functions:
            self._clone(name)
        if not self._has_helpers and not reach.words.isdisjoint(_SEQUENCES):
            self._has_helpers = bool(self._connection.execute(SQL["helpers"]))

    def copy_trigger(self, trigger: Trigger, to: str) -> None:
        """The copy fires only while the setting sidecar.run is `all`."""
        definition, gate = trigger.definition, "current_setting('sidecar.run', true) = 'all'"
        tokens = tokenize(definition)
        table = next(name for name in dotted_names(tokens) if tokens[name.position - 1].spells("on"))
        last = next(n for n, token in enumerate(tokens) if token.spells("for")) + 2
        at, condition = tokens[last].end, f" WHEN ({gate})"
        if tokens[last + 1].spells("when"):
            at, condition = tokens[last + 2].end, f"{gate} AND "
        edits = [(table.parts[0].start, table.parts[-1].end, to), (at, at, condition)]
        run(self._connection, self.rewrite(splice(definition, edits)))

    def _clone(self, name: Name) -> str | None:
        """A temporary twin of a function that names a table, the clock or a sequence, and so has no plan."""
        reach = self.routines.of_function(name)
        if name in self._clones or (
            reach.self_contained and reach.words.isdisjoint([*_CLOCK, "age()", "others"])
        ):
            return self._clones.setdefault(name, None)
        taken = any(other[1] == name[1] and clone for other, clone in self._clones.items())
        clone = self._clones[name] = f"pg_temp.{quote(f'sidecar_{len(self._clones)}' if taken else name[1])}"
        statements = ["SET LOCAL check_function_bodies = off"]
        for readable, quoted, body, signature, settings, _ in self.routines.functions[name]:
            body = self.rewrite(body) if readable else body
            clauses = " ".join(self._setting(*setting.split("=", 1)) for setting in settings or ())
            text = f"AS {literal(body)}" if quoted else body
            statements.append(f"CREATE FUNCTION {clone}{self.rewrite(signature)} {clauses} {text}")
        self._clones[name] = None  # If it cannot be made, the real one is called, and its reads are counted.
        with suppress(psycopg.ProgrammingError), self._connection.transaction():
            run(self._connection, "; ".join(statements))
            self._clones[name] = clone
        return self._clones[name]

    def _setting(self, name: str, value: str) -> str:
        if name != "search_path":
            return f"SET {name} = {literal(value)}"
        path = [token.value for token in tokenize(value) if token.is_name and token.value != "pg_temp"]
        # Where a copy would hide another schema's table of the same name, the function gets the real ones.
        copied = {relation for (_, relation), copy in self.copies.items() if copy.endswith(quote(relation))}
        hides = any(
            s in path and r in copied and not self.copies.get((s, r), "").endswith(quote(r))
            for s, r in self.routines.relations
        )
        path = [*path, "pg_temp"] if hides else ["pg_temp", *path]
        return f"SET search_path = {', '.join(map(literal, path))}"

    def probe(
        self,
        table: Table,
        rows: Sequence[tuple[int | None, str | None, str]],
        columns: Collection[str],
        settings: Mapping[str, str] | None = None,
        *,
        reading: bool = False,
        repeat: bool = False,
    ) -> list[str | None]:
        """What the table's local triggers make of some inserts, or of some updates, each taken alone.

        Each row is an event, the image before (None for an insert), and an image with the values to write to
        `columns`. The answer is None where a trigger skips the row. `reading` takes in the BEFORE triggers
        that read other tables, as they are today.
        """
        name = self._probe_table(table, reading)
        hidden = {table.positions[column] for column in table.masked}

        def visible(image: str | None) -> str | None:
            if image is None or not hidden:
                return image
            return join_image(None if n in hidden else cell for n, cell in enumerate(split_image(image)))

        def insert(names: Sequence[str]) -> str:
            values = ", ".join(f"probe.given.{column}" for column in names)
            rest = f"({', '.join(names)}) VALUES ({values})" if names else "DEFAULT VALUES"
            return f"INSERT INTO {name} AS t {rest}"

        stored = [quote(column) for column in table.stored if not table.columns[column].generated]
        written = [column for column in stored if column in map(quote, columns)]
        sets = ", ".join(f"{c} = probe.given.{c}" for c in written) or f"{stored[0]} = t.{stored[0]}"
        body = SQL["probe"].format(
            probe=name,
            clock="event_date" if repeat else "transaction_began",
            settings=json_literal(settings or {}),
            items=json_literal([(n, visible(a), visible(b)) for n, a, b in rows]),
            insert_old=insert(stored),
            write=f"UPDATE {name} t SET {sets} WHERE t.ctid = probe.at" if rows[0][1] else insert(written),
        )
        with self._connection.transaction(force_rollback=True):
            run(self._connection, f"SET TRANSACTION READ ONLY; DO {literal(body)}")
            images: list[str | None] = run(self._connection, SQL["probed"]).fetchall()[0][0]
        return images

    def _probe_table(self, table: Table, reading: bool) -> str:
        name = f"pg_temp.sidecar_probe_{table.id}"
        if table.id not in self._probes:
            self._probes.add(table.id)
            with making_temporary_tables(f"Running the triggers of {table.name}"):
                columns = ", ".join(self._probe_column(table, table.columns[c]) for c in table.stored)
                run(self._connection, f"CREATE TABLE {name} ({columns})")
                for trigger in self.routines.triggers.get(table.id, ()):
                    reads = reading and trigger.before_row and trigger.copyable and not trigger.reach.written
                    if trigger.local or reads:
                        self.copy_trigger(trigger, name)
        return name

    def _probe_column(self, table: Table, column: TableColumn) -> str:
        definition = f"{quote(column.name)} {loose_type(table, column.name)}"
        if column.generated:
            return f"{definition} GENERATED ALWAYS AS ({column.default}) STORED"
        steady = column.default and not self.routines.is_volatile(column)
        return f"{definition} DEFAULT ({self.rewrite(column.default or '')})" if steady else definition


def _has_one_argument(tokens: Sequence[Token]) -> bool:
    """They start at a call's opening bracket."""
    depths = accumulate(token.spells("(") - token.spells(")") for token in tokens)
    within = takewhile(lambda pair: pair[0] > 0, zip(depths, tokens, strict=True))
    return not any(depth == 1 and token.spells(",") for depth, token in within)
