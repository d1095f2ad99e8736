"""A picture of one word's way through the recogniser."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hwrjax.errors import HwrjaxError, import_extra
from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.formats.images import ImageLike, sources_of
from hwrjax.lexicon.entries import Lexicon
from hwrjax.models.model import Model
from hwrjax.models.model_files import load_model
from hwrjax.reading.hypotheses import boxes_of_spans
from hwrjax.reading.reader import Reader
from hwrjax.results import Reading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = ("#0072b2", "#d55e00")
_SYMBOLS_SHOWN = 18


def plot_word(
    image: ImageLike, model: Model | None = None, lexicon: Lexicon | None = None
) -> "Figure":
    """Draw one image's segments or frames, the first level's scores, boxes and best entries.

    Raises:
        HwrjaxError: If the image is unreadable or blank.
    """
    import_extra("matplotlib", "plots", "plot_word")
    from matplotlib.figure import Figure

    model = load_model() if model is None else model
    reading, prepared = next(Reader(model, lexicon, top=5).stream([next(sources_of(image))]))
    if not (prepared.picture and prepared.observation and reading.hypotheses):
        raise HwrjaxError(reading.error or f"{reading.input}: is blank, or no entry fits it.")
    figure = Figure((8, 9), layout="constrained")
    cuts, scores, boxes, ranking = figure.subplots(4, height_ratios=(2, 3.2, 2, 1.6))
    pixels, characters = prepared.picture.pixels, reading.hypotheses[0].characters
    pieces, columns = prepared.observation.boxes, prepared.observation.columns_in_frame
    spans = np.arange(0, len(pieces), columns)[:, None] + [0, columns]
    spans = spans[(pieces[:, 0] < pieces[:, 2]).reshape(-1, columns).any(1)]
    frames = boxes_of_spans(pieces, spans, np.zeros(len(spans), bool))
    _boxes(cuts, pixels, [(box, "") for box in frames], "Segments or frames")
    _first_level(scores, model.recogniser.first_level(prepared.observation.inputs), model.alphabet)
    _boxes(boxes, pixels, [(c.box, c.char) for c in characters], "Characters of the best entry")
    _ranking(ranking, reading)
    return figure


def _boxes(axes: Any, pixels: np.ndarray, boxes: list[tuple[Any, str]], title: str) -> None:
    from matplotlib.patches import Rectangle

    axes.imshow(pixels, cmap="gray", extent=(0, pixels.shape[1], pixels.shape[0], 0))
    for index, (box, label) in enumerate(boxes):
        if box and label != " ":
            left, top, right, bottom = box
            colour = _COLOURS[index % 2]
            axes.add_patch(
                Rectangle((left, top), right - left, bottom - top, fill=False, color=colour, lw=0.8)
            )
            axes.text(
                (left + right) / 2,
                pixels.shape[0],
                label,
                color=colour,
                ha="center",
                va="top",
                parse_math=False,
            )
    axes.set_title(title)
    axes.axis("off")


def _first_level(axes: Any, table: Table, alphabet: str) -> None:
    if isinstance(table, CtcTable):
        scores = np.asarray(table.scores).T[:, : int(table.length)]
    else:
        own_case = [char.islower() * (table.scores.shape[1] - 1) for char in alphabet]
        spans = np.asarray(table.scores)[
            range(len(alphabet)), own_case, 1:, 1 : int(table.length) + 1
        ]
        with np.errstate(invalid="ignore"):
            scores = (spans / np.arange(1, spans.shape[1] + 1)[:, None]).max(1)
        scores = scores - scores.max(0)
    shown = np.argsort(-scores.max(1), kind="stable")[:_SYMBOLS_SHOWN]
    shown = shown[scores[shown].argmax(1).argsort()]
    axes.imshow(np.maximum(scores[shown], -10), cmap="Blues", aspect="auto")
    axes.set_yticks(
        range(len(shown)), [alphabet[s].replace(" ", "space") for s in shown], parse_math=False
    )
    axes.set(title="First level: the darker, the likelier", xlabel="Segment or frame")


def _ranking(axes: Any, reading: Reading) -> None:
    places = range(len(reading.hypotheses))
    bars = axes.barh(places, [one.confidence for one in reading.hypotheses], color=_COLOURS[0])
    axes.bar_label(bars, [f" {h.confidence:.1%}, score {h.score:.1f}" for h in reading.hypotheses])
    axes.set_yticks(places, [one.text for one in reading.hypotheses], parse_math=False)
    axes.set(title="Best entries", xlim=(0, 1.45), xticks=[])
    axes.invert_yaxis()
