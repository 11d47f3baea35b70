"""Sets contenders up in a database, leaving out those whose packages are not installed."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec

from benchmarks.contenders.base import Contender
from benchmarks.method import Section

BARE, SIDECAR, DJANGO = "bare psycopg", "Sidecar", "Django ORM, no audit"
DJANGO_SIDECAR = "Django ORM with Sidecar"
PGHISTORY, PGHISTORY_STATEMENTS = "django-pghistory", "django-pghistory, statement level"

# The package that each needs, and its module and class here.
EVERYONE = {
    BARE: ("psycopg", "plain", "Bare"),
    SIDECAR: ("sidecar", "plain", "Sidecar"),
    DJANGO: ("django", "django_orm", "DjangoOrm"),
    DJANGO_SIDECAR: ("django", "django_sidecar", "DjangoSidecar"),
    PGHISTORY: ("pghistory", "django_pghistory", "Pghistory"),
    PGHISTORY_STATEMENTS: ("pghistory", "django_pghistory", "PghistoryStatements"),
    "django-simple-history": ("simple_history", "django_simple_history", "SimpleHistory"),
    "postgresql-audit": ("postgresql_audit", "sqlalchemy_audit", "PostgresqlAudit"),
    "eventsourcing": ("eventsourcing", "event_sourcing", "EventSourcing"),
}


def connect(name: str, dsn: str) -> Contender:
    _, module, kind = EVERYONE[name]
    contender: Contender = getattr(import_module(f"benchmarks.contenders.{module}"), kind)(dsn)
    return contender


@contextmanager
def lined_up(names: Iterable[str], dsn: str, section: Section) -> Iterator[dict[str, Contender]]:
    with ExitStack() as stack:
        contenders = {}
        for name in names:
            if find_spec(EVERYONE[name][0]):
                contenders[name] = connect(name, dsn)
                contenders[name].install()
                stack.callback(contenders[name].close)
            else:
                section.left_out.append(
                    f"{name} is not installed, so it and any target against it are left out."
                )
        yield contenders
