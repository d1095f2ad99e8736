"""Run the jitted function of a grammar on many observed images."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from hwrjax.batches import batches_by_shape, padded_frames, unstack
from hwrjax.grammar.kinds import Grammar
from hwrjax.hypotheses.grammars import SpelledPattern, spell_grammar
from hwrjax.lexicon.words import Lexicon
from hwrjax.model import Model
from hwrjax.recipes.lines import Frames, Lines
from hwrjax.recognize import recognize_batch, recognize_freely, recognize_grammar
from hwrjax.rescoring.ranking import Ranking, merge_shards
from hwrjax.runtime.lexicons import sharded
from hwrjax.runtime.mesh import MeshRanker
from hwrjax.runtime.overlap import map_ahead
from hwrjax.runtime.programs import run_cached
from hwrjax.search.ctc_lanes import LINE_FRAMES


class Ranker:
    """A model and a grammar, ready on their devices.

    Attributes:
        spelled: The lexicon's shards, if the grammar is a plain list.
        grammar: Any other grammar, in the model's alphabet.
        collective: Whether every process must make the same calls in the same order.
    """

    def __init__(self, model: Model, grammar: Grammar, shards: int = 1, devices: int = 1) -> None:
        # Without what the search never reads, so that one program serves more models.
        model = model.replace(confidence=None, free_confidence=None, pattern_confidence=None)
        if isinstance(own := model.recogniser, Lines):
            model = model.replace(recogniser=Lines({}, own.rescorer, own.penalties, own.alphabet))
        self._model, self._mesh, self.collective = jax.device_put(model), None, devices > 1
        self.spelled = self.grammar = None
        if not isinstance(grammar, Lexicon):
            self.grammar = spell_grammar(grammar, model.alphabet)
            return
        self.spelled = sharded(grammar, model.alphabet, shards)
        if devices > 1:
            self._mesh = MeshRanker(model, self.spelled.shards, devices)

    def __call__(self, inputs: Sequence[Any], count: int, rivals: int = 0) -> list[Ranking]:
        """The `count` best for each image's `Observation.inputs`, and in a list some `rivals`."""
        if self.grammar:
            # Short lines among long ones take their shape, which spares a compilation.
            longest = max((one.length for one in inputs if isinstance(one, Frames)), default=0)
            read = partial(self._under_grammar, count=count, frames=min(longest, LINE_FRAMES))
            return list(map_ahead(read, inputs))
        inputs = [padded_frames(one, 2) if isinstance(one, Frames) else one for one in inputs]
        if self._mesh:
            return self._mesh(inputs, count, rivals)

        def rank(batch: tuple[np.ndarray, Any]) -> dict[int, Ranking]:
            indices, stacked = batch
            assert self.spelled is not None
            used = np.int32((indices >= 0).sum())
            run = partial(run_cached, recognize_batch, self._model, top=count, rivals=rivals)
            by_shard = [unstack(run(shard, stacked, used), used) for shard in self.spelled.shards]
            merged = (merge_shards(own, rivals) for own in zip(*by_shard, strict=True))
            return dict(zip(indices, merged, strict=False))

        batches = map_ahead(rank, batches_by_shape(inputs, self._batch_size))
        ranked = {index: ranking for batch in batches for index, ranking in batch.items()}
        return [ranked[index] for index in range(len(inputs))]

    def _batch_size(self, inputs: Any) -> int:
        long = isinstance(inputs, Frames) and inputs.length > LINE_FRAMES
        return 1 if long else self._model.recogniser.batch

    def _under_grammar(self, inputs: Any, count: int, frames: int) -> Ranking:
        assert self.grammar is not None
        if isinstance(inputs, Frames):
            # Only a pattern's matches are rescored, and nothing else reads the features.
            width = None if isinstance(self.grammar, SpelledPattern) else 0
            inputs = padded_frames(
                inputs._replace(features=inputs.features[:, :width]), least=frames
            )
        if (graph := self.grammar.graph) is None:
            return jax.device_get(run_cached(recognize_freely, self._model, inputs, top=count))
        return jax.device_get(run_cached(recognize_grammar, self._model, graph, inputs, top=count))
