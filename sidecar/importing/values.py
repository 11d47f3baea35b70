"""Gives each value the one spelling that PostgreSQL reads the same under any settings."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cached_property

from sidecar.errors import InvalidRequest
from sidecar.importing.dates import DATE_TYPES, read_date
from sidecar.importing.messages import shown
from sidecar.importing.numbers import INTEGER_TYPES, NUMBER_TYPES, read_number, whole_number
from sidecar.importing.options import ImportColumn, ImportOptions
from sidecar.importing.spelling import Readings, Unreadable

Rows = Iterator[tuple[int, dict[str, object]]]

_READERS: dict[str, Callable[[str, str], str | Readings]] = {
    **dict.fromkeys(NUMBER_TYPES, read_number),
    **dict.fromkeys(DATE_TYPES, read_date),
}
# Booleans, times, intervals, addresses, shapes, arrays, ranges and composites: outer space means nothing.
_TRIMMED_CATEGORIES = frozenset("BDTIGARC")
_HOLDS_DATES = re.compile(r"_(?:date|timestamp|timestamptz)|_?(?:date|ts|tstz)(?:multi)?range")
_YEAR_NOT_FIRST = re.compile(r"(?<![\d:.])\d\d?([-/. ])\d\d?\1\d")


class JsonText(str):
    """A CSV cell of a json or jsonb column: a document still to be parsed, not a JSON string value."""

    __slots__ = ()


class Converter:
    """Converts rows in place. `read_again` gives the file's raw rows from the top, to settle a doubt."""

    def __init__(
        self,
        columns: Sequence[ImportColumn],
        options: ImportOptions,
        read_again: Callable[[], Rows],
        from_csv: bool,
    ) -> None:
        self._read_again = read_again
        self._from_csv = from_csv
        self._masked = options.masked_columns
        self._given = {"--decimal": options.decimal, "--date-order": options.date_order}
        self._types = {column.name: column.base_type for column in columns if self._is_converted(column)}

    def convert(self, line: int, row: dict[str, object]) -> dict[str, object]:
        for name, base_type in self._types.items():
            value = row.get(name)
            if value is None:
                continue
            try:
                row[name] = (
                    self._from_text(value, base_type, name)
                    if isinstance(value, str)
                    else _from_json(value, base_type)
                )
            except Unreadable as cause:
                subject = "the value" if name in self._masked else _describe(value)
                raise InvalidRequest(f"line {line}, column {name!r}: {subject} {cause}.") from None
        return row

    def _is_converted(self, column: ImportColumn) -> bool:
        if column.base_type in ("json", "jsonb"):
            return self._from_csv
        return column.base_type in (*_READERS, "uuid") or column.category in _TRIMMED_CATEGORIES

    def _from_text(self, value: str, base_type: str, name: str) -> str | None:
        text = value.strip()
        if not text:
            return None
        read = _READERS.get(base_type)
        if read is None:
            _check_inner_dates(text, base_type)
            return JsonText(value) if base_type in ("json", "jsonb") else text
        result = read(text, base_type)
        if isinstance(result, str):
            return result
        chosen = self._choose(result, name)
        return str(whole_number(chosen)) if base_type in INTEGER_TYPES else chosen

    def _choose(self, readings: Readings, name: str) -> str:
        option, by_setting, style, needs_option = readings
        if given := self._given[option]:
            if given not in by_setting:
                raise Unreadable(f"does not fit {option} {given}")
            return by_setting[given]
        if needs_option:
            raise Unreadable(f"{needs_option}. Pass {self._choices(readings, name)}")
        if len(set(by_setting.values())) == 1:
            return next(iter(by_setting.values()))
        seen = self._evidence.get((option, style), {})
        if len(seen) == 1:
            return by_setting[next(iter(seen))]
        both = " and ".join(f"{setting} on line {line}" for setting, line in seen.items())
        why = f"the file has both {both}" if seen else "nothing else in the file settles it"
        raise Unreadable(f"can be read in two ways, and {why}. Pass {self._choices(readings, name)}")

    def _choices(self, readings: Readings, name: str) -> str:
        return " or ".join(
            f"{readings.option} {setting}" + ("" if name in self._masked else f" (for {meaning})")
            for setting, meaning in readings.by_setting.items()
        )

    @cached_property
    def _evidence(self) -> dict[tuple[str, str], dict[str, int]]:
        """For each option and style, the settings that some value needs, each with its first line."""
        evidence: dict[tuple[str, str], dict[str, int]] = {}
        readable = {name: base_type for name, base_type in self._types.items() if base_type in _READERS}
        for line, row in self._read_again():
            for name, base_type in readable.items():
                if found := _only_reading(row.get(name), base_type):
                    [setting] = found.by_setting
                    evidence.setdefault((found.option, found.style), {}).setdefault(setting, line)
        return evidence


def _only_reading(value: object, base_type: str) -> Readings | None:
    if isinstance(value, str):
        with suppress(Unreadable):  # reported when the main pass reaches it
            found = _READERS[base_type](value.strip(), base_type)
            if isinstance(found, Readings) and len(found.by_setting) == 1 and not found.needs_option:
                return found
    return None


def _from_json(value: object, base_type: str) -> object:
    if base_type in DATE_TYPES:
        raise Unreadable('is not a date. Write it as a string, like "2024-01-31"')
    if base_type in NUMBER_TYPES and (isinstance(value, bool) or not isinstance(value, int | Decimal)):
        raise Unreadable("is not a number")
    if base_type in INTEGER_TYPES and isinstance(value, Decimal):
        return whole_number(value)
    _check_inner_dates(value, base_type)
    return value


def _check_inner_dates(value: object, base_type: str) -> None:
    if _HOLDS_DATES.fullmatch(base_type) and _YEAR_NOT_FIRST.search(str(value)):
        raise Unreadable("has a date that is not like 2024-01-31, as dates in an array or a range must be")


def _describe(value: object) -> str:
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "an array"
    return str(value).lower() if isinstance(value, bool) else shown(str(value))
