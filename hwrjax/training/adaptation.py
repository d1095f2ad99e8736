"""Self-training: a model learns a collection from its own surest readings of it."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import tee
from pathlib import Path

import numpy as np
from scipy.special import bdtrc

from hwrjax.errors import HwrjaxError
from hwrjax.formats.images import Source
from hwrjax.grammar.definitions import Grammar, RunningText
from hwrjax.lexicon.entries import Lexicon
from hwrjax.models.line_model import LineModel
from hwrjax.models.model import Model
from hwrjax.reading.views import prepare
from hwrjax.results import Track
from hwrjax.training import fit_lines
from hwrjax.training.calibration import refit_to_teacher
from hwrjax.training.examples import Adapted, Example, ExampleStore, Remark, rows_by_grammar
from hwrjax.training.run import TrainingRun, fingerprint, front_end_in, loops_in
from hwrjax.training.self_labels import (
    Guess,
    favouring_repeats,
    guesses_of,
    least_confidence,
    sure_parts,
    with_own_words,
)
from hwrjax.training.tuning import tune

_ROUNDS, _MOST_STEPS = 5, 300
_EPOCHS, _EPOCHS_OF_RUNNING_TEXT = 3, 5
"""Of a round. Chosen on the validation sets of the score sheets and of a hard hand."""
_LEAST_NEW = 0.05
"""The share of the words that must be read otherwise than before, for a third or later round."""
_CERTAIN, _MOST_CHANGED, _SIGNIFICANCE = 0.95, 0.02, 0.01
"""The confidence at which a round must not change a reading, and the share that it may."""
_FEWEST_KEPT, _LEAST_SHARE = 10, 0.08
"""Rows, and a share of the characters. A script that the model cannot read yields some by luck."""
_LEAST_CONFIRMED, _LEAST_CONFIRMED_IF_TURNED = 0.025, 0.2
"""Another script may pass for ours when it is turned, as Hebrew does for capitals."""


def adapt_model(
    model: Model,
    images: Iterable[tuple[Source, Grammar]],
    checkpoint: Path,
    seed: int,
    track: Track,
) -> Adapted:
    """The model of the last round that did no harm, which may be the model as it came."""
    if not isinstance(recogniser := model.recogniser, LineModel):
        raise HwrjaxError("this model cannot adapt. Use `neural`, `fast` or one tuned from them.")
    # A stored checkpoint keeps the front end and the recipe that it began with.
    version, earlier = front_end_in(checkpoint) or recogniser.front_end, loops_in(checkpoint)
    model = model.replace(recogniser=(recogniser := fit_lines.with_front_end(recogniser, version)))
    skipped: list[Remark] = []
    grammars: dict[str, Grammar] = {}
    turned: set[str] = set()
    inked = ExampleStore(_legible(model, images, grammars, skipped, turned))
    if not inked and skipped and all(one.unreadable for one in skipped):
        raise HwrjaxError(f"no image can be learned from. {skipped[0].name}: {skipped[0].reason}")
    if not inked:
        return Adapted(model, [], skipped, ["no image holds any writing"])
    kinds = [one for one, _ in rows_by_grammar(inked.names, grammars)]
    settings = [len(one) if isinstance(one, Lexicon) else repr(one) for one in kinds]
    identity = fingerprint(inked, "adapt", *settings, model.alphabet, seed)
    is_running = all(isinstance(one, RunningText) for one in kinds)
    epochs = _EPOCHS_OF_RUNNING_TEXT if is_running else _EPOCHS
    run = TrainingRun(seed, epochs, checkpoint, identity, track, front_end=version)
    pool, held_out = inked.hold_out(run.random("held out"))

    teacher, start = model, recogniser
    first = before = _read(model, held_out, grammars, track)
    guesses: list[Guess] = []
    kept: list[Remark] = []
    rounds = []
    for number in range(1, _ROUNDS + 1):
        last, guesses = guesses, _read(model, pool, grammars, track, earlier=guesses)
        if number > 2 and np.mean(_gone(last, guesses)) < _LEAST_NEW:
            break
        remarks: list[Remark] = []
        labelled = ExampleStore(_sure(pool, guesses, remarks))
        share = _characters(labelled.texts) / max(1, _characters(_texts(guesses)))
        report = f"round {number}: sure of {len(set(labelled.names)):,} of {len(pool):,} images"
        report += f", with {share:.0%} of the characters"
        if len(labelled) < _FEWEST_KEPT or share < _LEAST_SHARE:
            rounds.append(f"{report}, which is too few to learn from")
            break
        if number == 1 and not _reads_the_language(guesses, kinds, len(turned) / len(inked)):
            rounds.append(f"{report}, but hardly a word is one of the language")
            break
        if (name := f"round {number}") in earlier:
            recogniser = fit_lines.fit([labelled], run, recogniser, name=name)
        else:
            # Each round starts afresh, or it would learn the wrong labels of the last ones better.
            recogniser = tune(
                [labelled],
                run,
                start,
                name=f"learning, round {number}",
                most_steps=_MOST_STEPS,
                averaged_with=recogniser,
            )
        tuned = model.replace(recogniser=recogniser)
        after = _read(tuned, held_out, grammars, track)
        report += f"; the mean confidence of {len(held_out):,} others went from "
        report += f"{_mean(before):.1%} to {_mean(after):.1%}"
        if (changed := share_changed(first, after)) or _mean(after) < _mean(first):
            rounds.append(f"{report}, and {changed:.1%} of the surest changed, so it was undone")
            break
        rounds.append(report)
        model, before, kept = tuned, after, remarks
    if kept:
        model = refit_to_teacher(model, teacher, inked, grammars, run)
    return Adapted(model, kept, skipped, rounds)


def _legible(
    model: Model,
    images: Iterable[tuple[Source, Grammar]],
    grammars: dict[str, Grammar],
    skipped: list[Remark],
    turned: set[str],
) -> Iterator[Example]:
    ahead, behind = tee(images)
    prepared = prepare(model.recogniser, (source for source, _ in ahead))
    for one, (_, grammar) in zip(prepared, behind, strict=True):
        if one.ink and one.observation:
            grammars[one.name] = grammar
            if one.observation.turns:
                turned.add(one.name)
            yield Example(one.name, one.ink, "")
        else:
            reason = (one.error or "the image is blank").removeprefix(f"{one.name}: ")
            skipped.append(Remark(one.name, "", reason, unreadable=one.error is not None))


def _read(
    model: Model,
    images: ExampleStore,
    grammars: dict[str, Grammar],
    track: Track,
    earlier: Sequence[Guess] | None = None,
) -> list[Guess]:
    """Each image under its grammar. Given an `earlier` round's guesses, repeats count too."""
    guesses: dict[int, Guess] = {}
    for grammar, rows in rows_by_grammar(images.names, grammars):
        if earlier:
            grammar = with_own_words(grammar, [earlier[row] for row in rows])
        own = guesses_of(model, grammar, images.pick(rows), track)
        guesses |= zip(rows, own if earlier is None else favouring_repeats(own), strict=True)
    return [guesses[row] for row in range(len(images))]


