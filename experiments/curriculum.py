"""What the bundled model learns from, in which shares, and in which two stages."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.synthetic.texts import Texts
from experiments.synthetic.words import Writer
from hwrjax.image.lines import find_line
from hwrjax.recipes.lines import Lines
from hwrjax.training.illegible import illegible
from hwrjax.training.line_descent import fit_lines
from hwrjax.training.line_strips import DrawLine, Line
from hwrjax.training.run import TrainingRun

SHARES = {
    "dhsd": (11, 12),
    "gnhk_words": (0, 11),
    "gnhk_lines": (0, 6),
    "stanford": (0, 1.7),
    "codeocr": (0, 1.5),
    "cremma20": (0, 0.8),
    "celestine": (0, 0.8),
    "csafe": (6, 3),
    "poilus": (13, 12),
    "lectaurep": (15, 13),
    "lectaurep_mariages": (2.5, 2),
    "cremma18": (6, 3.5),
    "cremma19": (7, 5),
    "htromance": (5, 3),
    "timeus": (2.5, 1.2),
    "peraire": (3, 1.5),
    "synthetic": (25, 19),
    "illegible": (4, 3),
}
"""Each source's percentage of the columns in each stage.

The first stage leaves sets out, so that its model can show how a stranger's collection reads.
"""
STEPS, RATES = (1000, 2000), ((0.012, 0.0005), (0.007, 0.0001))
_OTHER_SCRIPTS = (
    "абвгдежзийклмнптфцчшщыэюяБГДЖИЛПФЯ",
    "αβγδεζηθλμξπσφψωΓΔΘΛΞΣΦΩ",
    "אבגדהחלמנעפצקרשת",
)
_OTHER_SCRIPT_SHARE, _PRINTED_SHARE = 0.12, 0.05


class Collection(NamedTuple):
    """Real lines by their index, and who wrote each."""

    line: Callable[[int], Line]
    writers: Sequence[str]


def train_stage(
    stage: int, model: Lines, sources: Mapping[str, DrawLine], run: TrainingRun
) -> Lines:
    """The model after stage 0 or 1."""
    random = run.random("widths")
    names = [name for name in SHARES if SHARES[name][stage]]
    widths = [np.mean([sources[name](random)[0].shape[1] for _ in range(100)]) for name in names]
    chances = np.array([SHARES[name][stage] for name in names]) / widths

    def draw(random: np.random.Generator) -> Line:
        return sources[names[random.choice(len(names), p=chances / chances.sum())]](random)

    return fit_lines(
        model,
        draw,
        run,
        name=f"stage {stage}",
        steps=STEPS[stage],
        rates=RATES[stage],
        whole=stage > 0,
    )


def sources_of(
    collections: Mapping[str, Collection], writer: Writer, share: Path
) -> dict[str, DrawLine]:
    """A way to draw lines for each name in `SHARES`."""
    sources = {name: _by_writer(collection) for name, collection in collections.items()}
    synthetic = synthetic_lines(writer, share)
    # Only sets of the first stage, so that the others stay unseen in it.
    seen = [synthetic, *(sources[name] for name in ("dhsd", "csafe", "poilus", "lectaurep"))]
    spoiled = illegible(lambda random: seen[random.integers(len(seen))](random))

    def not_latin_writing(random: np.random.Generator) -> Line:
        if random.random() < _OTHER_SCRIPT_SHARE:
            letters = list(_OTHER_SCRIPTS[random.integers(len(_OTHER_SCRIPTS))])
            canvas = _written(
                writer, "".join(random.choice(letters, random.integers(5, 11))), random
            )
            if canvas is not None:
                return canvas, ""
        return spoiled(random)

    return sources | {"synthetic": synthetic, "illegible": not_latin_writing}


def synthetic_lines(writer: Writer, share: Path) -> DrawLine:
    """Texts from the word lists and fortunes under `share`, in the writer's fonts and glyphs."""
    texts = Texts(share)

    def draw(random: np.random.Generator) -> Line:
        canvas = _written(writer, text := texts(random), random)
        return draw(random) if canvas is None else (canvas, text)

    return draw


def _written(writer: Writer, text: str, random: np.random.Generator) -> np.ndarray | None:
    printed = random.random() < _PRINTED_SHARE and text.isascii()
    ink = np.pad((writer.typeset if printed else writer.write)(text, random), 10)
    found = find_line((255 - 230 * ink).astype(np.uint8))
    return found.pixels if found else None


def _by_writer(collection: Collection) -> DrawLine:
    """A writer with four times the lines gets twice the turns."""
    counts = Counter(collection.writers)
    bounds = np.cumsum([counts[writer] ** -0.5 for writer in collection.writers])
    return lambda random: collection.line(int(bounds.searchsorted(random.uniform(0, bounds[-1]))))
