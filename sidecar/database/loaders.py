"""Loaders for the types that psycopg would round: the numbers in JSON, and an interval's months.

Each holds for arrays of its type too.
"""

import json
from decimal import Decimal
from typing import Any, Literal

import psycopg
from psycopg import abc, pq
from psycopg.adapt import Transformer
from psycopg.types.datetime import IntervalLoader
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


def transformer_for(
    connection: psycopg.Connection[Any] | psycopg.AsyncConnection[Any], loading: Loading
) -> abc.Transformer:
    """The connection may be the app's, so the loaders go on a cursor's copy of its adapters."""
    context = connection.cursor()
    json_loader = {"usual": _UsualJson, "exact": _ExactJson, "text": TextLoader}[loading]
    context.adapters.register_loader("json", json_loader)
    context.adapters.register_loader("jsonb", json_loader)
    context.adapters.register_loader("interval", _UsualInterval if loading == "usual" else TextLoader)
    return Transformer(context)
