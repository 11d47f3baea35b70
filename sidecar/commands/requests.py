"""The commands `exec` and `requests`: running one request or query, and listing their types."""

import json
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import click
from pydantic import BaseModel

from sidecar.catalog.images import MASKED
from sidecar.catalog.values import SECRETS
from sidecar.commands.options import command, format_option
from sidecar.commands.output import Paint, json_array, write_json, write_lines, write_rows
from sidecar.commands.request_input import build_request, caller_options, parse_object
from sidecar.commands.target import Target
from sidecar.commands.terminal import say
from sidecar.errors import InvalidRequest, TooLarge
from sidecar.pipeline.results import Page
from sidecar.requests.base import Query, Request
from sidecar.requests.declaration import QUERY_SUFFIXES, Declaration, Field, declaration_of

_COUNT = click.IntRange(min=0)


def _split_names(context: click.Context, parameter: click.Parameter, given: Sequence[str]) -> list[str]:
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
    "--order-by", multiple=True, callback=_split_names, metavar="A,-B", help="Query: sort; - is descending."
)
@click.option(
    "--fields", multiple=True, callback=_split_names, metavar="A,B", help="Query: only these fields."
)
@click.option("--distinct", is_flag=True, help="Query: drop repeated rows.")
@click.option("--total", is_flag=True, help="Query: also count all the rows that match.")
@click.option(
    "--aggregate",
    "aggregates",
    multiple=True,
    callback=_split_names,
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
    fields = parse_object(_body_text(body, app._engine.max_body_size), "The request")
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


def _body_text(body: str, limit: int) -> str:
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
    """A result as dicts and lists, with the values of secret fields masked."""
    if isinstance(value, BaseModel):
        # A query for some fields gives a model that lacks the others.
        return _plain(value.model_dump(warnings=False))
    if isinstance(value, Mapping):
        return {name: _plain(member) for name, member in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    return MASKED if isinstance(value, SECRETS) else value


@command("sidecar requests", "sidecar requests CreateBooking", "sidecar requests --format json")
@click.argument("names", nargs=-1, metavar="[TYPE...]")
@format_option("table", "json")
def requests(target: Target, names: Sequence[str], format: str) -> None:
    """List the request types that `sidecar exec` takes, and their fields. Name one for its fields' types.

    They are the app's own, and those generated for each tracked table that has no model.
    """
    app, connection = target.app, target.connection
    kinds = [app.request_type(name, connection=connection) for name in names]
    described = [_describe(kind) for kind in kinds or app.request_types(connection=connection).values()]
    if format == "json":
        write_lines(json_array(described))
    elif not described:
        say("There are no request types yet. Run `sidecar track TABLE`, or pass --app.")
    else:
        write_lines(_detail_lines(described) if names else _overview_lines(described))
        if any(kind["generated"] and kind["operation"] == "Query" for kind in described):
            say(f"A generated query's fields also take a suffix: __{' __'.join(QUERY_SUFFIXES)}.")


def _describe(kind: type[Request[Any]]) -> dict[str, Any]:
    declaration = declaration_of(kind)
    return {
        "name": declaration.name,
        "operation": declaration.operation,
        "model": declaration.table,
        "generated": declaration.model is None,
        "version": declaration.version,
        "fields": [
            {
                "name": field.keys[0],
                "type": _field_type(declaration, field),
                "required": field.info.is_required(),
            }
            for field in declaration.fields.values()
            if declaration.model or field.info.description  # A suffixed filter has no column type.
        ],
    }


def _field_type(declaration: Declaration, field: Field) -> str:
    if declaration.model is None:
        return field.info.description or ""
    annotation = field.info.annotation
    name = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    return re.sub(r"\b(?:[A-Za-z_]\w*\.)+", "", name)


def _overview_lines(described: Sequence[dict[str, Any]]) -> Iterator[str]:
    paint = Paint()
    for index, model in enumerate(dict.fromkeys(kind["model"] for kind in described)):
        kinds = [kind for kind in described if kind["model"] == model]
        width = max(len(kind["name"]) for kind in kinds)
        yield from [""] if index else []
        yield paint(model, bold=True)
        for kind in kinds:
            fields = (f["name"] if f["required"] else f"[{f['name']}]" for f in kind["fields"])
            yield f"  {paint(kind['name'].ljust(width), 'cyan')}  {paint(' '.join(fields))}"


def _detail_lines(described: Sequence[dict[str, Any]]) -> Iterator[str]:
    paint = Paint()
    for index, kind in enumerate(described):
        width = max((len(field["name"]) for field in kind["fields"]), default=0)
        yield from [""] if index else []
        yield paint(kind["name"], "cyan") + paint(f"  {kind['operation']} on {kind['model']}")
        for field in kind["fields"]:
            required = "  (required)" if field["required"] else ""
            yield paint(f"  {field['name'].ljust(width)}  {field['type']}{required}")
