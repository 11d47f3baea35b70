"""django-pghistory, with its default triggers and with its statement-level ones."""

from typing import Any

from benchmarks.contenders.django_setup import Row, create_tables  # isort: skip (Django is set up first.)

import pghistory
import pgtrigger
from django.db import connection, transaction

from benchmarks.contenders.base import USER_ID
from benchmarks.contenders.django_orm import DjangoOrm

_HISTORY = (
    "SELECT count(*) FROM {}event JOIN pghistory_context c ON c.id = pgh_context_id"
    f" WHERE c.metadata ->> 'user' = '{USER_ID}'"
)


@pghistory.track()
class ByRow(Row):  # type: ignore[misc]
    pass


@pghistory.track(level=pghistory.Statement)
class ByStatement(Row):  # type: ignore[misc]
    pass


class Pghistory(DjangoOrm):
    """Each write has a context of its own, as its middleware gives each request."""

    name = "django-pghistory"
    model: Any = ByRow
    table = model._meta.db_table
    history = _HISTORY.format(table)

    def install(self) -> None:
        create_tables(self.dsn, self.model, self.model.pgh_event_model)
        for model, trigger in pgtrigger.registered():
            if model is self.model:
                trigger.install(model)

    def create(self, values: dict[str, Any]) -> Any:
        with pghistory.context(user=USER_ID):
            return super().create(values)

    def patch(self, made: Any, nights: int) -> None:
        with pghistory.context(user=USER_ID):
            super().patch(made, nights)

    def script(self, statements: list[str]) -> None:
        with transaction.atomic(), pghistory.context(user=USER_ID), connection.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)


class PghistoryStatements(Pghistory):
    name = "django-pghistory, statement level"
    model = ByStatement
    table = model._meta.db_table
    history = _HISTORY.format(table)
