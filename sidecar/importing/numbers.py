"""Reads numbers as people write them, into digits with a decimal point."""

import re
import unicodedata
from decimal import Decimal, InvalidOperation

from sidecar.importing.spelling import Readings, Unreadable

INTEGER_TYPES = frozenset({"int2", "int4", "int8"})
NUMBER_TYPES = INTEGER_TYPES | {"numeric", "float4", "float8", "money"}

_SPECIAL = re.compile(r"nan|[-+]?inf(?:inity)?", re.IGNORECASE)
_MAX_INTEGER_DIGITS = 19
# Not NFKC, which would turn a superscript or a fraction into further digits.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u00a0\u2009\u202f\u2019", "--   '"
)


def _pattern(decimal_mark: str, group_mark: str) -> re.Pattern[str]:
    threes = rf"[1-9]\d{{0,2}}(?P<mark>[{group_mark} '])\d{{3}}(?:(?P=mark)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{group_mark}]\d\d)+[{group_mark}]\d{{3}}"
    return re.compile(
        rf"(?=[{decimal_mark}]?\d)(?P<whole>\d*|{threes}|{lakhs})"
        rf"(?:[{decimal_mark}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?",
        re.ASCII,
    )


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


def read_number(text: str, base_type: str) -> str | Readings:
    if text.isascii() and text.isdigit():
        return text
    if base_type not in INTEGER_TYPES and _SPECIAL.fullmatch(text):
        return text
    if base_type == "money":
        text = _without_currency(text)
    sign, digits = _split_sign(text if text.isascii() else text.translate(_TO_ASCII))
    readings = {}
    for setting, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(digits):
            whole = match["whole"] if match["whole"].isdigit() else re.sub(r"\D", "", match["whole"])
            fraction = f".{match['fraction']}" if match["fraction"] else ""
            readings[setting] = f"{sign}{whole or 0}{fraction}{match['exponent'] or ''}"
    if not readings:
        raise Unreadable("is not a number. Write the number alone, or leave it empty for NULL")
    return Readings("--decimal", readings)


def whole_number(value: str | Decimal) -> int:
    """Takes 12.0 and 1.2e3, but never rounds."""
    try:
        number = Decimal(value)
    except InvalidOperation:
        raise Unreadable("is out of range for an integer column") from None
    if number and number.adjusted() >= _MAX_INTEGER_DIGITS:
        raise Unreadable("is out of range for an integer column")
    if number != number.to_integral_value():
        raise Unreadable("is not a whole number, and the column holds integers")
    return int(number)


def _without_currency(text: str) -> str:
    symbol = next((character for character in text if unicodedata.category(character) == "Sc"), None)
    if symbol is None:
        return text
    before, _, after = (part.strip() for part in text.partition(symbol))
    between_digits = re.search(r"\d", before) and re.search(r"\d", after)
    return text if between_digits else before + after


def _split_sign(text: str) -> tuple[str, str]:
    if text.startswith("(") and text.endswith(")"):
        return "-", text[1:-1]
    if text.startswith("-"):
        return "-", text[1:]
    if text.endswith("-"):
        return "-", text[:-1]
    return "", text.removeprefix("+")
