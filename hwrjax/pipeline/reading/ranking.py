"""`recognize` for many observed images."""

from collections.abc import Callable, Sequence
from typing import Any

from hwrjax.core.kind import Kind, kind_of
from hwrjax.grammar.kinds import Grammar
from hwrjax.models.model import Model
from hwrjax.pipeline.hypotheses.grammars import spell_grammar
from hwrjax.recognize import recognize
from hwrjax.rescoring.ranking import Ranking
from hwrjax.runtime.runner import Runner
from hwrjax.search.ctc.lanes import LINE_FRAMES


class Ranker:
    """A model and a grammar, ready on their devices.

    Attributes:
        spelled: The grammar in the model's alphabet.
    """

    def __init__(self, model: Model, grammar: Grammar, shards: int = 1, devices: int = 1) -> None:
        self._recogniser, self._listed = model.recogniser, kind_of(grammar) == Kind.LIST
        self._rescored = kind_of(grammar).is_closed
        self.spelled = spell_grammar(grammar, model.alphabet, shards)
        self._runner = Runner(
            recognize, model.for_search(), self.spelled.shards, self._batch_size, devices=devices
        )

    def __call__(
        self,
        inputs: Sequence[Any],
        top: int,
        rivals: int = 0,
        enough: Callable[[Ranking], bool] = lambda _: True,
    ) -> list[Ranking]:
        """The `top` best for each image's `Observation.inputs`, and in a list some `rivals`.

        Where they are not `enough`, as several spell one entry, it asks for more spellings.
        """
        first, most = {"top": top, "rivals": rivals}, self.spelled.most_spellings

        def settle(_: int, ranking: Ranking, options: dict[str, int]) -> Ranking | None:
            return ranking if options is not first or most == 1 or enough(ranking) else None

        attempts = first, {"top": (top + rivals) * most, "rivals": 0}
        return self._runner.until_settled(self._padded(inputs), attempts, settle)

    def compile_for(self, inputs: Sequence[Any], top: int, rivals: int) -> None:
        """Have the search ready for inputs like these."""
        self._runner.compile_for(self._padded(inputs), top=top, rivals=rivals)

    def _padded(self, inputs: Sequence[Any]) -> list[Any]:
        if self._listed:
            return [self._recogniser.padded(one, growth=2) for one in inputs]
        # Short lines among long ones take their shape, which spares a compilation.
        least = min(max(map(self._recogniser.length_of, inputs), default=0), LINE_FRAMES)
        return [self._recogniser.padded(x, least=least, rescored=self._rescored) for x in inputs]

    def _batch_size(self, inputs: Any) -> int:
        """Only the search of a list gains from a batch, and only for words."""
        is_word = self._listed and self._recogniser.length_of(inputs) <= LINE_FRAMES
        return self._recogniser.batch if is_word else 1
