"""Does the rejection MLP find wrong readings better than a plain margin (thesis, chapter 5)?"""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from experiments.harness.study import Rate, Row, Study
from hwrjax import Lexicon, Model, load_lexicon, load_model
from hwrjax.reading.metrics import calibration_error
from hwrjax.reading.reader import Reader
from hwrjax.reading.views import BATCH, observe_all
from hwrjax.rescoring.calibrator import Subject
from hwrjax.rescoring.confidence import THESIS_FEATURES, features
from hwrjax.training.examples import Example
from hwrjax.training.fit_confidence import Outcomes, fit_confidence
from hwrjax.training.nbest_lists import scribbles

_MARGIN = 1
_REJECTED = (0, 1, 2, 5, 10, 20, 30, 50)


def run(study: Study) -> None:
    """The networks and thresholds come from the validation words."""
    corpus, panels, settings = study.corpus, [], []
    lexicon, truths = load_lexicon(corpus.entries), {one.text for one in corpus.samples("test")}
    lacking = load_lexicon(entry for entry in corpus.entries if entry not in truths)
    for name in study.scale(("neural", "hybrid"), ("neural",)):
        model = load_model(name)
        valid, test = (corpus.examples(split, model.recogniser) for split in ("valid", "test"))
        (seen, seen_right), (evidence, right) = (
            _read(model, lexicon, words) for words in (valid, test)
        )
        nine = fit_confidence(Outcomes.of(seen[:, :THESIS_FEATURES], seen_right))
        network = model.calibrator[Subject.ENTRY]
        confidence = network(evidence)
        rules = {
            "margin": evidence[:, _MARGIN],
            "nine-feature MLP": nine(evidence),
            "bundled MLP": confidence,
        }
        rows = [row for rule, scores in rules.items() for row in _curve(rule, scores, right)]
        study.table(f"{name}: calibration error {calibration_error(confidence, right):.1%}", rows)
        panels.append((name, rows, "rejected %", "error", "rule"))

        noise = scribbles(model.recogniser, study.scale(200, 3), np.random.default_rng(1))
        absent, scribbled = (
            network(_read(model, *case)[0]) for case in ((lacking, test), (lexicon, noise))
        )
        for max_error in (0.005, 0.01, 0.02, 0.05):
            threshold = network.threshold(max_error)
            settings.append(
                {
                    "model": name,
                    "max-error": max_error,
                    "accepted": Rate(confidence >= threshold),
                    "wrong among them": Rate(~right[confidence >= threshold]),
                    "absent words rejected": Rate(absent < threshold),
                    "synthetic scribbles rejected": Rate(scribbled < threshold),
                }
            )
    study.table("With --max-error", settings)
    study.plot(*panels)


def _read(
    model: Model, lexicon: Lexicon, examples: Sequence[Example]
) -> tuple[np.ndarray, np.ndarray]:
    reader, rankings = Reader(model, lexicon), []
    seen = observe_all(model.recogniser, (one.ink for one in examples))
    while batch := list(islice(seen, BATCH)):
        rankings += reader.rank([one.inputs for one in batch])
    right = [
        lexicon.entries[r.entries[0]] == one.text for r, one in zip(rankings, examples, strict=True)
    ]
    return np.array([features(ranking) for ranking in rankings]), np.array(right)


def _curve(rule: str, scores: np.ndarray, right: np.ndarray) -> list[Row]:
    wrong = ~right[np.argsort(scores, kind="stable")]
    return [
        {"rule": rule, "rejected %": share, "error": Rate(wrong[len(wrong) * share // 100 :])}
        for share in _REJECTED
    ]
