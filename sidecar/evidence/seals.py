"""The hash chain: `seal` extends it over the committed events, and `check_chain` checks the log against it.

A seal covers up to 1,000 events, and the layouts and suppressed writes that are new. Its head also covers
the seal before it, so one head that is kept elsewhere, an anchor, vouches for all of the log up to there.
encoding.py has the hashes.
"""

import json
import os
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from datetime import datetime
from functools import lru_cache
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import Any, NamedTuple

from sidecar.catalog.version import require_installed
from sidecar.database.cursors import Rows, streamed
from sidecar.database.sessions import Connection, Progress, no_progress, run, snapshot, transaction
from sidecar.errors import InvalidRequest, SetupError
from sidecar.evidence.encoding import (
    NO_HEAD,
    SALT_SIZE,
    Part,
    Removal,
    Salts,
    Seal,
    change_part,
    digest_of_events,
    digest_of_lines,
    event_digest,
    event_part,
)
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
EVENTS_PER_SEAL = 1000
_LOWEST_ID = -(2**63)
_WAIT_SECONDS = 0.2

MOST_PROBLEMS = 20
_EVENTS_PER_QUERY = 2000

_Finding = tuple[int, str]
"""The first event that it concerns, and the sentence."""


class ChainEnd(NamedTuple):
    number: int
    settled: int
    head: bytes


class _Horizon(NamedTuple):
    newest: int
    settled: int
    """Every event up to this id that will ever commit has done so."""
    writers: list[str]


def seal(connection: Connection, *, progress: Progress = no_progress) -> str:
    """Seals every committed event, and returns the head of the chain. Each seal commits by itself."""
    check_ready(connection)
    horizon = _horizon(connection)
    start, done = _LOWEST_ID, 0
    progress("Sealing", done, None)
    while True:
        with transaction(connection):
            run(connection, SQL["lock"])
            latest = latest_seal(connection)
            # What turns up among settled events was inserted, and sealing it would vouch for it.
            start = max(start, latest.settled + 1) if latest else start
            ids = [row[0] for row in run(connection, SQL["unsealed"], start, horizon.newest, EVENTS_PER_SEAL)]
            more = len(ids) == EVENTS_PER_SEAL
            settled = min(horizon.settled, ids[-1]) if more else horizon.settled
            head = add_seal(connection, ids, settled, horizon.writers, with_facts=not (more and done))
        done += len(ids)
        progress("Sealing", done, None)
        if not more:
            return head.hex()
        start = ids[-1] + 1


def check_ready(connection: Connection) -> None:
    """Raise unless the schema is ours and the log is whole, as sealing, erasing and pruning need."""
    require_installed(connection)
    if run(connection, SQL["restoring"]).fetchall()[0][0]:
        raise SetupError("This database is still being filled by `replay --into`. Run that to its end first.")


def latest_seal(connection: Connection) -> ChainEnd | None:
    row = run(connection, SQL["latest"]).fetchone()
    return ChainEnd(*row) if row else None


def _horizon(connection: Connection) -> _Horizon:
    # In this order: whoever holds a lower id than the newest has ended, or is among the writers.
    newest = run(connection, SQL["newest"]).fetchall()[0][0]
    writers = list(outlasting_writers(connection, _WAIT_SECONDS))
    if not writers:
        return _Horizon(newest, newest, [])
    # Preparing a transaction changes its name, so it could be any earlier seal's writer.
    earlier = None if "prepared" in writers else run(connection, SQL["settled_earlier"], writers).fetchone()
    return _Horizon(newest, min(newest, earlier[0] or 0) if earlier else 0, writers)


def outlasting_writers(
    connection: Connection, seconds: float, began_by: datetime | None = None
) -> dict[str, int | None]:
    """The transactions that hold an event id now and still do after a wait, each with its process."""
    deadline = time.monotonic() + seconds
    writers = dict(run(connection, SQL["writers"], began_by).fetchall())
    while writers and time.monotonic() < deadline:
        time.sleep(0.01)
        now = run(connection, SQL["writers"], began_by)
        writers = {name: process for name, process in now if name in writers or name == "prepared"}
    return writers


