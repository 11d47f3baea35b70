"""Temporary copies of tracked tables, with today's constraints, cascades and triggers, as of an event.

Only images are ever loaded into them. A request runs in a read-only savepoint, which is rolled back once its
*journal* has been read, so no real table is written, no sequence moves and nothing is notified.
"""

import json
import secrets
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psycopg

from sidecar.catalog.images import split_image
from sidecar.catalog.tables import Table, quote
from sidecar.database.sessions import IMAGE_SETTINGS, run
from sidecar.database.sql_ascii import is_sql_ascii
from sidecar.database.wire import Statement
from sidecar.errors import ReplayError
from sidecar.replay.choices import NOW
from sidecar.replay.records import Change
from sidecar.replay.rewriting import Rewriter
from sidecar.replay.scope import (
    image_type,
    json_literal,
    key_filter,
    literal,
    loose_type,
    making_temporary_tables,
    names_in_full,
    require_statistics,
    same_key,
    spells_names,
    written_columns,
)
from sidecar.replay.spill import Row
from sidecar.sqlfile import statements_beside
from sidecar.sqltext import split_statements, tokenize

SQL = statements_beside(__file__)
_MOST_PENDING = 10_000
_MOST_RETURNS = 40
"""How often a constraint is put back. Each drop holds locks until the transaction ends."""
_REFUSED = psycopg.IntegrityError, psycopg.DataError, psycopg.errors.CardinalityViolation
_ENDS = {"commit", "end", "abort", "rollback"}
_WRITERS_SETTINGS = "DateStyle", "TimeZone", "IntervalStyle"
_LEAVE = "ROLLBACK TO sidecar_run; RELEASE sidecar_run"


Offers = dict[int, list[dict[int, str | None]]]
"""By table, for each row that it is to get, the values that stand in for its defaults, by position."""


class NeedsSetUp(BaseException):
    """The app's SQL needs a temporary object, which cannot be made while it runs."""


@dataclass(eq=False)
class Constraint:
    """A constraint or index of a copy, with the SQL that adds it and the SQL that drops it."""

    table: int
    name: str
    add: str
    drop: str
    parent: int | None
    deferred: bool
    age: int
    """In transactions, of the real one."""
    on: bool = False
    breaches: int = 0
    """How often recorded rows have broken it."""
    retry_after: int = 0
    """How many of its table's rows must have been loaded before it is tried again."""


