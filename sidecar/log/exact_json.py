"""Reading JSON without losing a digit."""

import json
import re
from decimal import Decimal
from itertools import accumulate
from typing import Any

MAX_DEPTH = 150
_LONGEST_INT = 4000  # Python refuses to convert much longer ones.
_STRINGS = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"')


def _whole_number(text: str) -> int | Decimal:
    return int(text) if len(text) < _LONGEST_INT else Decimal(text)


decode = json.JSONDecoder(parse_float=Decimal, parse_int=_whole_number).decode


def parse_json(text: str | None) -> Any:
    """Fractions become Decimals. Too deep a value stays text, or one writer could stop all readers."""
    if text is None:
        return None
    if text.count("[") + text.count("{") > MAX_DEPTH and _depth(text) > MAX_DEPTH:
        return text
    return decode(text)


def _depth(text: str) -> int:
    brackets = re.findall(r"[][{}]", _STRINGS.sub("", text))
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)
