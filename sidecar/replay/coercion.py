"""Has the server say what a column would hold, given some text. Many values share a round trip."""

import json
from collections import defaultdict

import psycopg

from sidecar.catalog.tables import TableColumn
from sidecar.database.sessions import IMAGE_SETTINGS, Connection, run
from sidecar.replay.scopes import spells_names
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
Settings = tuple[tuple[str, str], ...]
"""Those of the writer's settings that were not the usual ones."""
_MOST_KEPT = 20_000


class Unfit(ValueError):
    """The column does not take the value."""


class Coercer:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._known: dict[tuple[str, Settings, str], str | None] = {}
        self._wanted: dict[tuple[TableColumn, Settings], set[str]] = defaultdict(set)
        self._defaults: dict[TableColumn, str | None] = {}

    def expect(self, column: TableColumn, settings: Settings, text: str) -> None:
        if (column.type, settings, text) not in self._known:
            self._wanted[column, settings].add(text)

    def fetch_expected(self) -> None:
        wanted, self._wanted = self._wanted, defaultdict(set)
        for (column, settings), texts in wanted.items():
            try:
                self._fetch(column, settings, list(texts))
            except Unfit:
                continue  # `stored` will meet the culprit by itself, at its own event.

    def forget_some(self) -> None:
        if len(self._known) > _MOST_KEPT:
            self._known.clear()

    def stored(self, column: TableColumn, settings: Settings, text: str | None) -> str | None:
        if text is None:
            return None
        if (column.type, settings, text) not in self._known:
            self._fetch(column, settings, [text])
        return self._known[column.type, settings, text]

    def constant_default(self, column: TableColumn) -> str | None:
        if column.default is None:
            return None
        if column not in self._defaults:
            value = f"({column.default})::{column.type}"
            found = run(self._connection, f"SELECT CASE num_nulls({value}) WHEN 0 THEN concat({value}) END")
            self._defaults[column] = found.fetchall()[0][0]
        return self._defaults[column]

    def _fetch(self, column: TableColumn, settings: Settings, texts: list[str]) -> None:
        # Unlike a cast, json_to_recordset refuses a text that is too long, as an INSERT does.
        if column.base_type in ("json", "jsonb"):
            rows = f"(SELECT (cell ->> 'v')::{column.type} FROM json_array_elements($1::json) cell) r (v)"
        else:
            rows = f"json_to_recordset($1::json) r (v {column.type})"
        try:
            with self._connection.transaction(force_rollback=True):
                cells = self._read(column, rows, texts, settings)
        except (psycopg.DataError, psycopg.IntegrityError) as error:
            raise Unfit(
                f"column {column.name} does not take today's value: {error.diag.message_primary}"
            ) from None
        self._known.update(zip([(column.type, settings, text) for text in texts], cells, strict=True))

    def _read(self, column: TableColumn, rows: str, texts: list[str], settings: Settings) -> list[str]:
        connection, given = self._connection, json.dumps([{"v": text} for text in texts])
        if not settings and not spells_names(column):
            return [cell for (cell,) in run(connection, f"SELECT concat(v) FROM {rows}", given)]
        for name, value in settings:
            if name in IMAGE_SETTINGS:  # They are a writer's claims, so only harmless ones count.
                run(connection, "SELECT set_config($1, $2, true)", name, value)
        return [cell for (cell,) in run(connection, SQL["respelled"].format(rows=rows), given)]
