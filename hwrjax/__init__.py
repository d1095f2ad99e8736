"""Read handwriting against a word list, a pattern or a language.

The names in `__all__`, and those in `research.__all__`, are the public API. Every other submodule
is private, and may change. A name is imported when it is first used.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hwrjax import research
    from hwrjax.collection.documents import export
    from hwrjax.collection.searching import find
    from hwrjax.collection.server import serve
    from hwrjax.errors import HwrjaxError, HwrjaxWarning
    from hwrjax.evaluation import evaluate
    from hwrjax.formats.foreign_models import load_model
    from hwrjax.formats.language_models import common_words, load_language_model
    from hwrjax.formats.word_lists import load_lexicon
    from hwrjax.forms.drawing import draw_form
    from hwrjax.forms.extraction import extract
    from hwrjax.forms.form import Cell, Record
    from hwrjax.grammar.definitions import Pattern, RunningText
    from hwrjax.grammar.ngrams import LanguageModel
    from hwrjax.lexicon.entries import Lexicon
    from hwrjax.models.model import Model
    from hwrjax.pages.aligning import align
    from hwrjax.pages.transcribing import read_pages, transcribe
    from hwrjax.reading.decoding import decode
    from hwrjax.reading.plotting import plot_word
    from hwrjax.reading.reader import read
    from hwrjax.reading.views import prepare_images, prepare_lexicon
    from hwrjax.recognize import recognize
    from hwrjax.results import Character, Hit, Hypothesis, Reading, Word
    from hwrjax.review.transcript import Page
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
    "export",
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
    "serve",
    "train",
    "transcribe",
]

_MODULES = {
    "collection.documents": "export",
    "collection.searching": "find",
    "collection.server": "serve",
    "errors": "HwrjaxError HwrjaxWarning",
    "evaluation": "evaluate",
    "formats.language_models": "common_words load_language_model",
    "formats.word_lists": "load_lexicon",
    "forms.drawing": "draw_form",
    "forms.extraction": "extract",
    "forms.form": "Cell Record",
    "grammar.definitions": "Pattern RunningText",
    "grammar.ngrams": "LanguageModel",
    "lexicon.entries": "Lexicon",
    "models.model": "Model",
    "formats.foreign_models": "load_model",
    "pages.aligning": "align",
    "pages.transcribing": "read_pages transcribe",
    "reading.decoding": "decode",
    "reading.plotting": "plot_word",
    "reading.reader": "read",
    "reading.views": "prepare_images prepare_lexicon",
    "recognize": "recognize",
    "results": "Character Hit Hypothesis Reading Word",
    "review.transcript": "Page",
    "training.api": "adapt calibrate train",
    "training.weight_fitting": "fit_weights",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name == "research":
            return import_module("hwrjax.research")
        if name not in _HOMES:
            raise AttributeError(f"module 'hwrjax' has no attribute {name!r}")
        return getattr(import_module(f"hwrjax.{_HOMES[name]}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module `recognize` must not hide the function of that name.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return __all__


sys.modules[__name__].__class__ = _Package
