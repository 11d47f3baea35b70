"""Which database to use when none is named."""

import atexit
import os
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from sidecar.errors import SetupError

DEMO_FOLDER = Path(".sidecar")
_LIBPQ_VARIABLES = ("PGHOST", "PGHOSTADDR", "PGPORT", "PGDATABASE", "PGUSER", "PGSERVICE")


def named_in_environment() -> str | None:
    if dsn := os.environ.get("SIDECAR_DSN"):
        return dsn
    return "" if any(os.environ.get(name) for name in _LIBPQ_VARIABLES) else None


def default_dsn() -> str:
    dsn = named_in_environment()
    return _demo_database(DEMO_FOLDER.absolute()) if dsn is None else dsn


@cache
def _demo_database(folder: Path) -> str:
    from sidecar import embedded

    if not embedded.exists(folder):
        raise SetupError(
            "No database is named. Pass a DSN (--dsn), set SIDECAR_DSN or libpq's PG* variables, "
            "or run `sidecar demo` to get one."
        )
    print(f"Using the demo database in {DEMO_FOLDER}/", file=sys.stderr)
    running = ExitStack()
    atexit.register(running.close)
    return running.enter_context(embedded.running(folder))
