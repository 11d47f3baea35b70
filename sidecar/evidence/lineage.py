"""Every recorded version of a row, under all the keys that it has had."""

from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple

from sidecar.catalog.images import split_image
from sidecar.database.sessions import Connection, run
from sidecar.errors import InvalidRequest
from sidecar.log.layouts import Layout, LoggedTable, canonical_key
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)


class Version(NamedTuple):
    """One recorded change of the row."""

    event_id: int
    position: int
    place: str
    layout_id: int
    key: str
    old_key: str | None
    old: str | None
    new: str | None
    drifted: list[str] | None
    erased: list[str]
    moved: str | None
    """The other key, if this is half of a move between partitions."""


_Move = tuple[str, int, int]
"""The key at the other end, and the event and position at which the row arrived."""


@dataclass(eq=False)
class _Stay:
    """The time that one row spent under one key."""

    key: str
    versions: list[Version] = field(default_factory=list)
    came_from: _Move | None = None
    went_to: _Move | None = None
    deleted: bool = False


class Lineage(NamedTuple):
    key: str
    """The `model_id` that was asked for."""
    versions: list[Version]
    live_key: str | None
    """Where the row is now, if it is anywhere."""
    spans: list[tuple[str, int | None, int | None]]
    """Each key, with the first and last events between which it meant this row."""


def trace(connection: Connection, table: LoggedTable, layouts: list[Layout], key: object) -> Lineage:
    """`layouts` are the table's, oldest first. A baseline can change which columns are the key."""
    eras = [list(era) for _, era in groupby(layouts, _key_definition)]
    asked = _spelled(connection, table, eras[-1], key)
    found = Lineage(asked or "", [], asked, [(asked, None, None)] if asked else [])
    for era in reversed(eras):
        era_key = _spelled(connection, table, era, _key_cells(found.versions, layouts, era) or key)
        if era_key is not None:
            found = _joined(_Tracer(connection, era).trace(era_key), found, newest=era is eras[-1])
    if not found.versions and asked is None:
        canonical_key(connection, table, key)  # Raises, saying why it is no key.
    return found


def _joined(earlier: Lineage, later: Lineage, *, newest: bool) -> Lineage:
    if newest:
        return earlier
    key = later.key if later.versions or not earlier.versions else earlier.key
    return Lineage(key, earlier.versions + later.versions, later.live_key, later.spans)


def _key_definition(layout: Layout) -> list[tuple[int, str]]:
    places = [layout.columns.index(name) for name in layout.key]
    return [(layout.column_ids[place], layout.types[place]) for place in places]


def _spelled(connection: Connection, table: LoggedTable, era: list[Layout], key: object) -> str | None:
    try:
        return canonical_key(connection, replace(table, layout=era[-1]), key)
    except InvalidRequest:
        return None


def _key_cells(later: list[Version], layouts: list[Layout], era: list[Layout]) -> list[str | None] | None:
    """The row's key in an earlier era, read from its oldest image so far."""
    if not later:
        return None
    first = later[0]
    ids = next(layout.column_ids for layout in layouts if layout.id == first.layout_id)
    cells = {} if first.drifted else dict(zip(ids, split_image(first.old or first.new or ""), strict=True))
    return [cells.get(column_id) for column_id, _ in _key_definition(era[-1])]


class _Tracer:
    def __init__(self, connection: Connection, layouts: list[Layout]) -> None:
        self._connection = connection
        self._table_id, self._layout_ids = layouts[0].table_id, [layout.id for layout in layouts]
        self._partitioned = run(connection, SQL["partitioned"], self._table_id).fetchall()[0][0]
        self._known: dict[str, list[_Stay]] = {}

    def trace(self, key: str) -> Lineage:
        """Every row that has had the key, except one that lives on elsewhere after another took it."""
        lives = [self._life(stay) for stay in self._stays(key)]
        chosen = [life for life in lives if life[-1].key == key or life[-1].deleted]
        if lives and not any(life[-1].key == key for life in chosen) and lives[-1] not in chosen:
            chosen.append(lives[-1])
        stays = list(dict.fromkeys(stay for life in chosen for stay in life))
        versions = {version.place: version for stay in stays for version in stay.versions}
        spans: list[tuple[str, int | None, int | None]] = [(key, None, None)]
        for stay in stays:
            first = stay.came_from[1] if stay.came_from else min(v.event_id for v in stay.versions)
            spans.append((stay.key, first, stay.went_to[1] if stay.went_to else None))
        live_key = next((life[-1].key for life in reversed(chosen) if not life[-1].deleted), key)
        return Lineage(key, sorted(versions.values(), key=lambda v: v[:2]), live_key, spans)

    def _life(self, stay: _Stay) -> list[_Stay]:
        life = [stay]
        while move := life[0].came_from:
            wanted = (life[0].key, *move[1:])
            earlier = [other for other in self._stays(move[0]) if other.went_to == wanted]
            if not earlier or earlier[0] in life:
                break
            life.insert(0, earlier[0])
        while move := life[-1].went_to:
            wanted = (life[-1].key, *move[1:])
            later = [other for other in self._stays(move[0]) if other.came_from == wanted]
            if not later or later[0] in life:
                break
            life.append(later[0])
        return life

    def _stays(self, key: str) -> list[_Stay]:
        if key not in self._known:
            given = (self._table_id, self._layout_ids, key, self._partitioned)
            versions = [Version(*row) for row in run(self._connection, SQL["versions"], *given)]
            self._known[key] = _split_stays(key, versions)
        return self._known[key]


def _split_stays(key: str, versions: list[Version]) -> list[_Stay]:
    """Two stays can overlap inside an event: in a swap, one row arrives before the other has left."""
    stays: list[_Stay] = []
    present: list[_Stay] = []
    for version in versions:
        source = version.old_key or (version.moved if version.old is None else None)
        arrives = source is not None and version.key == key
        if not present or (arrives and not _began_in(present[-1], version.event_id)):
            stays.append(_Stay(key))
            present.append(stays[-1])
        leaves = version.key != key or version.new is None
        stay = present.pop(0) if leaves else present[-1]
        stay.versions.append(version)
        if source is not None and arrives:
            stay.came_from = (source, version.event_id, version.position)
        elif version.key != key:
            stay.went_to = (version.key, version.event_id, version.position)
        elif leaves and version.moved is not None:
            stay.went_to = (version.moved, version.event_id, version.position + 1)
        else:
            stay.deleted = leaves
    return stays


def _began_in(stay: _Stay, event_id: int) -> bool:
    """A trigger's write to a row is recorded before the change that brought the row."""
    first = stay.versions[0]
    return first.event_id == event_id and first.old is not None and stay.came_from is None
