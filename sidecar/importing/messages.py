"""Pieces of error messages."""

from sidecar.errors import TooLarge

_SHOWN_CHARACTERS = 60


def shown(text: str) -> str:
    """A file's text as a message quotes it: short, and with control characters escaped."""
    return repr(text[:_SHOWN_CHARACTERS]) + ("..." if len(text) > _SHOWN_CHARACTERS else "")


def record_too_large(line: int, limit: int) -> TooLarge:
    return TooLarge(
        f"line {line}: the record is over the limit of {limit:,} characters. "
        "Look for a quote that is never closed, or raise the size limit."
    )
