"""Replaying the Pagila history: fifteen tables, with foreign keys and triggers of their own."""

import os
from collections.abc import Sequence
from itertools import groupby, islice
from pathlib import Path

import sidecar as sc
from benchmarks import logs
from benchmarks.method import Section, Sizes, Target, expect, interleave, timed
from benchmarks.server import Server, ask, settle
from examples.pagila.history import Step, history
from examples.pagila.requests import REQUESTS

DATA = Path(os.environ.get("PAGILA_DIR") or Path(__file__).resolve().parents[3] / "shared" / "pagila")
SINGLY, REPLAY, VERIFY = "one transaction per event", "replay", "verify"
_RECORDED = "SELECT count(request_type) FROM sidecar.crud_event"


def run(server: Server, sizes: Sizes) -> Section:
    if not DATA.is_dir():
        return Section(
            "Pagila", "", left_out=["The Pagila data was not found: set PAGILA_DIR to its folder."]
        )
    steps = list(islice(history(DATA), sizes.pagila_requests))
    middle = len(steps) // 2
    sample = steps[middle : middle + sizes.single_transactions]
    section = Section(
        "Pagila",
        f"{len(steps):,} requests. One transaction per event is `app.execute`, with durable commits, of the "
        f"{len(sample):,} that follow the middle of the history, on the tables as they stood there.",
    )
    with server.database() as halfway:
        ask(halfway, (DATA / "tables.sql").read_text(encoding="utf-8"))
        _load(halfway, steps[:middle])
        with server.database(copy_of=halfway) as whole:
            _load(whole, steps[middle:])
            expect("requests recorded", ask(whole, _RECORDED), len(steps))
            turns = {
                SINGLY: lambda: _singly(server, halfway, sample) / len(sample),
                REPLAY: lambda: logs.time_on(_app(whole), logs.replay, len(steps)) / len(steps),
                VERIFY: lambda: logs.time_on(_app(whole), logs.verify, len(steps)) / len(steps),
            }
            times = interleave(turns, sizes.rounds, warm_up=False)
    for name, each in times.items():
        section.add(name, "events a second", each.rate(1))
    section.targets += [
        Target(
            "replay of Pagila: rate over single transactions'", times[SINGLY] / times[REPLAY], "at least", 10
        ),
        Target("verify of Pagila: rate over replay's", times[REPLAY] / times[VERIFY], "at least", 2),
    ]
    return section


def _app(dsn: str) -> sc.App:
    return sc.App(dsn, requests=REQUESTS)


def _load(dsn: str, steps: Sequence[Step]) -> None:
    with _app(dsn) as app:
        app.install()
        for user, own in groupby(steps, key=lambda step: step[1]):
            app.execute_many([request for request, _ in own], user=user)
    settle(dsn)


def _singly(server: Server, halfway: str, steps: Sequence[Step]) -> float:
    with server.database(copy_of=halfway) as dsn, _app(dsn) as app:
        before = ask(dsn, _RECORDED)
        app.status()  # Connects.
        seconds = timed(lambda: [app.execute(request, user=user) for request, user in steps])
        expect("requests recorded singly", ask(dsn, _RECORDED) - before, len(steps))
    return seconds
