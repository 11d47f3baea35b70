"""What the caller can say about how a file is written."""

import io
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from sidecar.errors import InvalidRequest


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """The options of `sidecar import`. Whatever is None is worked out from the file."""

    format: Literal["csv", "json", "jsonl"] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    """One character, or `tab`."""
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    quoted_empty: Literal["null", "text"] | None = None
    header_line: int | None = None
    skip_columns: Collection[str] = ()
    """Columns of the file to leave out."""
    masked_columns: Collection[str] = ()
    """Columns of the table whose values no error message may show."""
    max_record_size: int = 8 * 1024 * 1024
    """In characters."""
    max_depth: int = 100

    def __post_init__(self) -> None:
        _check_choice("--format", self.format, "csv", "json", "jsonl")
        _check_choice("--decimal", self.decimal, "point", "comma")
        _check_choice("--date-order", self.date_order, "dmy", "mdy", "ymd")
        _check_choice("--quoted-empty", self.quoted_empty, "null", "text")
        if self.delimiter in ("tab", r"\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InvalidRequest("--delimiter takes 'tab' or one character, but not a quote or a line end.")
        if self.header_line is not None and self.header_line < 1:
            raise InvalidRequest("--header-line counts from 1.")
        if self.encoding is not None:
            _check_encoding(self.encoding)


def _check_choice(option: str, value: str | None, *choices: str) -> None:
    if value is not None and value not in choices:
        raise InvalidRequest(f"{option} takes one of {', '.join(choices)}, not {value!r}.")


def _check_encoding(encoding: str) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=encoding).close()
    except (LookupError, ValueError):
        raise InvalidRequest(
            f"--encoding {encoding!r} is not a known encoding. Try utf-8, cp1252 or utf-16-le."
        ) from None
