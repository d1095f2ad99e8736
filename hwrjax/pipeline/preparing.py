"""Turn lexicons and images into the pytrees that `recognize` takes."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax

from hwrjax.batches import stack_padded
from hwrjax.errors import HwrjaxError, warn
from hwrjax.image.ink import Ink
from hwrjax.io.cache import cached_shards
from hwrjax.io.sources import ImageLike, Picture, Source, sources_of
from hwrjax.lexicon.shards import Shard, ShardedLexicon
from hwrjax.lexicon.spelling import Speller
from hwrjax.lexicon.words import Lexicon
from hwrjax.limits import MAX_SHARDS, MAX_TOP
from hwrjax.model import Model
from hwrjax.page.hint import refuse_page
from hwrjax.pipeline.observing import upright
from hwrjax.recipes.recogniser import Observation, Recogniser
from hwrjax.runtime.overlap import map_ahead

_TURNS = {1: "a quarter to the left", 2: "by half", 3: "a quarter to the right"}


class Prepared(NamedTuple):
    """An input after the front end. A blank one has no observation, and a bad one an error."""

    name: str
    picture: Picture | None = None
    observation: Observation | None = None
    error: str | None = None
    ink: Ink | None = None


def prepare_lexicon(model: Model, lexicon: Lexicon, *, shards: int = 1) -> list[Shard]:
    """Spell a lexicon for a model and split it into pytrees of one shape, for `recognize`."""
    return list(sharded(lexicon, model.alphabet, shards).shards)


def prepare_images(model: Model, images: ImageLike | Iterable[ImageLike]) -> Any:
    """Run the front end. The result is a pytree with one row an image, for `jax.vmap(recognize)`.

    Raises:
        HwrjaxError: If an image is unreadable or blank.
    """
    inputs = []
    for one in map_ahead(partial(prepare, model.recogniser), sources_of(images)):
        if one.ink is None:
            raise HwrjaxError(one.error or f"{one.name}: is blank. Leave it out, or use `read`.")
        # Not yet encoded, so that `recognize` holds the whole network.
        inputs.append(model.recogniser.observe(one.ink).inputs)
    if not inputs:
        raise HwrjaxError("no image was given. Give at least one.")
    return stack_padded(inputs)


def sharded(lexicon: Lexicon, alphabet: str | Speller, count: int) -> ShardedLexicon:
    """A lexicon's trees on the default device, built once. Warns of entries it cannot spell."""
    if not isinstance(lexicon, Lexicon):
        raise HwrjaxError(f"{lexicon!r:.40}: is not a Lexicon. Pass it through load_lexicon first.")
    if not 1 <= count <= MAX_SHARDS:
        raise HwrjaxError(f"shards is {count}. Give a number from 1 to {MAX_SHARDS}.")
    if (alphabet, count) not in lexicon.compiled:
        built = cached_shards(lexicon, alphabet, count)
        lexicon.compiled[alphabet, count] = built._replace(shards=jax.device_put(built.shards))
        if len(built.unspelled):
            examples = ", ".join(repr(lexicon.entries[entry]) for entry in built.unspelled[:3])
            warn(
                f"{lexicon.name}: {len(built.unspelled):,} of {len(lexicon):,} entries, such as "
                f"{examples}, hold characters that the model lacks, and are left out."
            )
    return lexicon.compiled[alphabet, count]


def check_top(top: int) -> None:
    """Refuse a length of list that makes no sense."""
    if not 1 <= top <= MAX_TOP:
        raise HwrjaxError(f"top is {top}. Give a number from 1 to {MAX_TOP}.")


def prepare(recogniser: Recogniser, source: Source) -> Prepared:
    """Load one input and run the front end on it."""
    try:
        picture = source.load()
    except HwrjaxError as error:
        return Prepared(source.name, error=str(error))
    try:
        refuse_page(picture)
        ink, observation = upright(recogniser, picture.pixels, level=picture.outline is not None)
    except HwrjaxError as error:
        return Prepared(source.name, error=f"{source.name}: {error}")
    if observation is None:
        return Prepared(source.name, picture)
    if observation.turns:
        warn(f"{source.name}: was turned {_TURNS[observation.turns]} to read it.")
    observation = observation._replace(boxes=picture.place(observation.boxes))
    return Prepared(source.name, picture, observation, ink=ink)
