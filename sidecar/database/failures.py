"""Turns the driver's errors into Sidecar's."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import psycopg

from sidecar import errors

_BY_STATE: dict[str, type[errors.SidecarError]] = {
    "23502": errors.InvalidRequest,
    "23514": errors.InvalidRequest,
    "428C9": errors.InvalidRequest,
    "42501": errors.Forbidden,
    "25006": errors.Forbidden,
    "55P03": errors.Conflict,
    "55000": errors.SetupError,
    "57014": errors.Unavailable,
    "25P03": errors.Unavailable,
    "25P04": errors.Unavailable,
    "53": errors.Unavailable,
    "58": errors.Unavailable,
    "72": errors.Unavailable,
    "22": errors.InvalidRequest,
    "54": errors.InvalidRequest,
    "P0": errors.InvalidRequest,
    "23": errors.Conflict,
    "40": errors.Conflict,
    "42": errors.SetupError,
    "3F": errors.SetupError,
}


def unreachable(error: psycopg.Error) -> errors.SidecarError:
    """The error for a connection that could not be made."""
    if isinstance(error, psycopg.ProgrammingError):
        hidden = error.__context__
        if hidden and not isinstance(hidden, psycopg.Error | ValueError | ArithmeticError):
            raise hidden  # A signal handler's, which psycopg took for a bad connect_timeout.
        # libpq quotes the part that it could not read, which may be the password.
        return errors.SetupError(
            "The DSN cannot be read. Write it as postgresql://user:password@host/database "
            "or as key=value pairs."
        )
    return errors.Unavailable(f"Cannot connect to the database: {' '.join(str(error).split())}")


def outcome_unknown() -> errors.SidecarError:
    """The error for a connection that broke while a request was committing."""
    return errors.OutcomeUnknown(
        "The connection broke after the request was sent, so it may or may not have committed. "
        "Look in the history, or give requests an idempotency_key so that a retry is safe."
    )


def is_lost_connection(error: psycopg.Error) -> bool:
    state = error.sqlstate
    return isinstance(error, psycopg.OperationalError) and (state is None or state[:3] in ("080", "57P"))


def _is_about_the_log(message: str) -> bool:
    """The server names a table without its schema."""
    names = (
        "event|change|layout|tracked|model|origin|seal|sealed_event|unlogged|sighting|crud_event|row_change"
    )
    return bool(re.fullmatch(f"permission denied for (table|view) ({names})", message))


def translate(error: psycopg.Error, *, subject: str = "", redact: bool = False) -> errors.SidecarError:
    """Make a SidecarError that says what to do about a driver's error.

    The message starts with `subject`. `redact` leaves out the parts that can quote a secret value.
    """
    return with_sqlstate(_translated(error, subject, redact), error)


def with_sqlstate(failure: errors.SidecarError, error: psycopg.Error) -> errors.SidecarError:
    """Note the server's code on `failure`, whose `__cause__` may be withheld for quoting a secret."""
    vars(failure)["_sqlstate"] = error.sqlstate
    return failure


def sqlstate_of(failure: BaseException) -> str:
    """The server's code behind a SidecarError, or "" if it did not come from the server."""
    return vars(failure).get("_sqlstate") or ""


def _translated(error: psycopg.Error, subject: str, redact: bool) -> errors.SidecarError:
    state, diag = error.sqlstate or "", error.diag
    message = diag.message_primary or " ".join(str(error).split())
    if is_lost_connection(error):
        return errors.Unavailable(f"The connection to the database was lost: {message}")
    if state in ("3F000", "42P01") and ('schema "sidecar"' in message or 'relation "sidecar.' in message):
        return errors.SetupError("Sidecar is not installed in this database. Run `sidecar install`.")
    if state == "42501" and "suppress_request" in message:
        return errors.Forbidden(
            "This database role may not write without recording. "
            "The log's owner can allow it: SELECT sidecar.grant_suppress('the role')."
        )
    if state == "42501" and "would be affected by row-level security" in message:
        return errors.Forbidden(
            f"{message}, and this command must see every row. Use a role with BYPASSRLS, "
            "or the owner of a table that does not force row-level security."
        )
    if state == "42501" and _is_about_the_log(message):
        return errors.Forbidden(
            f"{message}. If this role should read the log, its owner can allow that: "
            "SELECT sidecar.grant_read('the role'). Changing the log takes the owner."
        )
    if state == "55000" and re.search(
        '"(change|unlogged|sighting)" because it does not have a replica', message
    ):
        return errors.SetupError(f"{message}. Run `sidecar install`, which gives the log's tables one.")
    if state == "25P02":
        return errors.SetupError(
            "An earlier statement failed, so this transaction can only be rolled back. "
            "To go on after a failure, set a savepoint first."
        )
    if redact and state.startswith("22"):
        message = re.sub('".*"', '"[masked]"', message, flags=re.DOTALL)
    if diag.message_detail and not redact and not diag.message_detail.startswith("Failing row"):
        message += f". {diag.message_detail.rstrip('.')}"
    kind = _BY_STATE.get(state) or _BY_STATE.get(state[:2], errors.SidecarError)
    return kind(f"{subject}{': ' if subject else ''}{message}. {diag.message_hint or ''}".rstrip())


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except psycopg.Error as error:
        raise translate(error) from error
