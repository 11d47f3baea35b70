"""Replaying creates, against the least that running them again could cost."""

from contextlib import closing
from decimal import Decimal

import psycopg
from pydantic import BaseModel

from benchmarks import logs
from benchmarks.contenders.base import COLUMNS, TABLE
from benchmarks.contenders.plain import Sidecar, bookings
from benchmarks.method import Section, Sizes, Target, expect, interleave, timed
from benchmarks.server import Server, ask, settle

COPY, REPLAY, VERIFY = "validate and COPY", "replay", "verify"
RESTORE, INTO = "replay, after losing every row", "replay --into"
_DIGEST = "SELECT md5(string_agg(b::text, '' ORDER BY id)) FROM {} b"
_ENABLE_TRIGGERS = """
SELECT string_agg(format(
    'ALTER TABLE booking ENABLE %s TRIGGER %I', CASE tgenabled WHEN 'A' THEN 'ALWAYS' END, tgname), '; ')
FROM pg_trigger WHERE tgrelid = 'booking'::regclass"""


class Body(BaseModel):
    guest: str
    email: str
    room: str
    note: str
    nights: int
    cost: Decimal


def run(server: Server, sizes: Sizes) -> Section:
    count = sizes.creates
    section = Section(
        "Replay of creates",
        f"A log of {count:,} creates. `replay` builds every row and compares it with the live one. "
        "After a loss it also writes the rows and records that, and `--into` copies the log as well. "
        "The floor reads each body from the log, validates it with pydantic and loads it by COPY.",
    )
    with server.database() as dsn:
        with closing(Sidecar(dsn)) as sidecar:
            sidecar.install()
            logs.add_creates(sidecar.app, count)
            sidecar.check(count, 0)
        settle(dsn)
        turns = {
            COPY: lambda: _validate_and_copy(dsn),
            REPLAY: lambda: logs.time_on(bookings(dsn), logs.replay, count),
            VERIFY: lambda: logs.time_on(bookings(dsn), logs.verify, count),
            RESTORE: lambda: _restore(server, dsn),
            INTO: lambda: _replay_into(server, dsn),
        }
        times = interleave(turns, sizes.rounds, warm_up=False)
    for name, sample in times.items():
        section.add(name, "events a second", sample.rate(count))
    section.targets += [
        Target(
            "replay of creates: rate over validate-and-COPY's", times[COPY] / times[REPLAY], "at least", 0.5
        ),
        Target("verify of creates: rate over replay's", times[REPLAY] / times[VERIFY], "at least", 2),
    ]
    return section


def _validate_and_copy(dsn: str) -> float:
    def load() -> None:
        bodies = "COPY (SELECT key, body FROM sidecar.event ORDER BY id) TO STDOUT"
        with (
            reader.cursor().copy(bodies) as source,
            writer.cursor().copy(f"COPY copied (id, {COLUMNS}) FROM STDIN") as sink,
        ):
            for key, body in source.rows():
                sink.write_row((key, *vars(Body.model_validate_json(body)).values()))

    ask(dsn, TABLE.format("copied"))
    with psycopg.connect(dsn, autocommit=True) as reader, psycopg.connect(dsn, autocommit=True) as writer:
        seconds = timed(load)
    _expect_same_rows(COPY, dsn, "copied", dsn)
    ask(dsn, "DROP TABLE copied")
    return seconds


def _restore(server: Server, dsn: str) -> float:
    with server.database(copy_of=dsn) as damaged, bookings(damaged) as app:
        _lose_rows(damaged)
        seconds = timed(app.replay)
        _expect_same_rows(RESTORE, damaged, "booking", dsn)
    return seconds


def _lose_rows(dsn: str) -> None:
    """Behind the log's back, leaving each trigger as it was."""
    ask(dsn, "ALTER TABLE booking DISABLE TRIGGER USER; TRUNCATE booking; " + ask(dsn, _ENABLE_TRIGGERS))


def _replay_into(server: Server, dsn: str) -> float:
    with server.database() as target, bookings(dsn) as app:
        ask(target, TABLE.format("booking"))
        seconds = timed(lambda: app.replay(into=target))
        _expect_same_rows(INTO, target, "booking", dsn)
    return seconds


def _expect_same_rows(what: str, dsn: str, table: str, original: str) -> None:
    expect(
        f"{what}: digest of the rows",
        ask(dsn, _DIGEST.format(table)),
        ask(original, _DIGEST.format("booking")),
    )
