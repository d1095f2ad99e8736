"""Turn lexicons and images into the pytrees that `recognize` takes."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

from hwrjax.core.batches import stack_padded
from hwrjax.errors import HwrjaxError, fault_in, faults_of, warn
from hwrjax.grammar.kinds import Grammar
from hwrjax.image.ink import Ink
from hwrjax.io.images.sources import ImageLike, Picture, Source, sources_of
from hwrjax.models.lines.ink_kinds import InkKind
from hwrjax.models.model import Model
from hwrjax.models.recogniser import Observation, Recogniser
from hwrjax.page.hint import refuse_page
from hwrjax.pipeline.hypotheses.grammars import spell_grammar
from hwrjax.pipeline.reading.observing import BATCH, Seen, best_views, no_answer, other_kinds
from hwrjax.recognize import PreparedGrammar
from hwrjax.runtime.overlap import map_ahead

Result = TypeVar("Result")
_BYTES_A_BATCH = 2**25
_TURNS = {1: "a quarter to the left", 2: "by half", 3: "a quarter to the right"}
_REMARKS = {
    InkKind.STRUCK_OUT: "writing that is struck out was not read",
    InkKind.MIRRORED: "mirrored writing, as from the back of the sheet, was not read",
    InkKind.PERHAPS_STRUCK_OUT: "may be struck out, so its reading has a low confidence",
}
_IF_PERHAPS_STRUCK = 0.45
"""The chance that such writing stands. Any `max_error` rejects a confidence below a half."""


class Prepared(NamedTuple):
    """An input after the front end. A blank one has no observation, and a bad one an error.

    Attributes:
        instead: What it shows, if it counts as blank for holding no answer.
        remarks: The guesses that changed its result.
    """

    name: str
    picture: Picture | None = None
    observation: Observation | None = None
    error: str | None = None
    ink: Ink | None = None
    instead: InkKind | None = None
    remarks: tuple[str, ...] = ()

    @property
    def kinds(self) -> set[InkKind | None]:
        """What it shows besides plain writing."""
        return {*other_kinds(self.observation)} if self.observation else {self.instead}

    @property
    def has_strike(self) -> bool:
        """Whether any of it is struck out, or may be."""
        return not self.kinds.isdisjoint({InkKind.STRUCK_OUT, InkKind.PERHAPS_STRUCK_OUT})

    def warn(self) -> None:
        """Tell the user its remarks."""
        for remark in self.remarks:
            warn(f"{self.name}: {remark}.")


def prepare_lexicon(model: Model, lexicon: Grammar, *, shards: int = 1) -> list[PreparedGrammar]:
    """Spell a list, a pattern, running text or None for a model, as pytrees for `recognize`.

    A list is split into so many `shards` of one shape. Any other grammar is one shard.
    """
    return spell_grammar(lexicon, model.alphabet, shards).shards


def prepare_images(model: Model, images: ImageLike | Iterable[ImageLike]) -> Any:
    """Run the front end. The result is a pytree with one row an image, for `jax.vmap(recognize)`.

    Raises:
        HwrjaxError: If an image is unreadable or blank.
    """
    inputs = []
    for one in prepare(model.recogniser, sources_of(images)):
        if one.ink is None:
            raise HwrjaxError(one.error or f"{one.name}: is blank. Leave it out, or use `read`.")
        # Not yet encoded, so that `recognize` holds the whole network.
        inputs.append(model.recogniser.observe(one.ink).inputs)
    if not inputs:
        raise HwrjaxError("no image was given. Give at least one.")
    return stack_padded(inputs)


def prepare(recogniser: Recogniser, sources: Iterable[Source]) -> Iterator[Prepared]:
    """Load each input, and run the front end and the network on it."""
    # The front end stays on this thread: several would fight for the interpreter's lock.
    for batch in map_ahead(partial(encode_batch, recogniser), load_batches(recogniser, sources), 1):
        for one in batch:
            one.warn()
            yield one


def load_batches(recogniser: Recogniser, sources: Iterable[Source]) -> Iterator[list[Prepared]]:
    """The inputs after the front end, as many at a time as `encode_batch` should take."""
    batch, pixels = [], 0
    for source in sources:
        batch.append(one := _load(recogniser, source))
        pixels += one.picture.pixels.size if one.picture else 0
        if len(batch) == BATCH or pixels > _BYTES_A_BATCH:
            yield batch
            batch, pixels = [], 0
    if batch:
        yield batch


def encode_batch(recogniser: Recogniser, batch: list[Prepared]) -> list[Prepared]:
    """Run the network, turn each image upright, and place its boxes on the user's image."""
    return each_unless_it_fails(partial(_encoded, recogniser), batch, lambda failed: failed)


def each_unless_it_fails(
    work: Callable[[list[Prepared]], list[Result]],
    batch: list[Prepared],
    failed: Callable[[Prepared], Result],
) -> list[Result]:
    """`work(batch)`. After a fault of ours it takes one at a time, to find the input at fault."""
    try:
        return work(batch)
    except (HwrjaxError, Warning):
        raise
    except Exception as error:
        if len(batch) == 1:
            return [failed(Prepared(batch[0].name, error=fault_in(batch[0].name, error)))]
    return [result for one in batch for result in each_unless_it_fails(work, [one], failed)]


def _encoded(recogniser: Recogniser, batch: list[Prepared]) -> list[Prepared]:
    inked = {
        index: (one.picture, Seen(one.ink, one.observation))
        for index, one in enumerate(batch)
        if one.picture and one.ink and one.observation
    }
    pictures, seen = ([both[side] for both in inked.values()] for side in (0, 1))
    batch = list(batch)
    for index, (ink, own) in zip(inked, best_views(recogniser, pictures, seen), strict=True):  # type: ignore[arg-type]
        name, picture = batch[index].name, inked[index][0]
        kinds = other_kinds(own)
        remarks = tuple(remark for kind, remark in _REMARKS.items() if kind in kinds)
        if instead := no_answer(own):
            batch[index] = Prepared(name, picture, ink=ink, instead=instead, remarks=remarks)
            continue
        remarks += (f"was turned {_TURNS[own.turns]} to read it",) if own.turns else ()
        stands = _IF_PERHAPS_STRUCK if InkKind.PERHAPS_STRUCK_OUT in kinds else 1
        placed = own._replace(boxes=picture.place(own.boxes), legibility=stands * own.legibility)
        batch[index] = Prepared(name, picture, placed, ink=ink, remarks=remarks)
    return batch


def _load(recogniser: Recogniser, source: Source) -> Prepared:
    try:
        with faults_of(source.name):
            picture = source.load()
            try:
                refuse_page(picture)
                ink = recogniser.find_ink(picture.pixels)
                return Prepared(source.name, picture, ink and recogniser.observe(ink), ink=ink)
            except HwrjaxError as error:
                raise HwrjaxError(f"{source.name}: {error}") from error
    except HwrjaxError as error:
        return Prepared(source.name, error=str(error))
