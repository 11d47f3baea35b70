"""A log, and one ten times as long."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from functools import partial

import sidecar as sc
from benchmarks import logs
from benchmarks.contenders.plain import Booking, Sidecar, bookings
from benchmarks.method import (
    Sample,
    Section,
    Sizes,
    Target,
    expect,
    interleave,
    peak_bytes,
    take_turns,
    timed,
)
from benchmarks.server import Server, settle

Operation = Callable[[sc.App, int], None]
PAGE = 50


def run(server: Server, sizes: Sizes) -> Section:
    small, large = sizes.small_log, 10 * sizes.small_log
    section = Section(
        "Long logs",
        "Half creates and half patches, made by `execute_many`. Replay, verify and export each run in a new "
        "process, whose peak resident memory is given; export's output is thrown away. Histories are of rows "
        f"from all over the table, and a page is {PAGE} events.",
    )
    with _log(server, small) as short, _log(server, large) as long:
        databases = {small: short, large: long}
        _lookups(section, databases, sizes)
        for operation in (logs.replay, logs.verify, logs.export):
            _whole_log(section, operation, databases, sizes.rounds)
    return section


@contextmanager
def _log(server: Server, events: int) -> Iterator[str]:
    with server.database() as dsn:
        with closing(Sidecar(dsn)) as sidecar:
            sidecar.install()
            logs.add_creates(sidecar.app, events // 2, patched=True)
            sidecar.check(events // 2, events // 2)
        settle(dsn)
        yield dsn


def _whole_log(section: Section, operation: Operation, databases: dict[int, str], rounds: int) -> None:
    name, (small, large) = operation.__name__, databases
    turns = {events: partial(_in_new_process, operation, dsn, events) for events, dsn in databases.items()}
    results = take_turns(turns, rounds, warm_up=False)
    seconds = {events: Sample([turn[0] for turn in each]) for events, each in results.items()}
    memory = {events: Sample([turn[1] for turn in each]) for events, each in results.items()}
    for events in databases:
        section.add(f"{name} (s)", f"{events:,} events", seconds[events])
        section.add(f"{name} (peak MB)", f"{events:,} events", memory[events])
    section.targets += [
        Target(f"{name}: time, long log over short", seconds[large] / seconds[small], "at most", 12),
        Target(f"{name}: peak memory, long log over short", memory[large] / memory[small], "at most", 1.3),
        Target(f"{name}: peak memory on the long log, in MB", memory[large], "under", 200),
    ]


def _in_new_process(operation: Operation, dsn: str, events: int) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, operation, dsn, events).result()


def _measure(operation: Operation, dsn: str, events: int) -> tuple[float, float]:
    return logs.time_on(bookings(dsn), operation, events), peak_bytes() / 1e6


def _lookups(section: Section, databases: dict[int, str], sizes: Sizes) -> None:
    small, large = databases
    with bookings(databases[small]) as short, bookings(databases[large]) as long:
        for name, lookup in {"one row's history": _histories, "the newest page": _pages}.items():
            turns = {
                events: partial(timed, partial(lookup, app, events // 2, sizes.lookups))
                for events, app in ((small, short), (large, long))
            }
            times = interleave(turns, sizes.short_rounds)
            for events, sample in times.items():
                section.add(f"{name} (ms)", f"{events:,} events", sample.scaled(1000 / sizes.lookups))
            section.targets.append(
                Target(f"{name}: time, long log over short", times[large] / times[small], "at most", 1.5)
            )


def _histories(app: sc.App, rows: int, count: int) -> None:
    for number in range(count):
        events = app.events(Booking, 1 + number * rows // count)
        expect("a row's history", [event.event_type for event in events], ["Create", "Patch"])


def _pages(app: sc.App, rows: int, count: int) -> None:
    for _ in range(count):
        page = list(app.events(newest_first=True, limit=PAGE))
        expect("the newest page's length and first row", (len(page), page[0].model_id), (PAGE, str(rows)))
