"""What verify, replay and revert found, for a person or as JSON."""

import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sidecar.commands.output import Paint, json_array, json_line, shortened, wrapped, write_lines
from sidecar.commands.terminal import counted
from sidecar.replay.report import Difference, Report

_ROWS_ON_A_TERMINAL = 40
_MOST_SORTED = 10_000
_DIGITS = re.compile(r"[0-9]+")
_FOUND = {"missing": "is missing", "unexpected": "should not be there", "changed": "differs"}
_PLANNED = {"missing": "would be inserted", "unexpected": "would be deleted", "changed": "would be updated"}
_DONE = {"missing": "was inserted", "unexpected": "was deleted", "changed": "was updated"}
_COLOURS = {"missing": "green", "unexpected": "red", "changed": "cyan"}


def write_report(report: Report, format: str, *, is_plan: bool = False, fills: bool = False) -> None:
    """`is_plan` words a dry run as what would be done. If it `fills` tables, new rows are only counted."""
    write_lines(_json_lines(report) if format == "json" else _text_lines(report, is_plan, fills))


def _in_order(differences: Sequence[Difference]) -> Iterable[Difference]:
    """By table and key, with 9 before 10, if they are few enough to hold."""
    if len(differences) > _MOST_SORTED:
        return differences
    return sorted(differences, key=lambda found: (found.model, _DIGITS.sub(_padded, found.model_id)))


def _padded(digits: re.Match[str]) -> str:
    return digits[0].zfill(20)


def _json_lines(report: Report) -> Iterator[str]:
    head = {
        "ok": report.ok,
        "applied": report.applied,
        "event_id": report.event_id,
        "events": report.events,
        "rows": report.rows,
        **{name: getattr(report, name) for name in ("agreed", "ran", "stood", "reasons")},
        "problems": report.problems,
        "notes": report.notes,
        "unlogged": [{"model": model, "model_id": key} for model, key in report.unlogged],
        "uncompared": list(report.uncompared),
    }
    lines = json_array(map(_difference_json, _in_order(report.differences)))
    last = f'{json_line(head)[:-1]}, "differences": {next(lines)}'
    for line in lines:
        yield last
        last = line
    yield last + "}"


def _difference_json(difference: Difference) -> dict[str, Any]:
    return vars(difference) | {"cells": {name: cell._asdict() for name, cell in difference.cells.items()}}


def _text_lines(report: Report, is_plan: bool, fills: bool) -> Iterator[str]:
    paint = Paint()
    most = _ROWS_ON_A_TERMINAL if sys.stdout.isatty() else None
    wording = _DONE if report.applied else _PLANNED if is_plan else _FOUND
    unshown: Counter[tuple[str, str]] = Counter()
    shown = 0
    for difference in _in_order(report.differences):
        if shown == most or (fills and difference.kind == "missing"):
            unshown[difference.model, difference.kind] += 1
        else:
            shown += 1
            yield from _difference_lines(paint, difference, wording[difference.kind], report.applied)
    for (model, kind), count in unshown.items():
        verb = wording[kind] if count == 1 else _plural(wording[kind])
        yield paint(f"{counted(count, 'more row' if shown else 'row')} of {model} {verb}", bold=True)
    if shown == most and unshown and not report.applied:
        yield paint("(piped to less or a file, this lists them all)", dim=True)
    for number, (model, key) in enumerate(report.unlogged):
        if number == most:
            yield f"and {counted(len(report.unlogged) - number, 'more such row')}"
            break
        yield paint(f"{model} {key} is left alone: a write to it was kept out of the log")
    uncompared = [
        f"The rows of {name} were NOT compared with the log, because its columns have changed. A write that "
        f"bypassed the log would not show. Run `sidecar baseline {name}`, which without --yes first "
        f"compares what it can. `sidecar as-of {name} --at now` shows the log's rows."
        for name in report.uncompared
    ]
    for sentences, colour in ((report.problems + uncompared, "red"), (report.notes, "yellow")):
        yield from (paint(line, colour) for sentence in sentences for line in wrapped(sentence))


def _plural(verb: str) -> str:
    return verb.replace("is ", "are ").replace("was ", "were ").replace("differs", "differ")


def _difference_lines(paint: Paint, difference: Difference, verb: str, applied: bool) -> Iterator[str]:
    source = "" if difference.event_id is None else paint(f"  (see event {difference.event_id})", dim=True)
    row = paint(f"{difference.model} {difference.model_id}", bold=True)
    yield f"{row} {paint(verb, _COLOURS[difference.kind])}{source}"
    if difference.kind != "changed":
        side = 0 if difference.kind == "missing" else 1
        cells = (
            f"{paint(name + '=', dim=True)}{shortened(paint, cell[side], None)}"
            for name, cell in difference.cells.items()
        )
        yield f"    {'  '.join(cells)}"
        return
    width = max(map(len, difference.cells), default=0)
    for name, (expected, actual) in difference.cells.items():
        right, wrong = shortened(paint, expected, actual, "green"), shortened(paint, actual, expected, "red")
        values = f"{wrong} → {right}" if applied else f"expected {right}, actual {wrong}"
        yield f"    {paint(name.ljust(width))}  {values}"
