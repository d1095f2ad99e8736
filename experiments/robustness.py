"""How does the default model fare on altered images, other lexicons and unfamiliar writing?"""

from collections.abc import Callable, Sequence
from functools import partial

import cv2
import numpy as np

from experiments.harness.corpus import subset, typeset
from experiments.harness.study import Rate, Row, Study
from hwrjax import Model, load_lexicon, load_model
from hwrjax.formats.ground_truth import Sample, read_ground_truth
from hwrjax.formats.images import Picture, Source
from hwrjax.reading.addresses import RecordReader, Records, line_sources, split_block
from hwrjax.reading.reader import Reader
from hwrjax.text import base_letters

_CHANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "as scanned": lambda pixels: pixels,
    "enlarged 4 times": lambda pixels: cv2.resize(
        pixels, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC
    ),
    "inverted": lambda pixels: 255 - pixels,
    "wide margins": lambda pixels: cv2.copyMakeBorder(
        pixels, 150, 250, 300, 200, cv2.BORDER_CONSTANT, value=(255,) * 3
    ),
    "unevenly lit": lambda pixels: (
        (pixels.swapaxes(1, -1) * np.linspace(0.45, 0.9, pixels.shape[1]))
        .swapaxes(1, -1)
        .astype(np.uint8)
    ),
}
_SPELLINGS: dict[str, Callable[[str], str]] = {
    "lexicon in capitals": str.upper,
    "lexicon in small letters": str.lower,
    "lexicon without accents": lambda text: "".join(
        c if c == "ß" else base_letters(c) for c in text
    ),
}


def run(study: Study) -> None:
    """Each row is top-1 on the test words, unless it names other material."""
    model, corpus = load_model(), study.corpus
    test, entries, rows = corpus.samples("test"), corpus.entries, []
    for name, change in _CHANGES.items():
        changed = [
            Sample(Source("", partial(_changed, source, change)), text) for source, text in test
        ]
        rows.append({"case": name, "top-1": _top1(model, changed, entries)})
    for name, respell in _SPELLINGS.items() if not study.quick else ():
        respelled = [sample._replace(text=respell(sample.text)) for sample in test]
        rows.append({"case": name, "top-1": _top1(model, respelled, list(map(respell, entries)))})
    study.table(f"{len(test)} words against {len(entries):,} entries", rows)
    if not study.quick:
        study.table("Other material", _unfamiliar(study, model))
    study.table(
        "Two-line blocks, composed from the test images",
        _blocks(model, test, entries, study.scale(150, 2)),
    )
    study.plot(("Altered input", rows, "case", "top-1", None))


def _changed(source: Source, change: Callable[[np.ndarray], np.ndarray]) -> Picture:
    return Picture(change(source.load().pixels))


def _top1(model: Model, samples: Sequence[Sample], entries: Sequence[str]) -> Rate:
    stream = Reader(model, load_lexicon(entries)).stream(sample.source for sample in samples)
    return Rate(
        [reading.text == one.text for (reading, _), one in zip(stream, samples, strict=True)]
    )


def _unfamiliar(study: Study, model: Model) -> list[Row]:
    postcodes, cases = [f"{number:05}" for number in range(100_000)], {}
    cases["postcodes in an unseen typeface (synthetic)"] = (
        [typeset(text) for text in subset(postcodes, 200)],
        postcodes,
    )
    if path := study.corpus.extra("lexicons/fr-communes.txt"):
        towns = list(load_lexicon(path).entries)
        chosen = subset([town for town in towns if town.isascii()], 200)
        cases["French towns in that typeface (synthetic)"] = list(map(typeset, chosen)), towns
        cases["the same in block capitals (synthetic)"] = (
            [typeset(t.upper())._replace(text=t) for t in chosen],
            towns,
        )
    if path := study.corpus.extra("letters/all.csv"):
        letters = read_ground_truth(path)
        cases["single letters drawn on a screen (real)"] = (
            letters,
            sorted({one.text for one in letters}),
        )
    return [
        {"case": name, "entries": len(case[1]), "top-1": _top1(model, *case)}
        for name, case in cases.items()
    ]


def _blocks(model: Model, test: list[Sample], entries: list[str], count: int) -> list[Row]:
    """Each true pair is one record among random pairs, in which every entry occurs."""
    pairs = list(zip(subset(test, count, 1), subset(test, count, 2), strict=True))
    rivals = zip(entries, subset(entries, len(entries)), strict=True)
    table: list[tuple[str, ...]] = list(
        dict.fromkeys([*((a.text, b.text) for a, b in pairs), *rivals])
    )
    reader = RecordReader(model, Records("composed", ["street", "town"], table, [[0], [1]]))
    lines, words, alone, together = [], [], [], []
    for pair in pairs:
        block, truth = (
            compose([sample.source.load().pixels for sample in pair]),
            tuple(s.text for s in pair),
        )
        found, sources = split_block(block), line_sources(Source("block", partial(Picture, block)))
        lines.append(len(found) == 2)
        best: list = [None] * 3
        if len(found) == 2:
            words += [
                len(line.words) == len(text.split())
                for line, text in zip(found, truth, strict=True)
            ]
            scores = [reader.field_scores(field, source) for field, source in enumerate(sources)]
            if scores[0] is not None and scores[1] is not None:
                best = [
                    table[one.argmax()] for one in (scores[0], scores[1], scores[0] + scores[1])
                ]
        alone.append(best[0] is not None and (best[0][0], best[1][1]) == truth)
        together.append(best[2] == truth)
    measures = {
        "blocks with both lines found": lines,
        "lines with the right number of words": words,
        "both fields right, read apart": alone,
        "both fields right, read as a record": together,
    }
    return [{"measure": name, "rate": Rate(hits)} for name, hits in measures.items()]


def compose(images: Sequence[np.ndarray]) -> np.ndarray:
    """Stack word images into a grey block."""
    grey = [np.atleast_3d(image).min(2) for image in images]
    width = max(image.shape[1] for image in grey)
    rows = [
        np.pad(image, ((6, 6), (10, 10 + width - image.shape[1])), constant_values=255)
        for image in grey
    ]
    return np.vstack(rows)