def _sure(
    images: ExampleStore, guesses: Sequence[Guess], remarks: list[Remark]
) -> Iterator[Example]:
    least = least_confidence(guesses)
    for image, guess in zip(images, guesses, strict=True):
        for part, confidence in sure_parts(image, guess, least):
            remarks.append(Remark(part.name, part.text, f"confidence {confidence:.3f}"))
            yield part


def _reads_the_language(
    guesses: Sequence[Guess], grammars: Sequence[Grammar], turned: float
) -> bool:
    """Running text finds words in any ink, but in another script the network alone finds none."""
    if not all(isinstance(one, RunningText) and one.lexicon for one in grammars):
        return True
    confirmed = sum(guess.confirmed for guess in guesses)
    least = np.interp(turned, (0, 1), (_LEAST_CONFIRMED, _LEAST_CONFIRMED_IF_TURNED))
    return bool(confirmed >= least * _characters(_texts(guesses)))


def _texts(guesses: Sequence[Guess]) -> list[str]:
    return [word.text for guess in guesses for word in guess.words]


def _characters(texts: Sequence[str]) -> int:
    return sum(len(text.replace(" ", "")) for text in texts)


def _mean(guesses: Sequence[Guess]) -> float:
    return float(np.mean([np.mean([w.confidence for w in g.words] or 0) for g in guesses]))


def share_changed(first: Sequence[Guess], now: Sequence[Guess]) -> float:
    """The share of the certain words that are gone, or 0 if so many may go by chance."""
    gone = _gone(first, now, _CERTAIN)
    by_chance = bdtrc(sum(gone) - 1, len(gone), _MOST_CHANGED) if any(gone) else 1
    return sum(gone) / len(gone) if by_chance < _SIGNIFICANCE else 0.0


def _gone(first: Sequence[Guess], now: Sequence[Guess], least: float = 0) -> list[bool]:
    """For each word that had the `least` confidence, whether its image is now read without it."""
    return [
        word.text.lower() not in {other.text.lower() for other in after.words}
        for before, after in zip(first, now, strict=True)
        for word in before.words
        if word.confidence >= least
    ]
