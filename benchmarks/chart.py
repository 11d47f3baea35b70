"""The cost of one create, as an SVG bar chart that reads on a light or a dark page."""

from html import escape

from benchmarks.contenders.lineup import BARE, DJANGO, DJANGO_SIDECAR, SIDECAR
from benchmarks.method import Sample, Section
from benchmarks.parts.writes import DURABLE, NOT_DURABLE, column

LABELS, PANEL, BARS, TOP, ROW = 250, 300, 235, 72, 28
_TITLE = "Time for one create, relative to a bare INSERT (shorter is better)"
_STYLE = """
text { font: 13px system-ui, sans-serif; fill: #1f2328 } .strong { font-weight: 600 } .page { fill: #fff }
.ours { fill: #0969da } .peer { fill: #8c959f } .unaudited { fill: #d0d7de } line { stroke: #1f2328 }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .page { fill: #0d1117 } .ours { fill: #4493f8 } .peer { fill: #6e7681 }
  .unaudited { fill: #30363d } line { stroke: #e6edf3 }
}"""


def draw(writes: Section) -> str:
    ratios = {
        mode: {
            name: cells[column("create", mode)] / writes.table[BARE][column("create", mode)]
            for name, cells in writes.table.items()
        }
        for mode in (DURABLE, NOT_DURABLE)
    }
    names = sorted(writes.table, key=lambda name: ratios[DURABLE][name].median)
    scale = BARS / max(max(sample.rounds) for panel in ratios.values() for sample in panel.values())
    width, height = LABELS + 2 * PANEL, TOP + ROW * len(names) + 34
    shapes = [
        f'<rect class="page" width="{width}" height="{height}"/>',
        _text(12, 24, _TITLE, 'class="strong"'),
        _text(
            12,
            height - 12,
            "Bars are medians; lines span the rounds. Faint bars keep no history.",
        ),
    ]
    for place, name in enumerate(names):
        weight = ' class="strong"' if name == SIDECAR else ""
        shapes.append(_text(LABELS - 10, TOP + ROW * place + 14, name, f'text-anchor="end"{weight}'))
    for number, (mode, panel) in enumerate(ratios.items()):
        left = LABELS + PANEL * number
        shapes.append(_text(left, TOP - 14, "durable commits" if mode == DURABLE else mode))
        shapes += [
            _bar(left, TOP + ROW * place, name, panel[name], scale) for place, name in enumerate(names)
        ]
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" role="img">'
    return "\n".join([opening, f"<title>{_TITLE}</title>", f"<style>{_STYLE}</style>", *shapes, "</svg>\n"])


def _text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {attributes}>{escape(words)}</text>'


def _bar(left: int, top: int, name: str, sample: Sample, scale: float) -> str:
    kind = "ours" if name in (SIDECAR, DJANGO_SIDECAR) else "unaudited" if name in (BARE, DJANGO) else "peer"
    low, high = (left + scale * edge(sample.rounds) for edge in (min, max))
    return (
        f'<rect class="{kind}" x="{left}" y="{top}" width="{scale * sample.median:.1f}" height="18"/>'
        f'<line x1="{low:.1f}" x2="{high:.1f}" y1="{top + 9}" y2="{top + 9}"/>'
        + _text(high + 6, top + 14, f"{sample.median:.2f}×")
    )
