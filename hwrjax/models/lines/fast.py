"""The line recipe with a small network of our own, which needs no pretrained weights."""

from typing import ClassVar

import flax.linen as nn

from hwrjax.models.lines.model import LineModel
from hwrjax.models.lines.small_network import SmallNetwork


class Fast(LineModel):
    """The default model teaches it, and all but the network is the same."""

    shortlist: ClassVar[int] = 3

    def network(self, lines: int = 1, in_bfloat16: bool = False) -> nn.Module:
        return SmallNetwork(self.alphabet, lines, in_bfloat16)

    def reading_network(self, lines: int) -> nn.Module:
        return self.network(lines)
