"""Reading a large result through a cursor on the server, in bounded memory.

The connection is free for other statements between fetches. A cursor needs an open transaction.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, count
from typing import Any

from psycopg import pq

from sidecar.database.sessions import Connection, run

Rows = Iterator[tuple[Any, ...]]

_FIRST_ROWS, _MOST_ROWS = 16, 2000
_PAGE_BYTES = 4_000_000
_numbers = count()


@contextmanager
def streamed(connection: Connection, text: str, *params: object) -> Iterator[Rows]:
    """Give the rows of a query with `$n` parameters, one by one."""
    with pages(connection, text, *params) as batches:
        yield chain.from_iterable(batches)


@contextmanager
def pages(connection: Connection, text: str, *params: object) -> Iterator[Iterator[list[tuple[Any, ...]]]]:
    """Give the rows of a query with `$n` parameters, in lists of a few megabytes at most."""
    name = f"sidecar_cursor_{next(_numbers)}"
    run(connection, f"DECLARE {name} NO SCROLL CURSOR FOR {text}", *params)
    try:
        yield _fetched(connection, name)
    finally:
        if connection.pgconn.transaction_status == pq.TransactionStatus.INTRANS:
            connection.execute(f"CLOSE {name}", prepare=False)


def _fetched(connection: Connection, name: str) -> Iterator[list[tuple[Any, ...]]]:
    wanted = _FIRST_ROWS
    while rows := run(connection, f"FETCH {wanted} FROM {name}").fetchall():
        last, sample = len(rows) < wanted, rows[:: 1 + len(rows) // 16]
        widest = max(sum(len(cell) for cell in row if isinstance(cell, str | list)) for row in sample)
        yield rows
        if last:
            return
        wanted = max(1, min(4 * wanted, _MOST_ROWS, _PAGE_BYTES // (widest + 1)))
