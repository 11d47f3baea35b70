"""What a page's address asks for."""

import re
from datetime import UTC, datetime

from sidecar.errors import InvalidRequest
from sidecar.log.points import Point


class Parameters:
    """An empty value is one not given, since that is what a form sends."""

    def __init__(self, given: dict[str, str]) -> None:
        if any("\0" in value for value in given.values()):
            raise InvalidRequest("The address holds a NUL character.")
        self.given = given

    def text(self, name: str) -> str | None:
        return self.given.get(name) or None

    def number(self, name: str) -> int | None:
        text = self.text(name)
        if text is not None and not re.fullmatch(r"[0-9]{1,18}", text):
            raise InvalidRequest(f"`{name}` must be a whole number, not {text!r}.")
        return None if text is None else int(text)

    def point(self, name: str) -> Point | None:
        """An event's id or a time, which is in UTC unless it says otherwise."""
        text = (self.text(name) or "").strip().removeprefix("#")
        if not text:
            return None
        if re.fullmatch(r"[0-9]{1,18}", text):
            return int(text)
        try:
            time = datetime.fromisoformat(text.removesuffix("UTC").rstrip())
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
        except (ValueError, OverflowError):
            raise InvalidRequest(
                f"{text!r} is neither an event's id nor a time like 2025-03-01 14:30."
            ) from None
