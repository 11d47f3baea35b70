"""`execute_many` against one request at a time."""

from contextlib import closing

from benchmarks.contenders.base import row
from benchmarks.contenders.plain import USER, CreateBooking, Sidecar
from benchmarks.method import Section, Sizes, Target, interleave, timed
from benchmarks.server import Server

SINGLE, MANY = "execute", "execute_many"


def run(server: Server, sizes: Sizes) -> Section:
    section = Section(
        "Batches", f"{sizes.batch:,} creates with durable commits, building the requests included."
    )
    rows = [row(number) for number in range(sizes.batch)]
    with server.database() as dsn, closing(Sidecar(dsn)) as sidecar:
        sidecar.install()

        def many() -> None:
            sidecar.app.execute_many([CreateBooking(**values) for values in rows], user=USER)

        turns = {SINGLE: lambda: timed(lambda: list(map(sidecar.create, rows))), MANY: lambda: timed(many)}
        times = interleave(turns, sizes.rounds)
        sidecar.check(2 * (sizes.rounds + 1) * sizes.batch, 0)
    for name, sample in times.items():
        section.add(name, "requests a second", sample.rate(sizes.batch))
    section.targets.append(
        Target("execute_many: rate over single requests'", times[SINGLE] / times[MANY], "at least", 8)
    )
    return section