def add_seal(
    connection: Connection,
    ids: Sequence[int],
    settled: int,
    writers: Sequence[str] = (),
    *,
    pruned: int | None = None,
    with_facts: bool = True,
) -> bytes:
    """Adds a seal unless it would say nothing new, and returns the head. The caller holds the lock."""
    latest = latest_seal(connection)
    number, previous = (latest.number + 1, latest.head) if latest else (1, NO_HEAD)
    facts = with_facts and run(connection, SQL["add_facts"], number, pruned).rowcount
    if latest and not ids and not facts and settled <= latest.settled:
        return latest.head
    with streamed(connection, SQL["facts"], number) as rows:
        facts_digest = digest_of_lines(fact for (fact,) in rows)
    events_digest = _add_events(connection, number, ids)
    sealed_at, microseconds = run(connection, SQL["clock"]).fetchall()[0]
    settled = max(settled, latest.settled) if latest else settled
    sealed = Seal(number, microseconds, settled, pruned, max(ids, default=None), events_digest, facts_digest)
    head = sealed.head(previous)
    run(connection, SQL["add_seal"], number, sealed_at, *sealed[2:], head, list(ids), list(writers))
    return head


def _add_events(connection: Connection, number: int, ids: Sequence[int]) -> bytes:
    salts = {event_id: os.urandom(SALT_SIZE) for event_id in ids}
    digests = {
        event_id: event_digest(parts, Salts(salts[event_id], None))
        for event_id, parts in read_parts(connection, ids)
    }
    run(connection, SQL["add_events"], number, list(ids), [digests[i] for i in ids], list(salts.values()))
    return digest_of_events(digests.items())


class _Prune(NamedTuple):
    """The last prune's seal and checkpoint, which say what may be missing from the log."""

    seal: int | None = None
    last_id: int | None = None

    def took(self, seal: int, event_id: int | None) -> bool:
        if self.seal is None or self.last_id is None or event_id is None:
            return False
        return seal < self.seal and event_id <= self.last_id

    def took_all_of(self, sealed: Seal) -> bool:
        if sealed.pruned is not None:
            return sealed.number != self.seal
        return self.took(sealed.number, sealed.last_id)

    def digests(self, seal: int, archived: Any) -> list[tuple[int, bytes]]:
        try:
            pairs = [(int(event_id), bytes.fromhex(digest)) for event_id, digest in archived.items()]
        except (ValueError, TypeError, AttributeError):
            return []
        return [pair for pair in pairs if self.took(seal, pair[0])]


class _SealedEvent(NamedTuple):
    event_id: int
    digest: bytes
    salt: bytes | None
    kept_salts: Any
    erased_by: list[int] | None


def check_chain(
    connection: Connection,
    *,
    anchor: str | None = None,
    progress: Progress = no_progress,
    until: int | None = None,
) -> list[str]:
    """Return what is wrong with the chain, earliest event first, or that no seal has `anchor` as its head.

    `until` leaves the contents of later events unchecked.
    """
    wanted = None if anchor is None else _parse_anchor(anchor)
    with snapshot(connection):
        if not run(connection, SQL["anything_sealed"]).fetchall()[0][0]:
            return [_unknown_anchor(wanted)] if wanted else []
        prune = _Prune(*run(connection, SQL["last_prune"]).fetchone() or ())
        settled, total = run(connection, SQL["extent"]).fetchall()[0]
        seal_findings, anchored = _check_seals(connection, prune, wanted)
        findings = [
            *_check_events(connection, until, None if until or prune.seal else total, progress),
            *_check_coverage(connection, prune, settled),
            *seal_findings,
        ]
        problems = list(dict.fromkeys(text for _, text in sorted(findings, key=itemgetter(0))))
        if len(problems) > MOST_PROBLEMS:
            problems[MOST_PROBLEMS:] = ["There are more breaks in the chain after these."]
        problems += _check_facts(connection, prune)
    return [*problems, _unknown_anchor(wanted)] if wanted and not anchored else problems


