"""The Django ORM with no audit, on which its audited contenders build."""

from typing import Any

from django.db import connection

from benchmarks.contenders.base import Contender
from benchmarks.contenders.django_setup import Row, create_tables


class Unaudited(Row):  # type: ignore[misc]
    pass


class DjangoOrm(Contender):
    name = "Django ORM, no audit"
    model: Any = Unaudited
    table = model._meta.db_table

    def install(self) -> None:
        create_tables(self.dsn, self.model)

    def create(self, values: dict[str, Any]) -> Any:
        return self.model.objects.create(**values)

    def patch(self, made: Any, nights: int) -> None:
        self.model.objects.filter(pk=made.pk).update(nights=nights)

    def close(self) -> None:
        connection.close()
