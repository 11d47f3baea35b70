"""Every error that Sidecar raises on purpose."""

from collections.abc import Mapping
from types import MappingProxyType


class SidecarError(Exception):
    """The base of all Sidecar errors. The message says what failed and what to do."""

    item: int | None = None
    """In `execute_many`, the index (from 0) of the request that failed."""

    def __str__(self) -> str:
        message = super().__str__()
        return message if self.item is None else f"Request {self.item + 1} (index {self.item}): {message}"


class SetupError(SidecarError):
    """A declaration, or the state of the database, does not allow the call."""


class InvalidRequest(SidecarError, ValueError):
    """A request or an argument holds something that cannot be accepted."""


class TooLarge(InvalidRequest):
    """A request's body is over the size or depth limit."""


class NotFound(SidecarError):
    """No such row, event or table."""


class Conflict(SidecarError):
    """The write clashes with a constraint, a newer version of the row, or another transaction."""


class Forbidden(SidecarError):
    """The user or the database role may not do this."""


class Unauthenticated(Forbidden):
    """The request needs a user and has none."""


class Unavailable(SidecarError):
    """The database could not be reached, or gave up (a timeout, a full disk). Nothing was written."""


class OutcomeUnknown(SidecarError):
    """The connection broke after the request was sent, so it may or may not have committed."""


class ReplayError(SidecarError):
    """A replay stopped, and nothing was applied."""

    refusals: Mapping[int, str] = MappingProxyType({})
    """Why today's code refuses each event, by id. A dry run has them all; a replay stops at the first."""
