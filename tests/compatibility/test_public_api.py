"""A released name is kept for good, and nothing becomes public by accident."""

from pathlib import Path

import sidecar as sc
from tests.compatibility.listing import listing


def test_the_public_api_is_as_listed(dsn, db):
    with sc.App(dsn) as app:
        app.install()
    listed, today = set(Path(__file__).with_name("public_api.txt").read_text().splitlines()), set(listing(db))
    assert sorted(listed - today) == [], "Programs may rely on these."
    assert sorted(today - listed) == [], "Add these to public_api.txt, or make them private."
