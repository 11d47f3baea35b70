"""Pointing handlers' SQL, triggers and functions at a replay's copies and at the event's clock."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, takewhile

import psycopg

from sidecar.catalog.images import join_image, split_image
from sidecar.catalog.tables import Table, TableColumn, quote
from sidecar.database.sessions import run
from sidecar.replay.scope import json_literal, literal, loose_type, making_temporary_tables
from sidecar.replay.triggers import (
    CAUSED_BY_COPIES,
    CLOCK,
    MOVING_CLOCKS,
    SEQUENCES,
    Name,
    Reach,
    Routines,
    Trigger,
)
from sidecar.sqlfile import statements_beside
from sidecar.sqltext import Token, dotted_names, splice, tokenize

SQL = statements_beside(__file__)
_BEGAN = "current_setting('sidecar.began')::timestamptz"
_RAISE_AGAIN = f" IF SQLSTATE ~ '^({'|'.join(CAUSED_BY_COPIES)})' THEN RAISE; END IF;"
"""It begins each `WHEN OTHERS`, which must not swallow one of those."""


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
            if word in CLOCK and len(name.values) <= 2 and name.values[0] in ("pg_catalog", name.values[-1]):
                brackets = [t for t in tokens[name.after : name.after + 3] if t.spells("(", ")")]
                has_brackets = len(brackets) >= 2 and brackets[0] is tokens[name.after]
                digits = "" if word.endswith("()") or not has_brackets else sql[end : brackets[1].end]
                end, text = brackets[1].end if has_brackets else end, f"({_BEGAN}::{CLOCK[word]}{digits})"
                text = text.replace("began", "clock") if word in MOVING_CLOCKS else text
            elif word == "age()" and _has_one_argument(tokens[name.after :]):
                end, text = tokens[name.after].end, f"age({_BEGAN}::date, "
            elif (
                word == "others" and tokens[name.after : name.after + 1] and tokens[name.after].spells("then")
            ):
                start, end, text = tokens[name.after].end, tokens[name.after].end, _RAISE_AGAIN
            elif word in SEQUENCES:
                self.prepare(Reach(words={word}))
                text = f"pg_temp.sidecar_{SEQUENCES[word]}"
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
            self._has_helpers or reach.words.isdisjoint(SEQUENCES)
        )

    def prepare(self, reach: Reach) -> None:
        for name in reach.functions:
            self._clone(name)
        if not self._has_helpers and not reach.words.isdisjoint(SEQUENCES):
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
            reach.self_contained and reach.words.isdisjoint([*CLOCK, "age()", "others"])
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
