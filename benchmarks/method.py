"""How everything is measured: interleaved rounds, their median and spread, and targets."""

import gc
import operator
import re
import resource
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeVar

K = TypeVar("K")
T = TypeVar("T")


@dataclass(frozen=True)
class Sizes:
    rounds: int = 5
    short_rounds: int = 15
    """For work so brief that more rounds cost nothing."""
    writes: int = 200
    writes_per_writer: int = 500
    batch: int = 1000
    bulk_rows: int = 100_000
    stored_rows: int = 2500
    creates: int = 50_000
    single_transactions: int = 2000
    pagila_requests: int | None = None
    small_log: int = 100_000
    lookups: int = 50


QUICK = Sizes(
    rounds=2,
    short_rounds=2,
    writes=5,
    writes_per_writer=6,
    batch=20,
    bulk_rows=200,
    stored_rows=40,
    creates=200,
    single_transactions=20,
    pagila_requests=300,
    small_log=100,
    lookups=2,
)


class WrongResult(Exception):
    """A contender did not do the work that it was timed for."""


def expect(what: str, actual: object, expected: object) -> None:
    if actual != expected:
        raise WrongResult(f"{what}: {actual!r}, where {expected!r} was expected.")


@dataclass(frozen=True)
class Sample:
    """One figure from each round."""

    rounds: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.rounds)

    def __truediv__(self, other: "Sample") -> "Sample":
        """Round by round, so that a slow spell of the machine falls on both sides."""
        return Sample([mine / theirs for mine, theirs in zip(self.rounds, other.rounds, strict=True)])

    def scaled(self, factor: float) -> "Sample":
        return Sample([value * factor for value in self.rounds])

    def rate(self, count: int) -> "Sample":
        return Sample([count / seconds for seconds in self.rounds])


_COMPARISONS = {"at most": operator.le, "at least": operator.ge, "under": operator.lt}


@dataclass(frozen=True)
class Target:
    name: str
    sample: Sample
    comparison: Literal["at most", "at least", "under"]
    limit: float

    @property
    def met(self) -> bool:
        return bool(_COMPARISONS[self.comparison](self.sample.median, self.limit))


@dataclass
class Section:
    title: str
    method: str
    table: dict[str, dict[str, Sample]] = field(default_factory=dict)
    """By row, then by column. A column's name gives its unit."""
    targets: list[Target] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)

    def add(self, row: str, column: str, sample: Sample) -> None:
        self.table.setdefault(row, {})[column] = sample


def timed(work: Callable[[], object]) -> float:
    gc.collect()  # One contender's garbage is not for the next to collect.
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def take_turns(turns: Mapping[K, Callable[[], T]], rounds: int, *, warm_up: bool = True) -> dict[K, list[T]]:
    """Each has one turn a round, and each round starts with the next of them."""
    names = list(turns)
    results: dict[K, list[T]] = {name: [] for name in names}
    for number in range(-1 if warm_up else 0, rounds):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            result = turns[name]()
            if number >= 0:
                results[name].append(result)
    return results


def interleave(
    turns: Mapping[K, Callable[[], float]], rounds: int, *, warm_up: bool = True
) -> dict[K, Sample]:
    return {name: Sample(values) for name, values in take_turns(turns, rounds, warm_up=warm_up).items()}


def peak_bytes() -> int:
    """The most memory that this process has held."""
    # On Linux, getrusage starts a process at its parent's peak. macOS has no /proc, and counts in bytes.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
