"""Training the default recipe, and the commands that build on it."""

import gc
import tracemalloc

import jax
import numpy as np
import optax
import pytest

import hwrjax
from hwrjax import load_lexicon, load_model, read
from hwrjax.image.ink import Ink
from hwrjax.image.line_image import find_line
from hwrjax.training import adaptation, fit_lines
from hwrjax.training.descent import line_losses
from hwrjax.training.examples import Example, ExampleStore
from hwrjax.training.strips import lay_strips
from tests.factories import printed

WORDS = ["Lindau", "Hanau", "Landau", "Halle", "Daun", "Lehna", "Dahlen", "Hude"]


def manifest(folder, rows, name="m"):
    for number, (written, _) in enumerate(rows):
        printed(written, 26 + number % 12).save(folder / f"{name}{number}.png")
    listed = [f"{name}{number}.png,{text}" for number, (_, text) in enumerate(rows)]
    (folder / f"{name}.csv").write_text("\n".join(["file_name,text", *listed]), "utf-8")
    return folder / f"{name}.csv"


def test_one_pass_over_a_strip_gives_each_line_its_own_ctc_loss():
    random, alphabet, texts = np.random.default_rng(0), "ab ", ["a", "abba", "", "b ab aa"]
    canvas = find_line(np.asarray(printed("Halle"))).pixels
    strips = lay_strips(lambda r: (canvas, texts[r.integers(4)]), alphabet, 160, random)
    strip = jax.tree.map(lambda x: x[0], strips)
    logits = random.normal(0, 2, (160, 4)).astype("f4")
    ours = jax.jit(line_losses)(logits, strip)
    legible = np.flatnonzero(strip.lengths)
    assert 2 <= len(legible) < strip.present.sum() and not np.delete(ours, legible).any()
    labels = np.zeros((len(legible), 7), int)
    for row, (end, size) in enumerate(
        zip(strip.ends[legible, 1], strip.lengths[legible], strict=True)
    ):
        labels[row, :size] = strip.labels[end - size : end]
    elsewhere = 1.0 * (strip.segment_ids != legible[:, None])
    alone = optax.ctc_loss(
        np.stack([logits] * len(legible)), elsewhere, labels, 1.0 * (labels == 0)
    )
    np.testing.assert_allclose(ours[legible], alone, rtol=1e-4)


def test_a_spool_gives_its_examples_back_and_keeps_none_in_memory():
    def example(number):
        return Example(str(number), Ink(np.full((64, 800), number, "u1"), np.eye(3), (1, 1)), "a")

    tracemalloc.start()
    spool = ExampleStore(map(example, range(200)))
    joined = spool[150:] + spool.pick([7])
    del spool
    gc.collect()
    held = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert held < 20 * 64 * 800
    assert [one.ink.pixels[0, 0] for one in joined] == [*range(150, 200), 7]


def test_new_characters_leave_the_old_ones_as_they_were(neural):
    old = neural.recogniser
    grown = fit_lines.grow_alphabet(old, ["aЖ"])
    assert grown.alphabet == old.alphabet + "Ж"
    for layer in ("classifier", "letters"):
        np.testing.assert_array_equal(
            grown.params[layer]["kernel"][:, :-1], old.params[layer]["kernel"]
        )


