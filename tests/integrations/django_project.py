"""Django's settings for the tests, a model of the notes table, and fixtures that connect it."""

import django
import pytest
from django.conf import settings
from django.db import connections, models
from psycopg.conninfo import conninfo_to_dict

from tests.support import notes

settings.configure(
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"],
    SECRET_KEY="for the tests",
    ALLOWED_HOSTS=["*"],
    LOGGING_CONFIG=None,
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
)
django.setup()


class Note(models.Model):
    id = models.AutoField(primary_key=True)
    text = models.TextField()
    parent = models.IntegerField(null=True)

    class Meta:
        app_label = "notes"
        db_table = "note"


def add(text):
    return Note.objects.create(text=text)


def run(sql, params=None, using="default"):
    with connections[using].cursor() as cursor:
        cursor.execute(sql, params)
        return cursor.fetchall() if cursor.description else cursor.rowcount


def database(dsn, **options):
    options |= conninfo_to_dict(dsn)
    return {"ENGINE": "django.db.backends.postgresql", "NAME": options.pop("dbname"), "OPTIONS": options}


def person(key, name):
    return django.contrib.auth.get_user_model()(pk=key, username=name)


@pytest.fixture
def connect():
    def disconnect():
        for connection in connections.all():  # A pool is shared, and another thread may have opened it.
            connection.close()
            if getattr(connection, "pool", None):
                connection.close_pool()
            del connections[connection.alias]

    def connect(**databases):
        disconnect()
        connections.settings = connections.configure_settings(databases)

    yield connect
    disconnect()


@pytest.fixture
def default(db, dsn, connect):
    notes.create(db)
    connect(default=database(dsn))