def _parse_anchor(anchor: str) -> bytes:
    if not re.fullmatch(r"[0-9a-fA-F]{64}", anchor.strip()):
        raise InvalidRequest("An anchor is the 64 hexadecimal digits that `sidecar seal` printed.")
    return bytes.fromhex(anchor.strip())


def _unknown_anchor(anchor: bytes) -> str:
    return (
        f"No seal has the anchor {anchor.hex()} as its head: the chain was rewritten or cut short, "
        "or the anchor is another log's."
    )


class _BySeal:
    """Hands out rows that are sorted by their seal's number, a seal at a time."""

    def __init__(self, rows: Rows) -> None:
        self._groups = groupby(rows, itemgetter(0))
        self._group = next(self._groups, None)

    def of(self, number: int) -> Rows:
        while self._group and self._group[0] < number:
            self._group = next(self._groups, None)
        return (row[1:] for row in self._group[1]) if self._group and self._group[0] == number else iter(())


def _check_seals(connection: Connection, prune: _Prune, anchor: bytes | None) -> tuple[list[_Finding], bool]:
    findings: list[_Finding] = []
    previous, anchored, settled = NO_HEAD, False, None
    with (
        streamed(connection, SQL["seals"]) as seals,
        streamed(connection, SQL["digests"]) as digest_rows,
        streamed(connection, SQL["sealed_facts"]) as fact_rows,
    ):
        digests, facts = _BySeal(digest_rows), _BySeal(fact_rows)
        for *fields, head, listed, archived in seals:
            sealed = Seal(*fields)
            found = []
            if not prune.took_all_of(sealed):
                held = sorted([*prune.digests(sealed.number, archived or {}), *digests.of(sealed.number)])
                found += _check_digests(sealed, held, listed, settled)
            if sealed.head(previous) != head:
                found.append(_broken(sealed, listed, "was edited, or a seal before it was removed or remade"))
            elif digest_of_lines(fact for (fact,) in facts.of(sealed.number)) != sealed.facts_digest:
                found.append(_broken(sealed, listed, "has other layouts or markers than it was made with"))
            if len(findings) <= MOST_PROBLEMS:
                findings += found
            previous, anchored = head, anchored or head == anchor
            settled = sealed.settled if settled is None else max(settled, sealed.settled)
    return findings, anchored


def _check_digests(
    sealed: Seal, digests: list[Any], listed: Sequence[int | None], settled: int | None
) -> list[_Finding]:
    ids = [event_id for event_id, _ in digests]
    if digest_of_events(digests) != sealed.events_digest:
        lost = sorted({event_id for event_id in listed if event_id is not None} - set(ids))
        added = sorted(set(ids) - set(listed))
        return [
            *[_lost(i) for i in lost[:MOST_PROBLEMS]],
            *[_inserted(i) for i in added[:MOST_PROBLEMS]],
        ] or [_broken(sealed, listed, "does not match them: one was edited, removed or inserted")]
    # Anyone who can write to the log can add a well-made seal, so one must not reach back.
    if sealed.pruned is not None:
        return [] if ids == [sealed.pruned] else [_broken(sealed, listed, "holds more than its checkpoint")]
    return [_inserted(i) for i in ids if settled is not None and i <= settled][:MOST_PROBLEMS]


def _broken(sealed: Seal, listed: Sequence[int | None], how: str) -> _Finding:
    ids = [event_id for event_id in listed if event_id is not None]
    if not ids:
        return sealed.settled, f"Seal {sealed.number}, made after event {sealed.settled}, {how}."
    return max(ids), f"Seal {sealed.number}, over {_span(min(ids), max(ids))}, {how}."


def _span(first: int, last: int) -> str:
    return f"event {first}" if first == last else f"events {first} to {last}"


def _lost(event_id: int) -> _Finding:
    return event_id, f"Event {event_id} or its digest was removed after it was sealed."


def _inserted(event_id: int) -> _Finding:
    return event_id, f"Event {event_id} was inserted among events that were already sealed."


