"""A database that holds the Pagila history, made once for the whole test run."""

import pytest

from tests.support.databases import temporary_database


@pytest.fixture(scope="session")
def pagila_history(server_dsn, pagila_dir):
    """Its DSN. Clone it before use: `make_database(template=conninfo_to_dict(dsn)["dbname"])`."""
    from examples.pagila.__main__ import main

    with temporary_database(server_dsn) as dsn:
        main([str(pagila_dir), "--dsn", dsn], standalone_mode=False)
        yield dsn
