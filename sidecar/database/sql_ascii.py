"""Text in a SQL_ASCII database, which may hold any bytes.

The server refuses to send such text to a UTF-8 client, or to take it from one. So for the length of one
statement the client says SQL_ASCII too, and does the decoding itself: as UTF-8, with each byte that is
not valid there kept as a surrogate escape, the way Python keeps one in a file's name. That loses nothing,
and between statements the connection is an ordinary UTF-8 one.
"""

import json
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import psycopg
from psycopg import abc, pq
from psycopg.adapt import Dumper, Loader

_USABLE = pq.TransactionStatus.IDLE, pq.TransactionStatus.INTRANS
# A savepoint would bring back the encoding under which it was set.
_CONTROL = re.compile(r"\s*(BEGIN|START|SAVEPOINT|RELEASE|ROLLBACK|COMMIT|CLOSE)\b", re.IGNORECASE)


def to_bytes(text: str) -> bytes:
    """Return UTF-8, with each surrogate escape as the byte that it stands for."""
    return text.encode("utf-8", "surrogateescape")


def has_raw_bytes(text: str) -> bool:
    """Whether the text holds a surrogate escape, so that a strict encoder would refuse it."""
    return not text.isascii() and bool(re.search("[\udc80-\udcff]", text))


def is_sql_ascii(connection: psycopg.Connection[Any]) -> bool:
    """Whether the database takes any bytes as text."""
    return connection.pgconn.parameter_status(b"server_encoding") == b"SQL_ASCII"


def copy_encoding(connection: psycopg.Connection[Any]) -> str:
    """Return the ENCODING under which COPY moves this database's text as `to_bytes` spells it."""
    return "SQL_ASCII" if is_sql_ascii(connection) else "UTF8"


def execute(connection: psycopg.Connection[Any], text: str, params: Sequence[object]) -> psycopg.Cursor[Any]:
    """Run a statement with `$n` parameters. In a SQL_ASCII database, its text may hold any bytes."""
    try:
        if is_sql_ascii(connection) and not _CONTROL.match(text):
            return _execute_as_bytes(connection, text, params)
        return psycopg.RawCursor(connection).execute(text, params or None)
    except UnicodeEncodeError as error:
        character = ascii(error.object[error.start])
        raise psycopg.errors.CharacterNotInRepertoire(f"this database has no character {character}") from None


def _execute_as_bytes(
    connection: psycopg.Connection[Any], text: str, params: Sequence[object]
) -> psycopg.Cursor[Any]:
    usual = connection.info.parameter_status("client_encoding")
    connection.execute("SET client_encoding = 'SQL_ASCII'", prepare=False)
    try:
        return _byte_cursor(connection).execute(to_bytes(text), params or None)
    finally:
        # In a transaction that has failed, the rollback does this.
        if connection.pgconn.transaction_status in _USABLE:
            connection.execute(f"SET client_encoding = '{usual}'", prepare=False)


def copy_into(connection: psycopg.Connection[Any], target: str) -> AbstractContextManager[psycopg.Copy]:
    """Start a COPY into `target`, a table with its columns, of rows whose text may hold any bytes."""
    statement = f"COPY {target} FROM STDIN (ENCODING '{copy_encoding(connection)}')"
    return _byte_cursor(connection).copy(statement)


def _byte_cursor(connection: psycopg.Connection[Any]) -> "psycopg.RawCursor[Any]":
    """Return a cursor that reads and writes text as UTF-8 with surrogate escapes."""
    cursor = psycopg.RawCursor(connection)
    cursor.adapters.register_dumper(str, _TextDumper)
    for name in (0, "text", "varchar", "bpchar", "name", '"char"'):  # 0 stands for every unknown type.
        cursor.adapters.register_loader(name, _TextLoader)
    for name in ("json", "jsonb"):
        cursor.adapters.register_loader(name, _JsonLoader)
    return cursor


class _TextDumper(Dumper):
    def dump(self, obj: str) -> bytes:
        if "\0" in obj:
            raise psycopg.DataError("PostgreSQL text fields cannot contain NUL (0x00) bytes")
        return to_bytes(obj)


class _TextLoader(Loader):
    def load(self, data: abc.Buffer) -> Any:
        return str(data, "utf-8", "surrogateescape")


class _JsonLoader(_TextLoader):
    def load(self, data: abc.Buffer) -> Any:
        return json.loads(super().load(data))
