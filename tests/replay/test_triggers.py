"""What triggers derive is derived again, and what they stamp comes from the record."""

from datetime import datetime

import pytest

import sidecar as sc
from tests.support.rows import assert_settled, event_ids, text_of

SCHEMA = """
CREATE TABLE post (id serial PRIMARY KEY, title text, author text, slug text, words tsvector,
                   touched timestamptz, due timestamptz);
CREATE TABLE outbox (id serial, message text);
CREATE TRIGGER words BEFORE INSERT OR UPDATE ON post FOR EACH ROW
    EXECUTE FUNCTION tsvector_update_trigger(words, 'pg_catalog.simple', title, author);
"""


class Post(sc.Model, table="post"):
    id: int


class PatchPost(sc.Patch[Post]):
    id: int
    author: str


def create_type(title=lambda text: text):
    class CreatePost(sc.Create[Post], populate={"title": lambda ctx: title(ctx.request.title)}):
        title: str
        author: str = "Ann"
        due: datetime | None = None

    return CreatePost


@pytest.fixture
def make_app(dsn, db):
    db.execute(SCHEMA)
    apps = []

    def make(create, address=dsn):
        apps.append(sc.App(address, requests=[create, PatchPost]))
        apps[-1].install()
        return apps[-1]

    yield make
    for app in apps:
        app.close()


def add_trigger(db, name, body, when="BEFORE INSERT OR UPDATE", condition=""):
    db.execute(f"""
        CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; RETURN NEW; END $$;
        CREATE TRIGGER {name} {when} ON post FOR EACH ROW {condition} EXECUTE FUNCTION {name}()""")


def write_then_fix(make_app, db):
    """Returns the columns that differ once titles get a suffix."""
    create = create_type()
    app = make_app(create)
    app.execute(create(title="Cats"))
    app.execute(PatchPost(id=1, author="Bob"))
    assert_settled(app, db)
    fixed = make_app(create_type(lambda title: f"{title} too"))
    report = fixed.replay()
    assert_settled(fixed, db)
    return {name: cell.expected for name, cell in report.differences[0].cells.items()}, report.notes


def test_derived_columns_follow_and_stamps_stay(make_app, db):
    add_trigger(db, "touch", "NEW.touched := now()")
    add_trigger(db, "slug", "NEW.slug := lower(NEW.title)", condition="WHEN (NEW.slug IS NULL OR false)")
    cells, notes = write_then_fix(make_app, db)
    assert cells == {"title": "Cats too", "slug": "cats too", "words": "'bob':3 'cats':1 'too':2"}
    assert notes == []


def test_a_trigger_that_tidies_a_written_column(make_app, db):
    add_trigger(db, "shout", "NEW.title := upper(NEW.title)")
    assert write_then_fix(make_app, db)[0]["title"] == "CATS TOO"


def test_a_trigger_runs_again_but_does_not_write_an_untracked_table(make_app, db):
    add_trigger(db, "mail", "INSERT INTO public.outbox (message) VALUES (NEW.title); NEW.slug := NEW.title")
    cells, notes = write_then_fix(make_app, db)
    assert (set(cells), cells["slug"], notes) == ({"title", "slug", "words"}, "Cats too", [])
    assert db.execute("SELECT count(*), (SELECT last_value FROM outbox_id_seq) FROM outbox").fetchone() == (
        2,
        2,
    )


def test_a_trigger_that_writes_its_own_row_again(make_app, db):
    add_trigger(db, "late", "UPDATE post SET slug = 'p' || id WHERE id = NEW.id", "AFTER INSERT")
    assert set(write_then_fix(make_app, db)[0]) == {"title", "words"}
    assert db.execute("SELECT slug FROM post").fetchone() == ("p1",)


def test_a_trigger_that_refuses_todays_row_stops_the_replay(make_app, db):
    add_trigger(db, "brief", "IF length(NEW.title) > 5 THEN RAISE 'too long'; END IF")
    with pytest.raises(sc.ReplayError, match="refuses today's row: too long"):
        write_then_fix(make_app, db)


def test_leaving_out_plain_sql_derives_again(make_app, db):
    create = create_type()
    app = make_app(create)
    app.execute(create(title="Cats"))
    db.execute("UPDATE post SET title = 'Dogs'")
    app.execute(PatchPost(id=1, author="Bob"))
    app.replay(requests_only=True)
    assert db.execute("SELECT words::text FROM post").fetchone() == ("'bob':2 'cats':1",)
    assert_settled(app, db)


def test_a_time_without_a_zone_means_what_it_meant_to_the_writer(make_app, dsn, db):
    create = create_type()
    make_app(create, f"{dsn} options='-c TimeZone=Asia/Tokyo'").execute(
        create(title="a", due=datetime(2030, 1, 1))
    )
    assert_settled(make_app(create), db)


def test_triggers_are_put_back_as_they_were(make_app, db):
    add_trigger(db, "touch", "NEW.touched := now()")
    db.execute("ALTER TABLE post ENABLE ALWAYS TRIGGER touch, ENABLE REPLICA TRIGGER words")
    create = create_type()
    app = make_app(create)
    app.execute(create(title="a"))
    states = "(SELECT tgname, tgenabled FROM pg_trigger WHERE tgrelid = 'post'::regclass)"
    before = text_of(db, "post", states)
    app.execute(PatchPost(id=1, author="Bob"))
    app.replay(until=event_ids(db)[0])
    assert text_of(db, "post", states) == before


SWALLOWED = {
    "helper": ("NEW.slug := label(NEW)", "Cats too"),
    "setval": ("PERFORM setval('outbox_id_seq', 7); NEW.slug := NEW.title", "Cats"),
    "own error": ("NEW.slug := 1 / (length(NEW.title) - 8)", "failed"),
}


@pytest.mark.parametrize("cause", SWALLOWED)
def test_a_trigger_does_not_swallow_an_error_that_the_copies_cause(make_app, db, cause):
    statement, slug = SWALLOWED[cause]
    db.execute("CREATE FUNCTION label(p post) RETURNS text LANGUAGE sql RETURN p.title")
    body = f"BEGIN {statement}; EXCEPTION WHEN OTHERS THEN NEW.slug := 'failed'; END"
    add_trigger(db, "guarded", body, "BEFORE INSERT")
    create = create_type()
    app = make_app(create)
    app.execute(create(title="Cats"))
    assert_settled(app, db)
    notes = make_app(create_type(lambda title: f"{title} too")).replay().notes
    assert db.execute("SELECT slug FROM post").fetchone() == (slug,)
    assert any("post.slug" in note for note in notes) == (cause == "setval")


def test_a_trigger_that_was_added_after_plain_sql_is_noted(make_app, db):
    app = make_app(create_type())
    db.execute("INSERT INTO post (title) VALUES ('a'); UPDATE post SET title = 'b'")
    assert app.replay().notes == []
    add_trigger(db, "slug", "NEW.slug := NEW.title", "BEFORE UPDATE")
    (note,) = app.replay().notes
    assert note.startswith("Triggers were not run again for plain SQL")
    assert "post.slug" in note


def test_a_stamp_lets_requests_agree_whatever_the_other_tables_are_called(make_app, db):
    db.execute("DROP TRIGGER words ON post; CREATE TABLE language (id int PRIMARY KEY)")
    add_trigger(db, "touch", "NEW.touched := now()")
    create = create_type()
    app = make_app(create)
    app.execute(create(title="Cats"))
    app.execute(PatchPost(id=1, author="Bob"))
    report = app.replay()
    assert (report.agreed, report.ran) == (2, 0)
