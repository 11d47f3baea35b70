"""Clerks count stock at once, in threads and in tasks, and the log says who counted what."""

import asyncio
import os

from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import create_engine, select
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import sidecar as sc
from sidecar.integrations.sqlalchemy import attributed

DSN = os.environ["SIDECAR_DSN"]
POOL = {"connect_args": conninfo_to_dict(DSN), "pool_size": 2, "max_overflow": 0}
engine = create_engine("postgresql+psycopg://", **POOL)
async_engine = create_async_engine("postgresql+psycopg://", **POOL)


class Base(DeclarativeBase):
    pass


class Item(Base):
    __tablename__ = "item"
    id: Mapped[int] = mapped_column(primary_key=True)
    shelf: Mapped[str]
    quantity: Mapped[int]


def count_shelf(clerk: sc.User) -> None:
    with Session(engine) as session, attributed(session, clerk):
        for quantity in range(10):
            session.add(Item(shelf=clerk.name, quantity=quantity))
            session.commit()
        for item in session.scalars(select(Item).filter_by(shelf=clerk.name, quantity=0)):
            session.delete(item)
        session.commit()


async def count_shelf_async(clerk: sc.User) -> None:
    async with AsyncSession(async_engine) as session, attributed(session, clerk):
        for quantity in range(10):
            session.add(Item(shelf=clerk.name, quantity=quantity))
            await session.commit()
        for item in await session.scalars(select(Item).filter_by(shelf=clerk.name, quantity=0)):
            await session.delete(item)
        await session.commit()


async def count_stock() -> None:
    clerks = [sc.User(id=str(number), name=f"clerk-{number}") for number in range(6)]
    in_threads = [asyncio.to_thread(count_shelf, clerk) for clerk in clerks[:3]]
    await asyncio.gather(*in_threads, *map(count_shelf_async, clerks[3:]))
    await async_engine.dispose()


def main() -> None:
    Base.metadata.create_all(engine)
    log = sc.App(DSN)
    log.install()
    log.track("item")
    asyncio.run(count_stock())
    for event in log.events("item", newest_first=True, limit=5):
        print(f"event {event.id}: {event.user_auth_name} wrote item {event.model_id}")
    log.close()
    engine.dispose()


if __name__ == "__main__":
    main()
