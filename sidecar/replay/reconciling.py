"""Merges what a handler wrote today with its record.

Today's run decides which rows are written and what code derives. The record supplies what the
clock, chance and stamping triggers gave, and what cascades and other triggers wrote.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence

from sidecar.catalog.images import Cells, join_image, split_image
from sidecar.catalog.tables import Table
from sidecar.replay.chains import Net, changed_places, net_effects
from sidecar.replay.deriving import Deriver
from sidecar.replay.handlers import NotRerunnable
from sidecar.replay.records import Change
from sidecar.replay.spill import Row

Reference = tuple[int, list[str], int, list[str]]
"""A foreign key with an action: the child and its columns, the parent and its columns."""


def agrees(today: Sequence[Change], recorded: Sequence[Change]) -> bool:
    return Counter(c for c in today if not c.nested) == Counter(c for c in recorded if not c.nested)


class Reconciled:
    def __init__(
        self,
        tables: Mapping[int, Table],
        deriver: Deriver,
        recorded: Sequence[Change],
        runs: tuple[Sequence[Change], Sequence[Change]],
        managed: Mapping[int, Collection[str]],
        references: Sequence[Reference],
    ) -> None:
        self._tables, self._deriver, self._managed = tables, deriver, managed
        self._recorded = net_effects([change for change in recorded if change.key is not None])
        first, second = ([(row, net) for row, net in net_effects(run).items() if net.own] for run in runs)
        if [(row[0], net.new is None) for row, net in first] != [
            (row[0], net.new is None) for row, net in second
        ]:
            raise NotRerunnable("writes other rows each time that it runs")
        self.today: dict[Row, Net] = {}
        self._unsteady: dict[Row, set[int]] = {}
        made = self._recorded_inserts(
            {row for (row, _), (other, _) in zip(first, second, strict=True) if row == other}
        )
        for (row, net), (other_row, other) in zip(first, second, strict=True):
            unsteady = changed_places(net.new, other.new) if net.new is not None else set()
            if row != other_row and (net.old is not None or (net.new is not None and not made[row[0]])):
                raise NotRerunnable("chooses or makes keys by chance, and more of them than it recorded")
            if net.old is not None or net.new is not None:
                row = row if row == other_row else made[row[0]].pop(0)
                self.today[row], self._unsteady[row] = net, unsteady
        self._cascaded = self._cascades(references)

    def unrecorded(self) -> dict[Row, Net]:
        return {row: net for row, net in self.today.items() if row not in self._recorded}

    def row_after(self, row: Row, before: str | None, from_images: str | None) -> str | None:
        today, recorded = self.today.get(row), self._recorded.get(row)
        if today is None:
            if recorded is None or not recorded.own or row in self._cascaded:
                return from_images
            if before is None or recorded.new is None:
                return before
            return _with(split_image(before), split_image(recorded.new), recorded.by_triggers)
        if today.new is None or (today.old is not None and before is None):
            return None
        base = today.new if today.old is None or before is None else before
        cells = split_image(
            _with(split_image(base), split_image(today.new), changed_places(today.old, today.new))
        )
        if recorded is None or recorded.new is None:
            if self._unsteady[row]:
                raise NotRerunnable("writes values from the clock or chance into rows that it did not record")
            return join_image(cells)
        return _with(cells, split_image(recorded.new), self._from_record(row, join_image(cells), recorded))

    def _from_record(self, row: Row, built: str, recorded: Net) -> set[int]:
        table = self._tables[row[0]]
        places = self._unsteady[row] | recorded.by_triggers
        places |= {table.places[name] for name in table.masked}
        changed = changed_places(recorded.old, recorded.new)
        places |= changed & {table.places[name] for name in self._managed.get(table.id, ())}
        if changed_places(built, recorded.new) - places:
            for change in recorded.own:
                places |= self._deriver.stamped(change) & changed
        return places

    def _recorded_inserts(self, taken: Collection[Row]) -> dict[int, list[Row]]:
        made: dict[int, list[Row]] = defaultdict(list)
        for row, net in self._recorded.items():
            if net.own and net.old is None and net.new is not None and row not in taken:
                made[row[0]].append(row)
        return made

    def _cascades(self, references: Sequence[Reference]) -> set[Row]:
        """The recorded rows that followed a parent which goes, or changes its key, today as well."""
        cascaded: set[Row] = set()
        parents = list(self.today.items())
        while parents:
            found = []
            for child, columns, parent, referenced in references:
                gone = {
                    self._values(parent, net.old, referenced)
                    for row, net in parents
                    if row[0] == parent
                    and self._values(parent, net.old, referenced) != self._values(parent, net.new, referenced)
                }
                for row, net in self._recorded.items() if gone else ():
                    olds = {self._values(child, change.old, columns) for change in net.own if row[0] == child}
                    if row not in cascaded and row not in self.today and (olds - {None}) & gone:
                        cascaded.add(row)
                        found.append((row, net))
            parents = found
        return cascaded

    def _values(self, table: int, image: str | None, columns: list[str]) -> tuple[str | None, ...] | None:
        cells = split_image(image) if image is not None else None
        return None if cells is None else tuple(cells[self._tables[table].places[name]] for name in columns)


def _with(cells: Cells, source: Cells, places: Collection[int]) -> str:
    return join_image([source[place] if place in places else cell for place, cell in enumerate(cells)])
