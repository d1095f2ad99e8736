"""Every kind of model. A new one is named here and nowhere else."""

from typing import NamedTuple

from hwrjax.models.hmms.chunks import Chunks
from hwrjax.models.hmms.gaussian import Gaussian
from hwrjax.models.hmms.hybrid import Hybrid
from hwrjax.models.legacy.word_model import WordModel
from hwrjax.models.lines.fast import Fast
from hwrjax.models.lines.model import LineModel
from hwrjax.models.recogniser import Recogniser


class Recipe(NamedTuple):
    """A kind of model.

    Attributes:
        kind: Its class.
        trainer: The module that has its `fit`. It is imported late, as reading needs no optax.
        choice: What `--recipe` calls it, if new models of this kind can be trained.
        bundled: Whether a model of that name comes with the package.
        on_lines: Whether it learns from whole lines, in strips, and has a rescorer of spans.
        tunable: Whether training can go on from a model of this kind.
        builds_on_pretrained: Whether a file holds only its weights' offsets from those.
    """

    kind: type[Recogniser]
    trainer: str
    choice: str | None = None
    bundled: bool = False
    on_lines: bool = False
    tunable: bool = False
    builds_on_pretrained: bool = False


RECIPES = {
    "lines": Recipe(
        LineModel,
        "hwrjax.training.lines.recipe",
        "neural",
        bundled=True,
        on_lines=True,
        tunable=True,
        builds_on_pretrained=True,
    ),
    "fast": Recipe(
        Fast, "hwrjax.training.lines.fast", "fast", bundled=True, on_lines=True, tunable=True
    ),
    "hybrid": Recipe(Hybrid, "hwrjax.training.hmms.hybrid", "hybrid", bundled=True),
    "chunks": Recipe(Chunks, "hwrjax.training.hmms.chunks", "chunks"),
    "gaussian": Recipe(Gaussian, "hwrjax.training.hmms.gaussian", "gaussian"),
    "neural": Recipe(WordModel, "hwrjax.training.legacy.word_model", tunable=True),
}
"""By the name that a model file stores."""
CHOICES = {recipe.choice: name for name, recipe in RECIPES.items() if recipe.choice}
BUNDLED = tuple(choice for choice, name in CHOICES.items() if RECIPES[name].bundled)


def name_of(recogniser: Recogniser) -> str | None:
    """Its key in `RECIPES`, or None for a user's own network."""
    return next((name for name, one in RECIPES.items() if type(recogniser) is one.kind), None)
