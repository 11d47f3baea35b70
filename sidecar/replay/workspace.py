"""Temporary copies of the tracked tables, as they stood at an event, for handlers and filters to use."""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime

import psycopg

from sidecar.catalog.images import split_image
from sidecar.catalog.tables import Table, TableColumn, quote
from sidecar.database.sessions import IMAGE_SETTINGS, Connection, run
from sidecar.replay.records import Change
from sidecar.replay.rewriting import BEGAN, insert_targets, rewritten
from sidecar.replay.scopes import key_filter
from sidecar.replay.spill import Row
from sidecar.replay.staging import image_type, same_key, typed_images
from sidecar.replay.triggers import Triggers, loose_type
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_PINNED = " ".join(f"SET {name} = '{value}'" for name, value in IMAGE_SETTINGS.items())
_MOST_UNWRITTEN = 10_000


class Workspace:
    def __init__(self, connection: Connection, tables: Mapping[int, Table], triggers: Triggers) -> None:
        self._connection, self._tables, self._triggers = connection, tables, triggers
        self.names: dict[int, str] = {}
        self._stand_ins: dict[tuple[str, str], str] = {}
        self._oids: dict[int, int] = {}
        self._unwritten: dict[Row, str | None] = {}
        self._held: dict[Row, tuple[int, str | None, str | None]] = {}
        self._showing_built = True
        connection.execute(SQL["prepare"])
        # Made before any copy hides a table, or a type of the same name, from the search path.
        self._types = {table.id: image_type(connection, table) for table in tables.values()}
        for table in tables.values():
            self._create(table)

    def saw(self, row: Row, built: str | None, folded: str | None, held_by: int | None) -> None:
        """`held_by` is the replay that sets this change aside. Until then, others saw the row as recorded."""
        if held_by or row in self._held:
            self._held[row] = (held_by or self._held[row][0], built, folded)
            built = built if self._showing_built else folded
        self.show(row, built)

    def show(self, row: Row, image: str | None) -> None:
        self._unwritten[row] = image
        if len(self._unwritten) > _MOST_UNWRITTEN:
            self._write()

    def copy_live_rows(self) -> None:
        for table in self._tables.values():
            columns = ", ".join(quote(name) for name in table.stored if not table.columns[name].generated)
            run(
                self._connection,
                f"INSERT INTO {self._name(table)} ({columns}) SELECT {columns} FROM {table.sql_name}",
            )

    def catch_up(self, event_id: int, *, as_built: bool) -> None:
        """`as_built` is for an event whose own rows are being rebuilt with events set aside."""
        for row, (until, built, folded) in list(self._held.items()):
            if until <= event_id:
                del self._held[row]
                self.show(row, built)
            elif as_built != self._showing_built:
                self.show(row, built if as_built else folded)
        self._showing_built = as_built
        self._write()

    @contextmanager
    def session(
        self, changes: Sequence[Change], began: datetime, settings: Mapping[str, str]
    ) -> Iterator[None]:
        """In here no real table can be written and no sequence moves. All is undone at the end."""
        inserted: dict[int, list[list[str | None]]] = defaultdict(list)
        for change in changes:
            if change.old is None and change.new is not None and not change.nested:
                inserted[self._oids[change.table]].append(split_image(change.new))
        wanted = {name: value for name, value in settings.items() if name in IMAGE_SETTINGS} | {
            "sidecar.began": began.isoformat(),
            # What other triggers wrote is part of what the handler saw, so they run when there was any.
            "sidecar.rerun": "all" if any(change.nested for change in changes) else "before",
        }
        with self._connection.transaction(force_rollback=True):
            run(
                self._connection,
                SQL["enter"],
                json.dumps(wanted),
                json.dumps(inserted),
                list(self._oids.values()),
            )
            yield

    def journal(self) -> list[Change]:
        return [Change(*row) for row in run(self._connection, SQL["journal"])]

    def scans(self) -> dict[str, int]:
        """How often this transaction has read each real table, and each copy (under the copy's table id)."""
        copies = {oid: str(table) for table, oid in self._oids.items()}
        counts = run(self._connection, SQL["scans"], list(copies))
        return {copies.get(oid, name): count for oid, name, count in counts}

    def rewritten(self, sql: str) -> str:
        return rewritten(sql, self._stand_ins)

    def add_sinks(self, sql: str) -> bool:
        """Makes an empty copy of each untracked table that the statement inserts into, if there is any."""
        targets = [name for name in insert_targets(sql) if not name.startswith("pg_temp")]
        found = run(self._connection, SQL["sinks"], targets).fetchall()
        for schema, relname, real, counted in found:
            name = self._free_name(schema, relname, f"sidecar_sink_{len(self._stand_ins)}")
            copy = f"pg_temp.{quote(name)}"
            run(self._connection, f"CREATE TABLE {copy} (LIKE {real} INCLUDING ALL)")
            for column in counted:
                run(
                    self._connection,
                    f"ALTER TABLE {copy} ALTER {column} SET DEFAULT nextval('pg_temp.sidecar_number')",
                )
            self._stand_ins[schema, relname] = copy
        return bool(found)

    def _name(self, table: Table) -> str:
        return f"pg_temp.{quote(self.names[table.id])}"

    def _free_name(self, schema: str, relname: str, otherwise: str) -> str:
        """The table's own name, unless that would hide something else."""
        return (
            relname
            if run(self._connection, SQL["name_is_free"], schema, relname).fetchall()[0][0]
            else otherwise
        )

    def _create(self, table: Table) -> None:
        connection = self._connection
        self.names[table.id] = self._free_name(table.schema, table.relname, f"sidecar_copy_{table.id}")
        name = self._stand_ins[table.schema, table.relname] = self._name(table)
        run(connection, f"CREATE TABLE {name} (LIKE {table.sql_name} INCLUDING GENERATED INCLUDING INDEXES)")
        oid = self._oids[table.id] = run(connection, "SELECT $1::regclass::oid", name).fetchall()[0][0]
        primary = {column for (column,) in run(connection, SQL["primary_key"], oid)}
        alterations = []
        for place, column in enumerate(table.columns[stored] for stored in table.stored):
            if column.name not in primary:
                alterations.append(f"ALTER {quote(column.name)} DROP NOT NULL")
            if not column.generated and (column.default or column.identity):
                alterations.append(
                    f"ALTER {quote(column.name)} SET DEFAULT {self._default(table, oid, place, column)}"
                )
        if alterations:
            run(connection, f"ALTER TABLE {name} {', '.join(alterations)}")
        body = SQL["journal_body"].format(id=table.id, key=table.key_sql, image=table.image_sql)
        literal = psycopg.sql.Literal(body).as_string(connection)
        run(connection, SQL["journal_trigger"].format(id=table.id, pinned=_PINNED, body=literal, table=name))
        self._triggers.copy(table, name, shaping_only=False)

    def _default(self, table: Table, oid: int, place: int, column: TableColumn) -> str:
        """The cell of the recorded row that was inserted at this point, if there was one."""
        cast = loose_type(table, column.name)
        otherwise = rewritten(column.default or "nextval(0)", {})
        if re.search(r"nextval|random|uuid", otherwise):
            complaint = psycopg.sql.Literal(f"{table.name}.{column.name}").as_string(self._connection)
            otherwise = f"pg_temp.sidecar_unrecorded({complaint})"
        otherwise = otherwise.replace("clock_timestamp()", BEGAN)
        if column.name in table.masked:
            return f"({column.default})" if column.default and "nextval" not in column.default else "NULL"
        recorded = f"pg_temp.sidecar_next_row({oid})"
        return (
            f"(CASE WHEN {recorded} IS NULL THEN ({otherwise})::text ELSE {recorded} ->> {place} END)::{cast}"
        )

    def _write(self) -> None:
        by_table: dict[int, list[tuple[str, str | None]]] = defaultdict(list)
        for (table, key), image in self._unwritten.items():
            by_table[table].append((key, image))
        self._unwritten = {}
        for table, rows in by_table.items():
            while not self._replace_rows(self._tables[table], rows):
                continue

    def _replace_rows(self, table: Table, rows: Collection[tuple[str, str | None]]) -> bool:
        """False if an index had to go first: it may be newer than the rows that it refuses."""
        name, images = self._name(table), [image for _, image in rows if image is not None]
        columns = [column for column in table.stored if not table.columns[column].generated]
        cells = [f"{'t' if column in table.masked else '(w.r)'}.{quote(column)}" for column in columns]
        source = typed_images(self._types[table.id], "unnest($1::text[]) given (image)")
        if table.masked:
            source += f" LEFT JOIN {table.sql_name} t ON {same_key(table, '(w.r)')}"
        try:
            with self._connection.transaction():
                self._delete(table, [key for key, _ in rows])
                insert = f"INSERT INTO {name} ({', '.join(map(quote, columns))})"
                run(self._connection, f"{insert} SELECT {', '.join(cells)} FROM {source}", images)
        except (psycopg.errors.UniqueViolation, psycopg.errors.ExclusionViolation) as error:
            index = quote(error.diag.constraint_name or "")
            run(self._connection, f"ALTER TABLE {name} DROP CONSTRAINT IF EXISTS {index}")
            run(self._connection, f"DROP INDEX IF EXISTS pg_temp.{index}")
            return False
        return True

    def _delete(self, table: Table, keys: list[str]) -> None:
        condition, params = key_filter(table, keys)
        run(self._connection, f"DELETE FROM {self._name(table)} t WHERE {condition}", *params)
