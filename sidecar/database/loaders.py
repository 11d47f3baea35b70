"""Loaders for the values that psycopg would round, or cannot read under the connection's settings.

It rounds the numbers in JSON and an interval's months. It reads intervals in only one IntervalStyle, and
times with a zone in only one DateStyle. Each loader holds for arrays and ranges of its type too.
"""

import json
import re
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal

import psycopg
from psycopg import abc, pq
from psycopg.adapt import Loader, Transformer
from psycopg.types.datetime import IntervalLoader, TimestampLoader, TimestamptzLoader
from psycopg.types.string import TextLoader

Loading = Literal["usual", "exact", "text"]
"""How JSON and intervals are given.

usual: as psycopg has them, wherever that loses nothing.
exact: every fraction as a Decimal, and intervals as text.
text: both as PostgreSQL spells them.
"""

ROUNDED_TYPES = frozenset(
    oid
    for info in (psycopg.postgres.types[name] for name in ("json", "jsonb", "interval"))
    for oid in (info.oid, info.array_oid)
)

UNLOADABLE = (psycopg.DataError, NotImplementedError, ValueError, ArithmeticError, RecursionError)
"""What a loader raises for a value out of Python's range, or in a date style that psycopg cannot read."""


def load_cell(transformer: abc.Transformer, oid: int, data: bytes, encoding: str) -> Any:
    """A value that Python has no type for, such as the date `infinity`, stays text."""
    try:
        return transformer.get_loader(oid, pq.Format.TEXT).load(data)
    except UNLOADABLE:
        return data.decode(encoding)


def _float_if_exact(text: str) -> float | Decimal:
    return float(text) if Decimal(repr(float(text))) == Decimal(text) else Decimal(text)


class _UsualJson(TextLoader):
    def load(self, data: abc.Buffer) -> Any:
        return json.loads(super().load(data), parse_float=_float_if_exact)


class _ExactJson(TextLoader):
    def load(self, data: abc.Buffer) -> Any:
        return json.loads(super().load(data), parse_float=Decimal)


class _UsualInterval(IntervalLoader):
    def load(self, data: abc.Buffer) -> Any:
        text = bytes(data).decode()
        return text if "mon" in text or "year" in text else super().load(data)


_NUMBER = r"([-+]?[\d.]+)"
_ISO_INTERVAL = re.compile("P(?:#Y)?(?:#M)?(?:#D)?T?(?:#H)?(?:#M)?(?:#S)?".replace("#", _NUMBER))
_INTERVAL_PART = re.compile(
    rf"{_NUMBER} (year|mon|day|hour|min|sec)s?|([-+]?)(?:(\d+):(\d+):([\d.]+)|(\d+)-(\d+)|(\d+))"
)
_SECONDS = {"year": 365 * 86400, "mon": 30 * 86400, "day": 86400, "hour": 3600, "min": 60, "sec": 1}
"""A year and a month are as long as psycopg has them."""


class _AnyStyleInterval(Loader):
    def load(self, data: abc.Buffer) -> timedelta:
        text = bytes(data).decode()
        if iso := _ISO_INTERVAL.fullmatch(text):
            parts = list(zip(iso.groups("0"), _SECONDS, strict=True))
        elif not (parts := _interval_parts(text)):
            raise psycopg.DataError(f"Python has no interval {text}")
        seconds = sum(Fraction(amount) * _SECONDS[unit] for amount, unit in parts)
        return timedelta(microseconds=int(seconds * (-1_000_000 if text.endswith(" ago") else 1_000_000)))


def _interval_parts(text: str) -> list[tuple[str, str]]:
    """The amounts and units of an interval in the style postgres, postgres_verbose or sql_standard."""
    parts, last_sign = [], ""
    for amount, unit, sign, *numbers in _INTERVAL_PART.findall(text):
        if unit:
            parts.append((amount, unit))
            continue
        last_sign = sign or last_sign  # In sql_standard, one leading sign holds for all the parts.
        units = ("hour", "min", "sec", "year", "mon", "day")
        parts += [(last_sign + number, unit) for number, unit in zip(numbers, units, strict=True) if number]
    return parts


class _AnyStyleTimestamptz(TimestamptzLoader):
    def load(self, data: abc.Buffer) -> datetime:
        try:
            return super().load(data)
        except NotImplementedError:
            # The other styles end in the zone's abbreviation, which settles an hour that comes twice.
            local, _, abbreviation = bytes(data).rpartition(b" ")
            naive = TimestampLoader(self.oid, self.connection).load(local)
            for fold in (0, 1):
                moment = naive.replace(tzinfo=self._timezone, fold=fold)
                if moment.tzname() == abbreviation.decode():
                    return moment
            raise


def read_any_interval(connection: psycopg.Connection[Any] | psycopg.AsyncConnection[Any]) -> None:
    """Have a connection of our own read intervals in every style, even if a handler changes the setting."""
    connection.adapters.register_loader("interval", _AnyStyleInterval)


def any_style_transformer(
    connection: psycopg.Connection[Any] | psycopg.AsyncConnection[Any],
) -> abc.Transformer:
    """The connection's own loaders, but for those that fail under some IntervalStyle or DateStyle."""
    context = connection.cursor()
    context.adapters.register_loader("interval", _AnyStyleInterval)
    context.adapters.register_loader("timestamptz", _AnyStyleTimestamptz)
    return Transformer(context)


def transformer_for(
    connection: psycopg.Connection[Any] | psycopg.AsyncConnection[Any], loading: Loading
) -> abc.Transformer:
    """The connection may be the app's, so the loaders go on a cursor's copy of its adapters."""
    context = connection.cursor()
    json_loader = {"usual": _UsualJson, "exact": _ExactJson, "text": TextLoader}[loading]
    context.adapters.register_loader("timestamptz", _AnyStyleTimestamptz)
    context.adapters.register_loader("json", json_loader)
    context.adapters.register_loader("jsonb", json_loader)
    context.adapters.register_loader("interval", _UsualInterval if loading == "usual" else TextLoader)
    return Transformer(context)
