"""One write at a time, against the peers."""

from functools import partial

from benchmarks.contenders.base import PATCHED, Contender, row
from benchmarks.contenders.lineup import BARE, DJANGO, EVERYONE, PGHISTORY, SIDECAR, lined_up
from benchmarks.method import Sample, Section, Sizes, Target, take_turns, timed
from benchmarks.server import Server, settle

DURABLE, NOT_DURABLE = "durable", "synchronous_commit=off"


def run(server: Server, sizes: Sizes) -> Section:
    section = Section(
        "One write",
        f"One client, one transaction a write, building the request or object included. {sizes.short_rounds} "
        f"rounds of {sizes.writes} creates, then a patch of one column in each.",
    )
    with server.database() as dsn, lined_up(EVERYONE, dsn, section) as contenders:
        turns = {name: partial(_turn, contender, sizes.writes) for name, contender in contenders.items()}
        for mode in (DURABLE, NOT_DURABLE):
            with server.commits(durable=mode == DURABLE):
                results = take_turns(turns, sizes.short_rounds)
            for work in ("create", "patch"):
                times = {name: Sample([turn[work] for turn in rounds]) for name, rounds in results.items()}
                _report(section, work, mode, times)
            settle(dsn)
        written = 2 * (sizes.short_rounds + 1) * sizes.writes
        for contender in contenders.values():
            contender.check(written, written)
    return section


def column(work: str, mode: str) -> str:
    return f"{work}, {mode} (µs)"


def _turn(contender: Contender, count: int) -> dict[str, float]:
    rows = [row(number) for number in range(count)]
    made: list[object] = []

    def patch() -> None:
        for each in made:
            contender.patch(each, PATCHED)

    creating = timed(lambda: made.extend(map(contender.create, rows)))
    return {"create": creating / count, "patch": timed(patch) / count}


def _report(section: Section, work: str, mode: str, times: dict[str, Sample]) -> None:
    for name, sample in times.items():
        section.add(name, column(work, mode), sample.scaled(1e6))
    ours, label, targets = times[SIDECAR], f"{work}, {mode}", section.targets
    limit = 1.35 if mode == DURABLE else 1.8
    targets.append(Target(f"{label}: time over the bare statement's", ours / times[BARE], "at most", limit))
    if DJANGO in times:
        targets.append(
            Target(f"{label}: time over the unaudited Django ORM's", ours / times[DJANGO], "under", 1)
        )
    if PGHISTORY in times and mode == NOT_DURABLE:
        targets.append(
            Target(f"{label}: rate over django-pghistory's", times[PGHISTORY] / ours, "at least", 1.8)
        )
