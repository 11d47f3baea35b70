"""Every kind of write and every command, mixed at random over generated tables.

SIDECAR_MACHINE=RUNS:SEED asks for a longer test, such as 200:7.
"""

import os
from collections import Counter

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.machine.machine import Machine
from tests.machine.writing import REQUESTS

RUNS, SEED = map(int, os.environ.get("SIDECAR_MACHINE", "4:1").split(":"))
WRITES = {*REQUESTS, "Batch", "Sql", "rollback"}
COMMANDS = {"Mend", "until", "requests_only", "Rerun", "Revert", "Baseline", "seal", "Erase", "prune"}
SETTINGS = settings(
    max_examples=RUNS,
    stateful_step_count=25,
    phases=[Phase.generate],  # Shrinking would need a new database for each attempt.
    suppress_health_check=list(HealthCheck),
    report_multiple_bugs=False,
)


def test_the_promises_hold_through_any_history(server_dsn):
    done = Counter()
    # What a seed gives depends on Hypothesis's version, so go on until each kind of step has had an effect.
    for number in range(SEED, SEED + 10):
        run_state_machine_as_test(seed(number)(lambda: Machine(server_dsn, done)), settings=SETTINGS)
        if not (untried := (WRITES | COMMANDS) - set(+done)):
            break
    print(dict(done))
    assert not untried
