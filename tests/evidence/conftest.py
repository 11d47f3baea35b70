import pytest

import sidecar as sc
from tests.evidence.people import PERSON


@pytest.fixture
def app(dsn, db):
    db.execute(PERSON)
    with sc.App(dsn) as app:
        app.install()
        app.track("person")
        yield app
