"""Collections that move to a temporary file when they grow, so that a replay's memory stays flat."""

import marshal
import sqlite3
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any, Generic, TypeVar, overload

from sidecar.database.sql_ascii import to_bytes

T = TypeVar("T")
Row = tuple[int, str]
"""A table's id and a canonical key."""

_PAGE = 2000
_MOST_IN_MEMORY = 20_000


class Spool(Sequence[T], Generic[T]):
    """A list of tuples of plain values, each read back through `make`."""

    def __init__(self, make: Callable[[Any], T]) -> None:
        self._make = make
        self._recent: list[Any] = []
        self._pages: list[tuple[int, int]] = []
        self._file: IO[bytes] | None = None

    def append(self, item: tuple[Any, ...]) -> None:
        self._recent.append(item)
        if len(self._recent) == _PAGE:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._pages.append((self._file.seek(0, 2), self._file.write(marshal.dumps(self._recent))))
            self._recent = []

    def raw(self) -> Iterator[Any]:
        for number in range(len(self._pages) + 1):
            yield from self._page(number)

    def __iter__(self) -> Iterator[T]:
        return map(self._make, self.raw())

    def __len__(self) -> int:
        return len(self._pages) * _PAGE + len(self._recent)

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        found = range(len(self))[index]
        if isinstance(found, range):
            return [self[n] for n in found]
        return self._make(self._page(found // _PAGE)[found % _PAGE])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(self[:10]) + (f" and {len(self) - 10} more" if len(self) > 10 else "")

    def _page(self, number: int) -> list[Any]:
        if number == len(self._pages) or self._file is None:
            return self._recent
        start, size = self._pages[number]
        self._file.seek(start)
        return marshal.loads(self._file.read(size))  # type: ignore[no-any-return]


@dataclass(slots=True)
class State:
    """A row that the build follows, because it is not simply its last recorded image."""

    built: str | None
    folded: str | None
    """What the images alone make of it."""
    event: int | None = None
    """Where `built` first left `folded`."""
    broken: bool = False
    """Its images do not join up, so it must be followed to the end."""


class States:
    """Each followed row's `State`. The older ones move to a temporary SQLite file."""

    def __init__(self) -> None:
        self._recent: dict[Row, State] = {}
        self._disk: sqlite3.Connection | None = None

    def __bool__(self) -> bool:
        return bool(self._recent) or self._disk is not None

    def get(self, row: Row) -> State | None:
        state = self._recent.get(row)
        if state is None and self._disk is not None:
            found = self._disk.execute(
                "SELECT * FROM state WHERE tab = ? AND key = ?", _stored(row)
            ).fetchone()
            return State(*marshal.loads(found[2])) if found else None
        return state

    def put(self, row: Row, state: State) -> None:
        self._recent[row] = state
        if len(self._recent) > _MOST_IN_MEMORY:
            self._spill()

    def drop(self, row: Row) -> None:
        self._recent.pop(row, None)
        if self._disk is not None:
            self._disk.execute("DELETE FROM state WHERE tab = ? AND key = ?", _stored(row))

    def of_table(self, table_id: int) -> Iterator[tuple[str, State]]:
        """The caller may put and drop meanwhile."""
        if self._disk is None:
            yield from [(key, state) for (table, key), state in self._recent.items() if table == table_id]
            return
        disk = self._spill()
        query = "SELECT * FROM state WHERE tab = ? AND key {} ? ORDER BY key LIMIT 1000"
        page = disk.execute(query.format(">="), (table_id, b"")).fetchall()
        while page:
            yield from [
                (key.decode(errors="surrogateescape"), State(*marshal.loads(s))) for _, key, s in page
            ]
            page = disk.execute(query.format(">"), (table_id, page[-1][1])).fetchall()

    def _spill(self) -> sqlite3.Connection:
        if self._disk is None:
            self._disk = sqlite3.connect("", check_same_thread=False)
            weakref.finalize(self, self._disk.close)
            self._disk.execute("PRAGMA journal_mode = OFF")
            self._disk.execute("CREATE TABLE state (tab, key, state, PRIMARY KEY (tab, key)) WITHOUT ROWID")
        rows = [
            (*_stored(row), marshal.dumps((s.built, s.folded, s.event, s.broken)))
            for row, s in self._recent.items()
        ]
        self._disk.executemany("INSERT OR REPLACE INTO state VALUES (?, ?, ?)", rows)
        self._recent.clear()
        return self._disk


def _stored(row: Row) -> tuple[int, bytes]:
    return row[0], to_bytes(row[1])
