import asyncio
from contextlib import ExitStack

import pytest
from psycopg.conninfo import conninfo_to_dict

import sidecar as sc
from tests.requests.support import BOOKING, BOOKING_TYPES
from tests.support.databases import temporary_database


@pytest.fixture(scope="session")
def installed_template(server_dsn):
    with temporary_database(server_dsn) as dsn:
        with sc.App(dsn) as app:
            app.install()
        yield conninfo_to_dict(dsn)["dbname"]


@pytest.fixture
def dsn(make_database, installed_template):
    return make_database(template=installed_template)


@pytest.fixture
def make_app(dsn, db):
    """`make_app(sql, *request_types, **options)` runs the SQL and gives an installed app."""
    with ExitStack() as stack:

        def make(sql, *requests, **options):
            if sql:
                db.execute(sql)
            app = stack.enter_context(sc.App(options.pop("dsn", dsn), requests=requests, **options))
            app.install()
            return app

        yield make


@pytest.fixture
def bookings(make_app):
    return make_app(BOOKING, *BOOKING_TYPES)


@pytest.fixture(params=["sync", "async"])
def call(request):
    """`call(app.execute, ...)` goes through that method, or through its async twin."""

    def through_twin(method, *args, **options):
        return asyncio.run(getattr(method.__self__, f"{method.__name__}_async")(*args, **options))

    return through_twin if request.param == "async" else lambda method, *a, **k: method(*a, **k)
