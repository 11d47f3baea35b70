"""What verify, replay and revert found, for a person or as JSON."""

import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

from sidecar.commands.cells import shortened
from sidecar.commands.output import Paint, json_array, json_line, write_lines
from sidecar.commands.terminal import counted
from sidecar.replay.report import Difference, Report

_ROWS_ON_A_TERMINAL = 40
_FOUND = {"missing": "is missing", "unexpected": "should not be there", "changed": "differs"}
_PLANNED = {"missing": "would be inserted", "unexpected": "would be deleted", "changed": "would be updated"}
_DONE = {"missing": "was inserted", "unexpected": "was deleted", "changed": "was updated"}
_COLOURS = {"missing": "green", "unexpected": "red", "changed": "cyan"}


def write_report(report: Report, format: str, *, is_plan: bool = False) -> None:
    """`is_plan` words a dry run as what would be done."""
    write_lines(_json_lines(report) if format == "json" else _text_lines(report, is_plan))


def _json_lines(report: Report) -> Iterator[str]:
    head = {
        "ok": report.ok,
        "applied": report.applied,
        "event_id": report.event_id,
        "events": report.events,
        "rows": report.rows,
        "problems": report.problems,
        "notes": report.notes,
        "unlogged": [{"model": model, "model_id": key} for model, key in report.unlogged],
    }
    lines = json_array(map(_difference_json, report.differences))
    last = f'{json_line(head)[:-1]}, "differences": {next(lines)}'
    for line in lines:
        yield last
        last = line
    yield last + "}"


def _difference_json(difference: Difference) -> dict[str, Any]:
    return vars(difference) | {"cells": {name: cell._asdict() for name, cell in difference.cells.items()}}


def _text_lines(report: Report, is_plan: bool) -> Iterator[str]:
    paint = Paint()
    most = _ROWS_ON_A_TERMINAL if sys.stdout.isatty() else None
    wording = _DONE if report.applied else _PLANNED if is_plan else _FOUND
    unshown: Counter[tuple[str, str]] = Counter()
    for place, difference in enumerate(report.differences):
        if most is None or place < most:
            yield from _difference_lines(paint, difference, wording[difference.kind], report.applied)
        else:
            unshown[difference.model, difference.kind] += 1
    for (model, kind), count in unshown.items():
        verb = wording[kind] if count == 1 else _plural(wording[kind])
        yield paint(f"and {counted(count, 'more row')} of {model} {verb}", bold=True)
    if unshown and not report.applied:
        yield paint("(piped to less or a file, this lists them all)", dim=True)
    for place, (model, key) in enumerate(report.unlogged):
        if place == most:
            yield f"and {counted(len(report.unlogged) - place, 'more such row')}"
            break
        yield paint(f"{model} {key} is left alone: a write to it was kept out of the log")
    yield from (paint(problem, "red") for problem in report.problems)
    yield from (paint(note, "yellow") for note in report.notes)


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
