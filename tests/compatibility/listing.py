"""Lists the public API, one fact a line, so that a removal is a missing line and an addition a new one."""

import dataclasses
import dis
import inspect
import typing
from importlib import import_module

import click
from pydantic import BaseModel

import sidecar as sc
from sidecar.commands import cli
from sidecar.pipeline.context import RequestConnection, Rows
from sidecar.replay.report import Cell
from sidecar.requests.rules import ModelOptions, RequestOptions
from sidecar.schema.status import TableStatus
from sidecar.web import history_browser, router

ELSEWHERE = {
    "sidecar.web": ["history_browser", "router"],
    "sidecar.integrations.django": ["AttributionMiddleware", "attributed"],
    "sidecar.integrations.sqlalchemy": ["attributed"],
}
REACHED = {
    "CrudContext.connection": RequestConnection,
    "CrudContext.connection.execute()": Rows,
    "Difference.cells[]": Cell,
    "Status.tables[]": TableStatus,
}
NOT_BUILT_BY_USERS = {
    "Blame",
    "CrudContext",
    "Difference",
    "Erasure",
    "Page",
    "Pruning",
    "Report",
    "Result",
    "Status",
    "EventStore",
}
PUBLIC_VIEWS = ["crud_event", "row_change"]
PUBLIC_FUNCTIONS = ["as_of", "baseline", "problems", "set_context", "track", "untrack"]
PUBLIC_FUNCTIONS += ["grant_follow", "grant_read", "grant_suppress", "repair", "reset_privileges"]


def listing(db):
    """`db` is a database with Sidecar installed."""
    return sorted({*python_lines(), *command_lines(), *route_lines(db.info.dsn), *sql_lines(db)})


def python_lines():
    for module, names in {"sidecar": sc.__all__, **ELSEWHERE}.items():
        for name in names:
            yield from _described(f"python {module}.{name}", getattr(import_module(module), name))
    for name, kind in REACHED.items():
        yield from _members(f"python sidecar.{name}", kind)
    for name, options in (("Model", ModelOptions), ("request", RequestOptions)):
        yield from (f"python {name} option {option}" for option in options.__annotations__)


def _described(name, thing):
    yield name
    if inspect.isfunction(thing):
        yield from _parameters(name, thing)
    elif isinstance(thing, type):
        if issubclass(thing, Exception):
            yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-3])
        elif not issubclass(thing, BaseModel) and thing.__name__ not in NOT_BUILT_BY_USERS:
            yield from _parameters(name, thing.__init__)
        yield from _members(name, thing)


def _members(name, kind):
    names = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for base in kind.__mro__:
        if base.__module__.startswith("sidecar"):
            names |= {*vars(base), *inspect.get_annotations(base)}
            if inspect.isfunction(start := vars(base).get("__init__")):
                names |= {step.argval for step in dis.get_instructions(start) if step.opname == "STORE_ATTR"}
    for member in names - set(dir(BaseModel)) | names & {"__enter__", "__aenter__"}:
        if not member.startswith("_") or member in ("__enter__", "__aenter__"):
            yield f"{name}.{member}"
            if inspect.isfunction(function := inspect.getattr_static(kind, member, None)):
                yield from _parameters(f"{name}.{member}", function)


def _parameters(name, function):
    if not inspect.isfunction(function):
        return
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(parameters, 1):
        if each.kind is each.VAR_KEYWORD:
            annotation = each.annotation
            if isinstance(annotation, str):
                annotation = eval(annotation, inspect.unwrap(function).__globals__)
            for options in typing.get_args(annotation):
                yield from (f"{name}({option}=) is optional" for option in options.__optional_keys__)
        elif each.kind is each.VAR_POSITIONAL:
            yield f"{name}(*{each.name})"
        else:
            yield f"{name}({each.name}=) is {'required' if each.default is each.empty else 'optional'}"
            if each.kind is not each.KEYWORD_ONLY:
                yield f"{name}({each.name}=) is argument {place}"


def command_lines():
    context = click.Context(cli)
    commands = {f"sidecar {name}": cli.get_command(context, name) for name in cli.list_commands(context)}
    for name, command in {"sidecar": cli, **commands}.items():
        yield f"command {name}"
        arguments = [each for each in command.params if isinstance(each, click.Argument)]
        for place, each in enumerate(arguments, 1):
            yield f"command {name} argument {place}{'...' * (each.nargs < 0)}{' required' * each.required}"
        for each in command.params:
            for flag in each.opts if isinstance(each, click.Option) else ():
                yield f"command {name} {flag}{' VALUE' * (not each.is_flag)}{' required' * each.required}"
                yield from (f"command {name} {flag} {choice}" for choice in getattr(each.type, "choices", ()))


def route_lines(dsn):
    class Thing(sc.Model):
        id: int

    kinds = (sc.Create, sc.Update, sc.Patch, sc.Delete, sc.Save, sc.Query)
    requests = [
        type(
            f"{kind.__name__}Thing", (kind[Thing],), {"__annotations__": {"id": int}, "__module__": __name__}
        )
        for kind in kinds
    ]
    with sc.App(dsn, requests=requests) as app:
        served = {
            "router": router(app, user=lambda: None, admin_role="admin"),
            "browser": history_browser(app, allow=lambda request: False)._app,
        }
    for name, routes in served.items():
        for route in routes.routes:
            if not route.path.startswith("/static"):
                yield from (f"route {name} {method} {route.path}" for method in route.methods - {"HEAD"})


def sql_lines(db):
    columns = """
        SELECT format('sql sidecar.%%s column %%s: %%s %%s', relname, attnum, attname, atttypid::regtype)
        FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
        WHERE relnamespace = 'sidecar'::regnamespace AND relname = ANY (%s)"""
    functions = """
        SELECT format('sql sidecar.%%s(%%s) returns %%s',
                      proname, pg_get_function_arguments(oid), pg_get_function_result(oid))
        FROM pg_proc WHERE pronamespace = 'sidecar'::regnamespace AND proname = ANY (%s)"""
    for statement, names in ((columns, PUBLIC_VIEWS), (functions, PUBLIC_FUNCTIONS)):
        yield from (line for (line,) in db.execute(statement, [names]))
