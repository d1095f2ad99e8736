"""Where a study's tables and plots go."""

import platform
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy.stats import binomtest

from experiments.harness.corpus import Corpus
from hwrjax.runtime.runner import usable_cores

Value = TypeVar("Value")
Row = dict[str, Any]


class Rate:
    """A share with its 95% Wilson interval. Repeats of one word count as one observation."""

    def __init__(self, hits: Any) -> None:
        hits = np.asarray(hits, float)
        self.value, self.count = float(hits.mean()) if len(hits) else 0.0, max(len(hits), 1)
        test = binomtest(round(self.value * self.count), self.count)
        self.low, self.high = test.proportion_ci(method="wilson")

    def __str__(self) -> str:
        return f"{100 * self.value:.1f} ({100 * self.low:.1f}–{100 * self.high:.1f})"


class Study:
    """Prints each table as it comes, and keeps them in `NAME.md` beside the plots."""

    def __init__(self, name: str, corpus: Corpus, out: Path) -> None:
        self.corpus, self.quick, self._stem = corpus, corpus.folder is None, out / name
        out.mkdir(parents=True, exist_ok=True)
        self._stem.with_suffix(".md").write_text("", "utf-8")
        data = "Synthetic words, for a smoke run" if self.quick else "Real handwriting"
        self.note(
            f"# {name}\n\n{data}. Rates are percentages with 95% intervals. JAX {jax.__version__} "
            f"on {jax.default_backend()}, {platform.machine()}, cores: {usable_cores()}."
        )

    def scale(self, full: Value, quick: Value) -> Value:
        """A setting for a full run, or its stand-in for a quick one."""
        return quick if self.quick else full

    def note(self, text: str) -> None:
        """A paragraph."""
        print(text, end="\n\n", flush=True)
        with self._stem.with_suffix(".md").open("a", encoding="utf-8") as file:
            file.write(text + "\n\n")

    def table(self, title: str, rows: Sequence[Row]) -> None:
        """A Markdown table, whose headings are the rows' keys."""
        headings = list(dict.fromkeys(key for row in rows for key in row))
        cells = [[_cell(row.get(key, "")) for key in headings] for row in rows]
        lines = [
            "| " + " | ".join(line) + " |" for line in (headings, ["---"] * len(headings), *cells)
        ]
        self.note(f"## {title}\n\n" + "\n".join(lines))

    def plot(self, *panels: tuple[str, Sequence[Row], str, str, str | None], log: str = "") -> None:
        """Panels of (title, rows, x key, y key, key of the series). `log` is "x" or "xy"."""
        across = min(len(panels), 3)
        down = -(-len(panels) // across)
        figure = Figure((5.2 * across, 3.8 * down), layout="constrained")
        for place, (title, rows, x, y, series) in enumerate(panels, 1):
            is_rate = isinstance(rows[0][y], Rate)
            axes = figure.add_subplot(down, across, place, title=title)
            axes.set(xlabel=x, ylabel=y + " (%)" * is_rate)
            for label, own in _group(rows, series).items():
                _line(axes, [row[x] for row in own], [row[y] for row in own], label)
            if "x" in log and all(not isinstance(row[x], str) and row[x] > 0 for row in rows):
                axes.set_xscale("log")
                ticks = sorted({row[x] for row in rows})
                axes.set_xticks(ticks, map(_cell, ticks), fontsize=8, rotation=45)
                axes.set_xticks([], minor=True)
            if "y" in log and not is_rate:
                # A decade at least, or noise would fill the panel.
                values = [row[y] for row in rows]
                axes.set(yscale="log", ylim=(min(values) / 3, max(values) * 3))
                axes.yaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=20))
                axes.yaxis.set_major_formatter("{x:g}")
                axes.set_yticks([], minor=True)
            if series:
                axes.legend(fontsize=8, title=series)
        figure.savefig(self._stem.with_suffix(".png"), dpi=110)


def _group(rows: Iterable[Row], key: str | None) -> Mapping[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(str(row[key]) if key else "", []).append(row)
    return groups


def _line(axes: Any, x: list, y: list, label: str) -> None:
    style = {
        "marker": "o",
        "markersize": 4,
        "label": label,
        "linestyle": "none" if isinstance(x[0], str) else "-",
    }
    if isinstance(x[0], str):
        axes.tick_params("x", rotation=30, labelsize=8)
    if isinstance(y[0], Rate):
        values, low, high = 100 * np.array([(rate.value, rate.low, rate.high) for rate in y]).T
        axes.errorbar(
            x, values, np.abs([values - low, high - values]), capsize=2, elinewidth=0.7, **style
        )
    else:
        axes.plot(x, y, **style)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(float(value)) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)
