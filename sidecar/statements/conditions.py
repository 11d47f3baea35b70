"""The conditions of a WHERE clause, for writes and queries alike."""

from collections.abc import Iterator
from functools import lru_cache

from sqlglot import exp

from sidecar.catalog.tables import TableColumn
from sidecar.sqltext import tokenize

Parameters = Iterator[str]
"""Gives the next `$n`."""
_COMPARISONS: dict[str, type[exp.Expression]] = {
    "eq": exp.EQ,
    "ne": exp.NullSafeNEQ,
    "gt": exp.GT,
    "gte": exp.GTE,
    "lt": exp.LT,
    "lte": exp.LTE,
}
_COMPARED_AS = {"json": "jsonb", "_json": "jsonb[]"}
_WITHOUT_EQUALITY = frozenset(
    ("point", "line", "lseg", "box", "path", "polygon", "circle", "xml", "jsonpath", "pg_snapshot")
)
"""These have no `=`, or one that compares only areas. They and their arrays are compared as text."""


def verbatim(sql: str) -> exp.Expression:
    return exp.Var(this=sql)


def identifier(name: str) -> exp.Identifier:
    return exp.Identifier(this=name, quoted=True)


def comparable(column: exp.Expression, definition: TableColumn) -> exp.Expression:
    """Cast the column, if need be, to a type that has `=`."""
    kind = "text" if _lacks_equality(definition) else _COMPARED_AS.get(definition.base_type)
    if definition.category == "E" and definition.type != definition.bare_type:
        kind = definition.bare_type  # An enum's operators do not take a domain over it.
    return verbatim(f"{column.sql('postgres')}::{kind}") if kind else column


def column_condition(
    kind: str, column: exp.Expression, definition: TableColumn, parameters: Parameters, *, widen: bool = False
) -> exp.Expression:
    """Test a column in one of the ways that `shapes.Predicate` lists, taking the parameters that it needs.

    With `widen`, an integer beyond the column's range is compared, where it would be an error.
    """
    if kind in ("null", "not null"):
        if definition.category == "C":  # A composite IS NULL when all its parts are.
            return verbatim(f"num_nulls({column.sql('postgres')}) = {int(kind == 'null')}")
        return verbatim(f"{column.sql('postgres')} IS {kind.upper()}")
    if kind == "ilike":  # The cast also drops the padding of a char(n).
        return exp.ILike(this=exp.cast(column, "text"), expression=verbatim(next(parameters)))
    if kind == "any or null":
        either = [
            column_condition(part, column.copy(), definition, parameters, widen=widen)
            for part in ("any", "null")
        ]
        return exp.Paren(this=exp.or_(*either))
    column, cast = comparable(column, definition), _parameter_type(definition, widen)

    def value(text: str) -> exp.Expression:
        return comparable(verbatim(f"{text}::{cast}"), definition) if cast else verbatim(text)

    if kind == "between":
        return exp.Between(this=column, low=value(next(parameters)), high=value(next(parameters)))
    if kind != "any":
        return _COMPARISONS[kind](this=column, expression=value(next(parameters)))
    if definition.category in "AC" or _lacks_equality(definition):  # There is no array of arrays.
        choice = comparable(verbatim(f"choice::{definition.bare_type}"), definition)
        choices = exp.select(choice).from_(verbatim(f"unnest({next(parameters)}::text[]) AS choice"))
        return exp.In(this=column, query=choices.subquery())
    array = verbatim(next(parameters) + (f"::{cast}[]" if cast else ""))
    return exp.EQ(this=column, expression=exp.Any(this=exp.Paren(this=array)))


def _lacks_equality(definition: TableColumn) -> bool:
    return definition.category == "G" or definition.base_type.removeprefix("_") in _WITHOUT_EQUALITY


def _parameter_type(definition: TableColumn, widen: bool) -> str | None:
    """The cast that a parameter needs. Most need none, and so are read right just after an ALTER TYPE."""
    if widen and definition.base_type in ("int2", "int4"):
        return "bigint"
    is_object_name = definition.category == "N" and definition.base_type.startswith("reg")
    if is_object_name or definition.category == "C" or _lacks_equality(definition):
        return definition.bare_type
    return None


def sql_condition(kind: str, sql: str, parameters: Parameters) -> exp.Expression:
    """An app's own condition, or with the `kind` "fails" its opposite."""
    pieces = split_at_value(sql)
    text = next(parameters).join(pieces) if len(pieces) > 1 else pieces[0]
    # The line break ends a comment that would swallow the bracket.
    return verbatim(f"({text}\n)" if kind == "holds" else f"({text}\n) IS NOT TRUE")


@lru_cache(maxsize=1000)
def split_at_value(sql: str) -> tuple[str, ...]:
    """The text around each `$1`. Raises ValueError unless it would stay inside brackets put around it.

    It is only tokenized, never rewritten, so it can use any syntax that the server knows.
    """
    tokens = tokenize(sql)
    pieces, start, depth = [], 0, 0
    for token in tokens:
        depth += token.spells("(") - token.spells(")")
        if depth < 0 or token.spells(";"):
            raise ValueError("it must be one condition")
        if token.kind == "parameter" or token.spells("$"):
            if token.value != "$1":
                raise ValueError("the only parameter is $1, the field's value")
            pieces.append(sql[start : token.start])
            start = token.end
    if depth or not tokens:
        raise ValueError("it must be one condition")
    return (*pieces, sql[start:])
