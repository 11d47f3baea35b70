"""exec."""

import json
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import click
from pydantic import BaseModel

from sidecar.catalog.images import MASKED
from sidecar.catalog.values import SECRETS
from sidecar.commands.bodies import build_request, parse_object
from sidecar.commands.caller import caller_options
from sidecar.commands.options import command, format_option
from sidecar.commands.output import write_json, write_rows
from sidecar.commands.target import Target
from sidecar.commands.terminal import say
from sidecar.errors import InvalidRequest, TooLarge
from sidecar.pipeline.results import Page
from sidecar.requests.base import Query

_COUNT = click.IntRange(min=0)


def _names(context: click.Context, parameter: click.Parameter, given: Sequence[str]) -> list[str]:
    return [name.strip() for names in given for name in names.split(",")]


@command(
    """sidecar exec CreateBooking '{"guest": "Ada", "cost": 120.50}' --user 7""",
    "sidecar exec PatchBooking - < change.json",
    """sidecar exec QueryBooking '{"cost__gt": 100}' --order-by -cost --take 5 --total""",
)
@click.argument("type_name", metavar="TYPE")
@click.argument("body", metavar="[JSON|-]", default="{}")
@caller_options
@click.option("--idempotency-key", metavar="KEY", help="Sent again with this key, it is not run again.")
@click.option("--skip", type=_COUNT, metavar="N", help="Query: leave out the first N rows.")
@click.option("--take", type=_COUNT, metavar="N", help="Query: give at most N rows.  [default: 100]")
@click.option(
    "--order-by", multiple=True, callback=_names, metavar="A,-B", help="Query: sort; - is descending."
)
@click.option("--fields", multiple=True, callback=_names, metavar="A,B", help="Query: only these fields.")
@click.option("--distinct", is_flag=True, help="Query: drop repeated rows.")
@click.option("--total", is_flag=True, help="Query: also count all the rows that match.")
@click.option(
    "--aggregate",
    "aggregates",
    multiple=True,
    callback=_names,
    metavar="'sum(A)'",
    help="Query: count, min, max, sum or avg over the whole match.",
)
@format_option("json", "jsonl", "csv", "table")
def execute(
    target: Target,
    type_name: str,
    body: str,
    caller: dict[str, Any],
    idempotency_key: str | None,
    format: str,
    **query_flags: Any,
) -> None:
    """Run one request or query. `sidecar requests` lists the types, and - reads the JSON from stdin.

    A request prints id, count and row; a query prints rows and total. The other formats print only rows.
    """
    app, connection = target.app, target.connection
    fields = parse_object(_text(body, app._engine.max_body_size), "The request")
    request = build_request(app.request_type(type_name, connection=connection), fields)
    paging = {
        name: value for name, value in query_flags.items() if value not in (None, []) and value is not False
    }
    if isinstance(request, Query):
        if idempotency_key is not None or "meta" in caller:
            raise click.UsageError(
                f"{type_name} records nothing, so it takes no --meta or --idempotency-key."
            )
        _write_page(app.query(request, connection=connection, **caller, **paging), format)
        return
    if paging:
        flag = next(iter(paging)).replace("_", "-").replace("aggregates", "aggregate")
        raise click.UsageError(f"--{flag} is for a query, and {type_name} is a write.")
    result = app.execute(request, connection=connection, idempotency_key=idempotency_key, **caller)
    row = _plain(result.row)
    if format == "json":
        value = {} if result.value is None else {"value": _plain(result.value)}
        write_json({"id": result.id, "count": result.count, "row": row, **value})
    else:
        write_rows([] if row is None else [row], format)


def _text(body: str, limit: int) -> str:
    if body != "-":
        return body
    data = sys.stdin.buffer.read(limit + 1)
    if len(data) > limit:
        raise TooLarge(f"The request is over the limit of {limit:,} bytes (the app's max_body_size).")
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        raise InvalidRequest(f"The request is not UTF-8 or UTF-16 text (see byte {error.start}).") from None


def _write_page(page: Page[Any], format: str) -> None:
    rows = [_plain(row) for row in page.rows]
    if format == "json":
        aggregates = {"aggregates": page.aggregates} if page.aggregates else {}
        write_json({"rows": rows, "total": page.total, **aggregates})
        return
    write_rows(rows, format)
    for name, value in {**({} if page.total is None else {"total": page.total}), **page.aggregates}.items():
        say(f"{name}: {value}")


def _plain(value: Any) -> Any:
    """Without the values of secret fields."""
    if isinstance(value, BaseModel):
        # A query for some fields gives a model that lacks the others.
        return _plain(value.model_dump(warnings=False))
    if isinstance(value, Mapping):
        return {name: _plain(member) for name, member in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    return MASKED if isinstance(value, SECRETS) else value
