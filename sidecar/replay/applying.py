"""Brings the live rows into line, all in one statement, and records the net change as one event.

The tables must be locked. One statement lets foreign keys be circular, since they are checked at its end.
"""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import psycopg

from sidecar.catalog.sequences import advance_sequences
from sidecar.catalog.tables import Table, quote
from sidecar.database.cursors import streamed
from sidecar.database.pool import BORROWED
from sidecar.database.runners import SyncRunner
from sidecar.database.sessions import Connection, Progress, run
from sidecar.database.sql_ascii import copy_into
from sidecar.errors import Forbidden, ReplayError
from sidecar.replay.comparison import Findings, differs, uncompared_positions
from sidecar.replay.report import Report
from sidecar.replay.scope import image_type, names_in_full, require_statistics, same_key, written_columns
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


@dataclass
class Applier:
    """Writes a set of findings to the live tables, with their triggers off."""

    connection: Connection
    findings: Findings
    report: Report
    progress: Progress
    restoring: bool = False
    """The tables are being filled from a log that already accounts for their rows."""

    def apply(self, event_type: str, context: Mapping[str, Any] | None, *, always: bool = False) -> None:
        """`always` records the event even if no row changes, for the sake of its context."""
        connection, findings = self.connection, self.findings
        self.report.applied = True
        self._on_cascade = (
            "Revert the events that wrote those rows first, or change them yourself."
            if event_type == "Revert"
            else "Take in their table too, or deal with them first."
        )
        if not findings.differences and not findings.unrecorded and not always:
            return
        tables = self._load()
        self.progress("Writing rows", 0, None)
        for table in tables:
            self._stage(table)
        with self._triggers_off(tables):
            self._write_all(tables)
        self._check(findings.tables)
        token = run(connection, "SELECT nextval('sidecar.event_token')").fetchall()[0][0]
        layouts = json.dumps({id: table.layout_id for id, table in findings.tables.items()})
        rows, table_id, key = run(connection, SQL["record"], token, layouts, self.restoring).fetchall()[0]
        if rows or always:
            added = run(
                connection,
                SQL["add_event"],
                token,
                event_type,
                table_id,
                key,
                rows,
                context and json.dumps(context),
            )
            self.report.event_id = added.fetchall()[0][0]
        self.progress("Writing rows", len(findings.differences), len(findings.differences))

    def _load(self) -> list[Table]:
        """Returns the tables that have rows to be written."""
        findings, touched = self.findings, set()
        self.connection.execute(SQL["prepare"])
        rows = chain(
            ((row, True) for row in findings.differences.raw()),
            ((row, False) for row in findings.unrecorded.raw()),
        )
        with copy_into(self.connection, "pg_temp.sidecar_wanted") as copy:
            for (table, key, built, folded, live, _), write in rows:
                copy.write_row(
                    (table, key, built, None if folded == built else folded, folded == built, live, write)
                )
                if write:
                    touched.add(table)
        self.connection.execute("ANALYZE pg_temp.sidecar_wanted (table_id, write)")
        return [findings.tables[table] for table in sorted(touched)]

    def _stage(self, table: Table) -> None:
        """The rows to write, typed, each with the ctid of the live row that it replaces."""
        kept = {*table.masked, *table.ignored}
        cells = [
            f"CASE WHEN w.live IS NULL THEN {self._without_live(table, name)} ELSE t.{quote(name)} END"
            if name in kept
            else f"(w.r).{quote(name)}"
            for name in written_columns(table)
        ]
        run(
            self.connection,
            SQL["stage"].format(
                id=table.id,
                cells=", ".join(f"{cell} AS c{n}" for n, cell in enumerate(cells)),
                image_type=image_type(self.connection, table),
                table=table.sql_name,
                same_key=same_key(table, "(w.r)"),
            ),
        )

    def _without_live(self, table: Table, name: str) -> str:
        column, cell = table.columns[name], f"(w.r).{quote(name)}"
        if name not in table.masked:
            return cell
        stand_in = column.default or "NULL"
        if column.not_null and column.default is None and column.category == "S":
            stand_in = (
                "gen_random_uuid()::text"  # Never a value that could be guessed, since it may be a password.
            )
        elif column.not_null and column.default is None and column.base_type == "bytea":
            stand_in = "uuid_send(gen_random_uuid())"
        return f"CASE WHEN {cell} IS NOT NULL THEN ({stand_in})::{column.type} END"

    @contextmanager
    def _triggers_off(self, tables: Collection[Table]) -> Iterator[None]:
        """On failure, the rollback puts them back."""
        switches = run(self.connection, SQL["switches"], [table.oid for table in tables]).fetchall()
        for off, _ in switches:
            run(self.connection, off)
        yield
        for _, on in switches:
            run(self.connection, on)

    def _write_all(self, tables: list[Table]) -> None:
        reinserted: set[int] = set()
        while tables:
            try:
                with self.connection.transaction():
                    return self._write(tables, reinserted)
            except (psycopg.errors.UniqueViolation, psycopg.errors.ExclusionViolation) as error:
                # Rows that trade unique values, or ranges, can only do so by all leaving first.
                found = run(
                    self.connection, SQL["root"], error.diag.schema_name, error.diag.table_name
                ).fetchall()
                culprits = {table.id for table in tables if table.oid == found[0][0]} - reinserted
                if not culprits:
                    raise self._refused(error) from None
                reinserted |= culprits
            except (psycopg.IntegrityError, psycopg.DataError) as error:
                raise self._refused(error) from None
        return None

    def _write(self, tables: list[Table], reinserted: Collection[int]) -> None:
        connection, oids = self.connection, [table.oid for table in tables]
        require_statistics(connection)
        before = dict(run(connection, SQL["row_writes"]).fetchall())
        steps = ", ".join(_steps(table, table.id in reinserted) for table in tables)
        written = " UNION ALL ".join(
            f"SELECT {t.id}, * FROM {step}_{t.id}" for t in tables for step in ("updated", "inserted")
        )
        counts = ", ".join(
            f"(SELECT count(*) FROM deleted_{t.id}) + (SELECT count(*) FROM updated_{t.id})" for t in tables
        )
        statement = f"WITH {steps}, noted AS (INSERT INTO pg_temp.sidecar_written {written}) SELECT {counts}"
        with names_in_full(connection, tables):
            expected = dict(zip(oids, run(connection, statement).fetchall()[0], strict=True))
        connection.execute("SET CONSTRAINTS ALL IMMEDIATE")
        for oid, total in run(connection, SQL["row_writes"]).fetchall():
            if total - before.get(oid, 0) > expected.get(oid, 0):
                name = run(connection, "SELECT $1::oid::regclass::text", oid).fetchall()[0][0]
                advice = (
                    "Rows that trade unique values are deleted and inserted again: free those values first."
                    if reinserted
                    else self._on_cascade
                )
                raise ReplayError(
                    f"The change would cascade into rows of {name} that are not part of it. "
                    f"{advice} Nothing was changed."
                )

    def _refused(self, error: psycopg.Error) -> ReplayError:
        has_secrets = any(table.masked for table in self.findings.tables.values())
        detail = "" if has_secrets or not error.diag.message_detail else f" {error.diag.message_detail}"
        hint = " Deal with the other table first." if error.sqlstate in ("23503", "23001") else ""
        for table in self.findings.tables.values() if error.sqlstate == "23502" else ():
            if error.diag.column_name in table.masked:
                hint = f" {table.name}.{error.diag.column_name} is masked, so give it a default to stand in."
        return ReplayError(
            f"The database refuses the rows: {error.diag.message_primary}.{detail}{hint} Nothing was changed."
        )

    def _check(self, tables: Mapping[int, Table]) -> None:
        with streamed(self.connection, SQL["surprises"]) as rows:
            for table_id, key, built, written in rows:
                table = tables[table_id]
                generated = {table.positions[name] for name in table.stored if table.columns[name].generated}
                if differs(built, written, uncompared_positions(table, with_masked=False) | generated):
                    raise ReplayError(
                        f"{table.name} {key} could not be written as the log has it: "
                        f"{built} became {written}. Nothing was changed."
                    )


