"""The network's frames for each line, kept on disk so that no line is run twice."""

import hashlib
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from hwrjax.errors import HwrjaxError, faults_of, refuse_if_forked
from hwrjax.first_level.tables import CtcTable
from hwrjax.formats.images import Picture, Source
from hwrjax.models.chunks import Chunks
from hwrjax.models.gaussian import Gaussian
from hwrjax.models.hybrid import Hybrid
from hwrjax.models.model import Model, Recogniser
from hwrjax.ops.shapes import padded_frames
from hwrjax.reading.views import BATCH, Prepared, prepare
from hwrjax.runtime.programs import run_cached
from hwrjax.runtime.runner import map_ahead
from hwrjax.storage.cache import cache_path, load_cached, prune_cached, store_cached


class LineFrames(NamedTuple):
    """One line's frames. A blank one has no frames, and a bad one an error.

    Attributes:
        log_probs: With the blank first, in half precision to save disk.
        boxes: The ink in each of a frame's columns.
    """

    name: str
    picture: Picture | None = None
    log_probs: Float[np.ndarray, "frames classes"] = np.zeros((0, 0))
    boxes: Int[np.ndarray, "frames columns 4"] = np.zeros((0, 0, 4), np.int32)
    legibility: float = 1.0
    error: str | None = None

    def table(self) -> CtcTable:
        """The same for a search."""
        log_probs = self.log_probs.astype(np.float32)
        return padded_frames(CtcTable(log_probs[:, 1:], log_probs[:, 0], np.int32(len(log_probs))))


def check_has_frames(model: Model) -> None:
    """The papers' models score spans."""
    if isinstance(model.recogniser, Chunks | Gaussian | Hybrid):
        raise HwrjaxError("this model has no frames to sum over. Use the neural model for this.")


def frames_of(model: Model, sources: Iterable[Source]) -> Iterator[LineFrames]:
    """Each source's frames, in order. The cache knows a line by its pixels and the model."""
    refuse_if_forked()
    check_has_frames(model)
    leaves, structure = jax.tree.flatten(model.recogniser)
    digest = hashlib.sha256(repr(structure).encode(errors="surrogatepass"))
    for leaf in leaves:
        digest.update(np.asarray(leaf).tobytes())
    on_device = jax.device_put(model.recogniser)

    def recall(source: Source) -> LineFrames | _Unread:
        try:
            with faults_of(source.name):
                picture = source.load()
        except HwrjaxError as error:
            return LineFrames(source.name, error=str(error))
        pixels = picture.pixels
        place = repr((pixels.shape, picture.left, picture.top, picture.turn_back)).encode()
        path = cache_path("frames", digest.digest(), place, pixels.tobytes())
        if not (found := load_cached(path)):
            return _Unread(Source(source.name, lambda: picture), path)
        # Copies, as each mapping holds its file open.
        log_probs, boxes = (np.array(found[0][name]) for name in ("log_probs", "boxes"))
        return LineFrames(source.name, picture, log_probs, boxes, found[1]["legibility"])

    recalled = map_ahead(recall, sources)
    while batch := list(islice(recalled, BATCH)):
        fresh = prepare(on_device, [one.source for one in batch if isinstance(one, _Unread)])
        for one in batch:
            yield one if isinstance(one, LineFrames) else _kept(on_device, next(fresh), one.path)
    prune_cached("frames")


class _Unread(NamedTuple):
    source: Source
    path: Path


def _kept(recogniser: Recogniser, prepared: Prepared, path: Path) -> LineFrames:
    if (seen := prepared.observation) is None:
        return LineFrames(prepared.name, error=prepared.error)
    inputs = recogniser.padded(seen.inputs, rescored=False)
    scores, length = jax.device_get(run_cached(_written_frames, recogniser.for_search(), inputs))
    log_probs = np.maximum(scores[:length], -1e4).astype(np.float16)
    boxes = seen.boxes.reshape(length, -1, 4).astype(np.int32)
    arrays, header = {"log_probs": log_probs, "boxes": boxes}, {"legibility": seen.legibility}
    store_cached(path, arrays, header, prune=False)
    return LineFrames(prepared.name, prepared.picture, log_probs, boxes, seen.legibility)


def _written_frames(recogniser: Recogniser, inputs: PyTree[Array]) -> tuple[Array, Array]:
    """The log scores of one image's frames with the blank first, and how many of them are real."""
    table = recogniser.as_written(recogniser.encode(inputs))
    assert isinstance(table, CtcTable)
    return jnp.column_stack([table.blank, table.scores]), jnp.asarray(table.length)
