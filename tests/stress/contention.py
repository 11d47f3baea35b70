"""Eight processes fight over 20 rows: `python -m tests.stress.contention --requests 20000 --seed 1`."""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.stress import bank, checks, writers
from tests.support.cluster import Cluster
from tests.support.databases import temporary_database


def fight(dsn, folder, requests, processes, seed):
    quotas = [len(range(number, requests, processes)) for number in range(processes)]
    fighters = [
        writers.PROCESSES.Process(target=writers.write, args=(dsn, folder, f"w{n}", seed, quota), daemon=True)
        for n, quota in enumerate(quotas)
    ]
    for fighter in fighters:
        fighter.start()
    for fighter in fighters:
        fighter.join()
    checks.expect(not any(fighter.exitcode for fighter in fighters), "A writer failed.")
    return writers.read_journals(folder)


def report(calls):
    counts = Counter((call.kind, call.outcome) for call in calls for _ in call.users)
    outcomes = (writers.ACKNOWLEDGED, writers.REFUSED, writers.CANCELLED)
    totals = Counter(outcome for _, outcome in counts.elements())
    lines = [
        ("requests", *outcomes),
        *((kind, *(counts[kind, each] for each in outcomes)) for kind in writers.MIX),
    ]
    for name, *cells in (*lines, ("all", *(totals[each] for each in outcomes))):
        print(f"{name:<18}" + "".join(f"{cell:>14}" for cell in cells), flush=True)
    checks.expect(not totals[writers.UNKNOWN], "A writer lost its connection.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=20_000, help="how many must be acknowledged")
    parser.add_argument("--processes", type=int, default=8)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--bin", help="a folder of PostgreSQL's programs, in place of those that the tests use"
    )
    options = parser.parse_args()
    with (
        Cluster(options.bin, deadlock_timeout="20ms") as cluster,
        temporary_database(cluster.dsn) as dsn,
        temporary_database(cluster.dsn) as empty,
        tempfile.TemporaryDirectory() as folder,
    ):
        bank.open_bank(dsn)
        try:
            calls = fight(dsn, Path(folder), options.requests, options.processes, options.seed)
            report(calls)
            checks.check_events(dsn, calls)
            checks.check_writes(dsn)
            checks.check_replay(dsn, empty)
        except checks.Broken as broken:
            return f"FAILED: {broken}"
    print("OK: one event a request, with the right user and in the right order, and the replay is equal.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