def _steps(table: Table, reinsert: bool) -> str:
    columns = written_columns(table)
    settable = [(n, name) for n, name in enumerate(columns) if table.columns[name].writable]
    in_place = "false" if reinsert or not settable else "true"
    fallback = settable or [(0, columns[0])]
    return SQL["steps"].format(
        id=table.id,
        table=table.sql_name,
        in_place=in_place,
        assignments=", ".join(
            f"{quote(name)} = {f's.c{n}' if settable else 'DEFAULT'}" for n, name in fallback
        ),
        columns=", ".join(map(quote, columns)),
        cells=", ".join(f"s.c{n}" for n in range(len(columns))),
        key=table.key_sql,
        image=table.image_sql,
    )


def pass_used_keys(connection: Connection, tables: Collection[Table], *, restoring: bool) -> list[str]:
    """Moves each sequence past the values that it has given these tables, and notes where that is not known.

    When `restoring`, that takes in the rows which only the log has, and numbers that are part of some text.
    """
    notes = []
    for table in tables:
        images = SQL["logged_images"].format(layout=table.layout_id) if restoring else None
        SyncRunner(connection).run(advance_sequences(BORROWED, table.sql_name, images))
        for name, sequence, *samples in _numbered_texts(connection, table) if restoring else ():
            runs = [[int(digits) for digits in re.findall(r"[0-9]+", sample or "")] for sample in samples]
            if (7, 8) not in (pairs := list(zip(*runs, strict=False))):
                notes.append(f"Check that sequence {sequence} is past the values in {table.name}.{name}.")
                continue
            query = SQL["highest_number"].format(layout=table.layout_id)
            found = run(connection, query, table.positions[name] + 1, pairs.index((7, 8)) + 1).fetchall()
            move_sequences(connection, {sequence: found[0][0]})
    return notes


def _numbered_texts(connection: Connection, table: Table) -> Iterator[tuple[str, str, str, str]]:
    """Each text column whose default draws on a sequence, with what it gives for the numbers 7 and 8."""
    for name, column in table.columns.items():
        call = re.search(r"nextval\('((?:[^']|'')+)'::regclass\)", column.default or "")
        if call and column.category == "S" and name not in table.masked:
            samples = [f"({(column.default or '').replace(call[0], f'{n}::bigint')})::text" for n in (7, 8)]
            seven, eight = run(connection, f"SELECT {', '.join(samples)}").fetchall()[0]
            yield name, call[1].replace("''", "'"), seven, eight


def move_sequences(connection: Connection, values: Mapping[str, int | None]) -> None:
    """Sets each of these sequences that exists and is behind."""
    for name, value, allowed in run(connection, SQL["sequences_behind"], json.dumps(values)).fetchall():
        if not allowed:
            raise Forbidden(f"Sequence {name} must move past {value}, and this role may not update it.")
        run(connection, "SELECT pg_catalog.setval($1::regclass, $2::bigint)", name, value)
