"""Running clients as processes of their own, and killing one of them, its backend or the server."""

import os
import sys
import time
from dataclasses import dataclass
from typing import NamedTuple

import psutil
import psycopg
from psycopg.conninfo import make_conninfo

from sidecar.commands import run
from sidecar.log import postgres, transfer
from tests.stress.checks import SQL, expect
from tests.stress.writers import PROCESSES
from tests.support.plain_sql import connect, rows

VICTIMS = ("client", "backend", "server")
_NAME = "under_fire"
_PATIENCE_SECONDS = 120
_STILL = (psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE)


class Backend(NamedTuple):
    pid: int
    in_transaction: bool
    writing: bool


@dataclass
class Timing:
    """How long undisturbed work takes, from its first connection and from its first write."""

    whole: float
    writing: float


def marked(dsn):
    """The DSN for the client that is aimed at."""
    return make_conninfo(dsn, application_name=_NAME)


def start(function, *arguments):
    process = PROCESSES.Process(target=function, args=arguments, daemon=True)
    process.start()
    return process


def finish(process):
    process.join(_PATIENCE_SECONDS)
    expect(process.exitcode is not None, "A client hangs.")
    return process.exitcode


def command(output, arguments):
    """The command line, with batches so small that even a short log is copied in many."""
    transfer.COPY_BATCH = postgres.BATCH_EVENTS = 25
    with output.open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.exit(run([str(argument) for argument in arguments]))


def wait_for(condition, what):
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not (found := condition()):
        expect(time.monotonic() < deadline, f"Waited in vain for {what}.")
        time.sleep(0.001)
    return found


class Killer:
    """Watches the marked client from the database `dsn`, which is the one that it writes."""

    def __init__(self, cluster, dsn):
        self._cluster, self._dsn = cluster, dsn
        self._db = connect(dsn)

    def close(self):
        self._db.close()

    def measure(self, client):
        self._await(client, lambda _: True)
        began = time.monotonic()
        self._await(client, lambda backend: backend.writing)
        wrote = time.monotonic()
        wait_for(lambda: not self._backends(), "the work to end")
        ended = time.monotonic()
        return Timing(ended - began, ended - wrote)

    def strike(self, victim, client, timing, chance):
        """Gives the backend as it was last seen before the kill, or None if the work was over by then.

        Writing can be a small part of the work, so most of the kills are aimed at it.
        """
        aimed, fraction, pick = chance.random() < 0.6, chance.random(), chance.random()
        power = chance.choice([1, 3])  # Some go early, since a log is copied in a short burst at the start.
        self._await(client, lambda backend: backend.writing or not aimed)
        time.sleep(fraction**power * timing.writing if aimed else fraction * timing.whole)
        busy = self._await(client, lambda backend: backend.writing if aimed else backend.in_transaction)
        if not busy or not self._kill(victim, client, busy[int(pick * len(busy))].pid):
            return None
        return max(busy, key=lambda backend: backend.writing)

    def settle(self):
        """A dead client's backend may still be finishing, and committing, what it was sent."""
        wait_for(lambda: not self._backends(), "the client's backends to end")

    def _backends(self):
        return [Backend(*row) for row in rows(self._db, SQL["backends"], _NAME)]

    def _await(self, client, wanted):
        found = []

        def seen():
            found[:] = filter(wanted, self._backends())
            return found or not client.is_alive()

        wait_for(seen, "the client to get to work")
        return found

    def _kill(self, victim, client, pid):
        if victim == "client":
            client.kill()
            return True
        if victim == "server":
            self._cluster.kill()
            self._cluster.start()
        elif self._kill_backend(pid):
            wait_for(self._is_cut_off, "the server to notice")  # It ends all other backends, and recovers.
        else:
            return False
        self._db.close()
        self._db = wait_for(self._reconnect, "the server to recover")
        return True

    def _kill_backend(self, pid):
        try:
            backend = psutil.Process(pid)
            if backend.ppid() != self._cluster.pid:
                return False
            # Held still, as one that is already leaving would take nothing with it.
            backend.suspend()
            wait_for(lambda: backend.status() in _STILL, "the backend to stop")
            if backend.status() == psutil.STATUS_ZOMBIE:
                return False
            backend.kill()
        except psutil.NoSuchProcess:
            return False
        return True

    def _is_cut_off(self):
        try:
            self._db.execute("SELECT")
        except psycopg.OperationalError:
            return True
        return False

    def _reconnect(self):
        try:
            return connect(self._dsn)
        except psycopg.OperationalError:
            time.sleep(0.02)
            return None
