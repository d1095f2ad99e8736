"""Which coefficients make a word's ink and spelling tell how likely it is to be right?

Run `python -m experiments.word_confidence --data FOLDER` for `hwrjax.rescoring.confidence`.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from experiments.harness.hands import examples
from experiments.harness.words import right_words
from hwrjax import load_model
from hwrjax.models.line_model import LineModel
from hwrjax.reading.hypotheses import spelling_of, word_evidence
from hwrjax.rescoring.confidence import BY_INK
from hwrjax.training.nbest_lists import NBestReader

_ROWS = {"gnhk_lines": 74, "stanford": 83, "poilus": 120, "cremma19": 60, "bentham": 60}


def main() -> None:
    """Fit a logistic regression on validation lines, and print its coefficients."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--model", default="neural")
    options = parser.parse_args()
    model = load_model(options.model)
    assert isinstance(model.recogniser, LineModel)
    reader, features, right = NBestReader(model, None), [], []
    for name, rows in _ROWS.items():
        lines = examples(options.data, name, "valid", model.recogniser.front_end, rows)
        for truth, (frames, (ranking, _)) in zip(
            lines.texts, reader.with_inputs(lines, name), strict=True
        ):
            if (text := spelling_of(ranking.candidates, 0, model.alphabet)).strip():
                features.append(
                    word_evidence(
                        frames.posteriors, ranking.candidates, 0, model.alphabet, model.letters
                    )
                )
                right += right_words(text, truth)
    signed = np.vstack(features) * np.where(right, 1, -1)[:, None]
    print(f"{len(right):,} words, {np.mean(right):.1%} right")
    print("BY_INK:", _fitted(signed[:, : len(BY_INK)]))
    print("BY_INK_AND_SPELLING:", _fitted(signed))


def _fitted(signed: np.ndarray) -> list[float]:
    fit = minimize(lambda x: np.logaddexp(0, -signed @ x).sum() + x @ x, np.zeros(signed.shape[1]))
    return fit.x.round(2).tolist()


if __name__ == "__main__":
    main()
