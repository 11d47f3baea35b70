"""The guests app. A module with tables of its own has its own fixtures of these names."""

from decimal import Decimal

import pytest

import sidecar as sc
from tests.replay.guests import DESK, SCHEMA, TYPES, CreateGuest, CreateStay, PatchGuest


@pytest.fixture
def make_app(dsn, db):
    db.execute(SCHEMA)
    apps = []

    def make(*changed):
        names = {kind.__name__ for kind in changed}
        apps.append(sc.App(dsn, requests=[*changed, *(kind for kind in TYPES if kind.__name__ not in names)]))
        apps[-1].install()
        return apps[-1]

    yield make
    for app in apps:
        app.close()


@pytest.fixture
def app(make_app):
    app = make_app()
    for email in ("A@x", "b@x", "C@x"):
        guest = app.execute(CreateGuest(email=email), user=DESK)
        app.execute(CreateStay(guest_id=guest.id, price=Decimal(10)), user=DESK)
    app.execute(PatchGuest(id=1, note="quiet room"), user=DESK)
    return app
