"""The activity chart's geometry, in percentages: it fits any width, and its text never scales."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import accumulate

_MOST_BARS, _FEWEST_BARS, _LABELS = 72, 24, 4
_A_MONDAY = datetime(2001, 1, 1, tzinfo=UTC)
_UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400}
_STEPS = {
    "second": (1, 2, 5, 10, 15, 30),
    "minute": (1, 2, 5, 10, 15, 30),
    "hour": (1, 2, 3, 6, 12),
    "day": (1, 2),
    "week": (1, 2, 4, 13, 52),
}
_WIDTHS = {
    timedelta(seconds=step * _UNITS[unit]): unit if step == 1 else f"{step} {unit}s"
    for unit, steps in _STEPS.items()
    for step in steps
}


@dataclass(frozen=True)
class Bar:
    start: datetime
    last_moment: datetime
    counts: tuple[int, ...]
    x: float
    segments: list[tuple[int, float, float]]
    """Each series that has events: its number, and the top and height of its part."""
    label: str | None


@dataclass(frozen=True)
class Chart:
    interval: str
    top: int
    bar_width: float
    bars: list[Bar]
    totals: list[int]


def intervals_for(first: datetime, last: datetime) -> tuple[datetime, timedelta, int]:
    """The start, width and number of round intervals that cover both times."""
    width = next((width for width in _WIDTHS if (last - first) / width < _MOST_BARS - 1), max(_WIDTHS))
    first_number, last_number = ((moment - _A_MONDAY) // width for moment in (first, last))
    count = max(last_number - first_number + 1, _FEWEST_BARS)
    return _A_MONDAY + (last_number + 1 - count) * width, width, count


def draw(start: datetime, width: timedelta, count: int, counts: Mapping[datetime, tuple[int, ...]]) -> Chart:
    top = _round_up(max(map(sum, counts.values()), default=0))
    labelled = {(2 * number + 1) * count // (2 * _LABELS) for number in range(_LABELS)}
    bars = []
    for number in range(count):
        moment = start + number * width
        found = counts.get(moment, ())
        label = _label(moment, width) if number in labelled else None
        last_moment = moment + width - timedelta.resolution
        bars.append(Bar(moment, last_moment, found, 100 * number / count, _stack(found, top), label))
    totals = [sum(series) for series in zip(*counts.values(), strict=True)]
    return Chart(_WIDTHS[width], top, 100 / count, bars, totals)


def _stack(counts: tuple[int, ...], top: int) -> list[tuple[int, float, float]]:
    # One stray write among thousands of requests must still show.
    heights = [max(100 * count / top, 1.25) if count else 0 for count in counts]
    stacked = zip(heights, accumulate(heights), strict=True)
    return [(series, 100 - total, height) for series, (height, total) in enumerate(stacked) if height]


def _round_up(number: int) -> int:
    """To a figure whose half is round too."""
    scale: int = 10 ** (len(str(number)) - 1)
    halves = (2, 4, 6, 8, 10) if scale == 1 else (1.2, 1.6, 2, 3, 4, 5, 6, 8, 10)
    return next(round(step * scale) for step in halves if step * scale >= number)


def _label(moment: datetime, width: timedelta) -> str:
    if width < timedelta(minutes=1):
        return f"{moment:%H:%M:%S}"
    if width < timedelta(minutes=30):
        return f"{moment:%H:%M}"
    if width < timedelta(hours=6):
        return f"{moment:%a %H:%M}"
    return f"{moment.day} {moment:%b}" if width < timedelta(weeks=1) else f"{moment:%b %Y}"
