"""Brings the live rows into line, all in one statement, and records the net change as one event.

The tables must be locked. One statement lets foreign keys be circular, since they are checked at its end.
"""

import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import psycopg

from sidecar.catalog.sequences import advance_sequences
from sidecar.catalog.tables import Table, quote
from sidecar.database.pool import BORROWED
from sidecar.database.runners import SyncRunner
from sidecar.database.sessions import Connection, Progress, run
from sidecar.errors import ReplayError, SetupError
from sidecar.replay.findings import Findings, differs, loose_places
from sidecar.replay.report import Report
from sidecar.replay.scopes import names_in_full, streamed
from sidecar.replay.staging import image_type, same_key, typed_images
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


@dataclass
class Applier:
    connection: Connection
    findings: Findings
    report: Report
    progress: Progress
    restoring: bool = False
    """The tables are being filled from a log that already accounts for their rows."""

    def apply(self, event_type: str, context: Mapping[str, Any] | None) -> None:
        connection, findings = self.connection, self.findings
        self.report.applied = True
        self._on_cascade = (
            "Revert the events that wrote those rows first, or change them yourself."
            if event_type == "Revert"
            else "Take in their table too, or deal with them first."
        )
        if not findings.differences and not findings.unrecorded:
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
        if rows:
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

    def advance_sequences(self, tables: Collection[Table], *, past_deleted: bool) -> None:
        """A key that a deleted row had is not given out again, if `past_deleted`."""
        for table in tables:
            deleted = SQL["deleted_images"].format(layout=table.layout_id) if past_deleted else None
            SyncRunner(self.connection).run(advance_sequences(BORROWED, table.sql_name, deleted))

    def _load(self) -> list[Table]:
        """Returns the tables that have rows to be written."""
        findings, touched = self.findings, set()
        self.connection.execute(SQL["prepare"])
        rows = chain(
            ((row, True) for row in findings.differences.raw()),
            ((row, False) for row in findings.unrecorded.raw()),
        )
        with self.connection.cursor().copy("COPY pg_temp.sidecar_wanted FROM STDIN") as copy:
            for (table, key, built, folded, live, _), write in rows:
                copy.write_row(
                    (table, key, built, None if folded == built else folded, folded == built, live, write)
                )
                if write:
                    touched.add(table)
        self.connection.execute("ANALYZE pg_temp.sidecar_wanted (table_id, write)")
        return [findings.tables[table] for table in sorted(touched)]

    def _stage(self, table: Table) -> None:
        """The rows to write, typed, each with the place of the live row that it replaces."""
        kept = {*table.masked, *table.ignored}
        cells = [
            f"CASE WHEN w.live IS NULL THEN {self._without_live(table, name)} ELSE t.{quote(name)} END"
            if name in kept
            else f"(w.r).{quote(name)}"
            for name in _written_columns(table)
        ]
        source = f"pg_temp.sidecar_wanted WHERE table_id = {table.id} AND write"
        run(
            self.connection,
            SQL["stage"].format(
                id=table.id,
                cells=", ".join(f"{cell} AS c{n}" for n, cell in enumerate(cells)),
                wanted=typed_images(image_type(self.connection, table), source, "coalesce(built, live)"),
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
            except psycopg.errors.UniqueViolation as error:
                # Rows that trade unique values can only do so by all leaving first.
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
        if run(connection, "SHOW track_counts").fetchall()[0][0] != "on":
            raise SetupError("Replay needs track_counts = on, to see whether a change cascades.")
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
        discreet = any(table.masked for table in self.findings.tables.values())
        detail = "" if discreet or not error.diag.message_detail else f" {error.diag.message_detail}"
        hint = " Deal with the other table first." if error.sqlstate in ("23503", "23001") else ""
        for table in self.findings.tables.values() if error.sqlstate == "23502" else ():
            if error.diag.column_name in table.masked:
                hint = f" {table.name}.{error.diag.column_name} is masked, so give it a default to stand in."
        return ReplayError(
            f"The database refuses the rows: {error.diag.message_primary}.{detail}{hint} Nothing was changed."
        )

    def _check(self, tables: Mapping[int, Table]) -> None:
        for page in streamed(self.connection, SQL["surprises"]):
            for table_id, key, built, written in page:
                table = tables[table_id]
                generated = {table.places[name] for name in table.stored if table.columns[name].generated}
                if differs(built, written, loose_places(table, with_masked=False) | generated):
                    raise ReplayError(
                        f"{table.name} {key} could not be written as the log has it: "
                        f"{built} became {written}. Nothing was changed."
                    )


def _written_columns(table: Table) -> list[str]:
    return [name for name in table.stored if not table.columns[name].generated]


def _steps(table: Table, reinsert: bool) -> str:
    columns = _written_columns(table)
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
