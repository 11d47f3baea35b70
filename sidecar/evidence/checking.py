"""Checking the log against the chain, and the chain against an anchor."""

import json
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, NamedTuple

from sidecar.database.sessions import Connection, Progress, no_progress, run, snapshot
from sidecar.errors import InvalidRequest
from sidecar.evidence.encoding import (
    NO_HEAD,
    Link,
    Part,
    Removal,
    Salts,
    digest_of_events,
    digest_of_lines,
    event_digest,
)
from sidecar.evidence.parts import Rows, read_parts, streamed
from sidecar.sqlfile import statements_beside

SQL = statements_beside(__file__)
MOST_PROBLEMS = 20
_EVENTS_PER_QUERY = 2000

_Finding = tuple[int, str]
"""The first event that it concerns, and the sentence."""


class _Prune(NamedTuple):
    seal: int | None = None
    last_id: int | None = None

    def took(self, seal: int, event_id: int | None) -> bool:
        if self.seal is None or self.last_id is None or event_id is None:
            return False
        return seal < self.seal and event_id <= self.last_id

    def took_all_of(self, link: Link) -> bool:
        if link.pruned is not None:
            return link.number != self.seal
        return self.took(link.number, link.last_id)

    def digests(self, seal: int, archived: Any) -> list[tuple[int, bytes]]:
        try:
            pairs = [(int(event_id), bytes.fromhex(digest)) for event_id, digest in archived.items()]
        except (ValueError, TypeError, AttributeError):
            return []
        return [pair for pair in pairs if self.took(seal, pair[0])]


class _Record(NamedTuple):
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
    """What is wrong, earliest event first. `until` leaves the contents of later events unchecked."""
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
        streamed(connection, "seals", SQL["seals"]) as seals,
        streamed(connection, "digests", SQL["digests"]) as digest_rows,
        streamed(connection, "facts", SQL["facts"]) as fact_rows,
    ):
        digests, facts = _BySeal(digest_rows), _BySeal(fact_rows)
        for *fields, head, listed, archived in seals:
            link = Link(*fields)
            found = []
            if not prune.took_all_of(link):
                held = sorted([*prune.digests(link.number, archived or {}), *digests.of(link.number)])
                found += _check_digests(link, held, listed, settled)
            if link.head(previous) != head:
                found.append(_broken(link, listed, "was edited, or a seal before it was removed or remade"))
            elif digest_of_lines(fact for (fact,) in facts.of(link.number)) != link.facts_digest:
                found.append(_broken(link, listed, "has other layouts or markers than it was made with"))
            if len(findings) <= MOST_PROBLEMS:
                findings += found
            previous, anchored = head, anchored or head == anchor
            settled = link.settled if settled is None else max(settled, link.settled)
    return findings, anchored


def _check_digests(
    link: Link, digests: list[Any], listed: Sequence[int | None], settled: int | None
) -> list[_Finding]:
    ids = [event_id for event_id, _ in digests]
    if digest_of_events(digests) != link.events_digest:
        lost = sorted({event_id for event_id in listed if event_id is not None} - set(ids))
        added = sorted(set(ids) - set(listed))
        return [
            *[_lost(i) for i in lost[:MOST_PROBLEMS]],
            *[_inserted(i) for i in added[:MOST_PROBLEMS]],
        ] or [_broken(link, listed, "does not match them: one was edited, removed or inserted")]
    # Anyone who can write to the log can add a well-made seal, so one must not reach back.
    if link.pruned is not None:
        return [] if ids == [link.pruned] else [_broken(link, listed, "holds more than its checkpoint")]
    return [_inserted(i) for i in ids if settled is not None and i <= settled][:MOST_PROBLEMS]


def _broken(link: Link, listed: Sequence[int | None], how: str) -> _Finding:
    ids = [event_id for event_id in listed if event_id is not None]
    if not ids:
        return link.settled, f"Seal {link.number}, made after event {link.settled}, {how}."
    return max(ids), f"Seal {link.number}, over {_span(min(ids), max(ids))}, {how}."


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
    with streamed(connection, "records", SQL["records"], until) as rows:
        while len(findings) <= MOST_PROBLEMS and (batch := list(islice(rows, _EVENTS_PER_QUERY))):
            findings += checker.check([_Record(*row) for row in batch])
            done += len(batch)
            progress("Checking seals", done, total)
    return findings


class _EventChecker:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._removed_by = lru_cache(maxsize=64)(self._read_erasure)

    def check(self, records: list[_Record]) -> Iterator[_Finding]:
        waiting = {record.event_id: record for record in records}
        for event_id, parts in read_parts(self._connection, list(waiting)):
            if fault := self._fault(waiting.pop(event_id), parts):
                yield event_id, f"Event {event_id} {fault}."
        for event_id in waiting:
            yield event_id, f"Event {event_id} was removed after it was sealed."

    def _fault(self, record: _Record, parts: Iterator[Part]) -> str | None:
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
