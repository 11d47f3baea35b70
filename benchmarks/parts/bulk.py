"""Plain SQL on many rows, where only the triggers differ."""

from functools import partial

from benchmarks.contenders.base import COLUMNS, PATCHED, row
from benchmarks.contenders.lineup import BARE, PGHISTORY, PGHISTORY_STATEMENTS, SIDECAR, lined_up
from benchmarks.method import Section, Sizes, Target, interleave, timed
from benchmarks.server import Server, ask

LIMITS = {PGHISTORY: 0.5, PGHISTORY_STATEMENTS: 1.5}


def run(server: Server, sizes: Sizes) -> Section:
    section = Section(
        "Bulk SQL",
        f"One INSERT of {sizes.bulk_rows:,} rows, then one UPDATE of them all, in one transaction. "
        "Each turn has a new database.",
    )
    names = [BARE, SIDECAR, *LIMITS]
    with server.database() as dsn, lined_up(names, dsn, section) as contenders:
        turns = {name: partial(_turn, server, section, name, sizes.bulk_rows) for name in contenders}
    times = interleave(turns, sizes.rounds, warm_up=False)
    for name, sample in times.items():
        section.add(name, "seconds", sample)
        if name in LIMITS:
            section.targets.append(
                Target(f"bulk SQL: time over {name}", times[SIDECAR] / sample, "at most", LIMITS[name])
            )
    return section


def _turn(server: Server, section: Section, name: str, count: int) -> float:
    with server.database() as dsn, lined_up([name], dsn, section) as contenders:
        contender, values = contenders[name], row(0)
        statements = [
            f"INSERT INTO {contender.table} ({COLUMNS}) SELECT 'Guest ' || n, 'guest' || n || '@example.com',"
            f" '{values['room']}', '{values['note']}', 1 + mod(n, 14), {values['cost']}"
            f" FROM generate_series(1, {count}) n",
            f"UPDATE {contender.table} SET nights = {PATCHED}",
        ]
        contender.script(["SELECT 1"])  # Connects.
        ask(dsn, "CHECKPOINT")
        seconds = timed(lambda: contender.script(statements))
        contender.check(count, count)
    return seconds
