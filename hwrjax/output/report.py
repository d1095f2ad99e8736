"""One self-contained HTML page of readings, the doubtful ones first. It holds no script."""

import base64
import io
from collections import Counter
from html import escape
from pathlib import Path
from typing import Any

from PIL import Image
from rapidfuzz.distance import Levenshtein

from hwrjax.io.atomic import atomic_write
from hwrjax.io.sources import Picture
from hwrjax.results import Reading
from hwrjax.text import canonical

_GROUP = 200
"""Words in each section. A browser lays out only the open ones, so a long report stays quick."""
_THUMBNAIL = (640, 128)
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 1.5em auto; max-width: 78em; padding: 0 1em }
summary { cursor: pointer; font-weight: 600; padding: .4em 0 }
.words { display: grid; gap: .8em; grid-template-columns: repeat(auto-fill, minmax(21em, 1fr)) }
.charts { display: flex; flex-wrap: wrap; gap: 0 4em }
article { border: 1px solid #ccc; border-left: 5px solid #2a7f62; padding: .6em }
article.doubtful { border-left-color: #c98a00 } article.wrong { border-left-color: #b3261e }
h3 { color: #555; font: 12px monospace; margin: 0 0 .4em; overflow-wrap: anywhere }
article svg { display: block; max-height: 8em; width: 100% }
rect { fill: transparent; stroke: #0072b2; vector-effect: non-scaling-stroke }
rect:nth-of-type(even) { stroke: #d55e00 } rect:hover { fill: #0072b233 }
td, th { padding: 0 .8em 0 0; text-align: left; overflow-wrap: anywhere } p { margin: .3em 0 }
article td:first-child { text-align: right; white-space: nowrap }
article tr:first-child { font-weight: 600 }
"""


class Report:
    """Collects a small picture of each word while the batch streams by."""

    def __init__(self) -> None:
        self._cards: list[tuple[float, str]] = []
        self._confusions: Counter[tuple[str, str]] = Counter()

    def add(self, reading: Reading, picture: Picture | None, truth: str | None = None) -> None:
        """Add one word, with its truth if that is known."""
        wrong = truth is not None and canonical(reading.text or "") != canonical(truth)
        if wrong and truth and reading.text:
            for edit in Levenshtein.opcodes(truth, reading.text):
                if edit.tag != "equal":
                    pair = (
                        truth[edit.src_start : edit.src_end],
                        reading.text[edit.dest_start : edit.dest_end],
                    )
                    self._confusions[pair] += 1
        kind = (
            "wrong"
            if wrong or reading.error
            else "doubtful"
            if reading.rejected or reading.confidence < 0.9
            else "sure"
        )
        notes = [
            reading.error,
            "Rejected" if reading.rejected else None,
            f"Truth: {truth}" if wrong else None,
        ]
        rows = "".join(
            f"<tr><td>{h.confidence:.1%}<td>{escape(h.text)}" for h in reading.hypotheses[:5]
        )
        card = (
            f'<article class="{kind}"><h3>{escape(reading.input)}</h3>'
            f"{_drawing(reading, picture) if picture else ''}<table>{rows}</table>"
            f"{''.join(f'<p>{escape(note)}</p>' for note in notes if note)}</article>"
        )
        self._cards.append((reading.confidence, card))

    def write(self, path: Path, summary: dict[str, Any] | None = None) -> None:
        """Save the page, with the figures of an evaluation if there was one."""
        cards = sorted(self._cards, key=lambda card: card[0])
        parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8"><title>hwrjax report</title>'
            '<meta name="viewport" content="width=device-width">'
            '<meta http-equiv="Content-Security-Policy" '
            "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
            f"<style>{_STYLE}</style><h1>{len(cards):,} words, the doubtful ones first</h1>",
            self._evaluation(summary) if summary else "",
        ]
        for start in range(0, len(cards), _GROUP):
            group = cards[start : start + _GROUP]
            parts += [
                f"<details{' open' * (start == 0)}><summary>Words {start + 1:,} to "
                f"{start + len(group):,}: confidence {group[0][0]:.1%} to {group[-1][0]:.1%}"
                '</summary><div class="words">',
                *(card for _, card in group),
                "</div></details>",
            ]
        with atomic_write(path) as file:
            file.writelines(part.encode(errors="replace") + b"\n" for part in parts)

    def _evaluation(self, summary: dict[str, Any]) -> str:
        rows = "".join(
            f"<tr><td>{_visible(truth)}<td>{_visible(read)}<td>{count}"
            for (truth, read), count in self._confusions.most_common(12)
        )
        return (
            f"<p>Top-1 {summary['top1']:.1%}, top-10 {summary['top10']:.1%}, character error rate "
            f"{summary['character_error_rate']:.1%}, calibration error "
            f"{summary['calibration_error']:.1%}.</p>"
            '<div class="charts"><section><h2>Error against rejection</h2>'
            f"{_curve(summary['rejection_curve'])}</section><section><h2>Confusions</h2>"
            f"<table><tr><th>Truth<th>Read as<th>Times{rows}</table></section></div>"
        )


def _visible(text: str) -> str:
    return escape(text.replace(" ", "␣")) or "<i>nothing</i>"


def _drawing(reading: Reading, picture: Picture) -> str:
    """The image under the best hypothesis's boxes, in the user's own coordinates."""
    image, encoded = Image.fromarray(picture.pixels), io.BytesIO()
    characters = (
        [c for c in reading.hypotheses[0].characters if c.box] if reading.hypotheses else []
    )
    boxes = [c.box for c in characters if c.box]
    left, top = picture.left, picture.top
    view = [left, top, left + image.width, top + image.height]
    if boxes:
        lefts, tops, rights, bottoms = zip(*boxes, strict=True)
        margin = max(bottoms) - min(tops)
        view = [
            max(view[0], min(lefts) - 2 * margin),
            max(view[1], min(tops) - margin),
            min(view[2], max(rights) + 2 * margin),
            min(view[3], max(bottoms) + margin),
        ]
    image = image.crop((view[0] - left, view[1] - top, view[2] - left, view[3] - top))
    image.thumbnail(_THUMBNAIL)
    image.save(encoded, "JPEG", quality=70, optimize=True)
    rectangles = "".join(
        f"<rect {_place(*box)}><title>{escape(c.char)}</title></rect>"
        for c, box in zip(characters, boxes, strict=True)
        if c.char != " "
    )
    return (
        f'<svg role="img" viewBox="{view[0]} {view[1]} {view[2] - view[0]} {view[3] - view[1]}">'
        f'<image {_place(*view)} href="data:image/jpeg;base64,'
        f'{base64.b64encode(encoded.getvalue()).decode()}"/>{rectangles}</svg>'
    )


def _place(left: int, top: int, right: int, bottom: int) -> str:
    return f'x="{left}" y="{top}" width="{right - left}" height="{bottom - top}"'


def _curve(points: list[dict[str, float]]) -> str:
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
