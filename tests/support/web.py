"""Servers on loopback, for the tests of the history browser."""

import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import httpx
import uvicorn

from tests.support import CHECKOUT


@contextmanager
def listening(site, prefix=""):
    """Yield a client of an ASGI app that runs in a thread."""
    server = uvicorn.Server(uvicorn.Config(site, log_config=None, ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}{prefix}"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with httpx.Client(base_url=address, trust_env=False, timeout=60) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def sidecar_serve(dsn):
    """Yield the command's `address` and `process`. Afterwards `later_output` is all else that it wrote."""
    command = [sys.executable, CHECKOUT / "cli.py", "serve", "--dsn", dsn]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A job that a shell put in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        served = SimpleNamespace(process=process, address=process.stdout.readline().strip())
        try:
            assert served.address, process.stderr.read()
            yield served
        finally:
            process.send_signal(signal.SIGINT)
            served.later_output = "".join(process.communicate(timeout=60))
