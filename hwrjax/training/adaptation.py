"""Self-training: a model learns a collection from its own surest readings of it."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hwrjax.core.direction import logical_order
from hwrjax.core.progress import Track
from hwrjax.errors import HwrjaxError
from hwrjax.first_level.substitutions import small_letters
from hwrjax.io.images.sources import Source
from hwrjax.lexicon.words import Lexicon
from hwrjax.models.lines.model import Frames, LineModel
from hwrjax.models.model import Model
from hwrjax.pipeline.reading.preparing import prepare
from hwrjax.rescoring.ranking import Ranking
from hwrjax.training.examples import Adapted, Example, Remark
from hwrjax.training.lines import recipe
from hwrjax.training.nbest_lists import NBestReader
from hwrjax.training.run import TrainingRun, fingerprint, front_end_in
from hwrjax.training.spool import Spool

_ROUNDS, _EPOCHS = 2, 3
_SURE, _CERTAIN = 0.6, 0.95
"""The confidence at which a reading is learned from, and at which a round must not change it."""
_MOST_CHANGED, _FEWEST_KEPT = 0.02, 10


class _Guess(NamedTuple):
    entry: int
    text: str
    confidence: float


def adapt_model(
    model: Model,
    sources: Iterable[Source],
    lexicon: Lexicon,
    checkpoint: Path,
    seed: int,
    track: Track,
) -> Adapted:
    """The model of the last round that did no harm, which may be the model as it came."""
    if not isinstance(recogniser := model.recogniser, LineModel):
        raise HwrjaxError("this model cannot adapt. Use `neural`, `fast` or one tuned from them.")
    # A stored checkpoint keeps the front end that it began with.
    version = front_end_in(checkpoint) or recogniser.front_end
    model = model.replace(recogniser=(recogniser := recipe.with_front_end(recogniser, version)))
    skipped: list[Remark] = []
    images = Spool(_legible(model, sources, skipped))
    if not images:
        cause = f" ({skipped[0].name}: {skipped[0].reason})" if skipped else ""
        raise HwrjaxError(f"no image can be learned from{cause}. Give images of single entries.")
    identity = fingerprint(images, "adapt", len(lexicon), model.alphabet, seed)
    run = TrainingRun(seed, _EPOCHS, checkpoint, identity, track, front_end=version)
    pool, held_out = images.hold_out(run.random("held out"))

    first = before = _guesses(model, lexicon, held_out, track)
    kept: list[Remark] = []
    rounds = []
    for number in range(1, _ROUNDS + 1):
        guesses = _guesses(model, lexicon, pool, track)
        rows = [row for row, guess in enumerate(guesses) if guess.confidence >= _SURE]
        report = f"round {number}: sure of {len(rows):,} of {len(pool):,} images"
        if len(rows) < _FEWEST_KEPT:
            rounds.append(f"{report}, which is too few to learn from")
            break
        labelled = Spool(pool[row]._replace(text=guesses[row].text) for row in rows)
        recogniser = recipe.fit([labelled], run, recogniser, name=f"round {number}")
        tuned = model.replace(recogniser=recogniser)
        after = _guesses(tuned, lexicon, held_out, track)
        report += f"; the mean confidence of {len(held_out):,} others went from "
        report += f"{_mean(before):.1%} to {_mean(after):.1%}"
        if (changed := _changed(first, after)) > _MOST_CHANGED or _mean(after) < _mean(before):
            rounds.append(f"{report}, and {changed:.1%} of the surest changed, so it was undone")
            break
        rounds.append(report)
        model, before = tuned, after
        kept = [
            Remark(name, guesses[row].text, f"confidence {guesses[row].confidence:.3f}")
            for name, row in zip(labelled.names, rows, strict=True)
        ]
    return Adapted(model, kept, skipped, rounds)


def _legible(model: Model, sources: Iterable[Source], skipped: list[Remark]) -> Iterator[Example]:
    for one in prepare(model.recogniser, sources):
        if one.ink and one.observation:
            yield Example(one.name, one.ink, "")
        else:
            reason = (one.error or "the image is blank").removeprefix(f"{one.name}: ")
            skipped.append(Remark(one.name, "", reason, unreadable=one.error is not None))


def _guesses(model: Model, lexicon: Lexicon, images: Spool, track: Track) -> list[_Guess]:
    guesses = []
    for frames, (ranking, _) in NBestReader(model, lexicon, track).with_inputs(images, "reading"):
        found = ranking.entries[0] >= 0
        confidence = model.confidence(ranking) * float(frames.legibility) if found else 0.0
        text = _as_written(ranking, frames, model.alphabet)
        guesses.append(_Guess(int(ranking.entries[0]), text, confidence))
    return guesses


def _as_written(ranking: Ranking, frames: Frames, alphabet: str) -> str:
    """The best entry in the letter case of the ink, or a list in small letters would teach that."""
    length, letters = ranking.candidates.lengths[0], small_letters(alphabet)
    symbols = ranking.candidates.symbols[0, :length]
    seen = frames.posteriors[ranking.candidates.alignments.begins[0, :length], 1:]
    cased = np.where(letters == letters[symbols, None], seen, -1).argmax(1)
    return logical_order("".join(alphabet[symbol] for symbol in cased))


def _mean(guesses: Sequence[_Guess]) -> float:
    return float(np.mean([guess.confidence for guess in guesses]))


def _changed(first: Sequence[_Guess], now: Sequence[_Guess]) -> float:
    pairs = [(a, b) for a, b in zip(first, now, strict=True) if a.confidence >= _CERTAIN]
    return sum(a.entry != b.entry for a, b in pairs) / max(1, len(pairs))
