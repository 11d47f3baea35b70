"""An executable audit log for PostgreSQL: record requests, replay them, prove the log complete."""

# Names load on first use, so that the command line starts without pydantic or psycopg.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from sidecar.app import App as App
    from sidecar.errors import Conflict as Conflict
    from sidecar.errors import Forbidden as Forbidden
    from sidecar.errors import InvalidRequest as InvalidRequest
    from sidecar.errors import NotFound as NotFound
    from sidecar.errors import OutcomeUnknown as OutcomeUnknown
    from sidecar.errors import ReplayError as ReplayError
    from sidecar.errors import SetupError as SetupError
    from sidecar.errors import SidecarError as SidecarError
    from sidecar.errors import TooLarge as TooLarge
    from sidecar.errors import Unauthenticated as Unauthenticated
    from sidecar.errors import Unavailable as Unavailable
    from sidecar.evidence.erasure import Erasure as Erasure
    from sidecar.evidence.pruning import Pruning as Pruning
    from sidecar.history.blame import Blame as Blame
    from sidecar.integrations.psycopg import attributed as attributed
    from sidecar.log.events import CrudEvent as CrudEvent
    from sidecar.log.events import RowChange as RowChange
    from sidecar.log.jsonl import JsonLinesStore as JsonLinesStore
    from sidecar.log.postgres import PostgresStore as PostgresStore
    from sidecar.log.store import EventStore as EventStore
    from sidecar.log.store import Selection as Selection
    from sidecar.pipeline.context import IGNORE_EVENT as IGNORE_EVENT
    from sidecar.pipeline.context import CrudContext as CrudContext
    from sidecar.pipeline.results import Page as Page
    from sidecar.pipeline.results import Result as Result
    from sidecar.rendering import html_dump as html_dump
    from sidecar.replay.report import Difference as Difference
    from sidecar.replay.report import Report as Report
    from sidecar.requests.base import Create as Create
    from sidecar.requests.base import Delete as Delete
    from sidecar.requests.base import Join as Join
    from sidecar.requests.base import Model as Model
    from sidecar.requests.base import Patch as Patch
    from sidecar.requests.base import Query as Query
    from sidecar.requests.base import Save as Save
    from sidecar.requests.base import Update as Update
    from sidecar.requests.rules import Audit as Audit
    from sidecar.requests.rules import Column as Column
    from sidecar.requests.rules import Default as Default
    from sidecar.requests.rules import IfGiven as IfGiven
    from sidecar.requests.rules import Or as Or
    from sidecar.requests.rules import SoftDelete as SoftDelete
    from sidecar.requests.rules import Unwritten as Unwritten
    from sidecar.requests.rules import User as User
    from sidecar.requests.rules import Where as Where
    from sidecar.schema.status import Status as Status
else:

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name not in _HOMES:
            raise AttributeError(f"module 'sidecar' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"sidecar.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return sorted(__all__)


_NAMES = {
    "app": "App",
    "errors": "SidecarError SetupError InvalidRequest TooLarge NotFound Conflict Forbidden Unauthenticated "
    "Unavailable OutcomeUnknown ReplayError",
    "evidence.erasure": "Erasure",
    "evidence.pruning": "Pruning",
    "history.blame": "Blame",
    "integrations.psycopg": "attributed",
    "log.events": "CrudEvent RowChange",
    "log.jsonl": "JsonLinesStore",
    "log.postgres": "PostgresStore",
    "log.store": "EventStore Selection",
    "pipeline.context": "CrudContext IGNORE_EVENT",
    "pipeline.results": "Page Result",
    "rendering": "html_dump",
    "replay.report": "Difference Report",
    "requests.base": "Model Create Update Patch Delete Save Query Join",
    "requests.rules": "User Audit SoftDelete Column Default IfGiven Unwritten Or Where",
    "schema.status": "Status",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}
__all__ = list(_HOMES)
