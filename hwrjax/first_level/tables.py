"""What the first level hands to the search. A symbol is an index into the model's alphabet."""

from flax import struct
from jaxtyping import Float, Int

from hwrjax.core.arrays import AnyArray


class SpanTable(struct.PyTreeNode):
    """Log scores of every character over every short stretch; words score by their best path.

    Cuts are numbered 0 to `length`, and spans are half-open. Later cuts are padding.

    Attributes:
        scores: `scores[s, k, d, e]` is symbol `s` written in letter case `k` over the `d` segments
            that end at cut `e`. Duration 0 takes no segment. What is impossible is `-inf`.
        transitions: `transitions[s, j, k]` is the cost of writing `s` in case `k` after a
            character in case `j`. A word starts as if after case 0.
        length: The number of real segments.
        deleted: How many segments of each span are passed over as noise, if the model can.
    """

    scores: Float[AnyArray, "symbols cases durations cuts"]
    transitions: Float[AnyArray, "symbols cases cases"]
    length: Int[AnyArray, ""]
    deleted: Int[AnyArray, "symbols durations cuts"] | None = None

    @property
    def symbols(self) -> int:
        """The size of its alphabet."""
        return self.scores.shape[-4]


class CtcTable(struct.PyTreeNode):
    """Log scores of each frame; words score by the sum over all their CTC alignments.

    A frame need not sum to one. Frames from `length` on are padding.
    """

    scores: Float[AnyArray, "frames symbols"]
    blank: Float[AnyArray, " frames"]
    length: Int[AnyArray, ""]

    @property
    def symbols(self) -> int:
        """The size of its alphabet, without the blank."""
        return self.scores.shape[-1]


Table = SpanTable | CtcTable
