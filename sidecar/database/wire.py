"""Sends statements through libpq, any number of them in one round trip.

A psycopg cursor costs about as much time as the server takes for a small write. These generators
do only what Sidecar needs, and the connection's own `wait` drives them, sync or async.
"""

import select
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from time import monotonic
from typing import Any, NamedTuple

import psycopg
from psycopg import abc, generators, pq
from psycopg.adapt import Transformer
from psycopg.waiting import Ready, Wait

from sidecar.database.loaders import (
    ROUNDED_TYPES,
    UNLOADABLE,
    any_style_transformer,
    load_cell,
    transformer_for,
)
from sidecar.errors import InvalidRequest

AnyConnection = psycopg.Connection[Any] | psycopg.AsyncConnection[Any]

ROW_COUNT = "sidecar rows"
"""A last column of this name says how many rows were affected."""
_MOST_PREPARED = 500
_FAILED, _SYNC, _ROWS = pq.ExecStatus.FATAL_ERROR, pq.ExecStatus.PIPELINE_SYNC, pq.ExecStatus.TUPLES_OK
_COPYING = (pq.ExecStatus.COPY_IN, pq.ExecStatus.COPY_OUT, pq.ExecStatus.COPY_BOTH)
_IDLE, _ACTIVE = pq.TransactionStatus.IDLE, pq.TransactionStatus.ACTIVE
_BAD, _READABLE = pq.ConnStatus.BAD, Wait.R


class Statement(NamedTuple):
    """SQL with `$n` parameters. They travel as untyped text, and the server reads each for its place."""

    text: str
    params: Sequence[str | None] = ()
    prepare: bool = False
    exact: bool = False
    """Load JSON numbers as Decimal and intervals as text, where Python's usual types would round."""


class Reply(NamedTuple):
    """What one statement gave: its columns' names, its rows, and how many rows it affected."""

    names: Sequence[str]
    rows: list[tuple[Any, ...]]
    affected: int

    def dicts(self) -> list[dict[str, Any]]:
        return [dict(zip(self.names, row, strict=True)) for row in self.rows]


def replies_before(error: psycopg.Error) -> list[Reply]:
    """The replies to the statements that succeeded in the round trip that `error` ended."""
    replies: list[Reply] = vars(error).setdefault("_replies", [])
    return replies


