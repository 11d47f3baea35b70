"""The Django example, served for real to users who all write at once."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.cookies import SimpleCookie
from urllib.parse import urlencode

import pytest

from sidecar.schema import migrations, tracking
from tests.support import CHECKOUT

EXAMPLE = CHECKOUT / "examples" / "django_app"
NAMES = [f"user-{number}" for number in range(5)]
SETTINGS = """
from helpdesk.settings import *
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
"""
CONNECTIONS = {
    "wsgi": 'DATABASES["default"]["CONN_MAX_AGE"] = None',
    "asgi": 'DATABASES["default"]["OPTIONS"]["pool"] = {"min_size": 2}',
}
# Three threads serve five users, so each thread's persistent connection passes from user to user.
WSGI_SERVER = """
import socket, sys
from concurrent.futures import ThreadPoolExecutor
from wsgiref.simple_server import make_server
from django.core.wsgi import get_wsgi_application

server = make_server("127.0.0.1", 0, get_wsgi_application())
server.socket = socket.socket(fileno=int(sys.argv[1]))
threads, process = ThreadPoolExecutor(3), server.process_request
server.process_request = lambda *request: threads.submit(process, *request)
server.serve_forever()
"""
SERVERS = {
    "wsgi": ["-c", WSGI_SERVER],
    "asgi": ["-m", "uvicorn", "--factory", "django.core.asgi:get_asgi_application", "--fd"],
}


class Visitor:
    def __init__(self, port):
        self.port = port
        self.cookies = SimpleCookie({"csrftoken": "a" * 32})

    def ask(self, path, **form):
        headers = {
            "Cookie": "; ".join(f"{name}={cookie.value}" for name, cookie in self.cookies.items()),
            "X-CSRFToken": self.cookies["csrftoken"].value,
            "Content-Type": "application/x-www-form-urlencoded",
        }
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=120)) as connection:
            connection.request("POST" if form else "GET", path, urlencode(form), headers)
            response = connection.getresponse()
            body = response.read()
        assert response.status == 200, body[:2000]
        for cookie in response.headers.get_all("Set-Cookie", []):
            self.cookies.load(cookie)
        return json.loads(body)


@contextmanager
def serving(kind, environment):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, *SERVERS[kind], str(listener.fileno())]
        server = subprocess.Popen(command, cwd=EXAMPLE, env=environment, pass_fds=[listener.fileno()])
        port = listener.getsockname()[1]
    with server:
        try:
            yield port
        finally:
            server.kill()


def visit(port, name):
    visitor = Visitor(port)
    first = visitor.ask("/tickets/", title="nobody")["id"]
    visitor.ask("/sign-in/", username=name, password=name)
    visitor.ask(f"/tickets/{first}/note/", note=name)
    for _ in range(4):
        key = visitor.ask("/tickets/", title=name)["id"]
        visitor.ask(f"/tickets/{key}/note/", note=name)
    return [event["user"] for event in visitor.ask(f"/tickets/{first}/history/")["events"]]


@pytest.mark.parametrize("kind", SERVERS)
def test_concurrent_users_are_each_named(kind, db, dsn, tmp_path):
    (tmp_path / "served.py").write_text(SETTINGS + CONNECTIONS[kind])
    environment = os.environ | {
        "SIDECAR_DSN": dsn,
        "DJANGO_SETTINGS_MODULE": "served",
        "PYTHONPATH": str(tmp_path),
    }

    def manage(*arguments):
        subprocess.run([sys.executable, "manage.py", *arguments], cwd=EXAMPLE, env=environment, check=True)

    manage("migrate")
    manage("shell", "-c", f"for name in {NAMES}: User.objects.create_user(name, password=name)")
    migrations.install(db)
    tracking.track(db, "helpdesk_ticket")
    tracking.track(db, "auth_user", mask=["password"])
    with serving(kind, environment) as port, ThreadPoolExecutor(len(NAMES)) as pool:
        histories = list(pool.map(lambda name: visit(port, name), NAMES))
    manage("close_tickets", "--user", NAMES[0])

    assert histories == [[None, name] for name in NAMES]
    changes = db.execute(
        "SELECT c.model, new, coalesce(user_auth_name, 'nobody'), remote_ip, meta FROM sidecar.row_change c"
        " JOIN sidecar.crud_event ON id = event_id WHERE event_type = 'Sql'"
    ).fetchall()
    assert len(changes) == len(NAMES) * (10 + 1 + 5)  # Their writes, their last_login, their tickets closed.
    for table, row, *claims in changes:
        if table == "auth_user":  # Written by login(), in the middle of a request that began as a visitor's.
            assert claims == [row["username"], "127.0.0.1", None]
        elif row["closed"]:
            assert claims == [NAMES[0], None, {"command": "close_tickets"}]
        else:
            assert claims == [row["note"] or row["title"], "127.0.0.1", None]
