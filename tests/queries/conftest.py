import psycopg
import pytest

import sidecar as sc
from tests.queries.shop import TABLES, Defaults, FindItems, FindShouted, Search
from tests.support.databases import temporary_database


@pytest.fixture(scope="module")
def shop(server_dsn):
    with temporary_database(server_dsn) as dsn, psycopg.connect(dsn, autocommit=True) as db:
        db.execute(TABLES)
        with sc.App(dsn, requests=[FindItems, Search, Defaults, FindShouted], max_take=200) as app:
            app.install()
            app.track("odd")
            yield app, db, dsn


@pytest.fixture
def app(shop):
    return shop[0]
