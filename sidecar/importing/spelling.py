"""What numbers and dates have in common: one text can have several readings."""

from typing import NamedTuple


class Unreadable(Exception):
    """A value has no safe reading. The message goes on from the value: `'x' is not a number`."""


class Readings(NamedTuple):
    """What a value means under each setting of an option. Settings that cannot read it are absent."""

    option: str
    by_setting: dict[str, str]
    style: str = ""
    """Only values of the same style say anything about each other."""
    needs_option: str = ""
    """Why the rest of the file cannot settle this value, if it cannot."""
