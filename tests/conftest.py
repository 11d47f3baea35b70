"""Fixtures for tests on a real PostgreSQL: the suite's own, or the one that SIDECAR_TEST_DSN names."""

import os
from contextlib import ExitStack

import psycopg
import pytest
from hypothesis import HealthCheck, settings
from psycopg.conninfo import conninfo_to_dict

from sidecar import App
from sidecar.embedded import programs
from tests.support import CHECKOUT, require
from tests.support.cluster import Cluster, find_bin
from tests.support.databases import temporary_database, temporary_role
from tests.support.pooler import running_pgbouncer

pytest_plugins = ["tests.pagila"]

settings.register_profile(
    "sidecar", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("sidecar")


def pytest_configure():
    # A command under test must never fall back on the developer's own database or app.
    for name in ("SIDECAR_DSN", "SIDECAR_APP"):
        os.environ.pop(name, None)


@pytest.fixture(scope="session")
def server_dsn():
    """A superuser's DSN. Under xdist each worker starts a server of its own."""
    if given := os.environ.get("SIDECAR_TEST_DSN"):
        yield given
    else:
        with Cluster() as cluster:
            yield cluster.dsn


@pytest.fixture
def make_role(server_dsn):
    """`make_role("writer")` gives the name of a new login role that is no superuser."""
    with ExitStack() as stack:
        yield lambda name_hint="role": stack.enter_context(temporary_role(server_dsn, name_hint))


@pytest.fixture
def make_database(server_dsn, make_role):  # Asks for make_role so that roles outlive their databases.
    """`make_database()` gives the DSN of a new database: empty, or a clone of the one named `template`."""
    with ExitStack() as stack:
        yield lambda template="template0": stack.enter_context(temporary_database(server_dsn, template))


@pytest.fixture
def dsn(request, make_database):
    """An empty database. With the `installed` mark it has the log, as cloning is quicker than `install`."""
    if request.node.get_closest_marker("installed"):
        return make_database(request.getfixturevalue("installed_template"))
    return make_database()


@pytest.fixture(scope="session")
def installed_template(server_dsn):
    with temporary_database(server_dsn) as dsn:
        with App(dsn) as app:
            app.install()
        yield conninfo_to_dict(dsn)["dbname"]


@pytest.fixture
def db(dsn):
    with psycopg.connect(dsn, autocommit=True) as connection:
        yield connection


@pytest.fixture
def pgbouncer():
    """`pgbouncer(dsn)` gives a DSN for the same database and user, pooled in transaction mode."""
    with ExitStack() as stack:
        yield lambda dsn, **options: stack.enter_context(running_pgbouncer(dsn, **options))


@pytest.fixture(scope="session")
def pg_bin(server_dsn):
    """A folder with psql and pg_dump: of the server's own version if we have it, else of the newest."""
    with psycopg.connect(server_dsn) as connection:
        return find_bin(connection.info.server_version // 10000) or programs.choose()


@pytest.fixture(scope="session")
def pagila_dir():
    folder = CHECKOUT.parent / "shared" / "pagila"
    require(folder.is_dir(), f"The Pagila data is not in {folder}")
    return folder
