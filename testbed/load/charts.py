"""Line charts as inline SVG, so that a report needs no plotting library and no other file."""

import math
from collections.abc import Mapping, Sequence
from html import escape

Points = Sequence[tuple[float, float]]
_WIDTH, _HEIGHT = 480, 230
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 462, 10, 190


def line_chart(
    title: str,
    series: Mapping[str, Points],
    x_label: str,
    x_ticks: Mapping[float, str] | None = None,
) -> str:
    """Both axes start at zero. The page's style sheet colours the series by their position."""
    points = [point for line in series.values() for point in line]
    x_ticks = x_ticks or _ticks(max((x for x, _ in points), default=0))
    y_ticks = _ticks(max((y for _, y in points), default=0))

    def across(x: float) -> str:
        return f"{_LEFT + (_RIGHT - _LEFT) * x / max(x_ticks):.1f}"

    def down(y: float) -> str:
        return f"{_BOTTOM - (_BOTTOM - _TOP) * y / max(y_ticks):.1f}"

    marks = [f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_HEIGHT - 5}">{escape(x_label)}</text>']
    for y, label in y_ticks.items():
        marks.append(f'<path class="grid" d="M{_LEFT} {down(y)}H{_RIGHT}"/>')
        marks.append(f'<text class="y" x="{_LEFT - 7}" y="{down(y)}">{label}</text>')
    for x, label in x_ticks.items():
        marks.append(f'<text x="{across(x)}" y="{_BOTTOM + 17}">{escape(label)}</text>')
    legend = []
    for index, (name, line) in enumerate(series.items()):
        # The first point is given twice, so that a line of one point still shows as a dot.
        path = " ".join(f"{across(x)},{down(y)}" for x, y in [*line[:1], *line])
        marks.append(f'<polyline class="series{index}" points="{path}"/>')
        legend.append(f'<span class="series{index}">{escape(name)}</span>')
    return (
        f"<figure><figcaption><b>{escape(title)}</b>{''.join(legend)}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">'
        f"{''.join(marks)}</svg></figure>"
    )


def _ticks(largest: float) -> dict[float, str]:
    """Up to six round steps from zero that cover `largest`."""
    largest = largest or 1
    unit = 10.0 ** math.floor(math.log10(largest / 6))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if unit * factor * 6 >= largest)
    return {n * step: f"{n * step:,.10g}" for n in range(math.ceil(largest / step) + 1)}
