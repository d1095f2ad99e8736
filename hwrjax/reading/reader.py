"""Read a stream of words or lines in constant memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cached_property, partial
from itertools import chain, islice, zip_longest
from operator import itemgetter
from typing import Any, Self

import jax
import numpy as np

from hwrjax.errors import HwrjaxError, faults_of, refuse_if_forked, warn
from hwrjax.formats.images import ImageLike, Picture, Source, sources_of
from hwrjax.grammar.definitions import Grammar
from hwrjax.grammar.llama import CausalModel
from hwrjax.grammar.token_tree import Context, context_of
from hwrjax.kind import Kind, kind_of
from hwrjax.limits import DEFAULT_TOP, check_top
from hwrjax.models.model import Model, Observation, Recogniser
from hwrjax.models.model_files import calibrator_of, load_model
from hwrjax.ops.placement import device_of
from hwrjax.reading.hypotheses import (
    Entry,
    best_path_text,
    boxed_characters,
    hypotheses_of,
    spelling_of,
    with_states,
    with_words,
    without_margins,
    word_evidence,
)
from hwrjax.reading.spelled_grammars import (
    SpelledGrammar,
    is_proved,
    shards_for,
    spell_grammar,
    subject_of,
)
from hwrjax.reading.views import BATCH, Prepared, each_unless_it_fails, encode_batch, load_batches
from hwrjax.recognize import recognize
from hwrjax.rescoring.calibrator import ConfidenceNetwork, Subject
from hwrjax.rescoring.confidence import features, share_out
from hwrjax.rescoring.ranking import Ranking
from hwrjax.results import Character, Hypothesis, Reading
from hwrjax.review.corrections import Corrections
from hwrjax.runtime.jobs import Job, map_job
from hwrjax.runtime.runner import Runner, map_ahead, usable_threads
from hwrjax.search.ctc_lanes import LINE_FRAMES

_LINES_OF_CONTEXT = 12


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
    edits = None if corrections is None else Corrections(corrections)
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
    with closing(map_job(reader, sources_of(images), scheduler=scheduler, processes=False)) as done:
        results = (result for _, result in done if result)
        readings = [edits.correct(*one) if edits else one[0] for one in results]
    if edits:
        edits.finish()
    return readings


# Read a stream of images in constant memory.


class Ranker:
    """A model and a grammar, ready on their devices.

    Attributes:
        spelled: The grammar in the model's alphabet.
    """

    def __init__(self, model: Model, grammar: Grammar, shards: int = 1, devices: int = 1) -> None:
        self._recogniser, self._listed = model.recogniser, kind_of(grammar) == Kind.LIST
        self._rescored = kind_of(grammar).is_closed
        self.spelled = spell_grammar(grammar, model.alphabet, shards)
        self._has_context = getattr(grammar, "causal", None) is not None
        function: Any = _in_context if self._has_context else recognize
        prepared = shards_for(model, grammar, self.spelled)
        self._runner = Runner(
            function, model.for_search(), prepared, self._batch_size, devices=devices
        )

    def __call__(
        self,
        inputs: Sequence[Any],
        top: int,
        rivals: int = 0,
        enough: Callable[[Ranking], bool] = lambda _: True,
        contexts: Sequence[Context | None] = (),
    ) -> list[Ranking]:
        """The `top` best for each image's `Observation.inputs`, and in a list some `rivals`.

        Where they are not `enough`, as several spell one entry, it asks for more spellings.
        """
        first, most = self._options(top, rivals), self.spelled.most_spellings

        def settle(_: int, ranking: Ranking, options: dict[str, int]) -> Ranking | None:
            return ranking if options is not first or most == 1 or enough(ranking) else None

        attempts = first, {"top": (top + rivals) * most, "rivals": 0}
        items, order = self._items(inputs, contexts), np.arange(len(inputs))
        if self._has_context:
            # The lines of a batch all wait for the longest.
            order = np.argsort([self._recogniser.length_of(one) for one in inputs], kind="stable")
        found = self._runner.until_settled([items[at] for at in order], attempts, settle)
        return [found[at] for at in np.argsort(order)]

    def compile_for(self, inputs: Sequence[Any], top: int, rivals: int) -> None:
        """Have the search ready for inputs like these."""
        self._runner.compile_for(self._items(inputs, ()), **self._options(top, rivals))

    def _options(self, top: int, rivals: int) -> dict[str, int]:
        return {"top": top * self.spelled.together, "rivals": rivals}

    def _items(self, inputs: Sequence[Any], contexts: Sequence[Context | None]) -> list[Any]:
        padded = self._padded(inputs)
        return list(zip_longest(padded, contexts)) if self._has_context else padded

    def _padded(self, inputs: Sequence[Any]) -> list[Any]:
        if self._listed:
            return [self._recogniser.padded(one, growth=2) for one in inputs]
        # Short lines among long ones take their shape, which spares a compilation.
        least = min(max(map(self._recogniser.length_of, inputs), default=0), LINE_FRAMES)
        return [self._recogniser.padded(x, least=least, rescored=self._rescored) for x in inputs]

    def _batch_size(self, inputs: Any) -> int:
        """The search of a list gains from a batch only for words."""
        is_word = self._listed and self._recogniser.length_of(inputs) <= LINE_FRAMES
        return self._recogniser.batch if is_word else self.spelled.lines_together


def _in_context(
    model: Model, shard: Any, line: tuple[Any, Context | None], **options: Any
) -> Ranking:
    return recognize(model, shard, line[0], context=line[1], **options)


class Reader(Job[tuple[Reading, Picture | None]]):
    """A model and a grammar. `read` describes the options.

    As a job it gives each word or line's reading, with its picture if it `keeps_pictures`.
    """

    batch, per_process = BATCH, 1500

    def __init__(
        self,
        model: Model,
        lexicon: Grammar,
        *,
        top: int = DEFAULT_TOP,
        max_error: float | None = None,
        shards: int = 1,
        devices: int = 1,
        states: bool = False,
        keeps_pictures: bool = False,
    ) -> None:
        refuse_if_forked()
        self.model, self.lexicon, self.kind = model, lexicon, kind_of(lexicon)
        _check_options(model, self.kind, top, max_error, devices, states)
        self.model = model = model.narrowed(lexicon if isinstance(lexicon, Grammar) else None)
        self.top, self.max_error, self._states = top, max_error, states
        self._shards, self._devices, self._keeps_pictures = shards, devices, keeps_pictures
        self._count, self._rivals = _list_sizes(model.recogniser, self.kind, top)
        self.calibrator, self._has_read = calibrator_of(model), False
        self.threshold = threshold_for(self.calibrator[subject_of(lexicon)], max_error)

    def __getstate__(self) -> dict[str, Any]:
        """Each process prepares the grammar for itself."""
        own = {name: value for name, value in vars(self).items() if name != "_ranker"}
        return own | {"_has_read": False}

    @cached_property
    def _ranker(self) -> Ranker:
        return Ranker(self.model, self.lexicon, self._shards, self._devices)

    @property
    def _spelled(self) -> SpelledGrammar:
        return self._ranker.spelled

    def ready(self) -> Self:
        """Put the grammar on the devices now, so that a bad one fails before any input."""
        _ = self._ranker
        return self

    def start(self) -> Callable[[Iterable[Source]], Iterator[tuple[Reading, Picture | None]]]:
        """`Job.start`."""
        stream = self.ready().stream
        return lambda sources: (
            (reading, prepared.picture if self._keeps_pictures else None)
            for reading, prepared in stream(sources)
        )

    def failed(self, source: Source, error: str) -> tuple[Reading, None]:
        """`Job.failed`."""
        return Reading(input=source.name, error=error), None

    def stream(
        self, sources: Iterable[Source], *, warns: bool = True, on_a_page: bool = False
    ) -> Iterator[tuple[Reading, Prepared]]:
        """Each source's reading, in order, with what the front end made of it.

        Lines `on_a_page` go on from one another, and all other sources stand alone.
        """
        recogniser = jax.device_put(self.ready().model.recogniser, device_of(self.model))
        encode, batches = partial(encode_batch, recogniser), load_batches(recogniser, sources)
        causal = getattr(self.lexicon, "causal", None) if on_a_page else None
        if usable_threads() > 1 and not self._has_read and not causal:
            batches = self._compiling_ahead(batches)
        self._has_read = True
        # The front end stays on this thread: several would fight for the interpreter's lock.
        rank = partial(each_unless_it_fails, self._ranked, failed=lambda one: (one, None))
        if self._devices > 1:
            ranked: Iterator = map(self._ranked, map_ahead(encode, batches, 1))
        elif causal:
            lines = chain.from_iterable(map_ahead(encode, batches, 1))
            ranked = iter([rank(list(_with_contexts(causal, self.model, lines)))])
        else:
            ranked = map_ahead(lambda batch: rank(encode(batch)), batches, 2)
        for one, ranking in chain.from_iterable(ranked):
            if warns:
                one.warn()
            try:
                with faults_of(one.name):
                    reading = self._reading(one, ranking)
            except HwrjaxError as error:
                reading = Reading(input=one.name, error=str(error))
            yield reading, one

    def rank(self, inputs: Sequence[Any], contexts: Sequence[Any] = ()) -> list[Ranking]:
        """What `recognize` gives for each image's `Observation.inputs`."""

        def enough(ranking: Ranking) -> bool:
            exhausted = int((ranking.rows >= 0).sum()) < self._count
            return exhausted or len(self._spelled.entries(*ranking.found)) >= max(self.top, 2)

        return self._ranker(inputs, self._count, self._rivals, enough, contexts)

    def _compiling_ahead(self, batches: Iterator[list[Prepared]]) -> Iterator[list[Prepared]]:
        """The search compiles while the network does, and not after it."""
        with ThreadPoolExecutor(1) as beside:
            for batch in islice(batches, 1):
                inputs = [one.observation.inputs for one in batch if one.observation]
                alike = list(map(self.model.recogniser.like_encoded, inputs))
                beside.submit(self._ranker.compile_for, alike, self._count, self._rivals)
                yield batch
            yield from batches

    def _ranked(self, batch: list[Prepared]) -> list[tuple[Prepared, Ranking | None]]:
        inked = [(one.observation.inputs, one.context) for one in batch if one.observation]
        rankings = iter(self.rank([x for x, _ in inked], [x for _, x in inked]))
        return [(one, one.observation and next(rankings)) for one in batch]

    def _reading(self, one: Prepared, ranking: Ranking | None) -> Reading:
        if one.observation is None or ranking is None:
            blank = one.error is None
            return Reading(input=one.name, rejected=blank, error=one.error, proved=blank)
        hypotheses = self._hypotheses(ranking, one.observation)
        rejected = not hypotheses or hypotheses[0].confidence < self.threshold
        proved = is_proved(ranking.first_pass_scores, ranking.trace, self.top)
        return Reading(input=one.name, hypotheses=hypotheses, rejected=rejected, proved=proved)

    def _hypotheses(self, ranking: Ranking, observation: Observation) -> tuple[Hypothesis, ...]:
        entries = self._spelled.entries(*ranking.found)
        # A scrap of ruled paper may be read as one space.
        if not entries or entries[0].text.isspace():
            return ()
        if self.lexicon is None:
            entries = without_margins(entries)
        scores = np.array([ranking.scores[entry.place] + entry.bonus for entry in entries])
        # Entries that share the best spelling cannot be told apart, so they share its confidence.
        twins = sum(
            np.exp(x.bonus - entries[0].bonus) for x in entries if x.place == entries[0].place
        )
        # Running text goes on to judge its words one by one.
        whole = subject_of(self.lexicon if self.kind.is_closed else None)
        confidence = float(self.calibrator[whole](features(ranking)))
        confidences = share_out(confidence * observation.legibility / twins, scores)
        characters = self._characters(
            entries[: self.top], ranking, observation, confidences.tolist()
        )
        best, *others = hypotheses_of(
            entries, ranking.scores, ranking.first_pass_scores, confidences, characters
        )
        posteriors = self.model.recogniser.posteriors_of(observation.inputs)
        if " " in best.text and posteriors is not None and self.kind != Kind.RUNNING_TEXT:
            place, alphabet = entries[0].place, self.model.alphabet
            # A list or a pattern vouches for its own spellings.
            letters = None if self.kind.is_closed else self.model.letters
            evidence = word_evidence(posteriors, ranking.candidates, place, alphabet, letters)
            network = self.calibrator[Subject.WORD_BY_SPELLING if letters else Subject.WORD_BY_INK]
            best = with_words(best, network(evidence), constrained=self.kind.is_closed)
        return self._spelled.completed(
            [best, *others], entries, ranking.trace, self.calibrator, observation.legibility
        )

    def _characters(
        self, entries: list[Entry], ranking: Ranking, observation: Observation, sure: list[float]
    ) -> Iterator[tuple[Character, ...]]:
        candidates, recogniser = ranking.candidates, self.model.recogniser
        shown = np.asarray(ranking.posteriors)
        boxed = boxed_characters(entries, candidates, recogniser.alphabet, observation, shown, sure)
        for entry, characters in zip(entries, boxed, strict=True):
            if self._states:
                symbols, length, alignment = jax.tree.map(itemgetter(entry.place), candidates)
                paths = recogniser.state_paths(observation.inputs, symbols[:length], alignment)
                spelling = spelling_of(candidates, entry.place, recogniser.alphabet)
                characters = with_states(characters, spelling, recogniser.alphabet, paths)
            yield characters


