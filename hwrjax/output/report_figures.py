"""The figures of an evaluation, as HTML for the review page."""

import base64
import io
from collections import Counter
from html import escape
from typing import Any

from rapidfuzz.distance import Levenshtein

from hwrjax.core.extras import import_extra
from hwrjax.errors import HwrjaxError, warn

_RATES = {
    "top1": "top-1",
    "top10": "top-10",
    "character_error_rate": "character error rate",
    "word_error_rate": "word error rate",
    "calibration_error": "calibration error",
}


class Confusions(Counter[tuple[str, str]]):
    """How often each stretch of the truth was read as something else."""

    def add(self, truth: str, read: str) -> None:
        """Count the edits between two texts."""
        for edit in Levenshtein.opcodes(truth, read):
            if truth and read and edit.tag != "equal":
                written = truth[edit.src_start : edit.src_end]
                self[written, read[edit.dest_start : edit.dest_end]] += 1


def figures(summary: dict[str, Any], confusions: Confusions) -> str:
    """The rates that a summary has, and the charts of one that has a rejection curve."""
    rates = ", ".join(
        f"{name} {summary[key]:.1%}" for key, name in _RATES.items() if key in summary
    )
    if "rejection_curve" not in summary:
        return f"<p>{rates.capitalize()}.</p>"
    rows = "".join(
        f"<tr><td>{_visible(truth)}<td>{_visible(read)}<td>{count}"
        for (truth, read), count in confusions.most_common(12)
    )
    return (
        f"<details open><summary>{rates.capitalize()}.</summary>"
        '<div class="charts"><section><h2>Error against rejection</h2>'
        f"{_curve(summary['rejection_curve'])}</section><section><h2>Confusions</h2>"
        f"<table><tr><th>Truth<th>Read as<th>Times{rows}</table></section></div></details>"
    )


def _visible(text: str) -> str:
    return escape(text.replace(" ", "␣")) or "<i>nothing</i>"


def _curve(points: list[dict[str, float]]) -> str:
    try:
        import_extra("matplotlib", "plots", "the report's chart")
    except HwrjaxError as error:
        warn(str(error))
        return f"<p>{escape(str(error))}</p>"
    from matplotlib.figure import Figure

    figure, encoded = Figure((5.5, 3), layout="constrained"), io.BytesIO()
    axes = figure.subplots()
    axes.plot(
        *([100 * point[key] for point in points] for key in ("rejected", "error")),
        marker="o",
        clip_on=False,
    )
    axes.set(
        xlabel="Rejected (%)", ylabel="Wrong among the accepted (%)", xlim=(0, None), ylim=(0, None)
    )
    figure.savefig(encoded, format="png", dpi=160)
    source = base64.b64encode(encoded.getvalue()).decode()
    return f'<img alt="Error against rejection" width="480" src="data:image/png;base64,{source}">'
