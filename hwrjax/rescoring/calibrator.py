"""From evidence to a probability, and from `--max-error` to a threshold.

This is the thesis's rejection network (chapter 5), fitted so that its output is a confidence.
"""

from enum import StrEnum, auto
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from hwrjax.ops.pytrees import Node

HIDDEN = 8


class Subject(StrEnum):
    """What a confidence is of. `confidence.py` has the features of each."""

    ENTRY = auto()
    STRING = auto()
    MATCH = auto()
    WORD_BY_INK = auto()
    WORD_BY_SPELLING = auto()
    WORD_IN_TEXT = auto()
    WORD_IN_SENTENCE = auto()


class ConfidenceNetwork(Node):
    """A small MLP, and how often what it trusts is wrong.

    Attributes:
        params: The features' mean and scale, and the weights.
        thresholds: Confidences, from high to low. In running text they are those of whole lines.
            A network that has none vouches for nothing.
        errors: An estimate of the share of wrong answers among those that reach each threshold.
        bounds: A bound on that share, if the network was fitted to a user's labels.
    """

    params: dict[str, np.ndarray]
    thresholds: Float[np.ndarray, " points"]
    errors: Float[np.ndarray, " points"]
    bounds: Float[np.ndarray, " points"] | None = None

    def __call__(self, features: Float[np.ndarray, "*cases features"]) -> np.ndarray:
        """The probability that each case is right."""
        return sigmoid(logits(self.params, features))

    def threshold(self, max_error: float) -> float:
        """The lowest confidence to accept, so that about `max_error` of what passes is wrong."""
        if not len(thresholds := np.asarray(self.thresholds)):
            return np.inf
        guaranteed = self._guaranteed(max_error)
        allowed = guaranteed if guaranteed.any() else np.asarray(self.errors) <= max_error
        return float(thresholds[allowed].min(initial=max(thresholds[0], 1 - max_error)))

    def lacks_labels_for(self, max_error: float) -> bool:
        """Whether it was fitted to labels, but to too few for a guarantee."""
        return self.bounds is not None and not self._guaranteed(max_error).any()

    def _guaranteed(self, max_error: float) -> Bool[np.ndarray, " points"]:
        # The estimate counts too, since the labels hold no scribbles and no unlisted words.
        return np.maximum(np.inf if self.bounds is None else self.bounds, self.errors) <= max_error


class Calibrator(Node):
    """A network for each `Subject`. Those that a model lacks are taken from the general one."""

    entry: ConfidenceNetwork | None = None
    string: ConfidenceNetwork | None = None
    match: ConfidenceNetwork | None = None
    word_by_ink: ConfidenceNetwork | None = None
    word_by_spelling: ConfidenceNetwork | None = None
    word_in_text: ConfidenceNetwork | None = None
    word_in_sentence: ConfidenceNetwork | None = None

    def __getitem__(self, subject: Subject) -> ConfidenceNetwork:
        return getattr(self, subject)

    def or_else(self, general: "Calibrator") -> Self:
        """With every network. A match is judged as an entry is, if nothing better is known."""
        own = vars(self) | {"match": self.match or self.entry}
        return self.replace(**{name: own[name] or general[name] for name in Subject})


def logits(params: dict, features: Float[np.ndarray, "*cases features"]) -> np.ndarray:
    """The network, in operators alone: JAX trains it, and NumPy runs it with no compilation."""
    # New features go last, so a stored network takes only as many as it was fitted to.
    x = (features[..., : len(params["mean"])] - params["mean"]) / params["scale"]
    hidden = x @ params["hidden"] + params["hidden_bias"]
    return x @ params["direct"] + hidden / (1 + abs(hidden)) @ params["output"] + params["bias"]


def sigmoid(x: np.ndarray) -> np.ndarray:
    """The probability with log odds `x`."""
    return np.exp(-np.logaddexp(0, -np.asarray(x, np.float64)))
