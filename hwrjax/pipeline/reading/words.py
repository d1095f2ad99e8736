"""The public call for words and lines."""

import os
from collections.abc import Iterable
from contextlib import closing

from hwrjax.core.limits import DEFAULT_TOP
from hwrjax.grammar.kinds import Grammar
from hwrjax.io.images.sources import ImageLike, sources_of
from hwrjax.io.storage.models import load_model
from hwrjax.models.model import Model
from hwrjax.pipeline.reading.corrections import Corrections
from hwrjax.pipeline.reading.reader import Reader
from hwrjax.results import Reading
from hwrjax.runtime.jobs import spread


def read(
    images: ImageLike | Iterable[ImageLike],
    model: Model | None = None,
    lexicon: Grammar = None,
    *,
    top: int = DEFAULT_TOP,
    max_error: float | None = None,
    shards: int = 1,
    devices: int = 1,
    states: bool = False,
    corrections: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
) -> list[Reading]:
    """Read words or lines. A bad image gives a reading with an `error`, and the rest go on.

    Args:
        images: One or several of: a file, a folder, a Pillow image, an array.
        model: From `load_model`. The default is the bundled neural model.
        lexicon: From `load_lexicon`, or a `Pattern` or a `RunningText`. Without one, any string
            may be read.
        top: The most hypotheses to return for each image.
        max_error: Reject doubtful readings, so that about this share of the rest is wrong.
        shards: Search the lexicon in this many parts. The result is the same.
        devices: Spread shards and images over this many of JAX's devices.
        states: Also give each character's HMM states. Only the hybrid recipe has them.
        corrections: What the review page exported. Its texts replace those that are read.
        scheduler: The address of a Dask scheduler, whose workers read the images.
    """
    edits = Corrections(corrections)
    model = load_model() if model is None else model
    reader = Reader(
        model,
        lexicon,
        top=top,
        max_error=max_error,
        shards=shards,
        devices=devices,
        states=states,
        keeps_pictures=corrections is not None,
    )
    with closing(spread(reader, sources_of(images), scheduler=scheduler, processes=False)) as done:
        readings = [edits.correct(*result) for _, result in done if result]
    edits.finish()
    return readings
