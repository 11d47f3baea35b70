"""The kinds of work that get killed. Each starts from a copy of one database, and checks what is left."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from random import Random

from tests.stress import bank, checks, writers
from tests.stress.checks import SQL, contents, expect
from tests.stress.killing import Killer, command, finish, marked, start, wait_for
from tests.stress.writers import ACKNOWLEDGED, REFUSED, UNKNOWN, Call
from tests.support.cluster import Cluster
from tests.support.databases import temporary_database
from tests.support.plain_sql import connect, rows, value
from tests.support.rows import bypass

APP = "tests.stress.bank:app"
IMPORTED_ROWS = 1100
"""Enough for three round trips."""


@dataclass
class Trial:
    cluster: Cluster
    dsn: str
    history: list[Call]
    """The calls that the database began with."""
    folder: Path
    chance: Random
    left: Counter
    """How often the work was left in each state."""
    disturb: Callable
    """Given the killer and the client, once that has started."""

    def run(self, *arguments, writes=None, disturbed=True):
        """Runs a command, and gives what it told its user."""
        output = self.folder / "output"
        with closing(Killer(self.cluster, writes or self.dsn)) as killer:
            client = start(command, output, ["--dsn", marked(self.dsn), "--app", APP, *arguments])
            if disturbed:
                self.disturb(killer, client)
            status = finish(client)
            killer.settle()
        said = output.read_text() if output.exists() else ""
        if status == 0:
            return ACKNOWLEDGED
        expect(disturbed, f"`{arguments[0]}` failed with nothing in its way: {said}")
        if status < 0:
            return UNKNOWN
        is_clear = status == 2 and "connect" in said and "Traceback" not in said and "DEBUG" not in said
        expect(is_clear, f"`{arguments[0]}` ended with {status} and did not name the cause: {said}")
        return UNKNOWN if "may or may not" in said else REFUSED


def writes(trial):
    """Three writers. Those that survive must go on by themselves."""
    seed = trial.chance.random()
    with closing(Killer(trial.cluster, trial.dsn)) as killer:
        clients = [
            start(writers.write, dsn, trial.folder, name, seed)
            for name, dsn in (("a", marked(trial.dsn)), ("b", trial.dsn), ("c", trial.dsn))
        ]
        try:
            trial.disturb(killer, clients[0])
            goal = _acknowledged(trial.folder) + 20
            wait_for(lambda: _acknowledged(trial.folder) >= goal, "the writers to go on")
        finally:
            (trial.folder / "stop").touch()
        statuses = [finish(client) for client in clients]
        killer.settle()
    expect(statuses[0] <= 0 and statuses[1:] == [0, 0], f"The writers ended with {statuses}.")
    calls = writers.read_journals(trial.folder)
    _check_log(trial, calls)
    for call in calls:
        trial.left[f"requests {call.outcome}"] += len(call.users)
    with temporary_database(trial.cluster.dsn) as empty:
        checks.check_replay(trial.dsn, empty)
    return UNKNOWN


def _acknowledged(folder):
    time.sleep(0.02)
    return sum(call.outcome == ACKNOWLEDGED for call in writers.read_journals(folder))


def _check_log(trial, calls):
    checks.check_events(trial.dsn, trial.history + calls)
    checks.check_writes(trial.dsn)
    checks.check_verifies(trial.dsn)


def importing(trial):
    users = {f"line{line}": "importer" for line in range(IMPORTED_ROWS)}
    file = trial.folder / "receipts.csv"
    file.write_text("account,n,tag,writer\n" + "".join(f"1,2,{tag},importer\n" for tag in users))
    outcome = trial.run("import", "receipt", file, "--user", "importer")
    _check_log(trial, [Call("import", outcome, users)])
    return outcome


def replay_in_place(trial):
    """Mends damage to both tables, which was done behind the log's back, or is recorded and set aside."""
    good, arguments = contents(trial.dsn), ["replay", "--yes"]
    damage = {"receipt": "DELETE FROM receipt WHERE id % 2 = 0", "account": "UPDATE account SET n = -1"}
    with connect(trial.dsn) as db:
        if recorded := trial.chance.random() < 0.5:
            arguments += ["--until", value(db, "SELECT max(id) FROM sidecar.crud_event")]
        for table, statement in damage.items():
            db.execute(statement) if recorded else bypass(db, table, statement)
    damaged, fixtures = contents(trial.dsn), _fixtures(trial.dsn)

    def check(outcome):
        with connect(trial.dsn) as db:
            replays = value(db, "SELECT count(*) FROM sidecar.crud_event WHERE event_type = 'Replay'")
        found = (contents(trial.dsn), replays)
        state = "whole" if found == (good, 1) else "absent" if found == (damaged, 0) else "half applied"
        allowed = {ACKNOWLEDGED: ["whole"], REFUSED: ["absent"]}.get(outcome, ["whole", "absent"])
        expect(state in allowed, f"The replay is {state}, and its user was told: {outcome}.")
        expect(_fixtures(trial.dsn) == fixtures, "The replay left a trigger changed, or fired one.")

    outcome = trial.run(*arguments)
    check(outcome)
    check(trial.run(*arguments, disturbed=False))
    _check_takes_writes(trial.dsn)
    return outcome


def _fixtures(dsn):
    with connect(dsn) as db:
        return rows(db, SQL["triggers"]), contents(dsn, "witness")


def replay_into(trial):
    """From the database itself, or from its export."""
    with temporary_database(trial.cluster.dsn) as copy:
        bank.create_tables(copy)
        empty, arguments = contents(copy), ["replay", "--into", marked(copy)]
        if trial.chance.random() < 0.3:
            trial.run("export", trial.folder / "log.jsonl", disturbed=False)
            arguments += ["--from", trial.folder / "log.jsonl"]
        outcome = trial.run(*arguments, writes=copy)
        if outcome == ACKNOWLEDGED or contents(copy) != empty:
            checks.check_copy(trial.dsn, copy)
        elif copied := _count_events(copy):
            trial.left[
                f"copies with {'all' if copied == _count_events(trial.dsn) else 'part'} of the log"
            ] += 1
            with bank.make_app(copy) as app:
                expect(not app.verify().ok, "An unfinished copy verifies.")
        trial.run(*arguments, writes=copy, disturbed=False)
        checks.check_copy(trial.dsn, copy)
        _check_takes_writes(copy)
    return outcome


def _count_events(dsn):
    with connect(dsn) as db:
        is_installed = value(db, "SELECT to_regclass('sidecar.event')")
        return is_installed and value(db, "SELECT count(*) FROM sidecar.event")


def _check_takes_writes(dsn):
    """The next key is unused, and the next event sorts last."""
    with bank.make_app(dsn) as app, connect(dsn) as db:
        app.execute(bank.CreateReceipt(account=1, n=1, tag="next", writer="nobody"))
        last = value(db, "SELECT request_body ->> 'tag' FROM sidecar.crud_event ORDER BY id DESC LIMIT 1")
    expect(last == "next", "A new event does not sort last.")
    checks.check_verifies(dsn)


WORK = {"write": writes, "import": importing, "replay": replay_in_place, "replay --into": replay_into}
