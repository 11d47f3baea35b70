"""django-simple-history, as it comes: the row and its history commit separately."""

from typing import Any

from benchmarks.contenders.django_setup import Row, create_tables  # isort: skip (Django is set up first.)

from django.contrib.auth.models import User
from simple_history.models import HistoricalRecords  # type: ignore[import-untyped]

from benchmarks.contenders.base import USER_ID
from benchmarks.contenders.django_orm import DjangoOrm


class Simple(Row):  # type: ignore[misc]
    history = HistoricalRecords()


class SimpleHistory(DjangoOrm):
    name = "django-simple-history"
    model: Any = Simple
    table = model._meta.db_table
    history = f"SELECT count(*) FROM {model.history.model._meta.db_table} WHERE history_user_id = {USER_ID}"

    def install(self) -> None:
        create_tables(self.dsn, self.model, self.model.history.model)
        self._user = User.objects.get(pk=USER_ID)

    def create(self, values: dict[str, Any]) -> Any:
        made = self.model(**values)
        made._history_user = self._user
        made.save(force_insert=True)
        return made

    def patch(self, made: Any, nights: int) -> None:
        made.nights = nights
        made.save(update_fields=["nights"])  # It does not see a queryset's update().
