"""Reads dates and timestamps as people write them, into ISO 8601."""

import re
import unicodedata
from contextlib import suppress
from datetime import date

from sidecar.importing.spelling import Readings, Unreadable

DATE_TYPES = frozenset({"date", "timestamp", "timestamptz"})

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
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_YEAR_FIRST = re.compile(r"(\d{4})(?:(\d\d)(\d\d)|[年년] ?(\d\d?)[月월] ?(\d\d?)[日일])", re.ASCII)
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, None)}
_LONGEST_DATE = 100
_CENTURY_PIVOT = 70  # as in PostgreSQL
_SHORT_YEAR = "has a two-digit year (00 to 69 would be in the 2000s, 70 to 99 in the 1900s)"
_NOT_A_DATE = "is not a date that can be read safely. Write it like 2024-01-31 or 2024-01-31 14:30:00+01"


def read_date(text: str, base_type: str) -> str | Readings:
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
        return _certain(*filter(None, match.groups()))
    if match := _NUMERIC.fullmatch(text):
        first, separator, second, third = match.groups()
        if len(first) == 4:
            return _certain(first, second, third)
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
        return _certain(first, month, last)
    if len(last) == 4:
        return _certain(last, month, first)
    orders = {"dmy": (last, month, first), "mdy": (last, month, first), "ymd": (first, month, last)}
    return _by_order(orders, "name", short_year=True)


def _by_order(orders: dict[str, tuple[str, str, str]], style: str, short_year: bool) -> Readings:
    readings = {}
    for order, parts in orders.items():
        with suppress(Unreadable):
            readings[order] = _certain(*parts)
    if not readings:
        raise Unreadable("is not a day of the calendar")
    return Readings("--date-order", readings, style, _SHORT_YEAR if short_year else "")


def _certain(year: str, month: str, day: str) -> str:
    if len(year) in (2, 4) and len(day) <= 2:
        century = 0 if len(year) == 4 else 2000 if int(year) < _CENTURY_PIVOT else 1900
        with suppress(ValueError):
            return date(century + int(year), int(month), int(day)).isoformat()
    raise Unreadable("is not a day of the calendar")
