"""SQL text as tokens with positions, for code that inspects or edits an app's own statements.

This is the package's one lexer: sqlglot's tokenizer for PostgreSQL. Nothing is parsed or written back from a
tree, so the text may use any syntax that the server knows, PL/pgSQL included. sqlglot is slow to import and
to run, so it is loaded on first use, and callers on a busy path cache their results.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from string import ascii_lowercase, ascii_uppercase
from typing import Any, Literal, NamedTuple

TokenKind = Literal["word", "quoted", "string", "number", "parameter", "symbol"]

# psycopg finds these with no regard to quotes or comments, before the server sees the text.
_PLACEHOLDER = re.compile(r"%%|%(?:\([^)]+\))?[sbt]")
_FOLD = str.maketrans(ascii_uppercase, ascii_lowercase)


class Token(NamedTuple):
    """One token, whose text is `sql[start:end]`.

    `value` is a word (a keyword or a bare name) in lower case, a quoted name without its quotes, and anything
    else as it was written. A symbol is one character, so `::` is two tokens.
    """

    kind: TokenKind
    value: str
    start: int
    end: int

    @property
    def is_name(self) -> bool:
        return self.kind in ("word", "quoted")

    def spells(self, *texts: str) -> bool:
        """Whether this is one of these keywords or symbols. A quoted name or a string never is."""
        return self.value in texts and self.kind in ("word", "symbol")


class DottedName(NamedTuple):
    """A name with its qualifiers, such as `now` or `public."Order".id`, and the index of its first token."""

    parts: tuple[Token, ...]
    position: int

    @property
    def values(self) -> tuple[str, ...]:
        return tuple(part.value for part in self.parts)

    @property
    def after(self) -> int:
        """The index of the token that follows the name."""
        return self.position + 2 * len(self.parts) - 1


def tokenize(sql: str, *, placeholders: bool = False) -> list[Token]:
    """Split SQL into tokens, leaving out comments. A dollar-quoted body is one string.

    Args:
        sql: Any number of statements, an expression, or a function's body.
        placeholders: The text goes to psycopg with parameters, so `%s` and `%(name)s` are parameters as `$1`
            is, and `%%` is a percent sign.

    Raises:
        ValueError: A quote or a comment is not closed.
    """
    from sqlglot.errors import TokenError

    masked = _PLACEHOLDER.sub(_mask, sql) if placeholders else sql
    try:
        found = _tokenizer_class()("postgres").tokenize(masked)
    except TokenError:
        raise ValueError("a quote or comment is not closed") from None
    tokens: list[Token] = []
    for each in found:
        start, end, name = each.start, each.end + 1, each.token_type.name
        text = sql[start:end]
        touching = tokens[-1] if tokens and tokens[-1].end == start else None
        if name == "VAR":
            tokens.append(Token("word", text.translate(_FOLD), start, end))
        elif name == "IDENTIFIER":
            value = (
                text[1:-1].replace('""', '"').replace("%%", "%")
                if placeholders and "%" in text
                else each.text
            )
            tokens.append(Token("quoted", value, start, end))
        elif name.endswith("STRING"):
            tokens.append(Token("string", text, start, end))
        elif name == "NUMBER" and touching and touching.spells("$"):
            tokens[-1] = Token("parameter", f"${text}", touching.start, end)
        elif name == "NUMBER":
            tokens.append(Token("number", text, start, end))
        elif placeholders and name == "PLACEHOLDER" and (whole := _PLACEHOLDER.match(sql, start)):
            is_percent = whole[0] == "%%"
            tokens.append(
                Token("symbol" if is_percent else "parameter", "%" if is_percent else whole[0], *whole.span())
            )
        elif text == "/" and touching and touching.spells("*"):
            # sqlglot misses a comment that opens right after another does, and so ends the outer one early.
            raise ValueError("a comment's end has no start")
        else:
            tokens.append(Token("symbol", text, start, end))
    return tokens


def split_statements(tokens: Iterable[Token]) -> list[list[Token]]:
    """The tokens between semicolons, without empty statements."""
    statements: list[list[Token]] = [[]]
    for token in tokens:
        if token.spells(";"):
            statements.append([])
        else:
            statements[-1].append(token)
    return [statement for statement in statements if statement]


def dotted_names(tokens: Sequence[Token]) -> Iterator[DottedName]:
    """Every name, taken with all its qualifiers. A keyword is a name of one part.

    A field of an expression, as in `(address).city`, is left out.
    """
    for first, token in enumerate(tokens):
        if token.is_name and not (first and tokens[first - 1].spells(".")):
            last = first
            while last + 2 < len(tokens) and tokens[last + 1].spells(".") and tokens[last + 2].is_name:
                last += 2
            yield DottedName(tuple(tokens[first : last + 1 : 2]), first)


def splice(sql: str, edits: Iterable[tuple[int, int, str]]) -> str:
    """Replace each `(start, end, text)` span of `sql`, and keep the rest as it is.

    Raises:
        ValueError: Two spans overlap.
    """
    pieces, position = [], 0
    for start, end, text in sorted(edits):
        if start < position:
            raise ValueError(f"Two edits overlap at character {start}.")
        pieces += [sql[position:start], text]
        position = end
    return "".join([*pieces, sql[position:]])


def _mask(placeholder: re.Match[str]) -> str:
    """A one-character token padded to the same length, so that positions hold."""
    return "?".ljust(len(placeholder[0]))


@cache
def _tokenizer_class() -> Any:
    from sqlglot.dialects.postgres import Postgres

    # With keywords, sqlglot joins words such as ORDER BY, and takes what follows DECLARE for a string.
    return type("WordTokenizer", (Postgres.Tokenizer,), {"KEYWORDS": {}, "COMMANDS": set()})
