"""The rows of a JSON array or of JSON Lines, read one object at a time."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal, InvalidOperation
from typing import NoReturn

from sidecar.errors import InvalidRequest, TooLarge
from sidecar.importing.columns import ColumnNames
from sidecar.importing.options import ImportOptions
from sidecar.importing.source import TextSource, record_too_large, shown

_NOT_SPACE = re.compile(r"[^ \t\n]")
_RISKY_ESCAPE = re.compile(r"\\u(?:0000|[dD][89a-fA-F])")
_UNSTORABLE = re.compile(r"[\x00\ud800-\udfff]")
_LONGEST_INT = 100  # int() is slow on very long digit strings, and then refuses them
_LONGEST_TOKEN = 16  # a fault this near the end of the buffer may only be a token cut in two

_NumberedRow = tuple[int, dict[str, object]]


def json_rows(source: TextSource, names: ColumnNames, options: ImportOptions) -> Iterator[_NumberedRow]:
    keys: list[str] = []
    columns: list[str | None] = []
    for line, record in _JsonParser(source.chunks(), options).records():
        if list(record) != keys:
            keys = list(record)
            columns = names.resolve(keys, line)
        yield line, {name: value for name, value in zip(columns, record.values(), strict=True) if name}


class _RefusedJson(Exception):
    """Something that the standard decoder would let through."""


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    result = dict(pairs)
    if len(result) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise _RefusedJson(f"the key {shown(key)} appears twice in one object. Remove one.")
    return result


def _integer(digits: str) -> int | Decimal:
    return Decimal(digits) if len(digits) > _LONGEST_INT or digits == "-0" else int(digits)


def _constant(name: str) -> NoReturn:
    raise _RefusedJson(f'{name} is not JSON. Write null, or "{name}" in quotes.')


_DECODER = json.JSONDecoder(
    object_pairs_hook=_object, parse_float=Decimal, parse_int=_integer, parse_constant=_constant
)


class _JsonParser:
    """Holds little more than the current record, however the file is broken into lines."""

    def __init__(self, chunks: Iterator[str], options: ImportOptions) -> None:
        self._chunks = chunks
        self._options = options
        self._buffer = ""
        self._position = 0
        self._line = 1

    def records(self) -> Iterator[_NumberedRow]:
        if self._take("["):
            yield from self._array()
            if self._peek():
                self._expected("nothing after the array")
        while self._peek():
            yield self._record()

    def _array(self) -> Iterator[_NumberedRow]:
        while not self._take("]"):
            yield self._record()
            if not self._take(",") and self._peek() != "]":
                self._expected("a comma or the ] that ends the array")

    def _record(self) -> _NumberedRow:
        if self._peek() != "{":
            self._expected("a JSON object with a row's columns")
        line = self._line
        record, end = self._decode()
        text = self._buffer[self._position : end]
        if len(text) > self._options.max_record_size:
            raise record_too_large(line, self._options.max_record_size)
        if text.count("{") + text.count("[") > self._options.max_depth or _RISKY_ESCAPE.search(text):
            for key, value in record.items():
                self._check_field(key, value)
        self._advance(end)
        return line, record

    def _decode(self) -> tuple[dict[str, object], int]:
        while True:
            try:
                return _DECODER.raw_decode(self._buffer, self._position)
            except json.JSONDecodeError as error:
                self._read_on_or_raise(error)
            except _RefusedJson as error:
                raise InvalidRequest(f"line {self._line}: {error}") from None
            except InvalidOperation:
                raise InvalidRequest(f"line {self._line}: a number's exponent is too large.") from None
            except RecursionError:
                raise self._too_deep() from None

    def _read_on_or_raise(self, error: json.JSONDecodeError) -> None:
        line = self._line + self._buffer.count("\n", self._position, error.pos)
        if error.msg.startswith("Unterminated") or error.pos > len(self._buffer) - _LONGEST_TOKEN:
            held = len(self._buffer) - self._position
            if held > self._options.max_record_size:
                raise record_too_large(self._line, self._options.max_record_size) from None
            if self._read(at_least=held):  # doubling keeps the repeated decoding linear
                return
        where = "" if line == self._line else f" in the record that starts on line {self._line}"
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        raise InvalidRequest(f"line {line}: broken JSON{where}: {cause}.") from None

    def _check_field(self, key: str, value: object) -> None:
        pending = [(value, 2)]
        while pending:
            item, depth = pending.pop()
            if isinstance(item, dict | list):
                if depth > self._options.max_depth:
                    raise self._too_deep()
                children = [*item, *item.values()] if isinstance(item, dict) else item
                pending.extend((child, depth + 1) for child in children)
            elif isinstance(item, str) and (bad := _UNSTORABLE.search(item)):
                what = "a NUL character" if bad[0] == "\0" else "half of a surrogate pair"
                raise InvalidRequest(
                    f"line {self._line}: {shown(key)} holds {what}, which PostgreSQL cannot store."
                )

    def _too_deep(self) -> TooLarge:
        return TooLarge(f"line {self._line}: the record is nested more than {self._options.max_depth} deep.")

    def _expected(self, what: str) -> NoReturn:
        found = shown(self._peek()) if self._peek() else "the end of the file"
        raise InvalidRequest(
            f"line {self._line}: expected {what}, but found {found}. If the file is CSV, pass --format csv."
        )

    def _take(self, character: str) -> bool:
        found = self._peek() == character
        self._position += found
        return found

    def _peek(self) -> str:
        """Moves past white space. Gives the next character, or nothing at the end of the file."""
        while not (found := _NOT_SPACE.search(self._buffer, self._position)):
            self._advance(len(self._buffer))
            if not self._read(at_least=1):
                return ""
        self._advance(found.start())
        return found[0]

    def _advance(self, position: int) -> None:
        self._line += self._buffer.count("\n", self._position, position)
        self._position = position

    def _read(self, at_least: int) -> bool:
        added = ""
        while len(added) < at_least and (chunk := next(self._chunks, "")):
            added += chunk
        self._buffer, self._position = self._buffer[self._position :] + added, 0
        return bool(added)
