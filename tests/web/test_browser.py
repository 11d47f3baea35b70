"""The history browser over HTTP: who gets in, what the pages say, and that data stays text."""

import html
import re
import socket
from datetime import UTC, datetime, timedelta
from urllib.parse import urlencode

import httpx
import pytest
from fastapi import FastAPI, HTTPException
from psycopg.conninfo import make_conninfo

import sidecar as sc
from sidecar.commands import run as sidecar_command
from sidecar.web import chart, history_browser
from tests.support.past import clock, suppressed, tracked, write
from tests.support.web import listening, sidecar_serve

ITEM = "CREATE TABLE item (id int PRIMARY KEY, name text)"
EVERY_KIND = ["/", "/events", "/events/1", "/row?table=item&key=1", "/static/theme.css", "/nowhere"]


@pytest.fixture
def mount(dsn):
    """`with mount(allow) as client`: the browser inside another app, under a prefix."""

    def mounted(allow):
        site = FastAPI()
        site.mount("/admin/audit log", history_browser(app, allow=allow))
        return listening(site, "/admin/audit%20log")

    with sc.App(dsn) as app:
        yield mounted


@pytest.fixture
def client(mount):
    with mount(lambda request: True) as opened:
        yield opened


def text(response, status=200):
    assert response.status_code == status, response.text
    main = response.text.split("<main")[1].split("</main>")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", main)).split())


def listed(response):
    return [int(number) for number in re.findall(r'class="id">#(\d+)', response.text)]


def follow(client, response, label):
    found = re.search(rf'href="([^"]*)">[^<]*{label}', response.text)
    return found and client.get(client.base_url.join(html.unescape(found[1])))


def test_serve_gives_nothing_without_its_token(db, dsn):
    tracked(db, ITEM + "; INSERT INTO item VALUES (1, 'confidential')")
    with sidecar_serve(dsn) as served:
        base, token = served.address.split("/?token=")
        assert re.fullmatch(r"http://127\.0\.0\.1:\d+", base)
        assert len(token) >= 40
        with httpx.Client(base_url=base, trust_env=False) as client:
            forged = {"Cookie": f"sidecar_{client.base_url.port}=guess"}
            for path in EVERY_KIND:
                for wrong in ("", "token=", f"token={token[:-1]}", "token=%C3%A9%FF"):
                    response = client.get(f"{path}{'&' if '?' in path else '?'}{wrong}", headers=forged)
                    assert (response.status_code, response.text[:16]) == (403, "Open the address")
                    assert "set-cookie" not in response.headers
            for host in ("example.test", "localhost.example.test", "127.0.0.1@example.test"):
                response = client.get(f"/?token={token}", headers={"Host": host})
                assert response.status_code == 400
                assert "set-cookie" not in response.headers

            first = client.get(f"/events?token={token}")
            assert "confidential" in text(first)
            assert token not in first.text + str(first.headers)
            assert "HttpOnly; SameSite=Strict" in first.headers["set-cookie"]
            assert first.headers["referrer-policy"] == "no-referrer"
            assert first.headers["content-security-policy"].startswith("default-src 'none'")
            assert "unsafe" not in first.headers["content-security-policy"]
            assert [client.get(path).status_code for path in EVERY_KIND] == [200] * 5 + [404]
            assert client.get("/", headers={"Host": "example.test"}).status_code == 400
            assert client.post("/events").status_code == 405
    assert served.process.returncode == 0
    assert token not in served.later_output
    assert "Traceback" not in served.later_output


def test_serve_explains_why_it_cannot_start(db, dsn, capsys):
    assert sidecar_command(["serve", "--dsn", dsn]) == 2
    assert "not installed" in capsys.readouterr().err
    tracked(db, ITEM)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert sidecar_command(["serve", "--dsn", dsn, "--port", str(taken.getsockname()[1])]) == 2
    assert "Choose another --port" in capsys.readouterr().err


def test_a_mounted_browser_asks_the_app(db, mount):
    tracked(db, ITEM + "; INSERT INTO item VALUES (1, 'a')")

    async def allow(request):
        if "x-role" not in request.headers:
            raise HTTPException(303, headers={"Location": "/login"})
        return {"auditor": True, "guest": False}.get(request.headers["x-role"], "go away")

    with mount(allow) as client:
        for path in EVERY_KIND:
            assert client.get(path).headers["location"] == "/login"
            assert {client.get(path, headers={"x-role": role}).status_code for role in ("guest", "?")} == {
                403
            }
        client.headers["x-role"] = "auditor"
        pages = "".join(client.get(path).text for path in EVERY_KIND if "static" not in path)
        links = {html.unescape(link) for link in re.findall(r'(?:href|src)="([^#"][^"]*)"', pages)}
        assert len(links) > 10
        assert pages.count(' action="') == pages.count(' action="/admin/audit%20log/') == 2
        for link in links:
            assert link.startswith("/admin/audit%20log/")
            assert client.get(client.base_url.join(link)).status_code == 200
    with pytest.raises(TypeError):
        history_browser(sc.App("dbname=unused"))
    with pytest.raises(sc.SetupError):
        history_browser(sc.App("dbname=unused"), allow=True)


