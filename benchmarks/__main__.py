"""Runs the parts on one server, prints their results and saves them."""

import time
import traceback
from importlib import import_module
from pathlib import Path

import click

from benchmarks import chart, machine, report
from benchmarks.method import QUICK, Section, Sizes
from benchmarks.server import Server, running

PARTS = ("startup", "writes", "batch", "writers", "bulk", "storage", "replay", "pagila", "handlers", "scale")


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(PARTS))
@click.option("--quick", is_flag=True, help="Tiny sizes: shows that the parts work, and measures nothing.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default=Path(__file__).parent / "results",
    help="The folder for results.json, results.md and chart.svg. [default: benchmarks/results]",
)
def main(names: tuple[str, ...], quick: bool, out: Path) -> None:
    """Measures Sidecar against its targets and its peers: the parts that are named, or all.

    Exits with 1 if a target is missed (but not under --quick), and with 2 if a part fails.
    """
    sizes, wanted = QUICK if quick else Sizes(), dict.fromkeys(names or PARTS)
    sections: dict[str, Section] = {}
    out.mkdir(parents=True, exist_ok=True)
    with running() as server:
        facts = machine.describe(server) | (
            {"sizes": "--quick, so the figures mean nothing"} if quick else {}
        )
        click.echo(report.machine_markdown(facts))
        for name in wanted:
            if section := _run_part(name, server, sizes):
                sections[name] = section
                click.echo(report.section_markdown(section))
            _save(out, facts, sizes, sections)
    met = [target.met for section in sections.values() for target in section.targets]
    click.echo(f"{sum(met)} of {len(met)} targets met. The results are in {out}.", err=True)
    if failed := [name for name in wanted if name not in sections]:
        click.echo(f"Failed: {', '.join(failed)}.", err=True)
    raise SystemExit(2 if failed else 0 if quick or all(met) else 1)


def _run_part(name: str, server: Server, sizes: Sizes) -> Section | None:
    """A part that fails does not cost the others their results."""
    click.echo(f"Running {name}...", err=True)
    start = time.monotonic()
    try:
        section: Section = import_module(f"benchmarks.parts.{name}").run(server, sizes)
    except Exception:
        traceback.print_exc()
        return None
    click.echo(f"{name} took {time.monotonic() - start:.0f} s.", err=True)
    return section


def _save(out: Path, facts: dict[str, str], sizes: Sizes, sections: dict[str, Section]) -> None:
    pages = [report.machine_markdown(facts), *map(report.section_markdown, sections.values())]
    (out / "results.md").write_text("\n".join(pages), encoding="utf-8")
    (out / "results.json").write_text(report.as_json(facts, sizes, sections), encoding="utf-8")
    if "writes" in sections:
        (out / "chart.svg").write_text(chart.draw(sections["writes"]), encoding="utf-8")
    else:
        (out / "chart.svg").unlink(missing_ok=True)  # It would be another run's.


if __name__ == "__main__":
    main()