@pytest.mark.parametrize("start", ["neural", "fast"])
@pytest.mark.slow
def test_fine_tuning_on_several_manifests_learns_a_right_to_left_script(cli, tmp_path, start):
    """The ink is Latin type, whose letters stand for Hebrew ones."""
    random, cipher = np.random.default_rng(0), str.maketrans("4#%@", "אבגד")
    shown = ["".join(random.permutation(list("4#%@"))[:3]) for _ in range(40)]
    hebrew = [(ink, ink.translate(cipher)[::-1]) for ink in shown]
    latin = [(word, word) for word in WORDS]
    entries = sorted({text for _, text in hebrew})
    (tmp_path / "w.txt").write_text("\n".join(entries + WORDS), "utf-8")
    manifests = manifest(tmp_path, hebrew, "a"), manifest(tmp_path, latin, "b")
    options = ("--from", start, "--epochs", 20, "--lexicon", tmp_path / "w.txt")
    result = cli("train", *manifests, "--out", tmp_path / "own", *options)

    assert result.exit_code == 0 and not (tmp_path / "own.checkpoint").exists()
    model = load_model(tmp_path / "own")
    assert model.alphabet == load_model().alphabet + "אבגד"
    assert type(model.recogniser) is type(load_model(start).recogniser)
    readings = read([printed(ink, 31) for ink in shown[:8]], model, load_lexicon(entries + WORDS))
    assert sum(one.text == text for one, (_, text) in zip(readings, hebrew, strict=False)) >= 7


def test_fine_tuning_lists_doubted_and_skipped_rows(cli, tmp_path, towns_file):
    rows = [(word, word) for word in WORDS * 2] + [("Hanau", "Bremgarten"), ("", "Ulm")]
    options = ("--from", "neural", "--epochs", 8, "--lexicon", towns_file)
    result = cli("train", manifest(tmp_path, rows), "--out", tmp_path / "own", *options)
    remarks = [line.split("\t")[::2] for line in result.stdout.splitlines()]
    assert remarks == [["doubted", "Bremgarten"], ["skipped", "Ulm"]]


def test_adapt_reports_what_it_kept_in_the_case_of_the_ink(tmp_path, neural):
    images = [printed(word, size) for word in WORDS for size in (28, 36)] + [printed("")]
    small = load_lexicon([word.lower() for word in WORDS])
    adapted = hwrjax.adapt(images, small, tmp_path / "own")
    assert [one.reason for one in adapted.skipped] == ["the image is blank"]
    assert "sure of 14 of 14" in adapted.rounds[0]
    assert {one.text for one in adapted.kept} <= set(WORDS)
    assert bool(adapted.kept) != ("undone" in adapted.rounds[0])
    readings = read(images[:-1:2], load_model(tmp_path / "own"), small)
    assert [one.text for one in readings] == list(small.entries)


def test_each_round_starts_afresh_until_the_readings_settle(tmp_path, monkeypatch, neural):
    starts = []

    def tune(sets, run, start, averaged_with, **options):
        starts.append(start)
        return averaged_with.replace()

    monkeypatch.setattr(adaptation, "tune", tune)
    images = [printed(word, size) for word in WORDS for size in (28, 36)]
    adapted = hwrjax.adapt(images, load_lexicon(WORDS), tmp_path / "own")
    assert len(adapted.rounds) == 2 and starts[0] is starts[1]


def test_adapt_leaves_the_model_alone_if_it_is_sure_of_nothing(cli, tmp_path, towns_file, neural):
    manifest(tmp_path, [(word, "") for word in WORDS * 2])
    result = cli(
        "adapt", *tmp_path.glob("*.png"), "--lexicon", towns_file, "--out", tmp_path / "own"
    )
    assert result.exit_code == 0 and "the model is as it was" in result.stderr
    jax.tree.map(np.testing.assert_array_equal, load_model(tmp_path / "own"), neural)


def test_calibrate_lowers_a_confidence_that_the_labels_contradict(tmp_path, neural):
    rows = [(word, WORDS[at - 1] if at % 2 else word) for at, word in enumerate(WORDS)] * 3
    words = load_lexicon(WORDS)
    refitted = hwrjax.calibrate(manifest(tmp_path, rows), tmp_path / "own", lexicon=words).model
    images = [printed(word) for word in WORDS]
    before, after = (read(images, model, words) for model in (neural, refitted))
    assert [one.text for one in after] == [one.text for one in before] == WORDS
    means = [np.mean([one.confidence for one in readings]) for readings in (before, after)]
    assert means[0] > 0.9 and means[1] == pytest.approx(0.5, abs=0.2)