def _check_coverage(connection: Connection, prune: _Prune, settled: int) -> Iterator[_Finding]:
    for event_id, listed in run(connection, SQL["uncovered"], settled, prune.last_id, MOST_PROBLEMS + 1):
        lost = listed and event_id >= (prune.last_id or 0)
        yield _lost(event_id) if lost else _inserted(event_id)
    first, last = run(connection, SQL["strays"]).fetchall()[0]
    if first is not None:
        yield first, f"The seal over {_span(first, last)} was removed."
    for (event_id,) in run(connection, SQL["lost_checkpoint"]):
        yield 0, f"Event {event_id}, the checkpoint of a prune, was removed."


def _check_events(
    connection: Connection, until: int | None, total: int | None, progress: Progress
) -> list[_Finding]:
    findings: list[_Finding] = []
    checker, done = _EventChecker(connection), 0
    progress("Checking seals", done, total)
    with streamed(connection, SQL["records"], until) as rows:
        while len(findings) <= MOST_PROBLEMS and (batch := list(islice(rows, _EVENTS_PER_QUERY))):
            findings += checker.check([_SealedEvent(*row) for row in batch])
            done += len(batch)
            progress("Checking seals", done, total)
    return findings


class _EventChecker:
    """Hashes sealed events again, allowing for what Erase events account for."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._removed_by = lru_cache(maxsize=64)(self._read_erasure)

    def check(self, records: list[_SealedEvent]) -> Iterator[_Finding]:
        waiting = {record.event_id: record for record in records}
        for event_id, parts in read_parts(self._connection, list(waiting)):
            if fault := self._fault(waiting.pop(event_id), parts):
                yield event_id, f"Event {event_id} {fault}."
        for event_id in waiting:
            yield event_id, f"Event {event_id} was removed after it was sealed."

    def _fault(self, record: _SealedEvent, parts: Iterator[Part]) -> str | None:
        removals: dict[int, list[Removal]] = {}
        try:
            for erase_id in reversed(record.erased_by or ()):
                account = self._removed_by(erase_id).get(str(record.event_id))
                if account is None:
                    return f"was altered, and there is no Erase event {erase_id} that accounts for it"
                for number, removal in account.items():
                    removals.setdefault(int(number), []).append(Removal(**removal))
            intact = event_digest(parts, Salts(record.salt, record.kept_salts), removals) == record.digest
        except (ValueError, TypeError, LookupError, AttributeError):
            intact = False  # Neither the salts nor the account is as `erase` writes them.
        return None if intact else "was edited after it was sealed"

    def _read_erasure(self, event_id: int) -> Any:
        row = run(self._connection, SQL["erasure"], event_id).fetchone()
        return json.loads(row[0])["removed"] if row else {}


def _check_facts(connection: Connection, prune: _Prune) -> list[str]:
    problems = [
        f"The marker of a suppressed write was edited or removed after it was sealed. It was {fact}."
        if fact.startswith('["unlogged"')
        else f"A table's layout was edited or removed after it was sealed. It was {fact}."
        for (fact,) in run(connection, SQL["lost_facts"], prune.seal, MOST_PROBLEMS)
    ]
    tables = run(connection, SQL["misdirected"])
    return problems + [f"Table {name} is no longer tied to its newest layout." for (name,) in tables]


def read_parts(connection: Connection, ids: Sequence[int]) -> Iterator[tuple[int, Iterator[Part]]]:
    """Those of the events that exist, by id. An event's parts are good until the next is asked for."""
    with ExitStack() as cursors:
        # After a large Baseline the planner takes every token for a common one, and would scan for each.
        earlier = run(connection, SQL["prefer_indexes"]).fetchall()[0][0]
        events = cursors.enter_context(streamed(connection, SQL["events"], list(ids)))
        changes = cursors.enter_context(streamed(connection, SQL["changes"], list(ids)))
        run(connection, SQL["restore_planner"], earlier)
        groups = groupby(changes, itemgetter(0))
        group = next(groups, None)
        for event_id, *fields in events:
            own = [event_part(*fields)]
            if group and group[0] == event_id:
                yield event_id, chain(own, (change_part(*row[1:]) for row in group[1]))
                group = next(groups, None)
            else:
                yield event_id, iter(own)
