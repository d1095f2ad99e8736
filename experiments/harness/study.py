"""Where a study's tables and plots go."""

import os
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from scipy.stats import binomtest

if TYPE_CHECKING:
    from experiments.harness.corpus import Corpus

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


class Report:
    """Prints each table as it comes, and keeps them in `NAME.md` beside the plots."""

    def __init__(self, name: str, out: Path, data: str, quick: bool) -> None:
        self.quick, self.stem, self._sections = quick, out / name, dict[str, str]()
        out.mkdir(parents=True, exist_ok=True)
        self.note(f"# {name}\n\n{data} Rates are percentages with 95% intervals. {hardware()}")

    def scale(self, full: Value, quick: Value) -> Value:
        """A setting for a full run, or its stand-in for a quick one."""
        return quick if self.quick else full

    def note(self, text: str) -> None:
        """A paragraph."""
        print(text, end="\n\n", flush=True)
        self._write(text, text)

    def table(self, title: str, rows: Sequence[Row]) -> None:
        """A Markdown table, whose headings are the rows' keys."""
        self.note(_markdown(title, rows))

    def grow(self, title: str, rows: Sequence[Row]) -> None:
        """The same for a table that has gained a row."""
        print(f"{title}: {', '.join(f'{k} {cell(x)}' for k, x in rows[-1].items())}", flush=True)
        self._write(title, _markdown(title, rows))

    def _write(self, key: str, text: str) -> None:
        self._sections[key] = text
        self.stem.with_suffix(".md").write_text(
            "\n\n".join(self._sections.values()) + "\n", "utf-8"
        )

    def plot(self, *panels: tuple[str, Sequence[Row], str, str, str | None], log: str = "") -> None:
        """Panels of (title, rows, x key, y key, key of the series). `log` is "x" or "xy"."""
        from matplotlib.figure import Figure
        from matplotlib.ticker import LogLocator

        across = min(len(panels), 3)
        down = -(-len(panels) // across)
        figure = Figure((5.2 * across, 3.8 * down), layout="constrained")
        for place, (title, rows, x, y, series) in enumerate(panels, 1):
            is_rate = isinstance(rows[0][y], Rate)
            axes = figure.add_subplot(down, across, place, title=title)
            axes.set(xlabel=x, ylabel=y + " (%)" * is_rate)
            for label, own in by_series(rows, series).items():
                _line(axes, [row[x] for row in own], [row[y] for row in own], label)
            if "x" in log and all(not isinstance(row[x], str) and row[x] > 0 for row in rows):
                axes.set_xscale("log")
                ticks = sorted({row[x] for row in rows})
                axes.set_xticks(ticks, map(cell, ticks), fontsize=8, rotation=45)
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
        figure.savefig(self.stem.with_suffix(".png"), dpi=110)


class Study(Report):
    """A report on a corpus."""

    def __init__(self, name: str, corpus: "Corpus", out: Path) -> None:
        self.corpus, quick = corpus, corpus.folder is None
        data = "Synthetic words, for a smoke run." if quick else "Real handwriting."
        super().__init__(name, out, data, quick)


def hardware() -> str:
    """The device, the processor and the versions, in a sentence."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        listing = Path("/proc/cpuinfo").read_text()
        processor = re.findall(r"model name\s*: (.*)", listing)[0]
        processor += f" (family {re.findall(r'cpu family.*: (.*)', listing)[0]})"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    device = jax.devices()[0]
    return (
        f"JAX {jax.__version__} on {device.platform} ({device.device_kind}). Processor: "
        f"{processor}, cores: {cores}."
    )


def _markdown(title: str, rows: Sequence[Row]) -> str:
    headings = list(dict.fromkeys(key for row in rows for key in row))
    cells = [[cell(row.get(key, "")).replace("|", r"\|") for key in headings] for row in rows]
    lines = ["| " + " | ".join(line) + " |" for line in (headings, ["---"] * len(headings), *cells)]
    return f"## {title}\n\n" + "\n".join(lines)


def by_series(rows: Iterable[Row], key: str | None) -> Mapping[str, list[Row]]:
    """The rows that share each value of a key."""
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


def cell(value: Any) -> str:
    """A number as a table shows it."""
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(float(value)) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)