def test_the_timeline_filters(db, client):
    tracked(db, ITEM)
    tracked(db, "CREATE TABLE other (id int PRIMARY KEY)", table="other")
    first = write(db, "INSERT INTO item VALUES (1, 'a')", user="ann")
    between = clock(db).isoformat()
    second = write(db, "INSERT INTO other VALUES (1)", user="bob")
    third = write(db, "INSERT INTO item VALUES (2, 'b')", user="bob")
    baseline = write(db, "SELECT sidecar.baseline('other')")
    for query, expected in [
        ({"table": "", "user": ""}, [baseline, third, second, first]),
        ({"table": "item"}, [third, first]),
        ({"table": "item", "key": "2"}, [third]),
        ({"table": "item", "user": "bob"}, [third]),
        ({"type": "Baseline"}, [baseline]),
        ({"until": between}, [first]),
        ({"since": between, "until": f"#{third}"}, [third, second]),
        ({"user": "nobody"}, []),
    ]:
        assert listed(client.get("/events", params=query)) == expected


@pytest.mark.parametrize("path", ["/events?user=ann", "/row?table=item&key=1"])
def test_pages_hold_still_while_events_arrive(db, client, path):
    tracked(db, ITEM)
    upsert = "INSERT INTO item VALUES (1, 'a') ON CONFLICT (id) DO UPDATE SET name = item.name || 'a'"
    events = [write(db, upsert, user="ann") for _ in range(90)]
    pages = [client.get(path)]
    write(db, upsert, user="ann")
    while older := follow(client, pages[-1], "Older"):
        pages.append(older)
    assert len(pages) == 3
    assert [event for page in pages for event in listed(page)] == events[::-1]
    assert listed(follow(client, pages[2], "Newer")) == listed(pages[1])


def test_a_large_event_comes_in_pages(db, client):
    tracked(db, ITEM + "; INSERT INTO item SELECT generate_series(1, 100)")
    assert "100 rows of item" in text(client.get("/events"))
    page, keys = client.get("/events/1"), []
    while page:
        keys += map(int, re.findall(r"item <b>(\d+)</b>", page.text))
        page = follow(client, page, "More changes")
    assert keys == list(range(1, 101))


def test_a_row_through_its_life(db, dsn, client):
    tracked(db, ITEM)
    words = "word " * 200
    made = write(db, f"INSERT INTO item VALUES (1, '{words}before')", user="ann")
    edited = write(db, f"UPDATE item SET name = '{words}after'", user="bob")
    moved = write(db, "UPDATE item SET id = 2", user="cy")
    timeline = client.get("/events").text
    assert "<mark>before</mark></del>" in timeline
    assert "<mark>after</mark></ins>" in timeline

    now = text(client.get("/row?table=item&key=2"))
    assert f"id 2 cy #{moved}" in now
    assert f"after bob #{edited}" in now
    assert "The key changed from item 1 to item 2" in now
    assert f"before ann #{made}" in text(client.get(f"/row?table=item&key=1&at={made}"))
    assert "No row has this key now" in text(client.get("/row?table=item&key=1"))
    assert "history of item begins at" in text(client.get("/row?table=item&key=1&at=2001-01-01"))
    suppressed(dsn, "PatchItem", id=2, name="x")
    assert "cannot vouch for item 2" in text(client.get("/row?table=item&key=2"))
    emptied = write(db, "TRUNCATE item")
    assert "item emptied" in text(client.get(f"/events/{emptied}"))
    assert "item emptied" in text(client.get("/events"))


def test_sidecars_own_events_say_what_they_did(db, dsn, client, tmp_path):
    tracked(db, ITEM + "; INSERT INTO item VALUES (1, 'a')")
    assert "It changed none of them. item 1 recorded" in text(client.get("/events/1"))

    def newest():
        return text(client.get(f"/events/{listed(client.get('/events'))[0]}"))

    with sc.App(dsn) as app:
        mistake = write(db, "UPDATE item SET name = 'b'")
        app.revert(mistake)
        assert f"This undid #{mistake} ." in newest()
        kept = write(db, "UPDATE item SET name = 'c'")
        write(db, "UPDATE item SET name = 'd'")
        app.replay("item", until=kept)
        assert f"from the log, as far as #{kept} ." in newest()
        db.execute("UPDATE item SET name = NULL")
        app.erase("item", 1, ["name"])
        assert "removed the past values of name from the log, for item 1" in newest()
        checkpoint = app.prune(kept, tmp_path / "old.jsonl").checkpoint_id
    assert "stands for 3 events pruned to old.jsonl" in text(client.get(f"/events/{checkpoint}"))


