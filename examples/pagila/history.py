"""Pagila's CSV files as the requests that would have made them."""

import csv
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import Any

import psycopg

import sidecar as sc
from examples.pagila.requests import CREATES, REQUESTS, CreatePayment, CreateRental, PatchRental

Step = tuple[sc.Create[Any] | sc.Patch[Any], sc.User | None]

# The csv module cannot tell an empty cell, which is NULL, from "".
_CELL = re.compile(r'(?:"((?:[^"]|"")*)"|([^,"\n]*))([,\n])')
_PARSERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("last_update", "rental_date", "return_date", "payment_date"), datetime.fromisoformat),
    "picture": lambda text: bytes.fromhex(text.removeprefix("\\x")),
    "special_features": lambda text: next(csv.reader([text[1:-1]])),
}


def history(folder: Path) -> Iterator[Step]:
    """Each request with its user: first the shops and their stock, then the rentals in time order."""
    for table, create in CREATES.items():
        if table not in ("rental", "payment"):
            for row in _rows(folder, table):
                yield create(**row), None
    yield from _trade(folder)


def load(dsn: str, folder: Path, progress: Callable[[int], object] = lambda done: None) -> None:
    """Creates the tables in an empty database, and runs the history."""
    with psycopg.connect(dsn, autocommit=True) as connection, sc.App(dsn, requests=REQUESTS) as app:
        connection.execute((folder / "tables.sql").read_text(encoding="utf-8"))
        app.install()
        for user, steps in groupby(history(folder), key=lambda step: step[1]):
            progress(len(app.execute_many((request for request, _ in steps), user=user)))
        _move_sequences(connection)
        connection.execute("ANALYZE")


def _trade(folder: Path) -> Iterator[Step]:
    staff = {
        row["staff_id"]: sc.User(str(row["staff_id"]), row["username"]) for row in _rows(folder, "staff")
    }
    payments = defaultdict(list)
    for payment in _rows(folder, "payment"):
        payments[payment["rental_id"]].append(payment)
    moments = [
        (rental[column], column == "return_date", rental)
        for rental in _rows(folder, "rental")
        for column in ("rental_date", "return_date")
        if rental[column]
    ]
    for _, returning, rental in sorted(moments, key=lambda moment: moment[:2]):
        user = staff[rental["staff_id"]]
        if returning:
            yield PatchRental(rental_id=rental["rental_id"], return_date=rental["return_date"]), user
            continue
        yield CreateRental(**{name: cell for name, cell in rental.items() if name != "return_date"}), user
        for payment in payments[rental["rental_id"]]:
            yield CreatePayment(**payment), staff[payment["staff_id"]]


def _rows(folder: Path, table: str) -> Iterator[dict[str, Any]]:
    header, body = (folder / f"{table}.csv").read_text(encoding="utf-8").split("\n", 1)
    names, cells = header.split(","), []
    for cell in _CELL.finditer(body):
        cells.append(cell[2] or None if cell[1] is None else cell[1].replace('""', '"'))
        if cell[3] == "\n":
            yield {name: _value(name, text) for name, text in zip(names, cells, strict=True)}
            cells = []


def _value(column: str, text: str | None) -> Any:
    if text is not None and column.endswith("_id"):
        return int(text)
    return text if text is None or column not in _PARSERS else _PARSERS[column](text)


def _move_sequences(connection: psycopg.Connection[Any]) -> None:
    """The requests gave their own keys, so the sequences have not moved."""
    for table in CREATES.keys() - {"film_actor", "film_category"}:
        sequence = f"pg_get_serial_sequence('{table}', '{table}_id')"
        connection.execute(f"SELECT setval({sequence}, max({table}_id)) FROM {table}")
