"""Works out a row that departs from its record: triggers derive again, and their stamps stay."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import psycopg

from sidecar.catalog.images import Cells, join_image, split_image
from sidecar.catalog.tables import Table
from sidecar.errors import ReplayError
from sidecar.replay.chains import changed_places
from sidecar.replay.folding import from_images
from sidecar.replay.records import Change
from sidecar.replay.triggers import Triggers

Note = Callable[[str], None]


class Writes(NamedTuple):
    """What a request hands the database for its own row, by place in the image."""

    today: Mapping[int, str | None]
    then: Collection[int]
    """The places that it wrote when it was live."""


class Deriver:
    def __init__(self, tables: Mapping[int, Table], triggers: Triggers, note: Note) -> None:
        self._tables, self._triggers, self._note = tables, triggers, note

    def from_images(self, change: Change, before: str | None) -> str | None:
        after = from_images(change, before)
        if after == change.new or after is None or not self._tables[change.table].has_row_triggers:
            return after
        changed = _changed(change)
        return self.row_after(change, before, Writes(changed, changed))

    def row_after(self, change: Change, before: str | None, writes: Writes) -> str:
        table = self._tables[change.table]
        plain = split_image(from_images(change, before) or "()")
        base = split_image(before) if before is not None and change.old is not None else None
        for place in writes.then:
            if base is not None and place not in writes.today:
                plain[place] = base[place]
        for place, cell in writes.today.items():
            plain[place] = cell
        if table.has_row_triggers and (join_image(plain) != change.new or before != change.old):
            return join_image(self._through_triggers(table, change, base, plain, writes))
        return join_image(plain)

    def stamped(self, change: Change) -> set[int]:
        """The places where the triggers now give another value for the recorded row."""
        table = self._tables[change.table]
        if change.new is None or not table.has_row_triggers:
            return set()
        new, changed = split_image(change.new), _changed(change)
        old = None if change.old is None else split_image(change.old)
        try:
            again = self._triggers.probe(table, old, new, changed)
        except psycopg.DatabaseError:
            again = None
        places = set(self._triggers.beyond_reach(table, all_failed=again is None))
        return places | {place for place, cell in enumerate(again or ()) if cell != new[place]}

    def _through_triggers(
        self, table: Table, change: Change, base: Cells | None, plain: Cells, writes: Writes
    ) -> Cells:
        """Runs them on the recorded input, and believes them only about the cells that they get right."""
        new = split_image(change.new or "()")
        old = None if change.old is None else split_image(change.old)
        recorded = split_image(from_images(change, None if base is None else join_image(base)) or "()")
        try:
            then = self._triggers.probe(table, old, _input(table, old, new, writes.then), writes.then)
        except psycopg.DatabaseError:
            then = None
        today = self._probe_today(table, base, plain, writes) if then is not None else None
        result = list(plain)
        for place, name in enumerate(table.stored):
            if then is not None and today is not None and not table.columns[name].generated:
                result[place] = today[place] if then[place] == new[place] else recorded[place]
        for place, trigger in self._triggers.beyond_reach(table, all_failed=today is None).items():
            result[place] = recorded[place]
            self._note(
                f"Trigger {trigger} cannot run again, so {table.name}.{table.stored[place]} is as recorded"
            )
        return result

    def _probe_today(self, table: Table, base: Cells | None, plain: Cells, writes: Writes) -> Cells:
        try:
            today = self._triggers.probe(table, base, _input(table, base, plain, writes.today), writes.today)
        except psycopg.DatabaseError as error:
            raise ReplayError(
                f"a trigger on {table.name} refuses today's row: {error.diag.message_primary}"
            ) from None
        if today is None:
            raise ReplayError(f"a trigger on {table.name} skips today's row")
        return today


def _changed(change: Change) -> dict[int, str | None]:
    new = split_image(change.new or "()")
    return {place: new[place] for place in changed_places(change.old, change.new)}


def _input(table: Table, old: Cells | None, cells: Cells, written: Collection[int]) -> Cells:
    """The row as the triggers met it, before they filled anything in."""
    if old is not None:
        return [cell if place in written else old[place] for place, cell in enumerate(cells)]
    columns = [table.columns[name] for name in table.stored]
    return [
        cell if place in written or column.default is not None or column.identity else None
        for place, (cell, column) in enumerate(zip(cells, columns, strict=True))
    ]
