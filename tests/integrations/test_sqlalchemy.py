"""The SQLAlchemy hook on each driver, and its example."""

import asyncio
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
import sqlalchemy as sa
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session, async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, scoped_session, sessionmaker

import sidecar as sc
from sidecar.integrations.sqlalchemy import attributed
from tests.support import CHECKOUT, notes
from tests.support.notes import ANN, BOB, assert_attributed, written


class Base(DeclarativeBase):
    pass


class Note(Base):
    __tablename__ = "note"
    id: Mapped[int] = mapped_column(primary_key=True)
    text: Mapped[str]
    parent: Mapped[int | None]


def insert(text, **values):
    return sa.insert(Note).values(text=text, **values)


def url(driver, dsn):
    parts = conninfo_to_dict(dsn)
    place = {name: parts[name] for name in ("host", "port") if name in parts}
    return sa.URL.create(
        f"postgresql+{driver}",
        parts.get("user"),
        parts.get("password"),
        database=parts["dbname"],
        query=place,
    )


@pytest.fixture(params=["psycopg", "psycopg2"])
def engine(request, db, dsn):
    notes.create(db)
    engine = sa.create_engine(url(request.param, dsn), pool_size=2, max_overflow=0)
    yield engine
    engine.dispose()


def test_a_change_belongs_to_the_block_that_made_it(engine, dsn):
    with Session(engine) as session:
        session.add(first := Note(text="nobody"))
        with attributed(session, ANN):
            session.add_all([Note(text="ann"), Note(text="ann")])
            with attributed(session, BOB):
                first.text = "bob"
            session.add(Note(text="ann"))
        session.add(Note(text="nobody"))
        session.connection().connection.cursor().execute("SELECT add_note('nobody')")
        assert written(dsn) == []
        session.commit()
    assert_attributed(dsn, 7)


def test_commits_and_savepoints_may_cross_the_edges_of_a_block(engine, dsn):
    session = scoped_session(sessionmaker(engine))
    older = session.begin_nested()
    with attributed(session, ANN):
        session.execute(insert("rolled back"))
        older.rollback()
        session.execute(insert("ann"))
        session.commit()
        with pytest.raises(sa.exc.IntegrityError), session.begin_nested():
            session.execute(insert(None))
        assert session.scalar(sa.select(sa.func.add_note("ann")))
        younger = session.begin_nested()
        session.execute(insert("rolled back"))
    younger.rollback()
    session.execute(insert("nobody"))
    session.commit()
    session.remove()
    assert_attributed(dsn, 3)


@pytest.mark.parametrize("scope", [None, threading.get_ident])
def test_a_scoped_session_keeps_its_user_after_remove(engine, dsn, scope):
    session = scoped_session(sessionmaker(engine), scopefunc=scope)

    def add(text):
        session.add(Note(text=text))
        session.commit()
        session.remove()

    block = attributed(session, ANN)
    session.remove()
    with block, ThreadPoolExecutor(1) as pool:
        add("ann")
        add("ann")
        pool.submit(add, "nobody").result()
        with attributed(session, BOB):
            add("bob")
            add("bob")
        add("ann")
        with Session(engine) as unrelated, unrelated.begin():
            unrelated.add(Note(text="nobody"))
        session.add(Note(text="ann"))  # Flushed as the block ends.
    add("nobody")
    add("nobody")
    assert_attributed(dsn, 10)


def test_a_scoped_block_may_end_in_another_thread(engine, dsn):
    session = scoped_session(sessionmaker(engine))
    block = attributed(session, ANN)
    block.__enter__()
    session.remove()
    session.add(Note(text="ann"))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(block.__exit__, None, None, None).result()
    session.add(Note(text="nobody"))
    session.commit()
    session.remove()
    assert_attributed(dsn, 2)


@pytest.mark.parametrize("driver", ["psycopg", "asyncpg"])
def test_each_task_keeps_its_user_after_remove(db, dsn, driver):
    notes.create(db)
    engine = create_async_engine(url(driver, dsn), pool_size=2, max_overflow=0)
    session = async_scoped_session(async_sessionmaker(engine), asyncio.current_task)

    async def work(name):
        async with attributed(session, sc.User(id=name, name=name)):
            for _ in range(3):
                await session.execute(insert(name))
                await session.commit()
                await session.remove()
            session.add(Note(text=name))
        session.add(Note(text="nobody"))
        await session.commit()
        await session.remove()

    async def everyone():
        await asyncio.gather(*map(work, "abc"))
        await engine.dispose()

    asyncio.run(everyone())
    assert_attributed(dsn, 15)


def test_a_session_keeps_its_user_after_close_and_may_set_its_isolation(engine, dsn):
    with Session(engine) as session, attributed(session, ANN):
        session.execute(insert("rolled back"))
        session.close()
        session.execute(sa.text("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"))
        session.execute(insert("ann"))
        assert session.scalar(sa.text("SHOW transaction_isolation")) == "serializable"
        session.commit()
    assert_attributed(dsn, 1)


