"""Read handwriting against a word list, a pattern or a language.

The names in `__all__`, and those in `research.__all__`, are the public API. Every other submodule
is private, and may change.
"""

# ruff: noqa: E402
import gc

# Collecting garbage among the many objects that JAX defines would take a fifth of the import.
_was_collecting = gc.isenabled()
gc.disable()

from hwrjax import research
from hwrjax.errors import HwrjaxError, HwrjaxWarning
from hwrjax.grammar.kinds import Pattern, RunningText
from hwrjax.grammar.ngrams import LanguageModel
from hwrjax.io.language.language_models import common_words, load_language_model
from hwrjax.io.language.lexicons import load_lexicon
from hwrjax.io.storage.models import load_model
from hwrjax.lexicon.words import Lexicon
from hwrjax.models.model import Model
from hwrjax.page.forms.records import Cell, Record
from hwrjax.page.transcript import Page
from hwrjax.pipeline.aligning.api import align
from hwrjax.pipeline.decoding.api import decode
from hwrjax.pipeline.evaluation import evaluate
from hwrjax.pipeline.finding.api import find
from hwrjax.pipeline.forms.drawing import draw_form
from hwrjax.pipeline.forms.extraction import extract
from hwrjax.pipeline.reading.pages import read_pages, transcribe
from hwrjax.pipeline.reading.plotting import plot_word
from hwrjax.pipeline.reading.preparing import prepare_images, prepare_lexicon
from hwrjax.pipeline.reading.words import read
from hwrjax.recognize import recognize
from hwrjax.results import Character, Hit, Hypothesis, Reading, Word
from hwrjax.training.api import adapt, calibrate, train
from hwrjax.training.weight_fitting import fit_weights

__all__ = [
    "Cell",
    "Character",
    "Hit",
    "HwrjaxError",
    "HwrjaxWarning",
    "Hypothesis",
    "LanguageModel",
    "Lexicon",
    "Model",
    "Page",
    "Pattern",
    "Reading",
    "Record",
    "RunningText",
    "Word",
    "adapt",
    "align",
    "calibrate",
    "common_words",
    "decode",
    "draw_form",
    "evaluate",
    "extract",
    "find",
    "fit_weights",
    "load_language_model",
    "load_lexicon",
    "load_model",
    "plot_word",
    "prepare_images",
    "prepare_lexicon",
    "read",
    "read_pages",
    "recognize",
    "research",
    "train",
    "transcribe",
]

if _was_collecting:
    if not gc.get_freeze_count():
        # This moves them to the oldest generation, and spares the first collection a look at each.
        gc.freeze()
        gc.unfreeze()
    gc.enable()
