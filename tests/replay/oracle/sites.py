"""A database on which one version of an app after another is deployed, and checks of what replay left."""

import re
from contextlib import contextmanager
from typing import Any

import psycopg

import sidecar as sc
from tests.support.rows import event_ids, text_of


def model(table):
    """A model of a table whose key is `id`."""

    class Row(sc.Model, table=table):
        id: Any

    return Row


def trigger(name, when, body, *, options="", each="FOR EACH ROW", kind="TRIGGER"):
    """SQL for a trigger and its function, such as `trigger("tax", "BEFORE INSERT ON orders", "...")`."""
    return f"{function(name, body, options)} CREATE {kind} {name} {when} {each} EXECUTE FUNCTION {name}();"


def function(name, body, options=""):
    """SQL that makes or replaces a trigger's function."""
    return f"""
        CREATE OR REPLACE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql {options}
        AS $$ BEGIN {body}; RETURN coalesce(NEW, OLD); END $$;"""


def statements(*texts):
    """A handler that runs these statements, with the call's arguments for their `%(name)s`."""

    def handle(ctx, **arguments):
        for text in texts:
            ctx.connection.execute(text, arguments or None)

    return handle


@contextmanager
def savepoint(ctx):
    """Goes on after the server refuses a statement."""
    ctx.connection.execute("SAVEPOINT attempt")
    try:
        yield
    except (psycopg.Error, sc.Conflict, sc.InvalidRequest):
        ctx.connection.execute("ROLLBACK TO attempt")


def value(ctx, query, *parameters):
    return ctx.connection.execute(query, parameters or None).fetchone()[0]


def noted(report, *words):
    """The notes that have all of these words, such as "orders.total" and an event's id."""
    patterns = [rf"(?<!\w){re.escape(str(word))}(?!\w)" for word in words]
    return [note for note in report.notes if all(re.search(pattern, note) for pattern in patterns)]


def routes(report):
    """How many events agreed, ran and stood."""
    return report.agreed, report.ran, report.stood


class Site:
    def __init__(self, dsn):
        self.dsn = dsn
        self.db = psycopg.connect(dsn, autocommit=True)
        self.app = None

    def close(self):
        if self.app:
            self.app.close()
        self.db.close()

    def create(self, schema, **options):
        """Makes the tables, and tracks those in `public`. A keyword gives one table's options for `track`."""
        self.db.execute(schema)
        with sc.App(self.dsn) as app:
            for table in self.tables():
                app.track(table, **options.get(table, {}))

    def deploy(self, handler=None, *, on=None, requests=()):
        """Replaces the app. `call(**arguments)` runs `handler(ctx, **arguments)` as a Create of `on`."""
        if self.app:
            self.app.close()
        # With one connection, replay meets the plans that the live requests have left in it.
        self.app = sc.App(self.dsn, requests=requests, pool_size=1)
        if handler:

            class Call(sc.Create[model(on)]):
                arguments: dict[str, Any]

            self.Call = Call
            self.app.handler(Call)(lambda request, ctx: handler(ctx, **request.arguments))
        self.app.install()
        return self.app

    def call(self, **arguments):
        return self.send(self.Call(arguments=arguments))

    def send(self, request):
        """Runs a request, and gives the id of its event."""
        self.app.execute(request)
        return self.last_event()

    def sql(self, text):
        """Runs plain SQL, and gives the id of the last event."""
        self.db.execute(text)
        return self.last_event()

    def last_event(self):
        return self.value("SELECT max(id) FROM sidecar.crud_event")

    def rows(self, query):
        return self.db.execute(query).fetchall()

    def column(self, query):
        return [cell for (cell,) in self.rows(query)]

    def value(self, query):
        (cell,) = self.column(query)
        return cell

    def tables(self):
        return self.column("""
            SELECT relname FROM pg_class
            WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition
            ORDER BY oid""")

    def contents(self):
        return text_of(self.db, *self.tables())

    def state(self):
        """All that a replay with nothing to do must leave alone: the rows, the log and the sequences."""
        sequences = "SELECT sequencename, last_value FROM pg_sequences WHERE schemaname = 'public' ORDER BY 1"
        return self.contents(), event_ids(self.db), self.rows(sequences)

    def assert_unchanged_by_replay(self):
        before = self.state()
        for report in (self.app.verify(), self.app.verify(replay=True), self.app.replay()):
            assert (report.problems, list(report.differences)) == ([], [])
        assert self.state() == before
        return report

    def mend(self, *scope, **options):
        """Replays, and checks what is promised of every replay. Gives its report."""
        before = self.state()
        plan = self.app.replay(*scope, dry_run=True, **options)
        assert self.state() == before, "A dry run changed something."
        report = self.app.replay(*scope, **options)
        assert report.ok
        assert len(plan.differences) == len(report.differences)
        added = self.rows(
            f"SELECT id, event_type FROM sidecar.crud_event WHERE id > {max(before[1], default=0)}"
        )
        assert added == ([(report.event_id, "Replay")] if report.event_id else [])
        assert report.event_id or not report.differences
        self.assert_next_keys_unused()
        if scope:
            assert self.app.verify().ok
            assert not self.app.replay(*scope).differences
        else:
            self.assert_unchanged_by_replay()
        return report

    def assert_next_keys_unused(self):
        for table, column, sequence in self.rows("""
            SELECT * FROM (
                SELECT table_name, column_name,
                       pg_get_serial_sequence(format('%I.%I', table_schema, table_name), column_name) AS name
                FROM information_schema.columns WHERE table_schema = 'public') owned
            WHERE name IS NOT NULL"""):
            following = self.value(f"SELECT last_value + is_called::int FROM {sequence}")
            assert following > self.value(f"SELECT coalesce(max({column}), 0) FROM {table}"), sequence
