"""Several writers on different rows. Each is a process, so that Python's lock is not what is measured."""

import multiprocessing
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import cache, partial
from multiprocessing.synchronize import Barrier

from benchmarks.contenders.base import PATCHED, row
from benchmarks.contenders.lineup import BARE, SIDECAR, connect, lined_up
from benchmarks.method import Section, Sizes, Target, interleave
from benchmarks.server import Server

WRITERS = (1, 2, 8)
_WARM_UP = 10
_barriers: dict[int, Barrier] = {}
_connected = cache(connect)


def run(server: Server, sizes: Sizes) -> Section:
    count = sizes.writes_per_writer // 2
    section = Section(
        "Concurrent writers",
        f"Each writer creates and patches {count} rows of its own, with durable commits.",
    )
    processes = multiprocessing.get_context("spawn")
    barriers = {writers: processes.Barrier(writers) for writers in WRITERS}
    with (
        server.database() as dsn,
        lined_up([BARE, SIDECAR], dsn, section) as contenders,
        ProcessPoolExecutor(max(WRITERS), processes, _start_worker, (barriers,)) as pool,
    ):
        turns = {
            (name, writers): partial(_rate, pool, name, dsn, writers, count)
            for writers in WRITERS
            for name in contenders
        }
        rates = interleave(turns, sizes.rounds)
        written = sum(WRITERS) * (sizes.rounds + 1) * (count + _WARM_UP)
        for contender in contenders.values():
            contender.check(written, written)
    for (name, writers), sample in rates.items():
        section.add(name, f"{writers} at once (writes a second)", sample)
    for writers in WRITERS[1:]:
        ours, bare = (rates[name, writers] / rates[name, 1] for name in (SIDECAR, BARE))
        section.targets.append(
            Target(f"{writers} writers: speed-up over bare statements'", ours / bare, "at least", 0.8)
        )
    return section


def _rate(pool: Executor, name: str, dsn: str, writers: int, count: int) -> float:
    running = [pool.submit(_write, name, dsn, writers, count) for _ in range(writers)]
    starts, ends = zip(*(each.result() for each in running), strict=True)
    return float(2 * count * writers / (max(ends) - min(starts)))


def _start_worker(barriers: dict[int, Barrier]) -> None:
    _barriers.update(barriers)


def _write(name: str, dsn: str, writers: int, count: int) -> tuple[float, float]:
    contender = _connected(name, dsn)
    rows = [row(number) for number in range(count)]
    for number in range(_WARM_UP):
        contender.patch(contender.create(row(number)), PATCHED)
    _barriers[writers].wait(timeout=300)
    start = time.monotonic()  # One clock for all processes.
    for values in rows:
        contender.patch(contender.create(values), PATCHED)
    return start, time.monotonic()
