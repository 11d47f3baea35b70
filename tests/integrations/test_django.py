"""The Django hook and middleware, on each kind of connection that Django offers."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import django
import psycopg
import pytest
from asgiref.sync import sync_to_async
from django.db import IntegrityError, ProgrammingError, connections, transaction
from django.http import HttpResponse, StreamingHttpResponse
from django.test import RequestFactory, override_settings
from django.utils.functional import SimpleLazyObject
from psycopg.sql import SQL

import sidecar as sc
from sidecar.integrations.django import AttributionMiddleware, attributed
from tests.integrations import django_project
from tests.integrations.django_project import Note, add, database, person, run
from tests.support import notes
from tests.support.notes import ANN, BOB, INSERT, assert_attributed, written

connect, default = django_project.connect, django_project.default


@pytest.fixture(params=["plain", "server_side_binding", "pool", "pgbouncer"])
def every_kind(request, db, dsn, connect, pgbouncer):
    notes.create(db)
    options = {"server_side_binding": {"server_side_binding": True}, "pool": {"pool": {"min_size": 2}}}
    through = pgbouncer(dsn) if request.param == "pgbouncer" else dsn
    connect(default=database(through, **options.get(request.param, {})))


def test_autocommit_and_results_are_as_without_the_hook(every_kind, dsn):
    name = "100% o'dd \\ %s"
    with attributed(sc.User(id="1", name=name)):
        assert add(name).pk == 1
        assert_attributed(dsn, 1)
        with pytest.raises(IntegrityError):
            Note.objects.create(text="orphan", parent=99)
        assert Note.objects.filter(text__contains="%").update(parent=1) == 1
        assert run("UPDATE note SET parent = NULL WHERE text LIKE '100%' -- a comment") == 1
        assert run("UPDATE note SET parent = 1 WHERE text LIKE '100%%';", []) == 1
        assert run("SELECT add_note(%(text)s) > 0", {"text": name}) == [(True,)]
        assert run(SQL("INSERT INTO note (text) VALUES ({})").format(name)) == 1
        with connections["default"].cursor() as cursor:
            cursor.executemany(INSERT, [[name], [name]])
        run("VACUUM note")
        run("CREATE INDEX CONCURRENTLY ON note (text)")
        run("CALL add_and_commit()")
    add("nobody")
    assert_attributed(dsn, 10)


def test_blocks_and_savepoints_inside_one_transaction(every_kind, dsn):
    with transaction.atomic():
        older = transaction.savepoint()
        with attributed(ANN):
            add("rolled back")
            transaction.savepoint_rollback(older)
            assert Note.objects.filter(pk=add("ann").pk).update(parent=None, id=50) == 1
            with pytest.raises(IntegrityError), transaction.atomic(), attributed(BOB):
                add(None)
            with pytest.raises(ProgrammingError):
                run(INSERT, [object()])
            with attributed(BOB):
                Note.objects.bulk_create([Note(text="bob"), Note(text="bob")])
            assert run("DO $$ BEGIN PERFORM add_note('ann'); END $$") == -1
            younger = transaction.savepoint()
            add("rolled back")
        transaction.savepoint_rollback(younger)
        add("nobody")
        connections["default"].connection.execute(INSERT, ["nobody"])
        assert written(dsn) == []
    assert_attributed(dsn, 7)


def test_threads_and_tasks_never_mix(every_kind, dsn):
    def in_thread(name):
        for _ in range(10):
            with attributed(sc.User(id=name, name=name)):
                add(name)
            add("nobody")
        connections.close_all()

    async def in_task(name):
        for _ in range(10):
            with attributed(sc.User(id=name, name=name)):
                await Note.objects.acreate(text=name)
            await Note.objects.acreate(text="nobody")

    async def tasks():
        await asyncio.gather(*map(in_task, "xyz"))  # All three on one thread's connection.
        await sync_to_async(disconnect_thread)()

    with ThreadPoolExecutor(3) as pool:
        threads = pool.map(in_thread, "abc")
        asyncio.run(tasks())
        list(threads)
    assert_attributed(dsn, 120)


def disconnect_thread():
    connections.close_all()
    del connections["default"]


def test_a_task_that_outlives_its_block_names_nobody(default, dsn):
    async def story():
        with attributed(ANN):
            await asyncio.create_task(Note.objects.acreate(text="ann"))
            late = asyncio.create_task(Note.objects.acreate(text="nobody"))
        await late
        await sync_to_async(disconnect_thread)()

    asyncio.run(story())
    assert_attributed(dsn, 2)


def test_the_apps_own_context_and_wrappers_survive(default, dsn):
    seen = []

    def spy(execute, sql, *rest):
        seen.append(sql)
        return execute(sql, *rest)

    with connections["default"].execute_wrapper(spy), attributed(ANN):
        run(INSERT, ["ann"])
    assert seen == [INSERT]
    with sc.attributed(connections["default"].connection, BOB):
        with attributed(ANN):
            add("ann")
        add("bob")
    assert seen == [INSERT]
    assert_attributed(dsn, 3)


def test_several_databases(connect, make_database):
    dsns = {alias: make_database() for alias in ("default", "second", "no_log")}
    for alias, dsn in dsns.items():
        with psycopg.connect(dsn, autocommit=True) as connection:
            notes.create(connection, tracked=alias != "no_log")
    lite = {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}
    connect(lite=lite, **{alias: database(dsn) for alias, dsn in dsns.items()})
    run("CREATE TABLE note (text text)", using="lite")
    with attributed(ANN):
        assert [run(INSERT, ["ann"], using=alias) for alias in (*dsns, "lite")] == [1, 1, 1, 1]
    connections["lite"].connection.close()  # Django never closes a database in memory.
    assert_attributed(dsns["default"], 1)
    assert_attributed(dsns["second"], 1)


def respond(view, user, **headers):
    request = RequestFactory().post("/", **headers)
    request.user = user
    return AttributionMiddleware(view)(request)


def test_the_user_is_whoever_is_logged_in_at_each_write(default, dsn):
    def view(request):
        add("nobody")
        request.user = person(1, "ann")
        add("ann")
        request.user.pk = None  # As deleting the account does.
        add("ann")
        request.user = django.contrib.auth.models.AnonymousUser()
        add("nobody")
        return HttpResponse()

    respond(view, None)
    assert written(dsn, "user_auth_id") == [("nobody", None), ("ann", "1"), ("ann", "1"), ("nobody", None)]


def test_the_user_is_loaded_only_for_a_write_and_loading_may_write(default, dsn):
    def load():
        add("nobody")
        return person(1, "ann")

    respond(lambda _: HttpResponse(Note.objects.count()), SimpleLazyObject(load))
    assert written(dsn) == []
    respond(lambda _: HttpResponse(add("ann").pk), SimpleLazyObject(load))
    assert_attributed(dsn, 2)


def test_streamed_bodies_are_attributed_and_the_gaps_between_chunks_are_not(default, dsn):
    for _ in respond(lambda _: StreamingHttpResponse(add("ann").text for _ in range(2)), person(1, "ann")):
        add("nobody")

    async def view(_):
        return StreamingHttpResponse((await Note.objects.acreate(text="bob")).text for _ in range(2))

    async def story():
        async for _ in await respond(view, person(2, "bob")):
            await Note.objects.acreate(text="nobody")
        await sync_to_async(disconnect_thread)()

    asyncio.run(story())
    assert_attributed(dsn, 8)


def test_forwarded_addresses_need_the_setting(default, dsn):
    headers = {"REMOTE_ADDR": "10.0.0.1", "HTTP_X_FORWARDED_FOR": "203.0.113.9"}
    respond(lambda _: HttpResponse(add("direct").pk), None, **headers)
    with override_settings(SIDECAR_TRUSTED_PROXIES=["10.0.0.0/8"]):
        respond(lambda _: HttpResponse(add("proxied").pk), None, **headers)
    assert written(dsn, "remote_ip") == [("direct", "10.0.0.1"), ("proxied", "203.0.113.9")]
    with override_settings(SIDECAR_TRUSTED_PROXIES=["nginx"]), pytest.raises(sc.SetupError, match="nginx"):
        AttributionMiddleware(HttpResponse)


def test_a_transaction_may_begin_with_its_settings(every_kind, dsn):
    with attributed(ANN), transaction.atomic():
        run("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")
        add("ann")
        assert run("SHOW transaction_isolation") == [("serializable",)]
    assert_attributed(dsn, 1)


def job():
    with attributed(BOB):
        add("bob")
        yield
        add("bob")


def test_an_abandoned_generator_disturbs_no_other_block(default, dsn):
    next(first := job())
    with attributed(ANN):
        first.close()
        add("ann")
        next(second := job())
    add("nobody")
    with attributed(ANN):
        second.close()
        add("ann")
    add("nobody")
    assert_attributed(dsn, 6)


def test_a_generator_may_be_closed_in_another_thread(default, dsn):
    next(started := job())
    with ThreadPoolExecutor(1) as pool:
        pool.submit(started.close).result()
    add("nobody")
    assert_attributed(dsn, 2)


def test_a_lazy_user_is_loaded_once_though_loading_writes(default, dsn):
    def load():
        add("nobody")
        return person(1, "ann")

    respond(lambda request: HttpResponse(add(request.user.username).pk), SimpleLazyObject(load))
    respond(lambda _: HttpResponse(add("nobody").pk), SimpleLazyObject(lambda: None))
    assert_attributed(dsn, 3)
