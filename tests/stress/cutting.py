"""A relay to the test server that loses one chosen answer and its connection, or delays a cancel request."""

import select
import socket
import tempfile
import threading
from contextlib import contextmanager, suppress
from functools import partial
from socketserver import BaseRequestHandler, ThreadingUnixStreamServer

from psycopg.conninfo import make_conninfo

_READY_FOR_QUERY = b"Z\0\0\0\5"
_CANCEL_REQUEST = (80877102).to_bytes(4)


class Relay(ThreadingUnixStreamServer):
    answers = 0
    """How many round trips have ended."""
    cut_at = None
    on_cancel = None
    """Called in place of passing on the next cancel request, with a function that does so."""

    def connect(self):
        if not self.host.startswith("/"):
            return socket.create_connection((self.host, self.port))
        upstream = socket.socket(socket.AF_UNIX)
        upstream.connect(f"{self.host}/.s.PGSQL.{self.port}")
        return upstream


class _Passing(BaseRequestHandler):
    def handle(self):
        relay, client = self.server, self.request
        with relay.connect() as server, suppress(ConnectionError):
            while True:
                source = select.select([client, server], [], [])[0][0]
                data = source.recv(1 << 20)
                if source is client and data[4:8] == _CANCEL_REQUEST and (hold := relay.on_cancel):
                    relay.on_cancel = None
                    return hold(partial(_deliver, server, data))
                before = relay.answers
                if source is server:
                    relay.answers += data.count(_READY_FOR_QUERY)
                if not data or before < (relay.cut_at or 0) <= relay.answers:
                    break
                (client if source is server else server).sendall(data)
            server.shutdown(socket.SHUT_WR)
            while server.recv(1 << 20):  # So the backend is gone before the client hears of it.
                pass
        return None


def _deliver(server, cancel_request):
    server.sendall(cancel_request)
    server.recv(1)  # The server closes the socket once it has signalled the backend.


@contextmanager
def relayed(db, dsn, cut_at=None):
    """Gives the relay, whose `dsn` leads to the database of `db`."""
    with tempfile.TemporaryDirectory() as folder, Relay(f"{folder}/.s.PGSQL.1", _Passing) as relay:
        relay.host, relay.port, relay.cut_at = db.info.host, db.info.port, cut_at
        relay.dsn = make_conninfo(dsn, host=folder, port=1, sslmode="disable", gssencmode="disable")
        threading.Thread(target=relay.serve_forever, args=(0.005,)).start()
        try:
            yield relay
        finally:
            relay.shutdown()
