"""Databases that an ordinary role owns, since replay must work without a superuser."""

from contextlib import ExitStack, closing, contextmanager

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

import sidecar as sc
from tests.replay.oracle.orders import deploy_writer
from tests.replay.oracle.sites import Site
from tests.support.databases import temporary_database, temporary_role


@contextmanager
def owned_database(server_dsn, owner, template="template0"):
    with temporary_database(server_dsn, template) as dsn:
        with psycopg.connect(server_dsn, autocommit=True) as server:
            server.execute(f"ALTER DATABASE {conninfo_to_dict(dsn)['dbname']} OWNER TO {owner}")
        yield make_conninfo(dsn, user=owner)


@pytest.fixture(scope="package")
def open_site(server_dsn):
    """`with open_site() as site` gives a new database, which has an empty log unless `installed=False`."""
    with temporary_role(server_dsn, "owner") as owner, owned_database(server_dsn, owner) as with_log:
        with sc.App(with_log) as app:
            app.install()

        @contextmanager
        def open_site(installed=True):
            template = conninfo_to_dict(with_log)["dbname"] if installed else "template0"
            with owned_database(server_dsn, owner, template) as dsn, closing(Site(dsn)) as site:
                yield site

        yield open_site


@pytest.fixture
def make_site(open_site):
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(open_site(**options))


@pytest.fixture
def site(make_site):
    return make_site()


@pytest.fixture(params=["validator", "handler"])
def how(request):
    """Where the code that a test mends is."""
    return request.param


@pytest.fixture
def lines(site, how):
    """`lines(change)` deploys code, and gives a function that adds a line of `change(n)` to order 1."""
    return lambda change=int: deploy_writer(site, how, "line", "amount", change, order_id=1)


@pytest.fixture
def orders(site, how):
    """`orders(change)` deploys code, and gives a function that adds an order of `change(n)`."""
    return lambda change=int: deploy_writer(site, how, "orders", "total", change)
