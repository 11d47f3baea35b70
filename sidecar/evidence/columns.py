"""Finding a column in images, through renames, drops and drift."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sidecar.catalog.images import split_image
from sidecar.catalog.tables import quote
from sidecar.database.sessions import Connection, run
from sidecar.errors import InvalidRequest, NotFound, SetupError
from sidecar.evidence.lineage import Version
from sidecar.log.layouts import Layout, LoggedTable
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


class Target(NamedTuple):
    """A column to erase."""

    name: str
    ids: set[int]
    names: set[str]
    """All that it has been called."""
    live_name: str | None


class Columns:
    def __init__(self, connection: Connection, table: LoggedTable, layouts: list[Layout]) -> None:
        self._connection, self._table, self._layouts = connection, table, layouts
        live: tuple[Any, ...] = run(connection, SQL["live"], table.id).fetchone() or (None, [], [], None)
        self._relation, self._live_names, successors, self._key_sql = live
        self._today: dict[int, str | None] = dict(zip(table.layout.column_ids, successors, strict=False))
        self._positions = {layout.id: place for place, layout in enumerate(layouts)}

    def target(self, name: str) -> Target:
        ids = {i for layout in self._layouts for i, known in _named(layout) if known == name}
        if name in self._live_names:
            # A column that once had this name, and lives on under another, is not meant.
            ids = {i for i in ids if not self._today.get(i)} | {
                i for i, n in self._today.items() if n == name
            }
        elif (
            not ids and (name,) not in run(self._connection, SQL["drifted_names"], self._table.id).fetchall()
        ):
            known = ", ".join(self._live_names or self._table.layout.columns)
            raise NotFound(f"Table {self._table.name} has never had a column {name}. It has: {known}.")
        live = name if name in self._live_names else next(filter(None, map(self._today.get, ids)), None)
        names = {known for layout in self._layouts for i, known in _named(layout) if i in ids}
        return Target(name, ids, names | {name, live or name}, live)

    def is_masked(self, target: Target) -> bool:
        layout = self._table.layout
        names = {name for i, name in _named(layout) if i in target.ids}
        return bool(names) and names <= set(layout.masked)

    def check_not_key(self, target: Target, versions: list[Version]) -> None:
        used = {self._table.layout.id, *(version.layout_id for version in versions)}
        for layout in reversed(self._layouts):
            if layout.id in used and any(i in target.ids and n in layout.key for i, n in _named(layout)):
                tense = "is" if layout.id == self._table.layout.id else "was"
                raise InvalidRequest(
                    f"Column {target.name} {tense} part of the key of {self._table.name}, and a key cannot "
                    "be erased: the log finds rows by it. Only `sidecar prune` takes a key out of the log, "
                    "once the row has gone or has another key."
                )

    def names_in(self, version: Version) -> list[str]:
        return version.drifted or self._layouts[self._positions[version.layout_id]].columns

    def places(self, version: Version, target: Target) -> list[int]:
        position = self._positions[version.layout_id]
        layout = self._layouts[position]
        if not version.drifted:
            return [place for place, i in enumerate(layout.column_ids) if i in target.ids]
        ids = self._drifted_ids(version.drifted, layout, self._layouts[position + 1 : position + 2])
        return [
            place
            for place, (i, name) in enumerate(zip(ids, version.drifted, strict=True))
            if i in target.ids or name == target.name or (i is None and name in target.names)
        ]

    def _drifted_ids(self, names: list[str], layout: Layout, following: list[Layout]) -> list[int | None]:
        later = dict(_named(following[0])) if following else self._today
        known = {name: i for i, name in later.items()} | {name: i for i, name in _named(layout)}
        ids = [known.get(name) for name in names]
        # A name that came and went between two baselines stands where its column does.
        missing = [i for i in layout.column_ids if i not in ids]
        if len(missing) > ids.count(None) and any(map(later.get, missing)):
            missing = [i for i in missing if later.get(i)]  # The others had been dropped by then.
        unnamed = iter(missing)
        return [next(unnamed, None) if i is None else i for i in ids]

    def of_table(self) -> set[str]:
        return {*self._live_names, *(name for layout in self._layouts for name in layout.columns)}

    def lock_live_cells(self, key: str | None, targets: Sequence[Target]) -> dict[str, str | None]:
        """What the live row holds, which then cannot change until the transaction ends."""
        live = {target.name: target.live_name for target in targets if target.live_name}
        if key is None or not live:
            return {}
        if not all(
            self._today.get(i) for i, name in _named(self._table.layout) if name in self._table.layout.key
        ):
            raise SetupError(f"Table {self._table.name} has lost a key column. Run `sidecar baseline` first.")
        cells = ", ".join(f"t.{quote(name)}" for name in live.values())
        query = f"SELECT ROW({cells})::text FROM {self._relation} t WHERE {self._key_sql} = $1 FOR SHARE"
        row = run(self._connection, query, key).fetchone()
        return dict(zip(live, split_image(row[0]), strict=True)) if row else {}


def _named(layout: Layout) -> list[tuple[int, str]]:
    return list(zip(layout.column_ids, layout.columns, strict=True))
