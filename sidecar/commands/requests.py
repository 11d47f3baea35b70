"""requests."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import click

from sidecar.commands.options import command, format_option
from sidecar.commands.output import Paint, json_array, write_lines
from sidecar.commands.target import Target
from sidecar.commands.terminal import say
from sidecar.requests.base import Request
from sidecar.requests.declaration import Declaration, Field, declaration_of
from sidecar.requests.generated import QUERY_SUFFIXES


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
            {"name": field.keys[0], "type": _type(declaration, field), "required": field.info.is_required()}
            for field in declaration.fields.values()
            if declaration.model or field.info.description  # A suffixed filter has no column type.
        ],
    }


def _type(declaration: Declaration, field: Field) -> str:
    if declaration.model is None:
        return field.info.description or ""
    annotation = field.info.annotation
    name = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    return re.sub(r"\b(?:[A-Za-z_]\w*\.)+", "", name)


def _overview_lines(described: Sequence[dict[str, Any]]) -> Iterator[str]:
    paint = Paint()
    for place, model in enumerate(dict.fromkeys(kind["model"] for kind in described)):
        kinds = [kind for kind in described if kind["model"] == model]
        width = max(len(kind["name"]) for kind in kinds)
        yield from [""] if place else []
        yield paint(model, bold=True)
        for kind in kinds:
            fields = (f["name"] if f["required"] else f"[{f['name']}]" for f in kind["fields"])
            yield f"  {paint(kind['name'].ljust(width), 'cyan')}  {paint(' '.join(fields))}"


def _detail_lines(described: Sequence[dict[str, Any]]) -> Iterator[str]:
    paint = Paint()
    for place, kind in enumerate(described):
        width = max((len(field["name"]) for field in kind["fields"]), default=0)
        yield from [""] if place else []
        yield paint(kind["name"], "cyan") + paint(f"  {kind['operation']} on {kind['model']}")
        for field in kind["fields"]:
            required = "  (required)" if field["required"] else ""
            yield paint(f"  {field['name'].ljust(width)}  {field['type']}{required}")
