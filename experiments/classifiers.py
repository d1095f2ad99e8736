"""Which of the thesis's four chunk classifiers reads best, under which loss (chapter 4)?"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.harness.decoding import word_accuracy
from experiments.harness.study import Rate, Study
from hwrjax import load_model
from hwrjax.image.features import describe, quantise
from hwrjax.image.graphemes import canvas_of, segment
from hwrjax.models.chunks import Context
from hwrjax.training.baum_welch import Truthed, align_words, label
from hwrjax.training.examples import Example
from hwrjax.training.fit_chunks import fit_chunks, label_chunks
from hwrjax.training.fit_hybrid import Loss
from hwrjax.training.run import TrainingRun

_NETWORKS: dict[str, tuple[Context, int]] = {
    "MLP": ("none", 0),
    "left context": ("left", 0),
    "two-sided context": ("both", 0),
    "mixture of experts": ("none", 3),
}
_LOSSES: tuple[Loss, ...] = ("cross-entropy", "squared error")


def run(study: Study) -> None:
    """All learn from the same chunks, which the bundled hybrid model labels."""
    hybrid, corpus = load_model("hybrid").recogniser, study.corpus
    train, test = (_truth(hybrid, corpus.examples(split)) for split in ("train", "test"))
    rows = []
    for name, (context, branches) in _NETWORKS.items():
        seen, unseen = (label_chunks(words, hybrid.alphabet, context) for words in (train, test))
        for loss in _LOSSES:
            training = TrainingRun(epochs=study.scale(20, 3))
            model = fit_chunks(
                seen, hybrid.alphabet, training, context=context, branches=branches, loss=loss
            )
            row: dict[str, Any] = {"network": name, "loss": loss}
            for split, (features, labels, _) in (("train", seen), ("test", unseen)):
                whole = labels < len(hybrid.alphabet)
                read = np.asarray(model.classifier(features[whole]))[:, :-1].argmax(1)
                row[f"{split} characters"] = Rate(read == labels[whole])
            if loss == _LOSSES[0] or not study.quick:
                row["test words"] = word_accuracy(model, corpus.examples("test"), corpus.entries)
            rows.append(row)
    study.table(
        f"Characters (model-labelled), and words against {len(corpus.entries):,} entries", rows
    )
    words = [row for row in rows if "test words" in row]
    study.plot(
        ("Characters", rows, "network", "test characters", "loss"),
        ("Words", words, "network", "test words", "loss"),
    )


def _truth(hybrid: Any, examples: Sequence[Example]) -> list[Truthed]:
    examples = [one for one in examples if set(one.text) <= set(hybrid.alphabet)]
    segmented = [segment(canvas_of(one.ink).pixels) for one in examples]
    words = [
        label(quantise(describe(segments), hybrid.codebooks), one.text, hybrid.alphabet)
        for segments, one in zip(segmented, examples, strict=True)
    ]
    return list(map(Truthed, segmented, align_words(hybrid.hmms, words)))
