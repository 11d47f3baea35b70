"""The command `serve`: the history browser, on this machine alone."""

from contextlib import suppress
from importlib.util import find_spec

import click

from sidecar.commands.options import command
from sidecar.commands.target import Target
from sidecar.commands.terminal import say
from sidecar.errors import SetupError


@command("sidecar serve", "sidecar serve --port 8400")
@click.option(
    "--port", type=click.IntRange(0, 65535), metavar="PORT", default=0, help="[default: a free one]"
)
def serve(target: Target, port: int) -> None:
    """Browse the history, read-only. Listens on 127.0.0.1, and prints the address to open."""
    if not all(find_spec(name) for name in ("fastapi", "jinja2", "uvicorn")):
        raise SetupError("The browser needs the web extra: pip install 'crud-sidecar[web]'.")
    from sidecar.web import server
    from sidecar.web.pages import check_readable

    with target.database() as connection:
        check_readable(connection)
    with suppress(KeyboardInterrupt):
        server.serve(target.app, port, target.connection, _announce)


def _announce(address: str) -> None:
    click.echo(address)
    say("Open that address. Whoever has it can read the whole log. Ctrl-C stops the server.")