class Sandbox:
    """The copies of some tables. `saw` keeps them up with the build, and `running` lends them to an event."""

    @making_temporary_tables("Running the app's requests")
    def __init__(self, rewriter: Rewriter, tables: Mapping[int, Table], *, true_keys: bool) -> None:
        """`true_keys` makes sequences go on from the real ones, since what they give may be kept."""
        self.rewriter, self.tables = rewriter, tables
        connection = self._connection = rewriter.routines.connection
        self.names: dict[int, str] = {}
        self.sinks: set[int] = set()
        self.incomplete: set[int] = set()
        """The tables that would not take some of their earlier rows."""
        self._oids: dict[int, int] = {}
        self._pending: dict[Row, str | None] = {}
        self._excluded: dict[Row, tuple[int, str | None, str | None]] = {}
        """Each row with a change that is left out: by which replay, as built, and as folded."""
        self._as_built, self._next_expiry = True, NOW
        self._loaded: Counter[int] = Counter()
        self._versions: dict[int, Counter[str]] = defaultdict(Counter)
        self._debts: Counter[int] = Counter()
        """By table, how many dead versions its loads have walked through since it was last rewritten."""
        self._statements: dict[str, str] = {}
        self._rewritten: dict[tuple[str, bool], str] = {}
        self._compactions, self._journalled, self._open = 0, 0, False
        require_statistics(connection)
        connection.execute(SQL["prepare"])
        with names_in_full(connection):
            oids = [table.oid for table in tables.values()]
            constraints = run(connection, SQL["constraints"], oids).fetchall()
            self._sequences = run(connection, SQL["sequences"], not true_keys).fetchall()
        for oid, _, step, low, high, start in self._sequences:
            options = f"INCREMENT {step} MINVALUE {low} MAXVALUE {high} START {start}"
            run(connection, f"CREATE TEMP SEQUENCE sidecar_sequence_{oid} {options}")
        # These come before any copy hides a table, or a type of the same name, from the search path.
        types = {table.id: image_type(connection, table) for table in tables.values()}
        for table in tables.values():
            self.names[table.id] = self._create(table.schema, table.relname, "INCLUDING GENERATED")
            found = run(connection, "SELECT $1::regclass::oid", self._copy(table.id)).fetchall()
            self._oids[found[0][0]] = table.id
        for table in tables.values():
            self.add_sinks(rewriter.routines.fired(table.id).written)
        self.constraints: list[Constraint] = []
        self.deferred_triggers: list[str] = []
        for table in tables.values():
            self._equip(table, types[table.id])
        for found in constraints:
            self._add_constraint(*found)

    def saw(self, row: Row, built: str | None, folded: str | None, excluded_by: int | None) -> None:
        """Follows the build. Until the replay that excluded a change, others saw the row as recorded."""
        if excluded_by or row in self._excluded:
            until = excluded_by or self._excluded[row][0]
            self._excluded[row], self._next_expiry = (until, built, folded), min(self._next_expiry, until)
            built = built if self._as_built else folded
        self.show(row, built)

    def show(self, row: Row, image: str | None) -> None:
        self._pending[row] = image
        if len(self._pending) > _MOST_PENDING:
            self._load()

    def copy_live_rows(self) -> None:
        for table in self.tables.values():
            columns = ", ".join(map(quote, written_columns(table)))
            insert = f"INSERT INTO {self._copy(table.id)} ({columns}) SELECT {columns} FROM {table.sql_name}"
            while not self._try(insert, table.id):
                continue

    def catch_up(self, event_id: int, *, as_built: bool, unknown: Collection[int] = ()) -> None:
        """Makes the copies ready for an event. Foreign keys to the `unknown` tables stay off.

        `as_built` is for an event whose own rows are being rebuilt with events left out.
        """
        if self._as_built != as_built or self._next_expiry <= event_id:
            for row, (until, built, folded) in list(self._excluded.items()):
                self.show(row, built if as_built or until <= event_id else folded)
            self._excluded = {row: held for row, held in self._excluded.items() if held[0] > event_id}
            self._as_built = as_built
            self._next_expiry = min((held[0] for held in self._excluded.values()), default=NOW)
        self._load()
        for found in self.constraints:
            if not found.on and found.parent not in unknown and found.breaches <= _MOST_RETURNS:
                self._put_on(found)
        if self._journalled > 500:
            self._journalled = 0
            self._connection.execute("TRUNCATE pg_temp.sidecar_journal")

    @contextmanager
    def running(self, first: str = "") -> Iterator[None]:
        """Nothing that is done in here lasts. `first` is sent before the savepoint turns read-only."""
        kept = (c for c in self.constraints if c.on and c.deferred and c.drop not in first)
        deferred = [f"pg_temp.{quote(c.name)}" for c in kept]
        deferred += [f"pg_temp.{quote(name)}" for name in self.deferred_triggers]
        defer = f"SET CONSTRAINTS {', '.join(deferred)} DEFERRED;" if deferred else ""
        self._open = True
        self._opening = (
            f"SAVEPOINT sidecar_run; {first}; {defer} SET TRANSACTION READ ONLY;"  # `enter` sends it.
        )
        try:
            yield
        finally:
            if self._open and not self._opening and not self._connection.broken:
                self._connection.execute(_LEAVE)
            self._open = False

    def enter(
        self,
        event_id: int,
        settings: Mapping[str, str],
        offers: Offers,
        mode: str = "all",
        *,
        repeat: bool = False,
    ) -> None:
        """Starts an event, inside `running`, with an empty journal."""
        wanted = {"sidecar.run": mode, **settings}
        for table, rows in offers.items():
            wanted[f"sidecar.offers_{table}"] = "\n".join(json.dumps(row, ensure_ascii=False) for row in rows)
        again = "" if self._opening else "DELETE FROM pg_temp.sidecar_journal;"
        for table in self.tables if again else ():
            wanted = {f"sidecar.offers_{table}": "", f"sidecar.inserts_{table}": ""} | wanted
        opening, self._opening = self._opening, ""
        self._connection.execute(
            f"{opening} {again} SELECT pg_temp.sidecar_enter({event_id}, {repeat}, {json_literal(wanted)})"
        )

    def leave(self, *, committing: bool) -> list[tuple[Change, set[int]]]:
        """Each change in its true order, with the positions that were left to their defaults."""
        deferred = "SET CONSTRAINTS ALL IMMEDIATE" if committing else "SELECT"
        cursor = run(self._connection, f"{deferred}; {SQL['journal']}; {_LEAVE}")
        self._open = False
        cursor.nextset()
        rows = cursor.fetchall()
        self._journalled += len(rows) + 1
        return [(Change(*row[:6]), set(map(int, (row[6] or "").split()))) for row in rows]

    def lay_out(self, images: Mapping[Row, str | None]) -> None:
        """Loads these rows again, so that they lie in this order."""
        self._try(self.loading(images, afresh=True))

    def deleting(self, table: int, keys: Collection[str]) -> str:
        return f"DELETE FROM {self._copy(table)} t WHERE {key_filter(self.tables[table], keys)}"

    def rekeying(self, change: Change) -> str:
        table, cells = self.tables[change.table], split_image(change.new or "()")
        keys = ", ".join(
            f"{quote(name)} = {literal(cells[table.positions[name]] or '')}" for name in table.key
        )
        return f"UPDATE {self._copy(table.id)} t SET {keys} WHERE {key_filter(table, [change.source[1]])}"

    def scans(self) -> dict[tuple[int | None, int, str], int]:
        """How often each copy, under its table's id, and each real table has been read."""
        counts = run(self._connection, SQL["scans"], list(self._oids))
        return {(self._oids.get(oid), oid, name): count for oid, name, count in counts}

    def broken_by(self, images: Mapping[Row, str | None]) -> Constraint | None:
        """A constraint that these rows would break, if they were loaded now."""
        try:
            with self._connection.transaction(force_rollback=True):
                run(self._connection, self.loading(images, afresh=True))
        except psycopg.DatabaseError as error:
            return self._named_by(error)
        return None

    def take_off(self, constraint: Constraint, *, breach: bool = True) -> None:
        """It comes back at a later `catch_up`, once the rows meet it."""
        for found in self.constraints:  # A foreign key needs its parent's unique index.
            if found.on and found.parent == constraint.table and constraint.drop.endswith("CASCADE"):
                self.take_off(found, breach=False)
        run(self._connection, constraint.drop)
        constraint.on, constraint.breaches = False, constraint.breaches + breach

    def add_sinks(self, written: Collection[int]) -> None:
        """Gives each untracked table among these an empty copy, so that writing it has no effect."""
        untracked = self.rewriter.routines.untracked
        for oid in untracked.keys() & set(written) - self.sinks:
            self.sinks.add(oid)
            copy = f"pg_temp.{quote(self._create(*untracked[oid], 'INCLUDING ALL'))}"
            for column, default in run(self._connection, SQL["defaults"], copy).fetchall():
                rewritten = self.rewriter.rewrite(default)
                run(self._connection, f"ALTER TABLE {copy} ALTER {column} SET DEFAULT {rewritten}")

    def rewritten(self, sql: str, placeholders: bool) -> str:
        """The app's SQL, pointed at the copies."""
        if (sql, placeholders) not in self._rewritten:
            reach = self.rewriter.routines.reach(sql, placeholders)
            for words in split_statements(
                tokenize(sql, placeholders=placeholders) if reach.words & _ENDS else ()
            ):
                if words[0].spells(*_ENDS) and not any(word.spells("to") for word in words):
                    raise ReplayError("today's code ends the request's transaction")
            sinks = reach.written & self.rewriter.routines.untracked.keys() - self.sinks
            if self._open and (sinks or not self.rewriter.is_ready(reach)):
                raise NeedsSetUp(sql, placeholders)
            self.add_sinks(sinks)
            self.rewriter.prepare(reach)
            if len(self._rewritten) > 2000:
                self._rewritten.clear()
            self._rewritten[sql, placeholders] = self.rewriter.rewrite(sql, placeholders)
        return self._rewritten[sql, placeholders]

    def prepared(self, statement: Statement) -> Statement:
        """One of the pipeline's statements, to be planned only once. SQL's PREPARE also passes a pooler."""
        name = self._statements.get(statement.text)
        if name is None and len(self._statements) < 200:
            name = f"sidecar_replay_{secrets.token_hex(8)}"
            run(self._connection, f"PREPARE {name} AS {statement.text}")
            self._statements[statement.text] = name
        if name is None:
            return statement
        values = ", ".join("NULL" if value is None else literal(value) for value in statement.params)
        return statement._replace(text=f"EXECUTE {name} ({values})".removesuffix("()"), params=())

    def close(self) -> None:
        """A rollback takes all but the prepared statements."""
        if (
            self._statements
            and self._connection.info.transaction_status == psycopg.pq.TransactionStatus.INTRANS
        ):
            self._connection.execute("; ".join(f"DEALLOCATE {name}" for name in self._statements.values()))

    def drawn(self) -> dict[str, int]:
        """The last value that the runs took in place of each real sequence."""
        query = "SELECT pg_sequence_last_value($1::regclass)"
        found = {
            name: run(self._connection, query, f"pg_temp.sidecar_sequence_{oid}").fetchall()[0][0]
            for oid, name, *_ in self._sequences
        }
        return {name: value for name, value in found.items() if value is not None}

    def _copy(self, table: int) -> str:
        return f"pg_temp.{quote(self.names[table])}"

    def _create(self, schema: str, relname: str, options: str) -> str:
        """A copy takes its table's own name, unless that would hide something else."""
        free = run(self._connection, SQL["name_is_free"], schema, relname).fetchall()[0][0]
        name = relname if free else f"sidecar_copy_{len(self.rewriter.copies)}"
        copy = self.rewriter.copies[schema, relname] = f"pg_temp.{quote(name)}"
        run(self._connection, f"CREATE TABLE {copy} (LIKE {quote(schema)}.{quote(relname)} {options})")
        return name

    def _equip(self, table: Table, row_type: str) -> None:
        connection, copy, columns = self._connection, self._copy(table.id), written_columns(table)
        serials = dict(run(connection, SQL["serial_columns"], table.sql_name).fetchall())
        changes = [
            f"ALTER {quote(name)} DROP NOT NULL" for name in table.columns if table.columns[name].not_null
        ]
        for name in columns:
            kind, default = loose_type(table, name), table.columns[name].default
            if name in table.masked and kind != table.columns[name].type:
                changes.append(f"ALTER {quote(name)} TYPE {kind}")
            if default := f"nextval({serials[name]}::regclass)" if name in serials else default:
                otherwise = self.rewriter.rewrite(default)
                given = {"id": table.id, "position": table.positions[name], "type": kind}
                changes.append(
                    f"ALTER {quote(name)} SET DEFAULT {SQL['default'].format(otherwise=otherwise, **given)}"
                )
        if changes:
            run(connection, f"ALTER TABLE {copy} {', '.join(changes)}")
        cells = {quote(name): f"(w.r).{quote(name)}" for name in columns}
        for name in map(quote, set(table.masked) & set(columns)):  # Only the live row has these.
            cells[name] = f"CASE WHEN {cells[name]} IS NOT NULL THEN t.{name} END"
        load = SQL["load_body"].format(
            copy=copy,
            image_type=row_type,
            cells=", ".join(["w.r", *(f"{cell} AS c{n}" for n, cell in enumerate(cells.values()))]),
            live=f"LEFT JOIN {table.sql_name} t ON {same_key(table, '(w.r)')}" if table.masked else "",
            same_key=same_key(table, "(s.r)"),
            assignments=", ".join(f"{name} = s.c{n}" for n, name in enumerate(cells)),
            columns=", ".join(cells),
            values=", ".join(f"s.c{n}" for n in range(len(cells))),
        )
        dated = any(column.category not in "NSBEIV" for column in table.columns.values())
        pinned = [f"SET {name} = '{IMAGE_SETTINGS[name]}'" for name in _WRITERS_SETTINGS if dated]
        pinned += ["SET search_path = pg_catalog, pg_temp"] * any(map(spells_names, table.columns.values()))
        journal = SQL["journal_body"].format(id=table.id, key=table.key_sql, image=table.image_sql)
        parts = {"journal": literal(journal), "load": literal(f"#variable_conflict use_column\n{load}")}
        run(connection, SQL["equip"].format(id=table.id, copy=copy, pinned=" ".join(pinned), **parts))
        for trigger in self.rewriter.routines.triggers.get(table.id, ()):
            if trigger.copyable:
                self.rewriter.copy_trigger(trigger, copy)
                self.deferred_triggers += [trigger.name] * (" INITIALLY DEFERRED " in trigger.definition)

    def _add_constraint(self, oid: int, name: str, kind: str, text: str, parent: int, *rest: Any) -> None:
        ids = self.rewriter.routines.ids
        table, copy, text = self.tables[ids[oid]], self._copy(ids[oid]), self.rewriter.rewrite(text)
        if kind == "not null":
            add, drop = (
                f"ALTER TABLE {copy} ALTER {quote(name)} {verb} NOT NULL" for verb in ("SET", "DROP")
            )
            if name in table.masked or (table.masked and table.columns[name].generated):
                return
        else:
            if any(other.name == name and "NOT NULL" not in other.drop for other in self.constraints):
                name = f"{name[:50]}_{len(self.constraints)}"
            if kind == "f":  # Images are loaded in any order, and some are older than the key.
                text = text.removesuffix(" NOT VALID").replace(" RESTRICT", " NO ACTION")
                text += f"{'' if ' DEFERRABLE' in text else ' DEFERRABLE'} NOT VALID"
            add = f"ALTER TABLE {copy} ADD CONSTRAINT {quote(name)} {text}"
            drop = f"ALTER TABLE {copy} DROP CONSTRAINT {quote(name)}{' CASCADE' * (kind in 'pu')}"
            if kind.endswith("index"):
                add = f"CREATE {kind} {quote(name)} ON {copy} {text}"
                drop = f"DROP INDEX pg_temp.{quote(name)} CASCADE"
        self.constraints.append(Constraint(table.id, name, add, drop, ids.get(parent), *rest))
        if kind != "f":
            self._put_on(self.constraints[-1])

    def _put_on(self, constraint: Constraint) -> None:
        """Trying means reading the table, so a large one waits until a share of its rows have changed."""
        loaded = self._loaded[constraint.table]
        if loaded >= constraint.retry_after:
            constraint.retry_after = loaded + 1 + loaded // 100
            with suppress(*_REFUSED, psycopg.ProgrammingError), self._connection.transaction():
                run(self._connection, constraint.add)
                constraint.on, constraint.retry_after = True, 0

    def _named_by(self, error: psycopg.Error) -> Constraint | None:
        name, table = error.diag.constraint_name or error.diag.column_name, error.diag.table_name
        found = (c for c in self.constraints if c.on and c.name == name and self.names[c.table] == table)
        return next(found, None) if isinstance(error, psycopg.IntegrityError) else None

    def _load(self) -> None:
        rows, self._pending = self._pending, {}
        if not rows:
            return
        loaded = False
        if not is_sql_ascii(self._connection):  # There, raw bytes cannot follow a SAVEPOINT.
            try:
                run(self._connection, f"SAVEPOINT sidecar_run; {self.loading(rows)}; RELEASE sidecar_run")
                loaded = True
            except psycopg.DatabaseError:  # Rows may trade unique values, or be older than a constraint.
                self._connection.execute(_LEAVE)
        while not loaded:
            loaded = self._try(self.loading(rows, afresh=True), *{table for table, _ in rows})
        for table, key in rows:
            self._loaded[table] += 1
            self._versions[table][key] += 1
            self._debts[table] += self._versions[table][key]
        for table in {table for table, _ in rows}:
            self._compact(self.tables[table])

    def loading(self, rows: Mapping[Row, str | None], *, afresh: bool = False) -> str:
        by_table: dict[int, dict[str, str | None]] = defaultdict(dict)
        for (table, key), image in rows.items():
            by_table[table][key] = image
        deletes, merges = [], []
        for table, images in by_table.items():
            if keys := [key for key, image in images.items() if afresh or image is None]:
                deletes.append(self.deleting(table, keys))
            if kept := [image for image in images.values() if image is not None]:
                merges.append(f"pg_temp.sidecar_load_{table}({json_literal(kept)})")
        steps = ["SET CONSTRAINTS ALL DEFERRED", *deletes, f"SELECT {', '.join(merges)}"]
        return "; ".join([*steps, "SET CONSTRAINTS ALL IMMEDIATE"])

    def _try(self, sql: str, *tables: int) -> bool:
        """False if a constraint had to be taken off first."""
        try:
            with self._connection.transaction():
                run(self._connection, sql)
        except _REFUSED as error:
            if constraint := self._named_by(error):
                self.take_off(constraint)
                return False
            self.incomplete.update(tables)
        return True

    def _compact(self, table: Table) -> None:
        """Within a transaction nothing clears a row's dead versions, and each lookup walks through them all.

        So the table is rewritten once those walks have cost about as much as that does.
        """
        versions = self._versions[table.id]
        if self._debts[table.id] > (300 + 20 * self._compactions) ** 2 // 2 + 10 * self._loaded[table.id]:
            keys = [c for c in self.constraints if c.on and c.parent and table.id in (c.table, c.parent)]
            for key in keys:
                self.take_off(key, breach=False)
            columns = ", ".join(map(quote, written_columns(table)))
            rewrite = SQL["compact"].format(id=table.id, copy=self._copy(table.id), columns=columns)
            run(self._connection, rewrite)
            self._compactions, self._debts[table.id] = self._compactions + 1, 0
            versions.clear()
        elif len(versions) > _MOST_PENDING:
            self._versions[table.id] = Counter(dict(versions.most_common(_MOST_PENDING // 10)))
