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

    Args:
        dsn: The default database. Without it, SIDECAR_DSN or libpq's variables name one.
        requests: The request and query types.
        models: Further models, which no request type names.
        connections: Further databases: a DSN for each name.
        choose_connection: Given `ctx`, names the database for a request whose model names none.
        user_source: At replay, given the recorded `User`, returns that user as they are today, or None.
        pool_size: The most connections to each database, for threads and again for each event loop.
        max_take: The most rows that a query may ask for.
        max_body_size: The most bytes in a request's recorded body.
        max_depth: How deep a request's values may be nested.

    Raises:
        SetupError: A limit is under 1, or a type or model is declared wrongly.
    """
