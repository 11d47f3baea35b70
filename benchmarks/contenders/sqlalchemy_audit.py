"""postgresql-audit, on SQLAlchemy."""

from typing import Any, ClassVar

import psycopg
import sqlalchemy as sa
from postgresql_audit import VersioningManager  # type: ignore[import-untyped]
from sqlalchemy import orm

from benchmarks.contenders.base import USER_ID, Contender

Base: Any = orm.declarative_base()
manager = VersioningManager()
manager.init(Base)
manager.values = {"actor_id": str(USER_ID)}


class Audited(Base):  # type: ignore[misc]
    __tablename__ = "audited_booking"
    __versioned__: ClassVar[dict[str, Any]] = {}
    id = sa.Column(sa.BigInteger, sa.Identity(), primary_key=True)
    guest = sa.Column(sa.Text, nullable=False)
    email = sa.Column(sa.Text, nullable=False)
    room = sa.Column(sa.Text, nullable=False)
    note = sa.Column(sa.Text, nullable=False)
    nights = sa.Column(sa.Integer, nullable=False)
    cost = sa.Column(sa.Numeric(10, 2), nullable=False)


class PostgresqlAudit(Contender):
    name = "postgresql-audit"
    table = Audited.__tablename__
    history = (
        "SELECT count(*) FROM activity JOIN transaction t ON t.id = transaction_id"
        f" WHERE actor_id = '{USER_ID}'"
    )

    def __init__(self, dsn: str) -> None:
        super().__init__(dsn)
        self._engine = sa.create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(dsn))
        self._session = orm.Session(self._engine, expire_on_commit=False)

    def install(self) -> None:
        orm.configure_mappers()
        for model in (manager.transaction_cls, manager.activity_cls, Audited):
            model.__table__.create(self._engine)

    def create(self, values: dict[str, Any]) -> Any:
        return self._save(Audited(**values))

    def patch(self, made: Any, nights: int) -> None:
        made.nights = nights
        self._save(made)

    def _save(self, made: Any) -> Any:
        self._session.add(made)
        self._session.commit()
        self._session.expunge(made)  # Each flush looks at all that the session holds.
        return made

    def close(self) -> None:
        self._session.close()
        self._engine.dispose()
