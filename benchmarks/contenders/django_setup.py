"""Importing this sets Django up, with whichever of the peers are installed."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

import django
from django.conf import settings
from django.core.management import call_command
from django.db import connection, models
from psycopg.conninfo import conninfo_to_dict

from benchmarks.contenders.base import USER_ID

settings.configure(
    INSTALLED_APPS=[
        "django.contrib.auth",
        "django.contrib.contenttypes",
        *filter(find_spec, ["pgtrigger", "pghistory", "simple_history"]),
        "benchmarks.contenders",
    ],
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "NAME": "unset"}},
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
    PGTRIGGER_INSTALL_ON_MIGRATE=False,
)
django.setup()
Row: Any = import_module("benchmarks.contenders.models").Row  # It cannot be imported any sooner.


def create_tables(dsn: str, *wanted: type[models.Model]) -> None:
    """Points Django at this database, and gives it Django's own tables, the user and these models' tables."""
    from django.contrib.auth.models import User

    options = conninfo_to_dict(dsn)
    name = options.pop("dbname")
    if connection.settings_dict["NAME"] != name:
        connection.close()
        connection.settings_dict.update(NAME=name, OPTIONS=options)
        call_command("migrate", verbosity=0)
        User.objects.create(pk=USER_ID, username="desk")
    with connection.schema_editor() as editor:
        for model in wanted:
            editor.create_model(model)
