"""Writes a run of like Creates as a few many-row INSERTs. The trigger still gives each row its own event."""

from collections.abc import Sequence
from itertools import chain, islice
from typing import Any

import psycopg

from sidecar.database.failures import is_lost_connection
from sidecar.database.steps import Steps, Transaction
from sidecar.database.wire import Reply, Statement
from sidecar.errors import InvalidRequest
from sidecar.pipeline.live import SQL, LiveCall
from sidecar.pipeline.results import Result
from sidecar.pipeline.shortcuts import Filled, fill
from sidecar.requests.base import Request

_SIZES = (100, 10)
"""Few sizes, so that each is planned once."""
_MOST_ROWS, _MOST_BYTES, _MOST_COLUMNS = 1000, 4 * 1024 * 1024, 100
_GAVE_UP = ("57014", "55P03", "40001", "40P01")
"""A cancel, a timeout or a conflict is no fault of one request, and is not tried again."""


def run_at(call: LiveCall, requests: Sequence[Request[Any]], start: int) -> list[Filled]:
    """The requests from `start` on that differ only in their values."""
    run: list[Filled] = []
    size = 0
    for item in range(start, min(start + _MOST_ROWS, len(requests))):
        filled = fill(call, requests[item])
        if (
            filled is None
            or size > _MOST_BYTES
            or not (filled[0] is run[0][0] if run else _can_group(filled))
        ):
            break
        run.append(filled)
        size += len(filled[2])
    return run


def worth_grouping(run: list[Filled]) -> list[Filled]:
    return run[: len(run) - len(run) % _SIZES[-1]]


def write_group(
    call: LiveCall, transaction: Transaction, run: list[Filled]
) -> Steps[list[Result[Any]] | None]:
    """None, with nothing written, if anything was amiss. One by one, the requests will show what."""
    binding = run[0][0].binding
    if not run[0][0].suits(transaction.link):
        return None
    transaction.pending.append(Statement(SQL["begin_group"]))
    yield from transaction.send()
    try:
        replies = yield from transaction.send(*_statements(call, run))
        rows = [(reply.names, row) for reply in replies[1::3] for row in reply.rows]
        whole = len(rows) == len(run) and all(reply.rows[0][0] for reply in replies[2::3])
    except (psycopg.Error, InvalidRequest) as error:
        if isinstance(error, psycopg.Error) and (is_lost_connection(error) or error.sqlstate in _GAVE_UP):
            raise
        whole = False
    if not whole:
        transaction.pending.append(Statement(SQL["undo_group"]))
    transaction.pending.append(Statement(SQL["end_group"]))
    if not whole:
        yield from transaction.send()
        return None
    return [binding.reader.result(Reply(names, [row], 1)) for names, row in rows]


def _can_group(filled: Filled) -> bool:
    shortcut = filled[0]
    return (
        shortcut.binding.operation == "Create"
        and shortcut.binding.table.takes_groups
        and 0 < len(shortcut.fields) <= _MOST_COLUMNS
    )


def _statements(call: LiveCall, run: list[Filled]) -> list[Statement]:
    shortcut, left, rest = run[0][0], len(run), iter(run)
    binding, claims = shortcut.binding, shortcut.claims(call, b"{}")
    statements = []
    while left:
        size = next(size for size in _SIZES if size <= left)
        _, params, bodies = zip(*islice(rest, size), strict=True)
        text = binding.sql(shortcut.shape._replace(rows=size))
        statements += [
            Statement(SQL["announce_group"], [claims, b"\n".join(bodies).decode()], prepare=True),
            Statement(text, list(chain.from_iterable(params)), True, binding.declaration.model is None),
            Statement(SQL["close_group"], prepare=True),
        ]
        left -= size
    return statements
