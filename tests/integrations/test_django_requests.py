"""Whole requests through Django's WSGI and ASGI handlers, with real sessions, on strict tables."""

import asyncio
from contextlib import contextmanager

import httpx
import pytest
from django.contrib import auth
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.db import ProgrammingError, connections
from django.http import HttpResponse, StreamingHttpResponse
from django.test import override_settings
from django.urls import re_path
from django.utils.functional import SimpleLazyObject

import sidecar as sc
from sidecar.integrations.django import attributed
from tests.integrations import django_project
from tests.integrations.django_project import Note, add
from tests.support.notes import BOB, written

connect, default = django_project.connect, django_project.default
OURS = "sidecar.integrations.django.AttributionMiddleware"
DJANGOS = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
]
SESSION_WRITES = """
SELECT operation, user_auth_name FROM sidecar.row_change c JOIN sidecar.crud_event ON id = event_id
WHERE c.model = 'django_session' AND event_type = 'Sql' ORDER BY id"""
urlpatterns = []


def view(function):
    urlpatterns.append(re_path(f"^{function.__name__}$", function))
    return function


@view
def sign_in(request):
    auth.login(request, auth.get_user_model().objects.get())
    return HttpResponse()


@view
def sign_out(request):
    auth.logout(request)
    return HttpResponse()


@view
def shop(request):
    request.session["cart"] = 1
    request.session.save()
    return HttpResponse()


@view
def write(request):
    add(request.GET["as"])
    return HttpResponse(str(request.session.accessed))


@view
def whoami(request):
    return HttpResponse(str(request.user))


def visit_counter(get_response):
    """A middleware that writes on the way in, and on the way out."""

    def middleware(request):
        add("nobody")
        response = get_response(request)
        add("ann")
        return response

    return middleware


def second_factor(get_response):
    """A middleware that puts its own lazy user in front of Django's."""

    def middleware(request):
        user = request.user
        request.user = SimpleLazyObject(lambda: user if user.is_authenticated else None)
        return get_response(request)

    return middleware


@pytest.fixture
def site(default, db, dsn):
    from django.contrib.auth.models import Group, Permission, User
    from django.contrib.contenttypes.models import ContentType
    from django.contrib.sessions.models import Session

    with connections["default"].schema_editor() as editor:
        for model in (ContentType, Permission, Group, User, Session):
            editor.create_model(model)
    User.objects.create_user("ann", password="old")
    with sc.App(dsn) as app:
        for table in ("note", "django_session"):
            app.track(table, strict=True)
    with override_settings(ROOT_URLCONF=__name__):
        yield


@contextmanager
def browser(kind, middleware, address="192.0.2.1"):
    """A function that gets a path, and keeps the cookies."""
    cookies = httpx.Cookies().jar

    def by_wsgi(path):
        transport = httpx.WSGITransport(WSGIHandler(), remote_addr=address)
        with httpx.Client(transport=transport, cookies=cookies) as client:
            return client.get(f"http://site.test/{path}")

    async def by_asgi(path):
        transport = httpx.ASGITransport(ASGIHandler(), client=(address, 1))
        async with httpx.AsyncClient(transport=transport, cookies=cookies) as client:
            return await client.get(f"http://site.test/{path}")

    with override_settings(MIDDLEWARE=middleware):
        yield lambda path: (
            by_wsgi(path) if kind == "wsgi" else asyncio.run(by_asgi(path))
        ).raise_for_status()


def notes_written(dsn, *columns):
    return [row for row in written(dsn, *columns) if row[0]]


both_handlers = pytest.mark.parametrize("kind", ["wsgi", "asgi"])


@both_handlers
@pytest.mark.parametrize("middleware", [[*DJANGOS, OURS], [OURS, *DJANGOS]], ids=["last", "first"])
@pytest.mark.parametrize("address", ["192.0.2.1", ""], ids=["tcp", "unix socket"])
def test_a_strict_session_table_allows_logging_in_and_out(site, db, kind, middleware, address):
    with browser(kind, middleware, address) as get:
        get("sign_in")
        assert get("whoami").text == "ann"
        get("sign_out")
        get("shop")
    assert db.execute(SESSION_WRITES).fetchall() == [
        *(("INSERT", None), ("UPDATE", "ann"), ("DELETE", "ann")),
        *(("INSERT", None), ("UPDATE", None)),
    ]


@both_handlers
def test_outer_middleware_are_covered_and_what_follows_the_request_is_not(site, dsn, kind, caplog):
    with browser(kind, [f"{__name__}.visit_counter", *DJANGOS, OURS]) as get:
        get("sign_in")
    assert notes_written(dsn, "user_auth_name, remote_ip") == [
        ("nobody", None, "192.0.2.1"),
        ("ann", "ann", "192.0.2.1"),
    ]
    with pytest.raises(ProgrammingError, match="no context"):
        add("nobody")
    with browser(kind, DJANGOS) as get, pytest.raises(httpx.HTTPStatusError, match="500"):
        get("write?as=nobody")
    assert "no context" in caplog.text


@both_handlers
@pytest.mark.parametrize(
    "others", [[], [f"{__name__}.second_factor"]], ids=["django's user", "a wrapped user"]
)
@pytest.mark.parametrize("state", ["valid", "password changed", "secret rotated"])
def test_saving_a_session_does_not_flush_or_rename_it(site, db, kind, others, state):
    with browser(kind, [*DJANGOS, *others, OURS]) as get:
        key = get("sign_in").cookies["sessionid"]
        if state == "password changed":
            db.execute("UPDATE auth_user SET password = 'new'")
        rotated = {"SECRET_KEY": "new", "SECRET_KEY_FALLBACKS": ["for the tests"]}
        with override_settings(**rotated if state == "secret rotated" else {}):
            assert get("shop").cookies["sessionid"] == key
            user = None if state == "password changed" else "ann"
            assert db.execute(SESSION_WRITES).fetchall()[2:] == [("UPDATE", user)] * 2
            assert get("whoami").text in ([user] if user else ["AnonymousUser", "None"])
    kept = db.execute("SELECT count(*) FROM django_session WHERE session_key = %s", [key]).fetchone()
    assert kept == (state == "valid",)  # Django still checks the session when the app asks for the user.


@both_handlers
def test_a_write_names_the_sessions_user_and_leaves_the_session_alone(site, db, dsn, kind):
    with browser(kind, [*DJANGOS, OURS]) as get:
        get("sign_in")
        assert get("write?as=ann").text == "False"
        db.execute("UPDATE auth_user SET password = 'new'")
        assert get("write?as=nobody").text == "False"
    assert notes_written(dsn) == [("ann", "ann"), ("nobody", "nobody")]


def rows():
    try:
        add("ann")
        with attributed(BOB):
            try:
                for _ in range(3):
                    yield add("bob").text
            finally:
                add("bob")
    finally:
        add("ann")


async def async_rows():
    async def add(text):
        return (await Note.objects.acreate(text=text)).text

    try:
        await add("ann")
        with attributed(BOB):
            try:
                for _ in range(3):
                    yield await add("bob")
            finally:
                await add("bob")
    finally:
        await add("ann")


@view
def stream(request):
    return StreamingHttpResponse(rows())


@view
def primed_stream(request):
    next(body := rows())
    return StreamingHttpResponse(body)


@view
async def async_stream(request):
    return StreamingHttpResponse(async_rows())


@view
async def stream_from_a_task(request):
    queue = asyncio.Queue(1)

    async def produce():
        for _ in range(6):
            await queue.put((await Note.objects.acreate(text="ann")).text)
        await queue.put(None)

    async def body(task):
        while chunk := await queue.get():
            yield chunk
        await task

    return StreamingHttpResponse(body(asyncio.create_task(produce())))


@pytest.mark.filterwarnings("ignore:StreamingHttpResponse must consume")
@pytest.mark.parametrize(
    ("kind", "path"),
    [
        *(("wsgi", path) for path in ("stream", "primed_stream", "async_stream")),
        *(("asgi", path) for path in ("stream", "primed_stream", "async_stream", "stream_from_a_task")),
    ],
)
def test_a_streamed_body_keeps_its_users(site, dsn, kind, path):
    with browser(kind, ["django.middleware.gzip.GZipMiddleware", *DJANGOS, OURS]) as get:
        get("sign_in")
        get(path)
    users = ["ann"] * 6 if path == "stream_from_a_task" else ["ann", *["bob"] * 4, "ann"]
    assert notes_written(dsn) == [(user, user) for user in users]


@both_handlers
def test_a_stream_that_the_client_leaves_is_closed_under_its_users(site, dsn, kind):
    async def leave_after_one_chunk(cookie):
        scope = {
            "type": "http",
            "method": "GET",
            "path": "/async_stream",
            "headers": [(b"cookie", cookie.encode())],
        }
        messages = asyncio.Queue()
        messages.put_nowait({"type": "http.request"})

        async def send(message):
            if message.get("body"):
                messages.put_nowait({"type": "http.disconnect"})
                await asyncio.Event().wait()

        await ASGIHandler()(scope, messages.get, send)

    with browser(kind, [*DJANGOS, OURS]) as get:
        cookie = f"sessionid={get('sign_in').cookies['sessionid']}"
        if kind == "asgi":
            asyncio.run(leave_after_one_chunk(cookie))
        else:
            client = httpx.Client(transport=httpx.WSGITransport(WSGIHandler()), headers={"cookie": cookie})
            with client, client.stream("GET", "http://site.test/stream"):
                pass
    assert notes_written(dsn) == [(user, user) for user in ("ann", "bob", "bob", "ann")]
