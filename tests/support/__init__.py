"""Helpers that the tests share."""

import os
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]


def require(condition, reason):
    """Skip the test unless `condition` holds. In CI, where nothing may be missing, fail it."""
    if condition:
        return
    if os.environ.get("CI") == "true":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def require_extension(connection, name):
    """Create one of PostgreSQL's own extensions, such as citext. The `embedded` extra's build has none."""
    available = connection.execute("SELECT 1 FROM pg_available_extensions WHERE name = %s", [name])
    require(available.fetchone(), f"This PostgreSQL was built without {name}")
    connection.execute(f'CREATE EXTENSION IF NOT EXISTS "{name}"')
