"""Plots on logarithmic axes, for a machine that has no Matplotlib."""

import math
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from experiments.harness.study import Row, by_series, cell

_WIDTH, _HEIGHT, _LEFT, _TOP, _LEGEND = 420, 300, 70, 40, 230
_COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f")
Panel = tuple[str, Sequence[Row], str, str, str]
"""A title, rows, and the keys of x, of y and of the series."""


def write_plots(path: Path, panels: Sequence[Panel]) -> None:
    """One below the other. A panel with no rows is left out."""
    drawn, step = ["".join(_panel(*one)) for one in panels if one[1]], _TOP + _HEIGHT + 60
    groups = (
        f'<g transform="translate({_LEFT},{_TOP + n * step})">{x}</g>' for n, x in enumerate(drawn)
    )
    path.write_text(
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_LEFT + _WIDTH + _LEGEND}" '
        f'height="{len(drawn) * step}" font-family="sans-serif" font-size="12">'
        f'<rect width="100%" height="100%" fill="white"/>{"".join(groups)}</svg>',
        "utf-8",
    )


def _panel(title: str, rows: Sequence[Row], x: str, y: str, series: str) -> Iterator[str]:
    across, down = (_decades([row[key] for row in rows]) for key in (x, y))

    def left(value: float) -> float:
        return _WIDTH * (math.log10(value) - across[0]) / (len(across) - 1)

    def top(value: float) -> float:
        return _HEIGHT * (down[-1] - math.log10(value)) / (len(down) - 1)

    yield _text(_WIDTH / 2, -14, f"{title}: {y}", "middle") + _text(
        _WIDTH / 2, _HEIGHT + 38, x, "middle"
    )
    for value in (10.0**power for power in across):
        yield f'<path d="M{left(value)} 0v{_HEIGHT}" stroke="#ddd"/>'
        yield _text(left(value), _HEIGHT + 18, cell(value), "middle")
    for value in (10.0**power for power in down):
        yield f'<path d="M0 {top(value)}h{_WIDTH}" stroke="#ddd"/>'
        yield _text(-6, top(value) + 4, cell(value), "end")
    for place, (name, own) in enumerate(by_series(rows, series).items()):
        colour, points = (
            _COLOURS[place % len(_COLOURS)],
            sorted((left(r[x]), top(r[y])) for r in own),
        )
        line = " ".join(f"{a},{b}" for a, b in points)
        yield f'<g fill="{colour}"><polyline points="{line}" fill="none" stroke="{colour}"/>'
        yield "".join(f'<circle cx="{a}" cy="{b}" r="3"/>' for a, b in points)
        yield _text(_WIDTH + 16, 12 + 18 * place, name, "start") + "</g>"


def _decades(values: list[float]) -> range:
    lowest = math.floor(math.log10(min(values)))
    return range(lowest, max(math.ceil(math.log10(max(values))), lowest + 1) + 1)


def _text(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(text)}</text>'
