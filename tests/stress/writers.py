"""A process that sends random writes, and keeps a journal of what it was told about each."""

import asyncio
import json
import multiprocessing
import random
import time
from collections import namedtuple
from contextlib import suppress
from itertools import count

import psycopg

import sidecar as sc
from tests.stress import bank

PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["tests.stress.bank", "sidecar.commands.replaying", "sqlglot"])

ACKNOWLEDGED, REFUSED, CANCELLED, UNKNOWN = "acknowledged", "refused", "cancelled", "unknown"
Call = namedtuple("Call", "kind outcome users")
"""One transaction. `users` has the user of each of its requests, by tag."""


def read_journals(folder):
    calls = {}
    for path in folder.glob("*.journal"):
        for line in path.read_text().splitlines(keepends=True):
            if line.endswith("\n"):
                name, *call = json.loads(line)
                calls[name] = Call(*call)
    return list(calls.values())


def write(dsn, folder, name, seed, quota=None):
    """Until `quota` requests are acknowledged, or else until `folder` has a file named stop."""
    chance = random.Random(f"{seed} {name}")
    with bank.make_app(dsn) as app, (folder / f"{name}.journal").open("a", buffering=1) as journal:
        writer, done = Writer(app, dsn, chance), 0
        for number in count():
            if done == quota or (folder / "stop").exists():
                break
            kind = chance.choices(list(MIX), list(MIX.values()))[0]
            if quota and quota - done < max(SIZES.values()):
                kind = "patch"
            call, user = f"{name}-{number}", f"user{chance.randrange(1000)}"
            users = {f"{call}.{part}": user for part in range(SIZES.get(kind, 1))}
            if kind in ("mixed", "failing_then_sql"):
                users[f"{call}.1"] = None
            tags = list(users)
            if kind == "failing_then_sql":
                del users[tags[0]]  # An event with this tag is one that nobody sent.
            print(json.dumps([call, kind, UNKNOWN, users]), file=journal)
            outcome = writer.attempt(kind, user, tags)
            print(json.dumps([call, kind, outcome, users]), file=journal)
            done += len(users) * (outcome == ACKNOWLEDGED)
        writer.disconnect()


MIX = {
    "patch": 20,
    "save": 20,
    "keyed": 6,
    "filtered_delete": 6,
    "handler": 14,
    "filtered_handler": 5,
    "batch": 8,
    "sql": 8,
    "filtered_sql": 4,
    "mixed": 6,
    "rolled_back": 3,
    "gathered": 4,
    "failing": 4,
    "cancelled": 4,
    "failing_then_sql": 3,
}
SIZES = {"batch": 3, "mixed": 2, "failing_then_sql": 2}


