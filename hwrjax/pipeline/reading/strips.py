"""Run a line network on many lines at once, in strips of a few sizes that serve all widths."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from hwrjax.models.lines.encoder import STRIDE
from hwrjax.models.lines.model import Frames, LineModel, View
from hwrjax.models.lines.strips import FRAMES_A_LINE, lay_strip, plan_strips
from hwrjax.runtime.overlap import map_ahead
from hwrjax.runtime.programs import run_cached


def encode_lines(recogniser: LineModel, views: Sequence[View]) -> list[Frames]:
    """Each line's frames as it would give them alone, with no padding."""
    # Without the fields that the network never reads, so that one program serves more models.
    network = recogniser.replace(rescorer={}, penalties=None)
    encoded: dict[int, Frames] = {}
    strips = plan_strips([int(view.length) for view in views])
    for found in map_ahead(partial(_encode_strip, network, views), strips):
        encoded |= found
    return [encoded[index] for index in range(len(views))]


def _encode_strip(
    network: LineModel, views: Sequence[View], strip: tuple[int, list[int]]
) -> dict[int, Frames]:
    size, lines = strip
    laid = [np.asarray(views[line].pixels)[:, : views[line].length * STRIDE] for line in lines]
    pixels, segment_ids, places = lay_strip(laid, size)
    found = run_cached(
        LineModel.encode_strip, network, pixels, segment_ids, lines=size // FRAMES_A_LINE
    )
    posteriors, features, legibility, _, kinds = jax.device_get(found)
    return {
        line: Frames(
            posteriors[own],
            features[own],
            legibility[place],
            views[line].length,
            None if kinds is None else kinds[own],
        )
        for place, (line, own) in enumerate(zip(lines, places, strict=True))
    }
