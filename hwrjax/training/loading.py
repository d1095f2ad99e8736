"""From ground truth to examples."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

from hwrjax.core.limits import MAX_ENTRY_LENGTH
from hwrjax.core.progress import Track, no_progress
from hwrjax.core.text import canonical
from hwrjax.errors import HwrjaxError
from hwrjax.image.framing import FRAMINGS
from hwrjax.image.ink import Ink, find_ink
from hwrjax.image.lines import find_line
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.truth.ground_truth import Sample
from hwrjax.models.legacy.word_model import canvas_of
from hwrjax.models.recogniser import Recogniser
from hwrjax.training.examples import Example, Remark
from hwrjax.training.spool import Spool

FrontEnd = Callable[[Pixels], Ink | None]


def find_word(pixels: Pixels) -> Ink | None:
    """The front end of the recipes that learn from ink."""
    if ink := find_ink(pixels):
        # Each of them normalises, and that is what refuses an image of too many frames.
        canvas_of(ink)
    return ink


@cache
def line_front_end(version: int) -> FrontEnd:
    """That of the recipes that read lines."""
    return partial(find_line, framing=FRAMINGS[version])


def front_end_of(recogniser: Recogniser | None) -> FrontEnd:
    """The one that a recogniser was trained with."""
    version = recogniser and recogniser.line_front_end
    return line_front_end(version) if version else find_word


def load_examples(
    samples: Sequence[Sample], track: Track = no_progress, front_end: FrontEnd = find_word
) -> tuple[Spool, list[Remark]]:
    """The usable samples, and why each of the others is not."""
    skipped = []

    def usable() -> Iterator[Example]:
        for index in track(range(len(samples)), "loading"):
            source, text = samples[index].source, canonical(samples[index].text)
            picture = None
            try:
                picture = source.load()
                if not 0 < len(text) <= MAX_ENTRY_LENGTH:
                    raise HwrjaxError(f"the text must have 1 to {MAX_ENTRY_LENGTH} characters")
                if (ink := front_end(picture.pixels)) is None:
                    raise HwrjaxError("the image is blank")
                yield Example(source.name, ink, text)
            except HwrjaxError as error:
                reason = str(error).removeprefix(f"{source.name}: ")
                skipped.append(Remark(source.name, text, reason, unreadable=picture is None))

    return Spool(usable()), skipped
