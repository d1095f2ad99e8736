"""The 108 features of the rescoring MLP (Koerich et al., 2002, section 3)."""

import numpy as np
from jaxtyping import Float

from hwrjax.image.bitmaps import bitmaps, contour_directions
from hwrjax.image.segments import Segments

_BINS = 10


def profile_features(
    segments: Segments, runs: list[tuple[int, int]]
) -> Float[np.ndarray, "runs 108"]:
    """Four profiles and two projections of ten bins, and eight directions in 3 by 2 zones."""
    small = bitmaps(segments, runs, 30, 20)
    curves = []
    for view in (small, small.swapaxes(1, 2)):
        strokes = view > 0.35
        for side in (strokes, strokes[..., ::-1]):
            curves.append(np.where(side.any(2), side.argmax(2) / side.shape[2], 1))
        curves.append(view.mean(2))
    binned = [curve.reshape(len(runs), _BINS, -1).mean(2) for curve in curves]
    return np.hstack([*binned, contour_directions(small, 3, 2)]).astype(np.float32)
