"""The App: the one object through which a program uses Sidecar."""

from sidecar.app.evidence import Evidence
from sidecar.app.history import History
from sidecar.app.rebuilding import Rebuilding
from sidecar.app.requesting import Requesting
from sidecar.app.tracking import Tracking


class App(Requesting, Tracking, History, Rebuilding, Evidence):
    """An app's request types, and the databases that they write to. It connects when first used.

    Where a method takes a `model`, that is a Model class or a table's name. `connection` names one of
    `connections`. Each method that reaches the database has a twin whose name ends in `_async`.
    """
