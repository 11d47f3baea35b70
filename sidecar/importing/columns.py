"""The table's columns, and which of them each name in a file means."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Protocol

from sidecar.errors import InvalidRequest
from sidecar.importing.source import shown

_WORD_BREAKS = re.compile(r"[\s_\-\ufeff]+")


class ImportColumn(Protocol):
    """A column of the table that receives the rows."""

    @property
    def name(self) -> str: ...

    @property
    def base_type(self) -> str:
        """`pg_type.typname`, with domains resolved."""

    @property
    def category(self) -> str:
        """`pg_type.typcategory`."""


class ColumnNames:
    """Matches the file's column names to the table's.

    An exact name wins. Failing that, case, spaces, underscores and hyphens do not count.
    """

    def __init__(self, columns: Iterable[str], skipped: Collection[str]) -> None:
        self.columns = list(columns)
        self._exact = set(self.columns)
        self._skipped = {name if name in self._exact else _fold(name) for name in skipped}
        self._folded: dict[str, list[str]] = {}
        for column in self.columns:
            self._folded.setdefault(_fold(column), []).append(column)

    def knows(self, name: str) -> bool:
        return _fold(name) in self._folded or _fold(name) in self._skipped

    def resolve(self, names: Iterable[str | None], line: int) -> list[str | None]:
        """The column for each name, or None for one that is skipped or absent."""
        resolved: list[str | None] = []
        seen: dict[str, str] = {}
        for name in names:
            column = None if name is None else self._column(name, line)
            if name is not None and column is not None:
                if column in seen:
                    raise InvalidRequest(
                        f"line {line}: column {column!r} is given twice, "
                        f"as {shown(seen[column])} and as {shown(name)}. Remove one."
                    )
                seen[column] = name
            resolved.append(column)
        return resolved

    def _column(self, name: str, line: int) -> str | None:
        if exact := next((each for each in (name, name.strip()) if each in self._exact), None):
            return None if exact in self._skipped else exact
        if _fold(name) in self._skipped:
            return None
        matches = self._folded.get(_fold(name), [])
        if len(matches) == 1:
            return None if matches[0] in self._skipped else matches[0]
        if matches:
            choices = " or ".join(map(repr, matches))
            raise InvalidRequest(f"line {line}: {shown(name)} could be {choices}. Spell the name exactly.")
        close = difflib.get_close_matches(_fold(name), self._folded, n=1)
        hint = f"Did you mean {self._folded[close[0]][0]!r}?" if close else f"It has {self.listing()}."
        raise InvalidRequest(
            f"line {line}: the table has no column {shown(name)}. {hint} "
            f"Rename it, or leave it out with --skip-column {shown(name)}."
        )

    def listing(self) -> str:
        return ", ".join(map(repr, self.columns))


def _fold(name: str) -> str:
    return _WORD_BREAKS.sub("", unicodedata.normalize("NFKC", name).casefold()) or name
