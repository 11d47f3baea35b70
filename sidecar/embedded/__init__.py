"""A private PostgreSQL in a folder, for the demo and for commands that are given no other database."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sidecar.errors import SetupError


@contextmanager
def running(folder: Path) -> Iterator[str]:
    """Yield a superuser's DSN for the cluster in `folder`, making and starting it if need be.

    Any number of processes may be inside at once, and the last to leave stops the server.
    """
    if sys.platform == "win32":
        raise SetupError("The embedded database needs Unix sockets. Use WSL, or name a server with --dsn.")
    from sidecar.embedded.programs import choose  # These import modules that only Unix has.
    from sidecar.embedded.server import EmbeddedServer, shared

    with shared(EmbeddedServer(folder, choose(cluster_major(folder)))) as dsn:
        yield dsn


def exists(folder: Path) -> bool:
    """Whether `folder` holds a cluster, running or not."""
    try:
        return (folder / "data").is_dir()
    except PermissionError as error:
        raise SetupError(f"Cannot look into {folder}. Run this as the user who owns it.") from error


def cluster_major(folder: Path) -> int | None:
    """The major version that made the cluster in `folder`. No other can open it."""
    try:
        return int((folder / "data" / "PG_VERSION").read_text())
    except (OSError, ValueError):
        return None  # There is no cluster, or starting it will say what is wrong.
