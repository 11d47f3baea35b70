"""Columns that probably hold secrets and are not masked. `sql/definitions/secrets.sql` judges which."""

import shlex

from sidecar.catalog.version import read_version, require_installed
from sidecar.database.sessions import Connection, run
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
_SECRETS_VERSION = 13


def unmasked_secrets(connection: Connection, oid: int, table_id: int | None) -> dict[str, bool]:
    """Map each such column of a table to whether it is part of its key. It need not be tracked."""
    require_installed(connection, oldest=_SECRETS_VERSION)
    return dict(run(connection, SQL["in_table"], oid, table_id).fetchall())


def secret_warnings(connection: Connection, table: str | None = None) -> list[str]:
    """Say which secrets a table and its namesakes, or all tables, let into the log, and what to do."""
    if read_version(connection).installed < _SECRETS_VERSION:
        return ["The log's schema is too old to look for secret columns. Run `sidecar install`."]
    return [_warning(*secret) for secret in run(connection, SQL["recorded"], table)]


def _warning(table: str, column: str, reason: str, in_key: bool) -> str:
    start = f"{table}.{column} {reason}, and its values enter the log."
    table, column = shlex.quote(table), shlex.quote(column)
    if in_key:
        return (
            f"{start} It is part of the key, which cannot be masked or erased. Stop with "
            f"`sidecar untrack {table}`, and revoke the values that were recorded."
        )
    return (
        f"{start} Mask it with `sidecar track {table} --mask {column}`. "
        f"`sidecar erase {table} KEY --column {column}` removes a row's recorded values."
    )
