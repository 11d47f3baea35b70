"""The Pagila DVD-rental database as a Sidecar app: `sidecar --app examples.pagila:app verify --replay`."""

import sidecar as sc
from examples.pagila.history import history, load
from examples.pagila.requests import REQUESTS

app = sc.App(requests=REQUESTS)

__all__ = ["REQUESTS", "app", "history", "load"]
