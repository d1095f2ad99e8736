"""What the network must learn not to read: scribbles, and writing that is turned or inverted."""

import numpy as np

from hwrjax.image.framing import Framing
from hwrjax.image.lines import HEIGHT, find_line
from hwrjax.training.augmentation.scribbles import scribble
from hwrjax.training.lines.strips import DrawLine, Line

_FEWEST_CHARACTERS, _MOST_COLUMNS = 4, 5 * HEIGHT


def illegible(draw: DrawLine, framing: Framing) -> DrawLine:
    """Spoil the lines of `draw`. The shortest are passed over, as "no" turned is "ou"."""

    def spoiled(random: np.random.Generator) -> Line:
        canvas, text = draw(random)
        left = random.integers(max(1, canvas.shape[1] - _MOST_COLUMNS))
        canvas, kind = canvas[:, left : left + _MOST_COLUMNS], random.random()
        if len(text) < _FEWEST_CHARACTERS or kind < 0.1:
            found = find_line(scribble(random), framing=framing)
        elif kind < 0.65:
            return canvas[::-1, ::-1], ""
        else:
            paper = np.pad(255 - canvas, random.integers(1, 20), constant_values=255)
            turns = 0 if kind > 0.92 else int(random.choice([1, 3]))
            found = find_line(paper, turns, negative=not turns, framing=framing)
        return (found.pixels[:, :_MOST_COLUMNS], "") if found else spoiled(random)

    return spoiled
