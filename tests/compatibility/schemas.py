"""Describes the log's schema in PostgreSQL's own words, so that two databases can be compared."""

from sidecar.sqlfile import statements_beside
from tests.support.plain_sql import rows

SQL = statements_beside(__file__)


def log_schema(db, *, capture=False):
    """Each object's whole definition, owner, grants and comment. `capture` adds what tracking makes."""
    return dict(rows(db, SQL["objects"], capture))
