"""The Django ORM on a table that Sidecar tracks: like for like with the peers that are made for Django."""

from typing import Any

import sidecar as sc
from benchmarks.contenders.django_orm import DjangoOrm
from benchmarks.contenders.django_setup import Row
from benchmarks.contenders.plain import HISTORY, USER
from sidecar.integrations.django import attributed


class Tracked(Row):  # type: ignore[misc]
    pass


class DjangoSidecar(DjangoOrm):
    name = "Django ORM with Sidecar"
    model = Tracked
    table = model._meta.db_table
    history = HISTORY.format(table)

    def install(self) -> None:
        super().install()
        with sc.App(self.dsn) as app:
            app.install()
            app.track(self.table)

    def create(self, values: dict[str, Any]) -> Any:
        with attributed(USER):
            return super().create(values)

    def patch(self, made: Any, nights: int) -> None:
        with attributed(USER):
            super().patch(made, nights)