def test_a_mistake_in_a_form_keeps_what_was_typed(db, client):
    tracked(db, ITEM + "; INSERT INTO item VALUES (1, 'a')")
    for path in ("/events?table=item&since=soon", "/row?table=item&key=1&at=soon"):
        response = client.get(path)
        assert "'soon' is neither" in text(response, 400)
        assert 'value="soon"' in response.text
    assert "Check the filters" in text(client.get("/events?table=item&key=x"), 400)
    assert "No more events" in text(client.get("/events?before=1"))


def test_the_right_to_read_the_log_is_enough(db, dsn, make_role):
    tracked(db, ITEM + "; INSERT INTO item VALUES (1, 'a')")
    role, pages = make_role(), EVERY_KIND[:4]
    with (
        sc.App(make_conninfo(dsn, user=role)) as app,
        listening(history_browser(app, allow=lambda request: True)) as client,
    ):
        assert [client.get(path).status_code for path in pages] == [403] * 4
        db.execute(f"SELECT sidecar.grant_read('{role}')")
        assert ["item" in text(client.get(path)) for path in pages] == [True] * 4


def test_an_unreachable_database_gets_a_page(tmp_path):
    browser = history_browser(sc.App(f"host={tmp_path} password=hunter2"), allow=lambda request: True)
    with listening(browser) as client:
        page = text(client.get("/events"), 503)
    assert ("The log cannot be read" in page, "hunter2" in page) == (True, False)


def test_the_overview(db, dsn, client, monkeypatch):
    assert "not installed" in text(client.get("/"), 503)
    tracked(db, ITEM + "; CREATE TABLE loose (id int)")
    assert "Events 0 none yet" in text(client.get("/"))
    with sc.App(dsn) as app:
        for key in (1, 2, 3):
            app.execute(app.request_type("CreateItem")(id=key), user=sc.User("7", "desk"))
        head = app.seal()
    db.execute("DELETE FROM item WHERE id = 1; ALTER TABLE item ADD extra int")
    page = text(client.get("/"))
    for fact in ("Events 4", "Requests 3 Plain SQL 1", "desk 3", "last seal 1", head, "extra was added"):
        assert fact in page
    assert "Not tracked: loose" in page
    assert "lost its privileges" not in page
    db.execute("GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA sidecar TO PUBLIC")
    assert "lost its privileges" in text(client.get("/"))

    db.execute(
        "UPDATE sidecar.event SET event_date = event_date - interval '9 days' WHERE key = '1' AND id = 1"
    )
    monkeypatch.setattr("sidecar.web.pages.RECENT_IDS", 1)
    recent = client.get("/")
    assert "Requests 2 Plain SQL 1" in text(recent)
    assert "Requests 3 Plain SQL 1" in text(follow(client, recent, "whole log"))


@pytest.mark.parametrize("seconds", [0, 1, 70, 71, 3599, 86_400 * 45, 86_400 * 9000])
def test_the_chart_covers_any_span(seconds):
    last = datetime(2025, 3, 1, 14, 30, 7, 5, tzinfo=UTC)
    first = last - timedelta(seconds=seconds)
    start, width, count = chart.intervals_for(first, last)
    drawn = chart.draw(start, width, count, {start: (seconds + 1, 0, 0)})
    assert start <= first <= last <= drawn.bars[-1].last_moment
    assert 24 <= len(drawn.bars) <= 72
    assert drawn.top >= seconds + 1
    assert drawn.top % 2 == 0


@pytest.mark.parametrize(
    ("status", "paths"),
    [
        (
            404,
            ["/events/77", "/events?table=no", "/row?table=item&key=9", "/static/..%2Fguard.py", "/events/"],
        ),
        (
            400,
            ["/events/x", f"/events/{'9' * 30}", "/events?before=-1", "/events?since=soon", "/events?key=1"],
        ),
        (
            400,
            ["/events?user=%00", "/row", "/row?table=item&key=x", "/events?since=0001-01-01T00:00%2B09:00"],
        ),
        (200, ["/events?user=%FF'", f"/events/1?after={'9' * 18}", "/row?table=item&key=1&at=0"]),
    ],
)
def test_a_bad_address_gets_a_page_that_says_so(db, client, status, paths):
    tracked(db, ITEM + "; INSERT INTO item VALUES (1, 'a')")
    for path in paths:
        assert text(client.get(path), status)


def test_characters_that_would_reorder_a_page_are_spelled_out(db, client):
    tracked(db, ITEM)
    write(db, "INSERT INTO item VALUES (1, 'a\u202eb')", user="c\u202ed")
    for path in ("/", "/events", "/events/1", "/row?" + urlencode({"table": "item", "key": 1})):
        page = client.get(path).text
        assert "\u202e" not in page
        assert r"c\u202ed" in page
