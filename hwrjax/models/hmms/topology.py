"""Choose a left-to-right HMM's states from its character's lengths (Cirera et al., 2015)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

Lengths = Int[np.ndarray, " samples"]


class Topology(NamedTuple):
    """States with self-loops. The skips go from state 0 to 2, from 2 to 4, and so on."""

    states: int
    skips: int = 0

    @property
    def parameters(self) -> int:
        """As the paper counts: nine means, nine variances and two transitions a state."""
        return 20 * self.states + self.skips


def fixed(lengths: Lengths, alpha: float) -> Topology:
    """`alpha` states, whatever the character."""
    return Topology(int(alpha))


def bakis(lengths: Lengths, alpha: float) -> Topology:
    """A share `alpha` of the mean length."""
    return Topology(max(1, round(alpha * float(np.mean(lengths)))))


def quantile(lengths: Lengths, alpha: float) -> Topology:
    """The greatest length that at most a share `alpha` of the samples fall short of."""
    ordered = np.sort(lengths)
    return Topology(int(ordered[min(int(alpha * len(ordered) + 1e-9), len(ordered) - 1)]))


def hist2nskip(lengths: Lengths, alpha: float) -> Topology:
    """`quantile`, with just enough skips for the shortest sample that skips can admit."""
    states = quantile(lengths, alpha).states
    fewest_frames = states - (states - 1) // 2
    return Topology(states, states - int(lengths[lengths >= fewest_frames].min()))


METHODS: dict[str, Callable[[Lengths, float], Topology]] = {
    "Fixed": fixed,
    "Bakis": bakis,
    "Quantile": quantile,
    "hist2NSkip": hist2nskip,
}
