"""The line recipe with a small network of our own, which needs no pretrained weights."""

from typing import ClassVar

import flax.linen as nn

from hwrjax.first_level.small_network import SmallNetwork
from hwrjax.recipes.lines import Lines


class Fast(Lines):
    """The default model teaches it, and all but the network is the same."""

    shortlist: ClassVar[int] = 3

    def network(self, lines: int = 1, halved: bool = False) -> nn.Module:
        return SmallNetwork(self.alphabet, lines, halved)

    def reading_network(self, lines: int) -> nn.Module:
        return self.network(lines)
