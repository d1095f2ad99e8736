"""The choices in which the versions of the line front end differ."""

from typing import NamedTuple


class Framing(NamedTuple):
    """How a line is levelled, scaled and told from a form's printing.

    Attributes:
        levels_short_words: Whether a word of a few letters may be turned. Its slant often passes
            for a tilt.
        keeps_margins: Whether writing with few strokes for its height, such as "me", keeps some of
            the paper above and below it, which shows how large it is.
        knows_forms: Whether dotted lines count as rules, an image of rules alone is blank, and a
            field may hold several lines.
    """

    levels_short_words: bool
    keeps_margins: bool
    knows_forms: bool

    def other_view(self) -> "Framing":
        """The opposite guesses at the tilt and the scale."""
        return Framing(not self.levels_short_words, not self.keeps_margins, self.knows_forms)


FRAMINGS = {1: Framing(True, False, False), 2: Framing(False, True, True)}
"""By the version that a model stores. A model keeps the one that it was trained with."""
LATEST = max(FRAMINGS)
