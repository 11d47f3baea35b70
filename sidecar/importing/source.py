"""A file or standard input as text that can be read more than once, and quoted in error messages."""

import codecs
import io
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from sidecar.errors import InvalidRequest, TooLarge
from sidecar.importing.options import ImportOptions

_CHUNK_SIZE = 64 * 1024
_BYTE_ORDER_MARKS = {  # UTF-32 first, since its little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
}
_UNDECODED = re.compile(r"[\ud800-\udfff]")
_KEEP_BYTES = "sidecar.keep_bytes"

_SHOWN_CHARACTERS = 60


@contextmanager
def open_source(path: str, options: ImportOptions) -> Iterator["TextSource"]:
    """Opens `path`, or standard input for `-`. A pipe is copied to a temporary file that has no name."""
    try:
        with ExitStack() as stack:
            file: IO[bytes] = sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
            if path == "-" or not file.seekable():
                spool = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(file, spool)
                file = spool
            yield TextSource(file, options)
    except OSError as error:
        raise InvalidRequest(f"Cannot read {path!r}: {error.strerror or error}.") from error
    except UnicodeError as error:  # from a codec that takes no error handler
        raise InvalidRequest(f"Cannot read {path!r} with --encoding {options.encoding}.") from error


class TextSource:
    """The text of a seekable file. Each call of `lines` or `chunks` starts at the top."""

    def __init__(self, file: IO[bytes], options: ImportOptions) -> None:
        self._file = file
        self._options = options
        file.seek(0)
        self._encoding, self._start = _find_encoding(file.read(4), options.encoding)

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line's number and text, with its line end untouched."""
        limit = self._options.max_record_size
        with self._open(newline="") as text:
            for number, line in enumerate(iter(lambda: text.readline(limit + 1), ""), 1):
                if len(line) > limit:
                    raise record_too_large(number, limit)
                self._check(line, number)
                yield number, line

    def chunks(self) -> Iterator[str]:
        """The text in pieces of bounded size, with every line end as a line feed."""
        line = 1
        with self._open(newline=None) as text:
            while chunk := text.read(_CHUNK_SIZE):
                self._check(chunk, line)
                line += chunk.count("\n")
                yield chunk

    def _open(self, newline: str | None) -> io.TextIOWrapper:
        data = io.BufferedReader(_FileView(self._file, self._start), _CHUNK_SIZE)
        return io.TextIOWrapper(data, self._encoding, errors=_KEEP_BYTES, newline=newline)

    def _check(self, text: str, line: int) -> None:
        if not text.isascii() and (bad := _UNDECODED.search(text)):
            line += text.count("\n", 0, bad.start())
            raise InvalidRequest(
                f"line {line}: {self._describe(text, bad.start())} is not valid {self._encoding}. "
                "Name the file's encoding with --encoding, such as cp1252 (Western Europe), "
                "cp1250 (Central Europe), cp1251 (Cyrillic) or cp932 (Japanese)."
            )
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise InvalidRequest(
                f"line {line}: there is a NUL character, which PostgreSQL cannot store. "
                "Remove it or, if the file is UTF-16, pass --encoding utf-16-le."
            )

    def _describe(self, text: str, position: int) -> str:
        if self._options.masked_columns:
            return "a byte"
        before, after = text[max(0, position - 12) : position], text[position : position + 12]
        around = _UNDECODED.sub("?", before.rpartition("\n")[2] + after.partition("\n")[0])
        return f"byte 0x{ord(text[position]) & 0xFF:02X} in {shown(around)}"


def shown(text: str) -> str:
    """A file's text as a message quotes it: short, and with control characters escaped."""
    return repr(text[:_SHOWN_CHARACTERS]) + ("..." if len(text) > _SHOWN_CHARACTERS else "")


def record_too_large(line: int, limit: int) -> TooLarge:
    return TooLarge(
        f"line {line}: the record is over the limit of {limit:,} characters. "
        "Look for a quote that is never closed, or raise the size limit."
    )


def _find_encoding(start: bytes, given: str | None) -> tuple[str, int]:
    """The encoding, and the offset at which the text begins."""
    for signature, what in _NOT_TEXT.items():
        if start.startswith(signature):
            raise InvalidRequest(f"The file is not text: it is {what}.")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding, len(mark)
    if given and codecs.lookup(given).name != "utf-16":
        return given, 0
    zeros = [byte == 0 for byte in start]
    if zeros == [True, False, True, False]:
        return "utf-16-be", 0
    return "utf-16-le" if given or zeros == [False, True, False, True] else "utf-8", 0


def _keep_bytes(error: UnicodeError) -> tuple[str, int]:
    """Like `surrogateescape`, for UTF-16 too: a bad byte is reported later, when its line is known."""
    assert isinstance(error, UnicodeDecodeError)
    return "".join(chr(0xDC00 + byte) for byte in error.object[error.start : error.end]), error.end


codecs.register_error(_KEEP_BYTES, _keep_bytes)


class _FileView(io.RawIOBase):
    """A position of its own in a shared file, so that one pass can run in the middle of another."""

    name = "import"

    def __init__(self, file: IO[bytes], position: int) -> None:
        self._file = file
        self._position = position

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._position)
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