class WireConnection:
    """A psycopg connection that is driven through libpq, and the statements prepared on it."""

    def __init__(self, connection: AnyConnection, *, may_prepare: bool) -> None:
        self.connection = connection
        self.pgconn = connection.pgconn
        self.may_prepare = may_prepare
        self.unfinished = False
        """Whether a transaction or savepoint of Sidecar's is open on it."""
        self._stray_cancels = 0
        """Cancel requests that the server has not confirmed. One may yet arrive, and hit any statement."""
        self._unsynced: Sequence[Statement] = ()
        """The statements of a pipeline that has been begun, and not yet ended with a Sync."""
        self._encoding = connection.info.encoding
        self._prepared: dict[str, bytes] = {}
        self._names: dict[str, list[str]] = {}
        self._prepared_count = 0
        self._loaders_for: str | None = None
        """The prepared statement whose rows the transformer is set up to load."""
        self._poll = select.poll() if hasattr(select, "poll") else None
        if self._poll:
            self._poll.register(self.pgconn.socket, select.POLLIN)
        self._transformer = Transformer(connection)

    @cached_property
    def _exact_transformer(self) -> abc.Transformer:
        return transformer_for(self.connection, "exact")

    @cached_property
    def _any_style_transformer(self) -> abc.Transformer:
        return any_style_transformer(self.connection)

    @property
    def idle(self) -> bool:
        return self.pgconn.transaction_status == _IDLE

    @property
    def failed(self) -> bool:
        """Whether its transaction is aborted."""
        return self.pgconn.transaction_status == pq.TransactionStatus.INERROR

    @property
    def busy(self) -> bool:
        """Whether a round trip was left half done, so that no other statement can be sent."""
        pgconn = self.pgconn
        return pgconn.status != _BAD and (
            pgconn.transaction_status == _ACTIVE or bool(pgconn.pipeline_status)
        )

    @property
    def spoilt(self) -> bool:
        """Whether it must be closed before anyone else uses it."""
        return self.unfinished or self._stray_cancels > 0

    @contextmanager
    def cancelling(self) -> Iterator[None]:
        """Send a cancel request within this. If that fails or is interrupted, the connection is `spoilt`."""
        self._stray_cancels += 1
        with suppress(psycopg.Error):
            yield
            self._stray_cancels -= 1

    def note_interrupted_twice(self) -> None:
        """psycopg was interrupted while it cancelled a statement. Its older versions do not close then."""
        self._stray_cancels += self.pgconn.transaction_status == _ACTIVE

    def has_been_dropped(self) -> bool:
        """Whether the server has closed this idle connection: the only reason for it to be readable."""
        return bool(self._poll.poll(0) if self._poll else select.select([self.pgconn.socket], [], [], 0)[0])

    def close(self) -> None:
        self.pgconn.finish()

    def forget_prepared(self) -> list[Statement]:
        """What to send so that statements are parsed afresh, against today's columns."""
        had_some = bool(self._prepared)
        self._prepared.clear()
        self._names.clear()
        self._loaders_for = None
        return [Statement("DEALLOCATE ALL")] if had_some else []

    def exchange(self, statements: Sequence[Statement]) -> Generator[Wait, Ready | int, list[Reply]]:
        """Send the statements in one round trip. Outside a transaction they commit together or not at all."""
        pgconn, encoded = self.pgconn, list(map(self._encoded, statements))
        if len(statements) == 1 and (name := self._prepared.get(statements[0].text)):
            pgconn.send_query_prepared(name, encoded[0])
            results = yield from generators.execute(pgconn)
            if len(results) == 1 and results[0].status == _ROWS:
                return [self._reply(results[0], statements[0])]
            return self._read(results, statements)
        self._unsynced = statements
        pgconn.enter_pipeline_mode()
        expected = self._enqueue(statements, encoded)
        pgconn.pipeline_sync()
        self._unsynced = ()
        results = yield from self._receive()
        pgconn.exit_pipeline_mode()
        return self._read(results, expected)

    def drain(self, seconds: float) -> Generator[Wait, Ready | int, None]:
        """Discard the rest of an interrupted round trip. It stays `busy` if that takes too long."""
        pgconn, deadline = self.pgconn, monotonic() + seconds
        if self._unsynced and pgconn.pipeline_status:
            if len(self._unsynced) > 1 and not self.unfinished:
                return self.close()  # A Sync could commit those that were queued, without the rest.
            pgconn.pipeline_sync()
            self._unsynced = ()
        while self.busy and monotonic() < deadline:
            if (unsent := pgconn.flush()) or pgconn.is_busy():
                yield Wait.RW if unsent else _READABLE
                pgconn.consume_input()
            elif (result := pgconn.get_result()) is not None and result.status in _COPYING:
                return self.close()
            elif pgconn.pipeline_status:
                with suppress(psycopg.OperationalError):  # More results are to come.
                    pgconn.exit_pipeline_mode()
        return None

    def _encoded(self, statement: Statement) -> list[bytes | None]:
        params, encoding = statement.params, self._encoding
        try:
            if encoding == "utf-8" and None not in params:
                return list(map(str.encode, params))  # type: ignore[arg-type]
            return [text if text is None else text.encode(encoding) for text in params]
        except UnicodeEncodeError:
            raise InvalidRequest(f"A value holds a character that {encoding} cannot encode.") from None

    def _enqueue(
        self, statements: Sequence[Statement], encoded: list[list[bytes | None]]
    ) -> list[Statement | tuple[str, bytes]]:
        expected: list[Statement | tuple[str, bytes]] = []
        named: dict[str, bytes] = {}
        unnamed = None
        for statement, params in zip(statements, encoded, strict=True):
            text = statement.text
            name = self._prepared.get(text) or named.get(text) or b""
            if not name and text != unnamed:
                if statement.prepare and self.may_prepare and len(self._prepared) < _MOST_PREPARED:
                    self._prepared_count += 1
                    name = named[text] = b"sidecar_%d" % self._prepared_count
                else:
                    unnamed = text
                self.pgconn.send_prepare(name, text.encode(self._encoding))
                expected.append((text, name))
            self.pgconn.send_query_prepared(name, params)
            expected.append(statement)
        return expected

    def _receive(self) -> Generator[Wait, Ready | int, list[pq.abc.PGresult]]:
        """Flush a pipeline, and collect its results."""
        pgconn = self.pgconn
        while pgconn.flush():
            if (yield Wait.RW) & Ready.R:
                pgconn.consume_input()
        results: list[pq.abc.PGresult] = []
        while True:
            while pgconn.is_busy():
                if (yield _READABLE):
                    pgconn.consume_input()
            result = pgconn.get_result()
            if result is None:
                if pgconn.status == _BAD:
                    raise psycopg.OperationalError("the connection to the server was lost")
            elif result.status == _SYNC:
                return results
            else:
                results.append(result)

    def _read(
        self, results: list[pq.abc.PGresult], expected: Sequence[Statement | tuple[str, bytes]]
    ) -> list[Reply]:
        replies: list[Reply] = []
        for result, sent in zip(results, expected, strict=False):
            if result.status == _FAILED:
                if result.error_field(pq.DiagnosticField.SQLSTATE) == b"26000":
                    self.forget_prepared()  # The app's own SQL has deallocated them.
                raise self._error(result, replies)
            if isinstance(sent, Statement):
                replies.append(self._reply(result, sent))
            elif sent[1]:
                self._prepared[sent[0]] = sent[1]
        if len(results) > len(expected):  # The commit itself failed.
            raise self._error(results[-1], replies)
        return replies

    def _error(self, result: pq.abc.PGresult, replies: list[Reply]) -> psycopg.Error:
        error = psycopg.errors.error_from_result(result, self._encoding)
        replies_before(error).extend(replies)
        return error

    def _reply(self, result: pq.abc.PGresult, statement: Statement) -> Reply:
        if result.status != _ROWS:
            return Reply((), [], result.command_tuples or 0)
        names = self._names.get(statement.text)
        if names is None:
            names = [(result.fname(i) or b"").decode(self._encoding) for i in range(result.nfields)]
            if statement.text in self._prepared:
                self._names[statement.text] = names
        rows = self._load(result, statement)
        if rows and ROW_COUNT in names:
            return Reply(names[:-1], [rows[0][:-1]], rows[0][-1])
        return Reply(names, rows, len(rows))

    def _load(self, result: pq.abc.PGresult, statement: Statement) -> list[tuple[Any, ...]]:
        columns, exact = range(result.nfields), statement.exact
        if not exact or not any(result.ftype(i) in ROUNDED_TYPES for i in columns):
            try:
                known, self._loaders_for = statement.text is self._loaders_for, None
                self._transformer.set_pgresult(result, set_loaders=not known)
                self._loaders_for = statement.text if statement.text in self._prepared else None
                return self._transformer.load_rows(0, result.ntuples, tuple)
            except UNLOADABLE:
                pass
        return [tuple(self._cell(result, row, i, exact) for i in columns) for row in range(result.ntuples)]

    def _cell(self, result: pq.abc.PGresult, row: int, column: int, exact: bool) -> Any:
        data = result.get_value(row, column)
        if data is None:
            return None
        transformer = self._exact_transformer if exact else self._any_style_transformer
        return load_cell(transformer, result.ftype(column), bytes(data), self._encoding)
