"""Kills clients, backends and a server of its own: `python -m tests.stress.faults --kills 100 --seed 1`."""

import argparse
import sys
import tempfile
from collections import Counter
from itertools import islice
from pathlib import Path
from random import Random

from psycopg.conninfo import conninfo_to_dict

from tests.stress import bank, contention
from tests.stress.checks import Broken, expect
from tests.stress.killing import VICTIMS, Timing
from tests.stress.trials import WORK, Trial
from tests.stress.writers import ACKNOWLEDGED
from tests.support.cluster import Cluster
from tests.support.databases import temporary_database

HISTORY = 120
"""The requests that each trial's database begins with."""
MOST_MISSES = 20


class Campaign:
    def __init__(self, cluster, template, history, seed):
        self._cluster, self._template, self._history = cluster, template, history
        self._chance = Random(seed)
        self._timings = {"write": Timing(0.3, 0.3)}  # Writers go on until they are stopped.
        self.landed, self.writing, self.missed = Counter(), Counter(), Counter()
        self.left = Counter()

    def pairs(self):
        """Each twelve have every kind of work with every victim, and each four have every kind."""
        while True:
            turn = self._chance.sample(VICTIMS, len(VICTIMS))
            for shift in range(len(turn)):
                yield from ((work, turn[(shift + n) % len(turn)]) for n, work in enumerate(WORK))

    def land(self, work, victim):
        """A kill counts only if the client was in a transaction, and its work was then cut short."""
        if work not in self._timings:
            self._try(work, lambda killer, client: self._timings.update({work: killer.measure(client)}))
        timing, seen = self._timings[work], []

        def strike(killer, client):
            seen.append(killer.strike(victim, client, timing, self._chance))

        for _ in range(MOST_MISSES):
            if self._try(work, strike) != ACKNOWLEDGED and seen[-1]:
                self.landed[work, victim] += 1
                self.writing[work, victim] += seen[-1].writing
                return
            self.missed[work, victim] += 1
            timing = Timing(timing.whole / 2, timing.writing / 2)
        expect(False, f"{MOST_MISSES} kills in a row came too late.")

    def _try(self, work, disturb):
        with (
            temporary_database(self._cluster.dsn, self._template) as dsn,
            tempfile.TemporaryDirectory() as folder,
        ):
            chance = Random(self._chance.random())
            trial = Trial(self._cluster, dsn, self._history, Path(folder), chance, self.left, disturb)
            return WORK[work](trial)

    def report(self):
        print(f"{'work':<15}{'killed':<9}{'in the middle':>14}{'of those, writing':>19}{'too late':>10}")
        lines = [(work, victim, [(work, victim)]) for work in WORK for victim in VICTIMS]
        for work, victim, pairs in [*lines, ("all", "", [line[:2] for line in lines])]:
            landed, writing, missed = (
                sum(counts[pair] for pair in pairs) for counts in (self.landed, self.writing, self.missed)
            )
            print(f"{work:<15}{victim:<9}{landed:>14}{writing:>19}{missed:>10}")
        print("Left by the kills:", ", ".join(f"{count} {what}" for what, count in sorted(self.left.items())))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100, help="how many must land in the middle of work")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=WORK, help="one kind of work")
    parser.add_argument(
        "--bin", help="a folder of PostgreSQL's programs, in place of those that the tests use"
    )
    options = parser.parse_args()
    with Cluster(options.bin, deadlock_timeout="20ms") as cluster, temporary_database(cluster.dsn) as dsn:
        bank.open_bank(dsn)
        with tempfile.TemporaryDirectory() as folder:
            history = contention.fight(dsn, Path(folder), HISTORY, 1, options.seed)
        campaign = Campaign(cluster, conninfo_to_dict(dsn)["dbname"], history, options.seed)
        wanted = (pair for pair in campaign.pairs() if options.only in (None, pair[0]))
        for number, (work, victim) in enumerate(islice(wanted, options.kills), 1):
            try:
                campaign.land(work, victim)
            except Broken as broken:
                return f"FAILED at kill {number}, of the {victim} in {work}: {broken}"
    campaign.report()
    print("OK: every write has one event, nothing was half done, and every copy resumed.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
