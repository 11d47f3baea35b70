"""A real PgBouncer in transaction mode, on a private socket."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

import psycopg
from psycopg.conninfo import make_conninfo

from sidecar.embedded import account
from tests.support import require

PORT = 6432  # Only part of the socket's name.


@contextmanager
def running_pgbouncer(dsn, **settings):
    """Yield a DSN that reaches `dsn`'s database, as its user. Keywords are PgBouncer's settings."""
    program = shutil.which("pgbouncer", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
    require(program, "PgBouncer is not installed (apt-get install pgbouncer)")
    with ExitStack() as stack:
        folder = account.make_runtime("sidecar-pgbouncer-")
        stack.callback(shutil.rmtree, folder)
        pooled_dsn = _configure(folder, dsn, settings)
        log = stack.enter_context((folder / "log").open("w"))
        command = [program, folder / "pgbouncer.ini"]
        process = subprocess.Popen(command, stdout=log, stderr=log, **account.process_options())
        stack.callback(process.wait)
        stack.callback(process.kill)
        _wait_until_listening(process, folder)
        yield pooled_dsn


def _configure(folder, dsn, overrides):
    with psycopg.connect(dsn) as connection:
        info = connection.info
        host, port, database, user, password = info.host, info.port, info.dbname, info.user, info.password
    settings = {
        "listen_port": PORT,
        "unix_socket_dir": folder,
        "pool_mode": "transaction",
        "default_pool_size": 2,  # Few, so that clients do share server connections.
        "auth_type": "trust",
        "auth_file": folder / "users",
    } | overrides
    lines = ["[databases]", f"* = host={host} port={port}", "[pgbouncer]"]
    lines += [f"{name} = {value}" for name, value in settings.items()]
    (folder / "pgbouncer.ini").write_text("\n".join(lines) + "\n")
    quoted = ['"' + text.replace('"', '""') + '"' for text in (user, password)]
    (folder / "users").write_text(" ".join(quoted) + "\n")
    folder.chmod(0o700)
    for path in (*folder.iterdir(), folder):
        account.hand_over(path)
    return make_conninfo(host=str(folder), port=PORT, dbname=database, user=user)


def _wait_until_listening(process, folder):
    deadline = time.monotonic() + 60
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(str(folder / f".s.PGSQL.{PORT}")) == 0:
                return
        time.sleep(0.005)
    raise RuntimeError(f"PgBouncer did not start:\n{(folder / 'log').read_text()}")
