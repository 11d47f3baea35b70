"""Long logs, made of real requests, and the checked operations that are timed on them."""

import os
from collections.abc import Callable
from pathlib import Path

import sidecar as sc
from benchmarks.contenders.base import PATCHED, row
from benchmarks.contenders.plain import USER, CreateBooking, PatchBooking
from benchmarks.method import expect, timed

BATCH = 2000


def add_creates(app: sc.App, count: int, *, patched: bool = False) -> None:
    """With `patched`, each row gets a Patch as well as its Create."""
    for start in range(0, count, BATCH):
        numbers = range(start, min(count, start + BATCH))
        made = app.execute_many([CreateBooking(**row(number)) for number in numbers], user=USER)
        if patched:
            app.execute_many([PatchBooking(id=each.id, nights=PATCHED) for each in made], user=USER)


def time_on(app: sc.App, operation: Callable[[sc.App, int], None], events: int) -> float:
    with app:
        app.status()  # Connects.
        return timed(lambda: operation(app, events))


def replay(app: sc.App, events: int) -> None:
    _expect_agreement("replay", app.replay(), events)


def verify(app: sc.App, events: int) -> None:
    _expect_agreement("verify", app.verify(), events)


def export(app: sc.App, events: int) -> None:
    with Path(os.devnull).open("w", encoding="utf-8") as nowhere:
        expect("events exported", app.export(nowhere), events)


def _expect_agreement(what: str, report: sc.Report, events: int) -> None:
    found = (report.events, len(report.differences), report.problems)
    expect(f"{what}: events, differences and problems", found, (events, 0, []))
