"""`sidecar serve` in headless Chromium."""

import shutil
from contextlib import contextmanager
from urllib.parse import urlencode

import psycopg
import pytest
from playwright.sync_api import expect, sync_playwright
from psycopg.sql import SQL, Identifier

import sidecar as sc
from tests.support import require
from tests.support.past import tracked, write
from tests.support.web import sidecar_serve

PHONE = {"width": 360, "height": 740}


@pytest.fixture(scope="module")
def chromium():
    program = shutil.which("chromium")
    require(program, "Chromium is not installed (apt-get install chromium)")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as browser:
        yield browser


@contextmanager
def browsing(chromium, dsn, **options):
    """A page at the printed address. No request may go elsewhere or tell of the token, and none may fail."""
    with sidecar_serve(dsn) as served, chromium.new_context(**options) as context:
        base, token = served.address.split("/?token=")
        page, requests, complaints = context.new_page(), [], []
        page.on("request", lambda request: requests.append(request))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error))
        page.goto(served.address)
        assert page.url == f"{base}/"
        yield page, base
        assert complaints == []
        for request in requests[1:]:
            assert request.url.startswith(f"{base}/")
            assert token not in request.url + str(request.headers)


def state(page):
    rows = page.locator("#state tbody tr").all()
    return {row.locator("th").inner_text(): row.locator(".text").inner_text() for row in rows}


def test_from_the_timeline_to_a_row_to_a_past_state(chromium, pagila_history):
    with psycopg.connect(pagila_history) as db:
        db.execute("SET TimeZone = 'UTC'")
        rental, returned, clerk = db.execute(
            "SELECT rental_id, return_date::text, username FROM rental JOIN staff USING (staff_id) "
            "WHERE return_date IS NOT NULL ORDER BY rental.return_date DESC, rental_id DESC LIMIT 1"
        ).fetchone()
    with browsing(chromium, pagila_history) as (page, _):
        expect(page.locator(".figures")).to_contain_text("65,497")
        page.get_by_role("link", name="Timeline").click()
        page.get_by_label("Table").select_option("rental")
        page.get_by_label("Type").fill("PatchRental")
        page.get_by_role("button", name="Filter").click()
        page.wait_for_url("**/events?table=rental&type=PatchRental")
        page.get_by_role("link", name=f"rental {rental}", exact=True).click()

        expect(page.get_by_role("heading", level=1)).to_have_text(f"rental {rental}")
        assert state(page)["return_date"] == returned
        expect(page.locator("#state tr", has_text="return_date")).to_contain_text(clerk)
        page.locator(".history > li", has_text="CreateRental").get_by_role("link", name="State then").click()

        expect(page.locator("#state h2")).to_contain_text("After event")
        page.reload()
        assert (state(page)["rental_id"], state(page)["return_date"]) == (str(rental), "null")


def test_the_keyboard_alone_will_do(chromium, pagila_history):
    with browsing(chromium, pagila_history) as (page, base):
        page.goto(f"{base}/events")
        page.keyboard.press("Tab")
        expect(page.get_by_role("link", name="Skip to the content")).to_be_focused()
        page.keyboard.press("/")
        page.keyboard.type("film")
        page.keyboard.press("Tab")
        with page.expect_navigation():
            page.keyboard.press("Enter")
        with page.expect_navigation(url="**/events?before=*&table=film"):
            page.keyboard.press("ArrowRight")
        second = page.locator(".kind .id").nth(1).inner_text()
        page.keyboard.type("jjjk")
        page.keyboard.press("Enter")
        expect(page.locator(".eyebrow")).to_have_text(f"Event {second}")


def test_a_row_taller_than_the_window_hides_no_column(chromium, db, dsn):
    columns = ", ".join(f"c{number} int" for number in range(30))
    tracked(db, f"CREATE TABLE item (id int PRIMARY KEY, {columns}); INSERT INTO item VALUES (1)")
    for number in range(30):
        db.execute("UPDATE item SET c0 = %s", [number])
    with browsing(chromium, dsn) as (page, base):
        page.goto(f"{base}/row?table=item&key=1")
        page.locator(".history > li").nth(20).scroll_into_view_if_needed()
        expect(page.locator("#state tbody tr").last).to_be_in_viewport()
        expect(page.locator("#state h2")).to_be_in_viewport()


def test_a_phone_can_filter_without_javascript(chromium, db, dsn):
    tracked(db, "CREATE TABLE item (id int PRIMARY KEY)")
    for key, user in enumerate(("ann", "bob")):
        write(db, f"INSERT INTO item VALUES ({key})", user=user)
    options = {"viewport": PHONE, "java_script_enabled": False}
    with sidecar_serve(dsn) as served, chromium.new_context(**options) as context:
        page = context.new_page()
        page.goto(served.address)
        page.get_by_role("link", name="Timeline").click()
        page.get_by_text("Filters", exact=True).click()
        page.get_by_label("User").fill("ann")
        page.get_by_label("User").press("Enter")
        expect(page.locator(".events .who")).to_have_text(["ann"])
        expect(page.get_by_label("User")).to_be_visible()


def test_markup_shows_as_text_and_fits_a_phone(chromium, db, dsn):
    table, column = '<i id="x">t</i>', "<u>c</u>"
    key, user, value = (
        f"\"'><img src=x onerror=alert('{what}')>&amp;/../?#" for what in ("key", "user", "value")
    )
    db.execute(
        SQL("CREATE TABLE {} (id text PRIMARY KEY, {} text)").format(*map(Identifier, (table, column)))
    )
    with sc.App(dsn) as app:
        app.install()
        app.track(table)
        [create] = [kind for name, kind in app.request_types().items() if name.startswith("Create")]
        app.execute(create(**{"id": key, column: value}), user=sc.User(user, user), meta={value: [value]})
    db.execute(SQL("UPDATE {} SET {} = repeat('W', 3000)").format(*map(Identifier, (table, column))))

    with browsing(chromium, dsn, viewport=PHONE, color_scheme="dark") as (page, base):

        def shows(*texts):
            page.wait_for_load_state()
            shown = page.locator("main").inner_text()
            assert [text for text in texts if text not in shown] == []
            assert page.locator("main :is(img, i, u, script)").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

        shows(table, user)
        page.goto(f"{base}/events?{urlencode({'table': table, 'key': key, 'user': user})}")
        shows(table, column, key, user, value[:40])
        expect(page.get_by_label("User")).to_have_value(user)
        page.locator(".kind").click()
        page.wait_for_url("**/events/*")
        shows(table, column, key, user, value)
        page.locator(".row-link").click()
        page.wait_for_url("**/row?*")
        shows(table, column, key, user, value, "W" * 3000)
        assert key in page.title()
        for path in (
            f"/events?{urlencode({'since': value})}",
            f"/row?{urlencode({'table': value, 'key': 1})}",
        ):
            refusal = page.request.get(base + path).text()
            assert ("&lt;img src=x" in refusal, "<img src=x" in refusal) == (True, False)
        dark = page.evaluate("getComputedStyle(document.body).backgroundColor")
        page.emulate_media(color_scheme="light")
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") != dark
