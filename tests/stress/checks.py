"""What must hold after any amount of contention or killing, judged by plain SQL and the writers' journals."""

from collections import defaultdict
from itertools import zip_longest

from sidecar.sqlfile import statements_beside
from tests.stress import bank
from tests.stress.writers import ACKNOWLEDGED, REFUSED
from tests.support.plain_sql import connect, rows
from tests.support.rows import text_of

SQL = statements_beside(__file__)
LOG = ("sidecar.crud_event", "sidecar.change")


class Broken(Exception):
    """A promise was not kept."""


def expect(condition, message):
    if not condition:
        raise Broken(message)


def contents(dsn, *tables):
    with connect(dsn) as db:
        return text_of(db, *(tables or bank.TABLES))


def check_events(dsn, calls):
    """Each call has one event a request, or none at all, as it was told. Each event has the right user."""
    users = defaultdict(list)
    with connect(dsn) as db:
        for event, tag, user, written in rows(db, SQL["events"]):
            tag = tag or (written[0][0] if written else None)
            expect(written in ([], [[tag, user]]), f"Event {event} is {tag} by {user}, and wrote {written}.")
            users[tag].append(user)
        half_done = rows(db, SQL["half_done"])
        expect(not half_done, f"These events have only some of their request's rows: {half_done}")
    for call in calls:
        found = {tag: users.pop(tag) for tag in call.users if tag in users}
        whole = {tag: [user] for tag, user in call.users.items()}
        allowed = {ACKNOWLEDGED: [whole], REFUSED: [{}]}.get(call.outcome, [whole, {}])
        expect(found in allowed, f"{str(call)[:200]} has {len(found)} in the log: {str(found)[:200]}")
    expect(not users, f"Nobody sent these events: {str(dict(users))[:200]}")


def check_writes(dsn):
    """The log has the writes that the witness saw, and no others, and for each row in the same order."""
    with connect(dsn) as db:
        logged, witnessed = (
            {(model, key): steps for model, key, steps in rows(db, SQL[name])}
            for name in ("logged_steps", "witnessed_steps")
        )
    for row in logged.keys() | witnessed.keys():
        for ours, theirs in zip_longest(logged.get(row, []), witnessed.get(row, [])):
            expect(ours == theirs, f"For {row} the log has {ours!r} where the witness has {theirs!r}.")


def check_verifies(dsn):
    with bank.make_app(dsn) as app:
        report = app.verify()
    expect(report.ok, f"verify found {report.problems} and {list(report.differences)[:3]}.")


def check_copy(dsn, copy):
    ours, theirs = (contents(each, *bank.TABLES, *LOG) for each in (dsn, copy))
    for table in ours:
        odd = sorted(set(ours[table]) ^ set(theirs[table]))
        expect(ours[table] == theirs[table], f"The copy differs in {table}: {odd[:4]}")
    expect(contents(copy, "witness") == {"witness": []}, "The replay fired a trigger again.")
    check_verifies(copy)


def check_replay(dsn, empty):
    """The requests, run again in an empty database, give the same rows."""
    bank.create_tables(empty)
    with bank.make_app(dsn) as app:
        report = app.replay(into=empty)
    fallbacks = [
        note
        for note in report.notes
        if "plain SQL" not in note
        and not note.startswith("Worked out from tables")
        and "IssueReceipts" not in note
    ]
    expect(not fallbacks, f"The replay did not work everything out again: {fallbacks}")
    check_copy(dsn, empty)