def threshold_for(network: ConfidenceNetwork, max_error: float | None) -> float:
    """The lowest confidence to accept. The user hears if their labels do not bear it out."""
    if max_error is None:
        return 0.0
    if not len(network.thresholds):
        warn(
            "this model's confidence has not been measured, so --max-error accepts nothing. Fit "
            "it to some transcribed images with `hwrjax calibrate`."
        )
    elif network.lacks_labels_for(max_error):
        warn(
            f"this model was calibrated on too few images to guarantee --max-error {max_error:g}, "
            f"so the threshold is an estimate. That takes at least {1 / max_error:,.0f} which it "
            "reads surely. Give more to `hwrjax calibrate`."
        )
    return network.threshold(max_error)


def _with_contexts(
    causal: CausalModel, model: Model, lines: Iterable[Prepared]
) -> Iterator[Prepared]:
    """The best paths of the lines before each, so that all of a page can be searched together."""
    before = deque[str](maxlen=_LINES_OF_CONTEXT)
    for one in lines:
        yield one._replace(context=context_of(causal, before))
        frames = one.observation and model.recogniser.posteriors_of(one.observation.inputs)
        if frames is not None:
            before.append(best_path_text(frames, model.alphabet))


def _list_sizes(recogniser: Recogniser, kind: Kind, top: int) -> tuple[int, int]:
    """How many of the best to prove, and how many more to rescore if they come close."""
    if recogniser.proves_shortlist or kind == Kind.PATTERN:
        return max(top, recogniser.shortlist), 0
    if kind != Kind.LIST:
        return max(top, DEFAULT_TOP), 0
    # The confidence needs the runner-up, however far behind it is.
    count = max(top, 2)
    return count, max(0, recogniser.shortlist - count)


def _check_options(
    model: Model,
    kind: Kind,
    top: int,
    max_error: float | None,
    devices: int,
    states: bool,
) -> None:
    check_top(top)
    if not isinstance(model, Model):
        raise HwrjaxError(f"{model!r:.40}: is not a Model. Pass what load_model returns.")
    if max_error is not None and not 0 < max_error < 1:
        raise HwrjaxError(f"max-error is {max_error}. Give a fraction, such as 0.01 for 1%.")
    if devices < 1 or (devices > 1 and kind != Kind.LIST):
        raise HwrjaxError(f"devices is {devices}. Give 1, or more together with a plain lexicon.")
    if states and not model.recogniser.has_states:
        raise HwrjaxError("this model has no state paths. Use the hybrid model for them.")
