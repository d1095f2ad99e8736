"""Read a stream of images in constant memory."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.kinds import Grammar, Pattern
from hwrjax.io.models import load_model
from hwrjax.io.sources import ImageLike, Source, sources_of
from hwrjax.lexicon.words import Lexicon
from hwrjax.model import Model
from hwrjax.pipeline.grammar_decoding import coarsely_padded
from hwrjax.pipeline.grammars import is_proved, spell_grammar
from hwrjax.pipeline.hypotheses import Entry, best_entries, boxed_characters
from hwrjax.pipeline.preparing import Prepared, check_top, prepare, sharded
from hwrjax.recipes.hybrid import Hybrid
from hwrjax.recipes.lines import Frames, Lines
from hwrjax.recipes.recogniser import Observation
from hwrjax.recognize import recognize, recognize_freely, recognize_grammar
from hwrjax.rescoring.confidence import share_out
from hwrjax.rescoring.ranking import Ranking, merge_shards
from hwrjax.results import Hypothesis, Reading
from hwrjax.runtime.mesh import MeshRanker
from hwrjax.runtime.overlap import map_ahead
from hwrjax.runtime.programs import run_cached

DEFAULT_TOP = 3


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
    """
    model = load_model() if model is None else model
    reader = Reader(
        model, lexicon, top=top, max_error=max_error, shards=shards, devices=devices, states=states
    )
    return [reading for reading, _ in reader.stream(sources_of(images))]


class Reader:
    """A model and a grammar, ready on their devices. `read` describes the options."""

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
    ) -> None:
        _check_options(model, lexicon, top, max_error, devices, states)
        self.model, self._on_device = model, jax.device_put(model)
        self._lexicon, self._top, self._states = lexicon, top, states
        self._judge = model.judge if isinstance(lexicon, Lexicon | Pattern) else model.free_judge
        self._threshold = 0.0 if max_error is None else self._judge.threshold(max_error)
        self._count, self._mesh = max(top, model.recogniser.shortlist), None
        self._grammar = None
        if not isinstance(lexicon, Lexicon):
            self._grammar = spell_grammar(lexicon, model.alphabet)
            if isinstance(model.recogniser, Lines) and not isinstance(lexicon, Pattern):
                self._count = max(top, DEFAULT_TOP)
        else:
            self._spelled = sharded(lexicon, model.alphabet, shards)
            self._count *= int(self._spelled.most_spellings)
            if devices > 1:
                self._mesh = MeshRanker(model, self._spelled.shards, devices, self._count)

    def stream(self, sources: Iterable[Source]) -> Iterator[tuple[Reading, Prepared]]:
        """Each source's reading, in order, with what the front end made of it."""
        for one, ranking in self._ranked(sources):
            yield self._reading(one, ranking), one

    def rank(self, inputs: Any) -> Ranking:
        """Run the jitted function on one image and each shard, and merge the shards."""
        model, top = self._on_device, self._count
        if self._grammar is not None and isinstance(inputs, Frames):
            inputs = coarsely_padded(inputs)
        if self._lexicon is None:
            return jax.device_get(run_cached(recognize_freely, model, inputs, top=top))
        if self._grammar is not None:
            graph = self._grammar.graph
            return jax.device_get(run_cached(recognize_grammar, model, graph, inputs, top=top))
        ranked = [
            run_cached(recognize, model, one, inputs, top=top) for one in self._spelled.shards
        ]
        return merge_shards(jax.device_get(ranked))

    def _ranked(self, sources: Iterable[Source]) -> Iterator[tuple[Prepared, Ranking | None]]:
        front_end = partial(prepare, self.model.recogniser)
        if self._mesh is None:
            # The front end stays on this thread: several would fight for the interpreter's lock.
            yield from map_ahead(
                lambda one: (one, one.observation and self.rank(one.observation.inputs)),
                map(front_end, sources),
            )
            return
        # Every process must call the mesh in the same order, so only the front end runs ahead.
        prepared = map_ahead(front_end, sources)
        while batch := list(islice(prepared, self._mesh.batch)):
            inputs = [one.observation.inputs for one in batch if one.observation]
            rankings = iter(self._mesh(inputs) if inputs else ())
            yield from ((one, one.observation and next(rankings)) for one in batch)

    def _reading(self, one: Prepared, ranking: Ranking | None) -> Reading:
        if one.observation is None or ranking is None:
            blank = one.error is None
            return Reading(input=one.name, rejected=blank, error=one.error, proved=blank)
        hypotheses = self._hypotheses(ranking, one.observation)
        rejected = not hypotheses or hypotheses[0].confidence < self._threshold
        proved = is_proved(ranking.first_pass_scores, ranking.trace, self._top)
        return Reading(input=one.name, hypotheses=hypotheses, rejected=rejected, proved=proved)

    def _hypotheses(self, ranking: Ranking, observation: Observation) -> tuple[Hypothesis, ...]:
        entries = self._entries(ranking)
        if not entries:
            return ()
        scores = np.array([ranking.scores[entry.place] + entry.bonus for entry in entries])
        # Entries that share the best spelling cannot be told apart, so they share its confidence.
        twins = sum(np.exp(entry.bonus) for entry in entries if entry.place == entries[0].place)
        confidences = share_out(
            self._judge.confidence(ranking) * observation.legibility / twins, scores
        )
        hypotheses = tuple(
            Hypothesis(
                text=entry.text,
                score=float(score),
                confidence=float(confidence),
                characters=self._characters(entry, ranking, observation),
                first_pass_score=float(ranking.first_pass_scores[entry.place] + entry.bonus),
            )
            for entry, score, confidence in zip(
                entries[: self._top], scores, confidences, strict=False
            )
        )
        if self._grammar is None or ranking.trace is None:
            return hypotheses
        return self._grammar.completed(hypotheses, entries, ranking.trace, observation.legibility)

    def _entries(self, ranking: Ranking) -> list[Entry]:
        rows, scores = np.asarray(ranking.rows), np.asarray(ranking.scores)
        if isinstance(self._lexicon, Lexicon):
            return best_entries(rows, scores, self._lexicon, self._spelled, self._count)
        assert self._grammar is not None and ranking.trace is not None
        return self._grammar.entries(rows, ranking.candidates, ranking.trace)

    def _characters(self, entry: Entry, ranking: Ranking, observation: Observation) -> tuple:
        candidates, recogniser, paths = ranking.candidates, self.model.recogniser, None
        if self._states and isinstance(recogniser, Hybrid):
            symbols, length, alignment = jax.tree.map(lambda x: x[entry.place], candidates)
            paths = recogniser.state_paths(observation.inputs, symbols[:length], alignment)
        return tuple(boxed_characters(entry, candidates, recogniser.alphabet, observation, paths))


def _check_options(
    model: Model,
    lexicon: Grammar,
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
    if devices < 1 or (devices > 1 and not isinstance(lexicon, Lexicon)):
        raise HwrjaxError(f"devices is {devices}. Give 1, or more together with a plain lexicon.")
    if states and not isinstance(model.recogniser, Hybrid):
        raise HwrjaxError("this model has no state paths. Use the hybrid model for them.")
