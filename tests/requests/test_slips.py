"""Easy mistakes get a clear error, and lose nothing."""

import pytest
from pydantic import Field, SecretStr

import sidecar as sc

TABLE = (
    "CREATE TABLE pot (id serial PRIMARY KEY, n int, name text, tags text[]); INSERT INTO pot (n) VALUES (0)"
)


class Pot(sc.Model):
    id: int


class MakePot(sc.Create[Pot]):
    n: int


class Add(sc.Patch[Pot]):
    id: int
    n: int


def pots(db):
    return db.execute("SELECT n FROM pot ORDER BY id").fetchall()


def test_a_failed_install_masks_nothing(make_app, db):
    class Mistaken(sc.Create[Pot]):
        name: SecretStr
        colour: int

    app = make_app(TABLE, MakePot)
    with pytest.raises(sc.SetupError, match="colour"):
        make_app(None, Mistaken)
    assert [table.masked for table in app.status().tables] == [[]]
    assert db.execute("SELECT count(*) FROM sidecar.crud_event").fetchone() == (1,)


@pytest.mark.parametrize("kind", [sc.Patch, sc.Save])
@pytest.mark.parametrize("default", [[], Field(default_factory=list)])
def test_a_default_changed_in_place_replays_as_it_ran(make_app, db, kind, default):
    class Tag(kind[Pot]):
        id: int
        tags: list[str] = default

    app, request = make_app(TABLE, Tag), Tag(id=1)
    request.tags.append("new")
    app.execute(request)
    assert db.execute("SELECT tags FROM pot").fetchall() == [(None,)]
    assert app.verify(replay=True).ok


@pytest.mark.parametrize("is_async", [False, True])
def test_a_handler_that_uses_the_app_writes_nothing_at_replay(make_app, db, call, is_async):
    app = make_app(TABLE, MakePot, Add)

    def add(request, ctx):
        app.execute(MakePot(n=7))
        ctx.connection.execute("UPDATE pot SET n = 1 WHERE id = 1")

    async def add_async(request, ctx):
        await app.execute_many_async([MakePot(n=7)])
        await ctx.connection.execute_async("UPDATE pot SET n = 1 WHERE id = 1")

    app.handler(Add)(add_async if is_async else add)
    app.execute(Add(id=1, n=1))
    for dry_run in (True, False):
        with pytest.raises(sc.ReplayError, match="would write for real"):
            call(app.replay, dry_run=dry_run)
    assert pots(db) == [(1,), (7,)]
    assert app.execute(MakePot(n=8)).id == 3


def test_once_allowed_a_mended_handler_replays_without_the_flag(make_app, db):
    app, least = make_app(TABLE, Add), 10

    @app.handler(Add)
    def add(request, ctx):
        if request.n > least:
            ctx.connection.execute("UPDATE pot SET n = n + %s", [request.n])

    app.execute_many([Add(id=1, n=5), Add(id=1, n=3)])
    least = 2
    with pytest.raises(sc.ReplayError, match="allow_other_tables"):
        app.replay()
    app.replay(allow_other_tables=True)
    assert (app.verify(replay=True).ok, list(app.replay(Pot, 1).differences), pots(db)) == (True, [], [(8,)])
    app.execute(Add(id=1, n=1))
    least = 0
    with pytest.raises(sc.ReplayError, match="allow_other_tables"):
        app.replay()


def test_replay_says_that_a_baseline_hides_earlier_requests(make_app):
    app = make_app(TABLE, MakePot)
    app.baseline(Pot)
    app.execute(MakePot(n=1))
    assert app.replay().notes == []
    baseline = app.baseline(Pot)
    assert app.replay().notes == [
        f"pot is built from its baseline, event {baseline}. The requests before that were not run again."
    ]


@pytest.mark.parametrize("mistaken", [lambda ctx: False, lambda ctx: ctx.request.model_copy(update={"n": 2})])
def test_a_filter_that_returns_its_verdict_is_refused(make_app, db, mistaken):
    app = make_app(TABLE, MakePot)
    app.request_filter(mistaken)
    with pytest.raises(sc.SetupError, match="To refuse a request, raise"):
        app.execute(MakePot(n=1))
    assert pots(db) == [(0,)]


def test_a_missing_await_is_refused(make_app, call):
    app = make_app(TABLE, MakePot, Add)

    @app.handler(Add)
    async def add(request, ctx):
        return ctx.execute_async(MakePot(n=1))

    with pytest.raises(sc.SetupError, match="Await it"):
        call(app.execute, Add(id=1, n=1))


def test_arguments_of_the_wrong_kind_are_named(make_app):
    app = make_app(TABLE, MakePot)
    for words, slip in {
        "is a class": lambda: app.execute(MakePot),
        "takes a list": lambda: app.execute_many(MakePot(n=1)),
        "user must be text": lambda: app.events(user=sc.User("7")),
        "type must be text": lambda: app.events(type=MakePot),
    }.items():
        with pytest.raises(sc.InvalidRequest, match=words):
            slip()
