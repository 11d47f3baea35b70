"""Removing some columns of one row from the whole log."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import psycopg

from sidecar.catalog.images import MASKED, join_image, split_image
from sidecar.database.sessions import Actor, Connection, attribute, run, transaction
from sidecar.errors import Conflict, InvalidRequest, NotFound
from sidecar.evidence import rewriting
from sidecar.evidence.columns import Columns, Target
from sidecar.evidence.lineage import Version, trace
from sidecar.evidence.matching import Values
from sidecar.evidence.members import scalars, split_members
from sidecar.evidence.parts import streamed
from sidecar.evidence.redaction import Bearing, Fields, redact
from sidecar.evidence.seals import check_ready
from sidecar.log.layouts import logged_table, read_layouts
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
MOST_LISTED = 100


@dataclass(frozen=True)
class Erasure:
    event_id: int | None
    """The Erase event. None in a dry run."""
    events: int
    images: int
    """How many of each lost something."""
    kept: dict[str, str] = field(default_factory=dict)
    """The values that the live row has in these columns. They stay, in the log too unless masked."""
    elsewhere: tuple[int, ...] = ()
    """Up to 100 events in which the same text remains, as another row's or another column's."""


def erase(
    connection: Connection,
    table: str,
    key: object,
    columns: Sequence[str],
    *,
    user: Actor | None = None,
    dry_run: bool = False,
) -> Erasure:
    if isinstance(columns, str) or not columns:
        raise InvalidRequest('Name the columns to erase in a list, such as ["email"].')
    if key is None or key is ...:
        raise InvalidRequest("Erase works on one row. Give its key.")
    check_ready(connection)
    with transaction(connection), connection.transaction() as attempt:
        run(connection, SQL["lock"])
        row = _Row(connection, table, key, list(dict.fromkeys(columns)))
        accounts, images = {}, 0
        for rewrite in row.rewrites():
            accounts[rewrite.event_id] = rewriting.apply(connection, rewrite)
            images += sum((was.old != now.old) + (was.new != now.new) for was, now in rewrite.versions)
        result = Erasure(None, len(accounts), images, row.kept, _leftovers(connection, row.values))
        if dry_run:
            raise psycopg.Rollback(attempt)
        attribute(connection, user)
        return replace(result, event_id=_record(connection, row, accounts))
    return result


def _record(connection: Connection, row: "_Row", accounts: dict[int, Any]) -> int:
    sealed = {event_id: account for event_id, account in accounts.items() if account}
    context = {
        "columns": [target.name for target in row.targets],
        "events": list(accounts),
        "removed": sealed,
    }
    given = (row.table.id, row.lineage.key, json.dumps(context))
    erase_id: int = run(connection, SQL["add_event"], *given).fetchall()[0][0]
    rewriting.point_to_account(connection, erase_id, sealed)
    if run(connection, SQL["has_statistics"]).rowcount:
        run(connection, SQL["renew_statistics"])
    return erase_id


def _leftovers(connection: Connection, values: Values) -> tuple[int, ...]:
    found: set[int] = set()
    with streamed(connection, "leftovers", SQL["leftovers"], values.wide_patterns()) as rows:
        for event_id, texts, images in rows:
            cells = [cell for image in images if image for cell in split_image(image)]
            if any(map(values.in_json, texts)) or any(map(values.in_text, cells)):
                found.add(event_id)
            if len(found) == MOST_LISTED:
                break
    return tuple(sorted(found))


class _Row:
    """A row's history, and which of the values in it must go."""

    def __init__(self, connection: Connection, table: str, key: object, names: list[str]) -> None:
        self._connection = connection
        self.table = logged_table(connection, table)
        self._layouts = sorted(read_layouts(connection).values(), key=lambda layout: layout.id)
        layouts = [layout for layout in self._layouts if layout.table_id == self.table.id]
        self._columns = Columns(connection, self.table, layouts)
        self.targets = [self._columns.target(name) for name in names]
        self.lineage = trace(connection, self.table, layouts, key)
        while True:  # Locking the row may have had to wait for a writer of it.
            live_key, known = self.lineage.live_key, self.lineage
            self._live = self._columns.lock_live_cells(live_key, self.targets)
            self.lineage = trace(connection, self.table, layouts, key)
            if self.lineage.live_key == live_key and (self._live or self.lineage == known):
                break
        self.kept = {name: cell for name, cell in self._live.items() if cell}
        for target in filter(self._columns.is_masked, self.targets):
            if self._live.pop(target.name, None):  # The log has no need of a masked value.
                self.kept[target.name] = MASKED
        self.values = Values(cell for target in self.targets for cell in self._doomed_values(target))

    def _doomed_values(self, target: Target) -> set[str]:
        self._columns.check_not_key(target, self.lineage.versions)
        live, recorded = self._live.get(target.name), list(self._recorded(target))
        doomed = {cell for cell in recorded if cell and cell != live}
        # Only a value that took the place of the row's first one can be a stand-in.
        if live and ((recorded and recorded[0] == live) or Values(doomed).in_text(live)):
            raise Conflict(
                f"The live row {self.lineage.live_key} of {self.table.name} still holds the value of "
                f"{target.name}, so the log must keep it. Delete the row, or set {target.name} to NULL or "
                "to a stand-in such as 'erased', and then erase."
            )
        return doomed

    def _recorded(self, target: Target) -> Iterator[str | None]:
        """The column's values, oldest first, with None for those erased before."""
        for version in self.lineage.versions:
            if not target.names.isdisjoint(version.erased):
                yield None
            places = self._columns.places(version, target)
            for cells in map(split_image, filter(None, (version.old, version.new))):
                yield from (cells[place] for place in places if cells[place] not in (None, "", MASKED))

    def rewrites(self) -> Iterator[rewriting.Rewrite]:
        by_event: dict[int, list[Version]] = defaultdict(list)
        for version in self.lineage.versions:
            by_event[version.event_id].append(version)
        spans = [[span[part] for span in self.lineage.spans] for part in range(3)]
        own = {*by_event, *self._ids("naming", *spans, self.table.layout.key)}
        if not own:
            raise NotFound(
                f"The log has no row {self.lineage.key} of {self.table.name}. If its events were pruned, "
                "they are in an archive, which erase does not reach."
            )
        ids = sorted(own | self._ids("filtering", self.values.like_patterns()))
        with streamed(self._connection, "erasing", SQL["events"], ids) as rows:
            for event_id, event_type, table_id, *texts in rows:
                fields = Fields(*texts)
                pairs = [(version, self._blanked(version)) for version in by_event[event_id]]
                bearing = self._bearing(event_type, table_id, fields, pairs, event_id in own)
                pairs = [(was, now) for was, now in pairs if was != now]
                after = redact(fields, bearing, [name for _, now in pairs for name in now.erased])
                if after != fields or pairs:
                    yield rewriting.Rewrite(event_id, (fields, after), pairs)

    def _ids(self, query: str, *params: object) -> set[int]:
        return {row[0] for row in run(self._connection, SQL[query], self.table.id, *params)}

    def _blanked(self, version: Version) -> Version:
        images = [split_image(image) if image else None for image in (version.old, version.new)]
        erased = list(version.erased)
        for target in self.targets:
            for place in self._columns.places(version, target):
                for cells in filter(None, images):
                    if cells[place] not in (None, MASKED, self._live.get(target.name)):
                        cells[place] = None
                        erased.append(self._columns.names_in(version)[place])
        if erased == version.erased:
            return version
        old, new = (join_image(cells) if cells else None for cells in images)
        return version._replace(old=old, new=new, erased=list(dict.fromkeys(erased)))

    def _bearing(
        self, kind: str, table_id: int | None, fields: Fields, pairs: list[tuple[Version, Version]], own: bool
    ) -> Bearing:
        ours = table_id == self.table.id
        erasing = {name for target in self.targets for name in target.names}
        if ours:
            others = self._columns.of_table() - erasing
        else:
            others = {
                name for layout in self._layouts if layout.table_id == table_id for name in layout.columns
            }
        bearing = Bearing(self.values, others, own=own)
        if not own:
            return bearing
        bearing.staying = {c for _, now in pairs for c in split_image(now.new or now.old or "") if c}
        bearing.may_derive = ours and (kind == "Delete" or not pairs)
        wrote = {
            name for m in split_members(fields.context) if m.name == "wrote" for name in scalars(m.value)
        }
        for target in self.targets:
            written = [cells for was, _ in pairs for cells in self._written(was, target)]
            live = self._live.get(target.name)
            if ours and (
                kind == "Delete" or live is None or not written or any(n != live for _, n in written)
            ):
                bearing.names |= target.names
            for old, new in written:
                if new not in (None, MASKED, live) and (old != new or (ours and target.names & wrote)):
                    bearing.may_derive = True
        return bearing

    def _written(self, version: Version, target: Target) -> list[tuple[str | None, str | None]]:
        if version.new is None:
            return []
        old, new = split_image(version.old) if version.old else None, split_image(version.new)
        return [(old[p] if old else None, new[p]) for p in self._columns.places(version, target)]
