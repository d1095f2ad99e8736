"""Floors on real handwriting, so that a change which costs accuracy is noticed."""

import json

import numpy as np
import pytest
from PIL import Image, ImageOps

import hwrjax
from hwrjax.formats.ground_truth import read_ground_truth
from hwrjax.lexicon.tree import build_trees
from hwrjax.reading.decoding import ctc_table
from hwrjax.reading.metrics import character_error_rate
from tests.factories import first_pass

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("model", "floor"), [("neural", 0.985), ("fast", 0.98), ("hybrid", 0.95)])
def test_the_bundled_models_on_the_validation_words(cli, shared_data, model, floor):
    lexicon = shared_data / "lexicons/de-80k.txt"
    options = ("--lexicon", lexicon, "--model", model, "--format", "json")
    summary = json.loads(cli("evaluate", shared_data / "dhsd/valid.csv", *options).stdout)
    assert summary["top1"] >= floor and summary["top10"] >= 0.99


def test_enlarged_inverted_and_padded_scans_read_as_well(shared_data, neural):
    samples = read_ground_truth(shared_data / "dhsd/valid.csv")[::5]
    lexicon = hwrjax.load_lexicon(shared_data / "lexicons/de-80k.txt")
    images = [Image.fromarray(sample.source.load().pixels) for sample in samples]

    def hits(change):
        readings = hwrjax.read(map(change, images), neural, lexicon, top=10)
        return sum(r.text == sample.text for r, sample in zip(readings, samples, strict=True))

    plain = hits(lambda image: image)
    assert hits(ImageOps.invert) >= plain - 1
    assert hits(lambda image: ImageOps.scale(image, 4)) >= plain - 1
    assert hits(lambda image: ImageOps.expand(image, 200, "white")) >= plain - 1


def test_decoding_the_reference_posteriors_makes_no_search_error(shared_data):
    saved = np.load(shared_data / "ctc/valid.npz")
    alphabet = "".join(saved["alphabet"])
    entries = hwrjax.load_lexicon(shared_data / "lexicons/de-80k.txt").entries
    (tree,) = build_trees(list(filter(set(alphabet).issuperset, entries)), alphabet)
    for matrix in saved["log_probs"][::10]:
        ours, full = (
            first_pass(ctc_table(matrix, 0), tree, count=10, method=method).rows
            for method in ("certified", "exhaustive")
        )
        np.testing.assert_array_equal(ours, full)


def test_the_default_model_on_lines_of_a_collection_that_it_never_saw(shared_data, neural):
    samples = read_ground_truth(shared_data / "hands/copiste/valid.csv")[::20]
    readings = hwrjax.read((one.source.load().pixels for one in samples), neural)
    texts, truths = [one.text for one in readings], [one.text for one in samples]
    assert character_error_rate(texts, truths) < 0.19


@pytest.mark.filterwarnings("error:.*was turned")
def test_upright_digits_in_tall_cells_are_not_turned(shared_data, neural):
    samples = read_ground_truth(shared_data / "hands/lectaurep/test.csv")
    cells = [one.source.load().pixels for one in samples if one.text in ("3", "21", "25", "29")]
    readings = hwrjax.read(cells, neural, hwrjax.Pattern(r"\d{1,3}"))
    assert len(cells) > 20 and all(one.hypotheses for one in readings)
