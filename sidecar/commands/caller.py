"""The options that say who is making a request."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import click

from sidecar.commands.bodies import parse_object
from sidecar.requests.rules import User

_OPTIONS = [
    click.option("--user", metavar="ID", help="Who is making the request."),
    click.option("--user-name", metavar="NAME", help="That user's name."),
    click.option("--role", multiple=True, metavar="ROLE", help="A role of that user's. Repeat it for more."),
    click.option("--attributes", metavar="JSON", help="That user's attributes."),
    click.option("--items", metavar="JSON", help="What the filters find in ctx.items, such as a tenant."),
    click.option("--meta", metavar="JSON", help="Recorded with the event, such as a ticket's number."),
]


def caller_options(function: Callable[..., None]) -> Callable[..., None]:
    """Gives `caller`: those of the App's arguments `user`, `items` and `meta` that were given."""

    @functools.wraps(function)
    def with_caller(
        *arguments: Any,
        user: str | None,
        user_name: str | None,
        role: Sequence[str],
        attributes: str | None,
        items: str | None,
        meta: str | None,
        **others: Any,
    ) -> None:
        objects = {"attributes": attributes, "items": items, "meta": meta}
        caller: dict[str, Any] = {
            name: parse_object(text, f"--{name}") for name, text in objects.items() if text is not None
        }
        if user is not None:
            caller["user"] = User(user, user_name, role, caller.pop("attributes", {}))
        elif user_name is not None or role or attributes is not None:
            raise click.UsageError("--user-name, --role and --attributes need --user.")
        function(*arguments, caller=caller, **others)

    decorated: Callable[..., None] = with_caller
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated
