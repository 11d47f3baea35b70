"""A SQL_ASCII database takes any bytes as text. None stops the log, and all come back as they were."""

import html
import json
import re
import subprocess
from contextlib import ExitStack
from datetime import UTC, datetime

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

import sidecar as sc
from sidecar.web import history_browser
from tests.support.cli import PROGRAM, environment
from tests.support.past import tracked, write
from tests.support.web import listening

ITEM = 'CREATE TABLE item (k text PRIMARY KEY, "né" text, doc json, tags text[], n int)'
# Latin-1, UTF-8, half a UTF-8 character, and the UTF-8 form of the escape that stands for the first.
MIXED = b"caf\xe9 caf\xc3\xa9 \xc3 \xed\xb3\xa9 \xff"
TEXT = MIXED.decode(errors="surrogateescape")
KEY = "Jos\udce9"


@pytest.fixture
def make_ascii(db, dsn):
    """Gives the DSN of a new SQL_ASCII database with the table, and a connection that sends bytes."""
    with ExitStack() as stack:
        names = (f"{db.info.dbname}_{number}" for number in range(9))

        def make():
            name = next(names)
            db.execute(f"CREATE DATABASE {name} TEMPLATE template0 ENCODING SQL_ASCII LOCALE 'C'")
            stack.callback(db.execute, f"DROP DATABASE {name} WITH (FORCE)")
            made = make_conninfo(dsn, dbname=name)
            connection = stack.enter_context(psycopg.connect(made, autocommit=True))
            connection.execute(ITEM.encode())
            return made, connection

        yield make


@pytest.fixture
def source(make_ascii):
    return make_ascii()


@pytest.fixture
def raw(source):
    return source[1]


@pytest.fixture
def app(source, raw):
    """Event 1 has such bytes in a key, a cell, JSON, an array and the user's id. Event 2 changes the row."""
    with sc.App(source[0]) as app:
        app.install()
        app.track("item")
        with raw.transaction():
            raw.execute(b"SELECT sidecar.set_context('Ren\xe9')")
            raw.execute(b"""INSERT INTO item VALUES ('Jos\xe9', '%b', '["\xe9"]', '{\xe9}', 1)""" % MIXED)
        raw.execute("UPDATE item SET n = 2")
        yield app


def rows(connection):
    return connection.execute("SELECT t::text FROM item t ORDER BY k").fetchall()


def stored(connection):
    query = (
        "SELECT e::text, c::text FROM sidecar.event e LEFT JOIN sidecar.change c USING (token) ORDER BY 1, 2"
    )
    return connection.execute(query).fetchall()


def bypass(connection, statement):
    connection.execute(f"SET session_replication_role = replica; {statement}; RESET session_replication_role")


def test_history_as_of_and_blame(app):
    made, _ = app.events("item", KEY)
    assert (made.user_auth_id, made.model_id, made.changes[0].new["né"]) == ("Ren\udce9", KEY, TEXT)
    assert [event.id for event in app.events(user="Ren\udce9")] == [1]
    assert list(app.events("item", "José")) == []
    row = {"k": KEY, "né": TEXT, "doc": '["\udce9"]', "tags": "{\udce9}", "n": 1}
    assert list(app.as_of("item", at=1)) == list(app.as_of("item", KEY, at=1)) == [row]
    assert [one.event_id for one in app.blame("item", KEY).values()] == [1, 1, 1, 1, 2]
    assert list(app.follow("reader", wait=False)) == list(app.events())


def test_an_event_survives_the_json_that_a_users_store_keeps(app):
    for event in app.events():
        assert sc.CrudEvent.model_validate_json(event.model_dump_json().encode()) == event


def test_a_utf8_database_refuses_such_bytes_in_a_question(db, dsn):
    tracked(db, ITEM)
    with sc.App(dsn) as app:
        for question in ({"model": KEY}, {"model": "item", "key": KEY}, {"user": KEY}):
            with pytest.raises(sc.InvalidRequest, match=r"udce9|0xe9"):
                list(app.events(**question))


def test_a_seal_covers_the_very_bytes(app, raw):
    raw.execute(b"INSERT INTO sidecar.unlogged SELECT id, 'other\xe9' FROM sidecar.layout")
    anchor = app.seal()
    assert app.verify(anchor=anchor).problems == []
    raw.execute(b"UPDATE sidecar.change SET new = replace(new, '\xff', '\xfe') WHERE old IS NULL")
    assert "Event 1 was edited after it was sealed." in app.verify().problems


@pytest.mark.parametrize("route", ["database", "export", "relay to a file", "relay to a database"])
def test_a_rebuilt_database_has_the_same_bytes(app, raw, make_ascii, tmp_path, route):
    raw.execute(b"INSERT INTO sidecar.unlogged SELECT id, 'other\xe9' FROM sidecar.layout")
    anchor, path, store = app.seal(), tmp_path / "log.jsonl", None
    if route == "export":
        app.export(store := path)
    elif route != "database":
        store = sc.JsonLinesStore(path) if "file" in route else sc.PostgresStore(make_ascii()[0])
        app.relay("copy", store, wait=False)
        assert list(store.read(sc.Selection())) == list(app.events())
    if path.exists():
        first = json.loads(path.read_text(encoding="utf-8").splitlines()[0])
        assert first["changes"][0]["new"]["né"].encode(errors="surrogateescape") == MIXED
    dsn, copy = make_ascii()
    app.replay(into=dsn, source=store)
    assert (rows(copy), stored(copy)) == (rows(raw), stored(raw))
    with sc.App(dsn) as rebuilt:
        assert rebuilt.verify(anchor=None if "relay" in route else anchor).problems == []


@pytest.mark.parametrize("exported", [False, True])
def test_a_utf8_database_refuses_them_by_name(app, db, dsn, tmp_path, exported):
    db.execute(ITEM)
    app.export(path := tmp_path / "log.jsonl")
    with pytest.raises(sc.InvalidRequest, match='invalid byte sequence for encoding "UTF8": 0xe9'):
        app.replay(into=dsn, source=path if exported else None)


def test_erase_and_prune(app, raw, tmp_path):
    raw.execute('UPDATE item SET "né" = NULL, doc = NULL'.encode())
    anchor = app.seal()
    erasure = app.erase("item", KEY, ["né", "doc"])
    assert (erasure.images, erasure.elsewhere) == (4, ())
    assert not any(b"caf" in (change or b"") for _, change in stored(raw))
    assert app.verify(anchor=anchor, replay=True).problems == []
    history = list(app.events())
    app.prune(datetime.now(UTC), archive := tmp_path / "année.jsonl")
    assert list(sc.JsonLinesStore(archive).read(sc.Selection())) == history
    assert raw.execute("SELECT new FROM sidecar.change").fetchall() == rows(raw)
    assert (app.verify(anchor=anchor).problems, app.export(tmp_path / "rest.jsonl")) == ([], 1)


def test_verify_replay_and_revert(app, raw):
    before = rows(raw)
    app.revert(write(raw, "DELETE FROM item"))
    assert rows(raw) == before
    bypass(raw, "UPDATE item SET n = 9, tags = NULL")
    assert [difference.model_id for difference in app.verify().differences] == [KEY]
    app.replay("item", KEY)
    assert rows(raw) == before
    bypass(raw, "DELETE FROM item")
    app.replay()
    assert (rows(raw), app.verify(replay=True).ok) == (before, True)


def test_requests_go_on_in_utf8_after_a_read_has_failed(app, raw):
    with pytest.raises(sc.NotFound):
        list(app.as_of("item", at=99))
    app.execute(app.request_type("CreateItem")(k="é", né="ü"))
    assert raw.execute(b'SELECT "n\xc3\xa9" FROM item WHERE n IS NULL').fetchall() == [("ü".encode(),)]


@pytest.mark.parametrize(
    "words",
    [
        *(
            ("history", "item", KEY, "--changes", "--format", name)
            for name in ("table", "json", "csv", "html")
        ),
        *(("show", "1", "--format", name) for name in ("table", "json", "html")),
        *(("as-of", "item", "--at", "1", "--format", name) for name in ("table", "jsonl", "csv")),
        ("blame", "item", KEY),
        ("follow", "reader", "--once"),
        ("export",),
    ],
    ids=ascii,
)
def test_a_command_prints_a_byte_as_its_escape(app, source, words):
    done = subprocess.run([*PROGRAM, *words, "--dsn", source[0]], capture_output=True, env=environment())
    assert done.returncode == 0, done.stderr
    assert "caf\\udce9 café" in done.stdout.decode()


def test_the_browser_shows_them_and_links_to_the_row(app):
    with listening(history_browser(app, allow=lambda request: True)) as client:
        pages = [client.get(path) for path in ("/", "/events", "/events/1")]
        link = re.search(r'href="(/row\?[^"]*)"', pages[2].text)[1]
        pages.append(client.get(html.unescape(link)))
    assert [page.status_code for page in pages] == [200] * 4
    assert all("caf\\udce9 café" in page.text for page in pages[2:])


class Item(sc.Model, table="item"):
    k: str
    n: int


class Count(sc.Patch[Item]):
    k: str


def test_a_mended_handler_runs_again_on_rows_that_hold_them(app, source, raw):
    def with_step(step):
        made = sc.App(source[0])

        @made.handler(Count)
        def count(request, ctx):
            ctx.connection.execute("UPDATE item SET n = n + %s", [step])

        return made

    raw.execute("INSERT INTO item (k) VALUES ('other')")
    (before,), other = rows(raw)
    with with_step(1) as first, with_step(10) as mended:
        first.execute(Count(k="any"))
        mended.replay()
        assert mended.verify(replay=True).ok
    assert rows(raw) == [(before.replace(b",2)", b",12)"),), other]
