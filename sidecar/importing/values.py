"""Gives each value the one spelling that PostgreSQL reads the same under any settings.

Numbers become digits with a decimal point, and dates become ISO 8601. A text such as 1,234 or 01/02/2024
has several readings. An option chooses one, or else a value elsewhere in the file that has only one.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal, InvalidOperation
from functools import cached_property
from typing import NamedTuple

from sidecar.errors import InvalidRequest
from sidecar.importing.columns import ImportColumn
from sidecar.importing.options import ImportOptions
from sidecar.importing.source import shown

Rows = Iterator[tuple[int, dict[str, object]]]

# Booleans, times, intervals, addresses, shapes, arrays, ranges and composites: outer space means nothing.
_TRIMMED_CATEGORIES = frozenset("BDTIGARC")
_HOLDS_DATES = re.compile(r"_(?:date|timestamp|timestamptz)|_?(?:date|ts|tstz)(?:multi)?range")
_YEAR_NOT_FIRST = re.compile(r"(?<![\d:.])\d\d?([-/. ])\d\d?\1\d")

_INTEGER_TYPES = frozenset({"int2", "int4", "int8"})
_NUMBER_TYPES = _INTEGER_TYPES | {"numeric", "float4", "float8", "money"}

_NOT_FINITE = re.compile(r"nan|[-+]?inf(?:inity)?", re.IGNORECASE)
_MAX_INTEGER_DIGITS = 19
# Not NFKC, which would turn a superscript or a fraction into further digits.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u00a0\u2009\u202f\u2019", "--   '"
)

_DATE_TYPES = frozenset({"date", "timestamp", "timestamptz"})

_ISO_DAY = r"\d{4,7}-\d\d-\d\d"
_ISO_TIME = r"(?: \d\d:\d\d:\d\d(?:\.\d+)?{zone})?"
_ALREADY_ISO = {
    base_type: re.compile(rf"{_ISO_DAY}{time}(?: BC)?|[-+]?(?i:infinity)", re.ASCII)
    for base_type, time in {
        "date": "",
        "timestamp": _ISO_TIME.format(zone=""),
        "timestamptz": _ISO_TIME.format(zone=r"(?:[-+]\d\d(?::\d\d){0,2})?"),
    }.items()
}
_TIME = re.compile(
    r"(?:,? |T| at )(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?P<zone>Z|UTC|GMT|[-+]\d\d?(?::?\d\d){0,2}|[a-z]+(?:/[a-z_-]+)+))?$",
    re.ASCII | re.IGNORECASE,
)
_UTC = re.compile(r"Z|UTC|GMT|[-+][0:]+", re.IGNORECASE)
_WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? ")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_YEAR_FIRST = re.compile(r"(\d{4})(?:(\d\d)(\d\d)|[年년] ?(\d\d?)[月월] ?(\d\d?)[日일])", re.ASCII)
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, None)}
_LONGEST_DATE = 100
_CENTURY_PIVOT = 70  # as in PostgreSQL
_SHORT_YEAR = "has a two-digit year (00 to 69 would be in the 2000s, 70 to 99 in the 1900s)"
_NOT_A_DATE = "is not a date that can be read safely. Write it like 2024-01-31 or 2024-01-31 14:30:00+01"


class JsonText(str):
    """A CSV cell of a json or jsonb column: a document still to be parsed, not a JSON string value."""

    __slots__ = ()


class Unreadable(Exception):
    """A value has no safe reading. The message goes on from the value: `'x' is not a number`."""


class Readings(NamedTuple):
    """What a value means under each setting of an option. Settings that cannot read it are absent."""

    option: str
    by_setting: dict[str, str]
    style: str = ""
    """Only values of the same style say anything about each other."""
    needs_option: str = ""
    """Why the rest of the file cannot settle this value, if it cannot."""


class ValueConverter:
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
        return str(_whole_number(chosen)) if base_type in _INTEGER_TYPES else chosen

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
    if base_type in _DATE_TYPES:
        raise Unreadable('is not a date. Write it as a string, like "2024-01-31"')
    if base_type in _NUMBER_TYPES and (isinstance(value, bool) or not isinstance(value, int | Decimal)):
        raise Unreadable("is not a number")
    if base_type in _INTEGER_TYPES and isinstance(value, Decimal):
        return _whole_number(value)
    _check_inner_dates(value, base_type)
    return value


def _check_inner_dates(value: object, base_type: str) -> None:
    if _HOLDS_DATES.fullmatch(base_type) and _YEAR_NOT_FIRST.search(str(value)):
        raise Unreadable("has a date that is not like 2024-01-31, as dates in an array or a range must be")


def _describe(value: object) -> str:
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "an array"
    return str(value).lower() if isinstance(value, bool) else shown(str(value))


def _number_pattern(decimal_mark: str, group_mark: str) -> re.Pattern[str]:
    threes = rf"[1-9]\d{{0,2}}(?P<mark>[{group_mark} '])\d{{3}}(?:(?P=mark)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{group_mark}]\d\d)+[{group_mark}]\d{{3}}"
    return re.compile(
        rf"(?=[{decimal_mark}]?\d)(?P<whole>\d*|{threes}|{lakhs})"
        rf"(?:[{decimal_mark}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?",
        re.ASCII,
    )


_NUMBER_PATTERNS = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}


def _read_number(text: str, base_type: str) -> str | Readings:
    """A number as people write it, with grouped digits, either decimal mark, or brackets for a minus."""
    if text.isascii() and text.isdigit():
        return text
    if base_type not in _INTEGER_TYPES and _NOT_FINITE.fullmatch(text):
        return text
    if base_type == "money":
        text = _without_currency(text)
    sign, digits = _split_sign(text if text.isascii() else text.translate(_TO_ASCII))
    readings = {}
    for setting, pattern in _NUMBER_PATTERNS.items():
        if match := pattern.fullmatch(digits):
            whole = match["whole"] if match["whole"].isdigit() else re.sub(r"\D", "", match["whole"])
            fraction = f".{match['fraction']}" if match["fraction"] else ""
            readings[setting] = f"{sign}{whole or 0}{fraction}{match['exponent'] or ''}"
    if not readings:
        raise Unreadable("is not a number. Write the number alone, or leave it empty for NULL")
    return Readings("--decimal", readings)


def _whole_number(value: str | Decimal) -> int:
    """Takes 12.0 and 1.2e3, but never rounds."""
    try:
        number = Decimal(value)
    except InvalidOperation:
        raise Unreadable("is out of range for an integer column") from None
    if number and number.adjusted() >= _MAX_INTEGER_DIGITS:
        raise Unreadable("is out of range for an integer column")
    if number != number.to_integral_value():
        raise Unreadable("is not a whole number, and the column holds integers")
    return int(number)


def _without_currency(text: str) -> str:
    symbol = next((character for character in text if unicodedata.category(character) == "Sc"), None)
    if symbol is None:
        return text
    before, _, after = (part.strip() for part in text.partition(symbol))
    between_digits = re.search(r"\d", before) and re.search(r"\d", after)
    return text if between_digits else before + after


def _split_sign(text: str) -> tuple[str, str]:
    if text.startswith("(") and text.endswith(")"):
        return "-", text[1:-1]
    if text.startswith("-"):
        return "-", text[1:]
    if text.endswith("-"):
        return "-", text[:-1]
    return "", text.removeprefix("+")


def _read_date(text: str, base_type: str) -> str | Readings:
    """A date or a timestamp as people write it, in numbers or with an English month."""
    if _ALREADY_ISO[base_type].fullmatch(text):
        return text
    if len(text) > _LONGEST_DATE:
        raise Unreadable(_NOT_A_DATE)
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    if re.fullmatch(r"\d{1,5}(?:[.,]\d+)?", text):
        raise Unreadable(
            "is a number, not a date. If it is a spreadsheet's serial number, format the column as dates "
            "and save the file again"
        )
    time = ""
    if match := _TIME.search(text):
        text, time = text[: match.start()], _time(match, base_type)
    day = _day(_WEEKDAY.sub("", text.lower()))
    if isinstance(day, str):
        return day + time
    return day._replace(by_setting={order: iso + time for order, iso in day.by_setting.items()})


def _time(match: re.Match[str], base_type: str) -> str:
    hour, rest, zone = int(match["hour"]), match["rest"].replace(",", "."), match["zone"] or ""
    if match["half"]:
        if hour > 12:
            raise Unreadable("has AM or PM after an hour above 12")
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    clock = f" {hour:02}{rest}" + (":00" if rest.count(":") == 1 else "")
    is_utc = _UTC.fullmatch(zone)
    if base_type == "timestamptz":
        return clock + ("+00" if is_utc else f" {zone}" if "/" in zone else zone)
    # PostgreSQL would drop these parts without a word.
    if base_type == "date" and clock.strip(" 0:."):
        raise Unreadable("has a time of day, which a date column would lose. Remove the time")
    if zone and not is_utc:
        raise Unreadable(f"has a time zone, which a {base_type} column would lose. Remove the zone")
    return "" if base_type == "date" else clock


def _day(text: str) -> str | Readings:
    if match := _YEAR_FIRST.fullmatch(text):
        return _iso_day(*filter(None, match.groups()))
    if match := _NUMERIC_DATE.fullmatch(text):
        first, separator, second, third = match.groups()
        if len(first) == 4:
            return _iso_day(first, second, third)
        orders = {"dmy": (third, second, first), "mdy": (third, first, second), "ymd": (first, second, third)}
        return _by_order(orders, separator, short_year=len(third) < 4)
    return _day_with_month_name(text)


def _day_with_month_name(text: str) -> str | Readings:
    words = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text))
    months = [str(_MONTHS[word]) for word in words if word in _MONTHS]
    numbers = [word for word in words if word.isascii() and word.isdigit()]
    if (len(words), len(months), len(numbers)) != (3, 1, 2):
        raise Unreadable(_NOT_A_DATE)
    [month], [first, last] = months, numbers
    if len(first) == 4:
        return _iso_day(first, month, last)
    if len(last) == 4:
        return _iso_day(last, month, first)
    orders = {"dmy": (last, month, first), "mdy": (last, month, first), "ymd": (first, month, last)}
    return _by_order(orders, "name", short_year=True)


def _by_order(orders: dict[str, tuple[str, str, str]], style: str, short_year: bool) -> Readings:
    readings = {}
    for order, parts in orders.items():
        with suppress(Unreadable):
            readings[order] = _iso_day(*parts)
    if not readings:
        raise Unreadable("is not a day of the calendar")
    return Readings("--date-order", readings, style, _SHORT_YEAR if short_year else "")


def _iso_day(year: str, month: str, day: str) -> str:
    if len(year) in (2, 4) and len(day) <= 2:
        century = 0 if len(year) == 4 else 2000 if int(year) < _CENTURY_PIVOT else 1900
        with suppress(ValueError):
            return date(century + int(year), int(month), int(day)).isoformat()
    raise Unreadable("is not a day of the calendar")


_READERS: dict[str, Callable[[str, str], str | Readings]] = {
    **dict.fromkeys(_NUMBER_TYPES, _read_number),
    **dict.fromkeys(_DATE_TYPES, _read_date),
}
