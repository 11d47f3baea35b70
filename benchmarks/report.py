"""A run's results, as Markdown and as JSON."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict

from benchmarks.method import Sample, Section, Sizes


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def spread(sample: Sample) -> str:
    if len(sample.rounds) == 1:
        return figure(sample.median)
    return f"{figure(sample.median)} ({figure(min(sample.rounds))} to {figure(max(sample.rounds))})"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *rows])


def machine_markdown(machine: Mapping[str, str]) -> str:
    legend = "Each figure is the median of its rounds, with the lowest and the highest."
    return f"## The run\n\n{_table(['', ''], machine.items())}\n\n{legend}\n"


def section_markdown(section: Section) -> str:
    blocks = [f"## {section.title}", section.method]
    if section.table:
        columns = list(next(iter(section.table.values())))
        rows = [
            [name, *(spread(cells[column]) for column in columns)] for name, cells in section.table.items()
        ]
        blocks.append(_table(["", *columns], rows))
    if section.targets:
        rows = [
            [
                each.name,
                f"{each.comparison} {each.limit:g}",
                spread(each.sample),
                "met" if each.met else "**missed**",
            ]
            for each in section.targets
        ]
        blocks.append(_table(["target", "limit", "measured", ""], rows))
    return "\n\n".join(blocks + section.left_out) + "\n"


def as_json(machine: Mapping[str, str], sizes: Sizes, sections: Mapping[str, Section]) -> str:
    parts = {name: asdict(section) for name, section in sections.items()}
    for name, section in sections.items():
        for entry, target in zip(parts[name]["targets"], section.targets, strict=True):
            entry.update(median=target.sample.median, met=target.met)
    return json.dumps({"machine": machine, "sizes": asdict(sizes), "parts": parts}, indent=1) + "\n"
