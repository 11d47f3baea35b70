"""Recognising erased values in text that is not a cell of their column."""

import json
import re
from collections.abc import Iterable

from sidecar.evidence.members import scalars

_SHORTEST = 3
"""A shorter value, such as 5 or t, is everywhere by chance."""
_WORD = "[a-z0-9]"
_ESCAPED = re.compile(r"""["\\\x00-\x1f]""")
_RESPELLED = re.compile(r"""["\\/]|[^ -~]""")
"""What some writer of JSON escapes, or some locale cannot put in lower case."""
_ESCAPE = re.compile(r'(?:\\u[0-9a-fA-F]{4})+|\\["\\/bfnrt]|""')
_MOST_LAYERS = 8


class Values:
    """Case is ignored, since validators often change it."""

    def __init__(self, cells: Iterable[str]) -> None:
        texts = {text.strip() for cell in cells for text in (cell, *_strings_inside(cell))}
        self._texts = sorted(text for text in texts if len(text) >= _SHORTEST)
        patterns = [_pattern(text.casefold()) for text in self._texts]
        self._search = re.compile("|".join(patterns) or "(?!)").search

    def in_text(self, text: str | None) -> bool:
        """JSON, arrays and composites escape the text in them, and may hold each other."""
        for _ in range(_MOST_LAYERS):
            if text is None:
                break
            if self._search(text.casefold()):
                return True
            plainer, escapes = _ESCAPE.subn(_unescaped, text)
            text = plainer if escapes else None
        return False

    def in_json(self, text: str | None) -> bool:
        return text is not None and (self.in_text(text) or any(map(self.in_text, scalars(text))))

    def like_patterns(self) -> list[str]:
        """One of them matches any image or body that holds a value, escaped only where it must be."""
        return self._patterns_between(_ESCAPED)

    def wide_patterns(self) -> list[str]:
        """The same for JSON from any writer, which may escape any character. They match far more besides."""
        return self._patterns_between(_RESPELLED) + [r"%\\u00%"] * bool(self._texts)

    def _patterns_between(self, gaps: re.Pattern[str]) -> list[str]:
        fragments = {max(gaps.split(text), key=len) for text in self._texts}
        return ["%" + re.sub(r"[%_]", r"\\\g<0>", fragment) + "%" for fragment in sorted(fragments)]


def _unescaped(escape: re.Match[str]) -> str:
    return '"' if escape[0] == '""' else str(json.loads(f'"{escape[0]}"'))


def _pattern(text: str) -> str:
    """Anna is not in Savannah. Other scripts may put no space between words."""
    before = f"(?<!{_WORD})" if re.match(_WORD, text[0]) else ""
    after = f"(?!{_WORD})" if re.match(_WORD, text[-1]) else ""
    return before + re.escape(text) + after


def _strings_inside(cell: str) -> list[str]:
    """A json value may be spelled otherwise outside its column, but the strings in it are not."""
    if cell[:1] not in '{["':
        return []
    try:
        pending = [json.loads(cell)]
    except (ValueError, RecursionError):
        return []
    found = []
    while pending:
        value = pending.pop()
        if isinstance(value, str) and "\0" not in value:
            found.append(value.encode(errors="replace").decode())
        elif isinstance(value, dict | list):
            pending += value.values() if isinstance(value, dict) else value
    return found
