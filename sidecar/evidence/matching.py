"""Recognising erased values in text that is not a cell of their column."""

import json
import re
from collections.abc import Iterable

from sidecar.evidence.members import scalars

_SHORTEST = 3
"""A shorter value, such as 5 or t, is everywhere by chance."""
_WORD = "[a-z0-9]"
_ESCAPED = re.compile(r"""["\\\x00-\x1f]""")


class Values:
    """Case is ignored, since validators often change it."""

    def __init__(self, cells: Iterable[str]) -> None:
        texts = {text.strip() for cell in cells for text in (cell, *_strings_inside(cell))}
        self._texts = sorted(text for text in texts if len(text) >= _SHORTEST)
        patterns = [_pattern(text.casefold()) for text in self._texts]
        self._search = re.compile("|".join(patterns) or "(?!)").search

    def in_text(self, text: str | None) -> bool:
        return text is not None and self._search(text.casefold()) is not None

    def in_json(self, text: str | None) -> bool:
        return text is not None and (self.in_text(text) or any(map(self.in_text, scalars(text))))

    def like_patterns(self) -> list[str]:
        """One of them matches any image or JSON that holds a value, however that escapes it."""
        fragments = {max(_ESCAPED.split(text), key=len) for text in self._texts}
        return ["%" + re.sub(r"[%_]", r"\\\g<0>", fragment) + "%" for fragment in sorted(fragments)]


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
