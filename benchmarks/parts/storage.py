"""What a history takes on disk."""

from benchmarks.contenders.base import PATCHED, Contender, row
from benchmarks.contenders.lineup import BARE, DJANGO, EVERYONE, lined_up
from benchmarks.method import Sample, Section, Sizes
from benchmarks.server import Server, ask

_SIZE = """
SELECT sum(pg_total_relation_size(relid) - pg_relation_size(relid, 'fsm') - pg_relation_size(relid, 'vm'))
FROM pg_stat_user_tables WHERE relname <> '{}'"""


def run(server: Server, sizes: Sizes) -> Section:
    section = Section(
        "Bytes per event",
        f"The growth of every table and index but the row's own, over {sizes.stored_rows:,} creates and "
        "then a patch of each. Sidecar keeps the request as well as the row before and after.",
    )
    audited = [name for name in EVERYONE if name not in (BARE, DJANGO)]
    with (
        server.database() as dsn,
        lined_up(audited, dsn, section) as contenders,
        server.commits(durable=False),
    ):
        for name, contender in contenders.items():
            for work, size in _growth(contender, sizes.stored_rows).items():
                section.add(name, f"{work} (bytes)", Sample([size / sizes.stored_rows]))
    return section


def _growth(contender: Contender, count: int) -> dict[str, int]:
    def size() -> int:
        return int(ask(contender.dsn, _SIZE.format(contender.table)))

    contender.create(row(0))  # A table's first pages are no event's cost.
    empty = size()
    made = [contender.create(row(number)) for number in range(count)]
    created = size()
    for each in made:
        contender.patch(each, PATCHED)
    contender.check(count + 1, count)
    return {"create": created - empty, "patch": size() - created}
