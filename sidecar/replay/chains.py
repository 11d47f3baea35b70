"""Puts one event's changes into the order in which they happened.

The log's order can differ: a trigger that writes a row again is recorded before the statement that
fired it, and one statement can swap two keys. An image is always made before it is replaced.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from sidecar.catalog.images import split_image
from sidecar.replay.records import Change
from sidecar.replay.spill import Row

Version = tuple[Row, str]
"""A row with one of its images."""


def split_at_truncates(changes: list[Change]) -> Iterator[list[Change] | int]:
    """Runs of changes, and between them the id of each table that was emptied."""
    start = 0
    for place, change in enumerate(changes):
        if change.key is None:
            yield changes[start:place]
            yield change.table
            start = place + 1
    yield changes[start:]


def groups(changes: list[Change]) -> Iterator[list[Change]]:
    """Each change that is alone on its row, then all the others together."""
    if len(changes) == 1:
        yield changes
        return
    uses = Counter(row for change in changes for row in {change.source, change.target})
    shared = []
    for change in changes:
        if uses[change.source] == uses[change.target] == 1:
            yield [change]
        else:
            shared.append(change)
    if shared:
        yield shared


def first_versions(changes: Sequence[Change], existed: Callable[[Row], bool | None]) -> list[Version]:
    """What was there before the event. `existed` settles a row that ends as it began, if it knows."""
    olds = Counter((c.source, c.old) for c in changes if c.old is not None)
    versions = list((olds - Counter((c.target, c.new) for c in changes if c.new is not None)).elements())
    settled = {row for row, _ in versions}
    entered: set[Row] = set()
    ending = last_versions(changes)
    for change in sorted(changes, key=lambda change: change.nested):
        row = change.source
        if change.old is not None and row not in settled and row not in ending:
            settled.add(row)
            known = existed(row)
            if row not in entered if known is None else known:
                versions.append((row, change.old))
        if change.old is None or change.old_key is not None:
            entered.add(change.target)
    return versions


def last_versions(changes: Sequence[Change]) -> dict[Row, str]:
    """What the event left that was not there before."""
    news = Counter((c.target, c.new) for c in changes if c.new is not None)
    return dict((news - Counter((c.source, c.old) for c in changes if c.old is not None)).elements())


def in_order(changes: Sequence[Change], first: Sequence[Version]) -> Iterator[Change]:
    present = Counter(first)
    waiting: dict[Version, deque[Change]] = defaultdict(deque)
    for change in changes:
        ready: Change | None = change
        if change.old is not None:
            if not present[change.source, change.old]:
                waiting[change.source, change.old].append(change)
                continue
            present[change.source, change.old] -= 1
        while ready is not None:
            yield ready
            if ready.new is None:
                break
            made = (ready.target, ready.new)
            ready = waiting[made].popleft() if waiting.get(made) else None
            present[made] += ready is None
    # What is left can only be a detour that ends where it began, and so changes nothing.


@dataclass
class Net:
    """An event's whole effect on one row."""

    old: str | None = None
    new: str | None = None
    own: list[Change] = field(default_factory=list)
    by_triggers: set[int] = field(default_factory=set)
    """The places that a trigger was the last to change."""


def net_effects(changes: Sequence[Change]) -> dict[Row, Net]:
    first = first_versions(changes, lambda row: None)
    nets: dict[Row, Net] = defaultdict(Net)
    last = last_versions(changes)
    for change in in_order(changes, first):
        for row in {change.source, change.target} if not change.nested else ():
            nets[row].own.append(change)
        net, changed = nets[change.target], changed_places(change.old, change.new)
        net.by_triggers = net.by_triggers | changed if change.nested else net.by_triggers - changed
    replaced = Counter((c.source, c.old) for c in changes) - Counter((c.target, c.new) for c in changes)
    for row, image in first:
        nets[row].old = nets[row].old or image
        nets[row].new = None if (row, image) in replaced else image
    for row, image in last.items():
        nets[row].new = image
    return dict(nets)


def changed_places(old: str | None, new: str | None) -> set[int]:
    if new is None:
        return set()
    before = None if old is None else split_image(old)
    return {place for place, cell in enumerate(split_image(new)) if before is None or before[place] != cell}