def test_a_statement_that_the_driver_refuses_leaves_no_user_behind(engine, dsn):
    with engine.begin() as connection:
        with pytest.raises(sa.exc.ProgrammingError), attributed(connection, ANN):
            connection.exec_driver_sql(notes.INSERT, (object(),))
        connection.execute(insert("nobody"))
    assert_attributed(dsn, 1)


def test_autocommit_stays_autocommit(engine, dsn, caplog):
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        with attributed(connection, ANN):
            assert connection.execute(insert("ann")).inserted_primary_key == (1,)
            assert_attributed(dsn, 1)
            with pytest.raises(sa.exc.IntegrityError):
                connection.execute(insert("orphan", parent=99))
            connection.execute(sa.insert(Note), [{"text": "ann"}] * 2)
            connection.exec_driver_sql("SELECT add_note('ann')", execution_options={"no_parameters": True})
            connection.exec_driver_sql("VACUUM note")
            connection.exec_driver_sql("CALL add_and_commit()")
        connection.execute(insert("nobody"))
    assert_attributed(dsn, 6)
    assert "runs with no user" in caplog.text


def test_threads_share_a_pool(engine, dsn):
    def work(name):
        with Session(engine) as session:
            for _ in range(10):
                with attributed(session, sc.User(id=name, name=name)):
                    session.add(Note(text=name))
                    session.commit()
                session.add(Note(text="nobody"))
                session.commit()

    with ThreadPoolExecutor(5) as pool:
        list(pool.map(work, "abcde"))
    assert_attributed(dsn, 100)


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "AUTOCOMMIT"])
@pytest.mark.parametrize("driver", ["psycopg", "asyncpg"])
def test_tasks_share_a_pool(db, dsn, driver, isolation):
    notes.create(db)
    engine = create_async_engine(url(driver, dsn), pool_size=2, max_overflow=0, isolation_level=isolation)

    async def work(name):
        user = sc.User(id=name, name=name)
        for _ in range(5):
            async with AsyncSession(engine) as session, session.begin():
                async with attributed(session, user, meta={"task": name}):
                    session.add_all([Note(text=name), Note(text=name)])
                session.add(Note(text="nobody"))
            async with engine.begin() as connection, attributed(connection, user):
                await connection.execute(sa.insert(Note), [{"text": name}] * 2)

    async def everyone():
        await asyncio.gather(*map(work, "abcd"))
        await engine.dispose()

    asyncio.run(everyone())
    assert_attributed(dsn, 100)


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "AUTOCOMMIT"])
@pytest.mark.parametrize("driver", ["psycopg", "asyncpg"])
def test_a_cancelled_task_leaves_no_user_in_the_pool(db, dsn, driver, isolation):
    notes.create(db)
    db.execute("SELECT pg_advisory_lock(1)")
    engine = create_async_engine(url(driver, dsn), pool_size=1, max_overflow=0, isolation_level=isolation)

    async def stuck():
        async with AsyncSession(engine) as session, attributed(session, ANN):
            await session.execute(sa.text("SELECT pg_advisory_xact_lock(1)"))

    async def story():
        task = asyncio.create_task(stuck())
        while not task.done() and not db.execute("SELECT 1 FROM pg_locks WHERE NOT granted").fetchall():
            await asyncio.sleep(0.01)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        async with engine.begin() as connection:
            await connection.execute(insert("nobody"))
        await engine.dispose()

    asyncio.run(story())
    assert_attributed(dsn, 1)


def test_a_database_with_no_log_works_and_is_attributed_once_it_has_one(db, dsn):
    notes.create(db, tracked=False)
    engine = sa.create_engine(url("psycopg", dsn), poolclass=sa.StaticPool)
    with Session(engine) as session, attributed(session, ANN):
        session.add(Note(text="nobody"))
        session.commit()
        notes.migrations.install(db)
        notes.tracking.track(db, "note")
        session.add(Note(text="ann"))
        session.commit()
    engine.dispose()
    assert_attributed(dsn, 2)


def test_misuse_is_named():
    with pytest.raises(sc.InvalidRequest, match="not a Engine"):
        attributed(sa.create_engine("postgresql+psycopg://"), ANN)
    with pytest.raises(sc.InvalidRequest, match="async with"), attributed(AsyncSession(), ANN):
        pass


def test_the_example_names_every_clerk(dsn):
    script = CHECKOUT / "examples" / "sqlalchemy_app" / "stockroom.py"
    subprocess.run([sys.executable, script], env=os.environ | {"SIDECAR_DSN": dsn}, check=True)
    with psycopg.connect(dsn) as connection:
        counts = connection.execute(
            "SELECT coalesce(new, old) ->> 'shelf', user_auth_name, count(*) FROM sidecar.row_change"
            " JOIN sidecar.crud_event ON id = event_id GROUP BY 1, 2 ORDER BY 1"
        ).fetchall()
    assert counts == [(f"clerk-{number}", f"clerk-{number}", 11) for number in range(6)]
