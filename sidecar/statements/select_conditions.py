"""The conditions of a query: those that Sidecar builds, and those that an app wrote."""

from collections.abc import Iterator
from functools import lru_cache

from sqlglot import TokenType, exp, tokenize
from sqlglot.errors import TokenError

from sidecar.catalog.tables import TableColumn

Parameters = Iterator[str]
_COMPARISONS: dict[str, type[exp.Expression]] = {
    "eq": exp.EQ,
    "ne": exp.NullSafeNEQ,
    "gt": exp.GT,
    "gte": exp.GTE,
    "lt": exp.LT,
    "lte": exp.LTE,
}
_COMPARED_AS = {"json": "jsonb", "_json": "jsonb[]"}


def verbatim(sql: str) -> exp.Expression:
    return exp.Var(this=sql)


def comparable(column: exp.Expression, definition: TableColumn) -> exp.Expression:
    """The column in a type that has equality. For shapes, `=` may compare only their areas."""
    kind = "text" if _is_unordered(definition) else _COMPARED_AS.get(definition.base_type)
    return verbatim(f"{column.sql('postgres')}::{kind}") if kind else column


def _is_unordered(definition: TableColumn) -> bool:
    return definition.category == "G" or definition.base_type == "xml"


def column_test(
    kind: str, column: exp.Expression, definition: TableColumn, parameters: Parameters
) -> exp.Expression:
    if kind in ("null", "not null"):
        if definition.category == "C":  # A composite IS NULL when all its parts are.
            return verbatim(f"num_nulls({column.sql('postgres')}) = {int(kind == 'null')}")
        return verbatim(f"{column.sql('postgres')} IS {kind.upper()}")
    if kind == "ilike":  # The cast also drops the padding of a char(n).
        return exp.ILike(this=exp.cast(column, "text"), expression=verbatim(next(parameters)))
    if kind == "any or null":
        either = (column_test(part, column.copy(), definition, parameters) for part in ("any", "null"))
        return exp.Paren(this=exp.or_(*either))
    column = comparable(column, definition)
    if kind == "any":
        return _among(column, definition, next(parameters))
    if kind == "between":
        low, high = (_value(definition, next(parameters)) for _ in range(2))
        return exp.Between(this=column, low=low, high=high)
    return _COMPARISONS[kind](this=column, expression=_value(definition, next(parameters)))


def _is_narrow_integer(definition: TableColumn) -> bool:
    """Compared as a bigint, so that a bound beyond the column's range is no error."""
    return definition.base_type in ("int2", "int4")


def _value(definition: TableColumn, text: str) -> exp.Expression:
    """Most values stay untyped, and so are read right even just after their column's type has changed."""
    if _is_narrow_integer(definition):
        return verbatim(f"{text}::bigint")
    if definition.category == "C" or _is_unordered(definition):
        return comparable(verbatim(f"{text}::{definition.bare_type}"), definition)
    return verbatim(text)


def _among(column: exp.Expression, definition: TableColumn, parameter: str) -> exp.Expression:
    if definition.category in "AC" or _is_unordered(definition):  # There is no array of arrays.
        choice = comparable(verbatim(f"choice::{definition.bare_type}"), definition)
        choices = exp.select(choice).from_(verbatim(f"unnest({parameter}::text[]) AS choice"))
        return exp.In(this=column, query=choices.subquery())
    array = verbatim(f"{parameter}::bigint[]" if _is_narrow_integer(definition) else parameter)
    return exp.EQ(this=column, expression=exp.Any(this=exp.Paren(this=array)))


def own_test(kind: str, sql: str, parameters: Parameters) -> exp.Expression:
    pieces = split_at_value(sql)
    text = next(parameters).join(pieces) if len(pieces) > 1 else pieces[0]
    # The line break ends a comment that would swallow the bracket.
    return verbatim(f"({text}\n)" if kind == "holds" else f"({text}\n) IS NOT TRUE")


@lru_cache(maxsize=1000)
def split_at_value(sql: str) -> tuple[str, ...]:
    """The text around each `$1`. Raises ValueError unless it would stay inside brackets put around it.

    It is only tokenized, never rewritten, so it can use any syntax that the server knows.
    """
    try:
        tokens = tokenize(sql, read="postgres")
    except TokenError:
        raise ValueError("a quote or comment is not closed") from None
    pieces, start, depth = [], 0, 0
    for place, token in enumerate(tokens):
        kind = token.token_type
        depth += (kind == TokenType.L_PAREN) - (kind == TokenType.R_PAREN)
        if depth < 0 or kind == TokenType.SEMICOLON:
            raise ValueError("it must be one condition")
        if kind == TokenType.PARAMETER and token.text == "$":
            if [following.text for following in tokens[place + 1 : place + 2]] != ["1"]:
                raise ValueError("the only parameter is $1, the field's value")
            pieces.append(sql[start : token.end])
            start = tokens[place + 1].end + 1
    if depth or not tokens:
        raise ValueError("it must be one condition")
    return (*pieces, sql[start:])