class Writer:
    """Has a method for each kind in MIX."""

    def __init__(self, app, dsn, chance):
        self.app, self.dsn, self.chance = app, dsn, chance
        self._db = None
        self._async = asyncio.Runner()
        """One lasting loop, on which the tasks that a failed handler left go on during later requests."""

    @property
    def db(self):
        if self._db is None or self._db.closed:
            self._db = psycopg.connect(self.dsn, autocommit=True)
        return self._db

    def disconnect(self):
        self._async.close()
        if self._db:
            self._db.close()

    def attempt(self, kind, user, tags):
        """Any error but these is a fault, and ends the process."""
        try:
            return getattr(self, kind)(user, *tags) or ACKNOWLEDGED
        except (sc.Conflict, sc.NotFound, psycopg.errors.DeadlockDetected):
            return REFUSED
        except sc.Unavailable:
            time.sleep(0.02)
            return REFUSED
        except sc.OutcomeUnknown:
            return UNKNOWN
        except psycopg.OperationalError:
            if kind not in ("sql", "filtered_sql", "mixed", "rolled_back", "failing_then_sql"):
                raise
            return UNKNOWN

    def patch(self, user, tag):
        self.app.execute(self._patch(user, tag, [*bank.LASTING, *bank.PASSING]), user=sc.User(user))

    def save(self, user, tag):
        self.app.execute(self._save(user, tag), user=sc.User(user))

    def keyed(self, user, tag):
        """Sent until it is acknowledged, and then once more."""
        request, acknowledged = self._receipt(user, tag), 0
        while acknowledged < 2:
            try:
                self.app.execute(request, user=sc.User(user), idempotency_key=tag)
                acknowledged += 1
            except (sc.Unavailable, sc.OutcomeUnknown):
                time.sleep(0.02)

    def filtered_delete(self, user, tag):
        bucket = bank.bucket_of(self.chance.choice(bank.PASSING))
        self.app.execute(bank.CloseAccounts(bucket=bucket, tag=tag), user=sc.User(user))

    def handler(self, user, tag):
        first, second = self.chance.sample(bank.LASTING, 2)
        self.app.execute(bank.Transfer(id=first, to=second, **self._values(user, tag)), user=sc.User(user))

    def filtered_handler(self, user, tag):
        bucket = bank.bucket_of(self.chance.choice(bank.LASTING))
        self.app.execute(bank.StirBucket(bucket=bucket, **self._values(user, tag)), user=sc.User(user))

    def batch(self, user, *tags):
        makers = (self.chance.choice([self._patch, self._save, self._receipt]) for _ in tags)
        requests = [make(user, tag) for make, tag in zip(makers, tags, strict=True)]
        self.app.execute_many(requests, user=sc.User(user))

    def sql(self, user, tag):
        with self.db.transaction():
            self.db.execute("SELECT sidecar.set_context(user_id => %s)", [user])
            self._stir(user, tag, f"id = {self.chance.choice(bank.LASTING)}")

    def filtered_sql(self, user, tag):
        with self.db.transaction():
            self.db.execute("SELECT sidecar.set_context(user_id => %s)", [user])
            self._stir(user, tag, f"id = {self.chance.choice(bank.LASTING)} OR n % 7 = 0")

    def mixed(self, user, tag, anonymous_tag):
        """Plain SQL that follows a request in its transaction is nobody's."""
        with self.db.transaction():
            self.app.execute(self._patch(user, tag), user=sc.User(user), conn=self.db)
            self._stir(None, anonymous_tag, f"id = {self.chance.choice(bank.LASTING)}")

    def rolled_back(self, user, tag):
        with suppress(psycopg.OperationalError), self.db.transaction(force_rollback=True):
            self.app.execute(self._save(user, tag), user=sc.User(user), conn=self.db)
        return REFUSED

    def gathered(self, user, tag):
        self._async.run(self._issue(user, tag))

    def failing(self, user, tag):
        self._async.run(self._issue(user, tag, missing=True))

    def cancelled(self, user, tag):
        try:
            self._async.run(asyncio.wait_for(self._issue(user, tag), self.chance.uniform(0, 0.03)))
        except TimeoutError:
            return CANCELLED

    def failing_then_sql(self, user, tag, anonymous_tag):
        """The caller's transaction goes on after the failure, and commits a write that is nobody's."""

        async def both():
            async with await psycopg.AsyncConnection.connect(self.dsn) as conn:
                with suppress(sc.NotFound):
                    await self._issue(user, tag, missing=True, conn=conn)
                await conn.execute("INSERT INTO receipt (tag) VALUES (%s)", [anonymous_tag])

        self._async.run(both())

    def _issue(self, user, tag, missing=False, conn=None):
        accounts = sorted(self.chance.sample(bank.LASTING, 3))
        if missing:
            accounts[self.chance.randrange(3)] = 0
        request = bank.IssueReceipts(accounts=accounts, **self._values(user, tag))
        return self.app.execute_async(request, user=sc.User(user), conn=conn)

    def _values(self, user, tag):
        return {"n": self.chance.randrange(1000003), "tag": tag, "writer": user}

    def _patch(self, user, tag, among=bank.LASTING):
        return bank.PatchAccount(id=self.chance.choice(among), **self._values(user, tag))

    def _save(self, user, tag):
        account = self.chance.choice([*bank.LASTING, *bank.PASSING, *bank.PASSING])
        return bank.SaveAccount(id=account, bucket=bank.bucket_of(account), **self._values(user, tag))

    def _receipt(self, user, tag):
        return bank.CreateReceipt(account=self.chance.choice(bank.LASTING), **self._values(user, tag))

    def _stir(self, user, tag, condition):
        statement = f"UPDATE account SET {bank.STIR} WHERE {condition.replace('%', '%%')}"
        self.db.execute(statement, self._values(user, tag))
