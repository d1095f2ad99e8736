"""Files in every released format keep opening, and keep giving the same answer.

Never rewrite a file of tests/stored. The bundled models of earlier releases come from git.
"""

import hashlib
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from hwrjax import Pattern, RunningText, load_language_model, load_lexicon, load_model, read, train
from hwrjax.formats.images import read_image
from hwrjax.image.ink import find_ink
from hwrjax.models.word_model import WordModel
from hwrjax.pages.transcribing import open_folder
from hwrjax.storage.tensors import read_tensors, write_tensors
from hwrjax.training import fit_lines, fit_word_model
from hwrjax.training.examples import Example, ExampleStore
from hwrjax.training.run import TrainingRun, fingerprint

STORED = Path(__file__).parent / "stored"
RELEASES = {1: "0846e2b", 2: "6c2e9ab", 3: "4a62722"}
"""The commit that released each format of models."""


@pytest.mark.parametrize(
    ("path", "score"),
    [
        ("neural", -0.03),
        ("hybrid", -53.5),
        (STORED / "chunks-1.safetensors", 13.2),
        (STORED / "gaussian-1.safetensors", 2565.6),
    ],
    ids=["neural", "hybrid", "chunks", "gaussian"],
)
def test_a_model_of_format_1(released, path, score):
    path = released(path, RELEASES[1]) if isinstance(path, str) else path
    lexicon = load_lexicon(["Lindau", "Hanau", "Landau", "Halle"])
    (reading,) = read(STORED / "landau.png", load_model(path), lexicon)
    assert reading.text == "Landau"
    assert reading.hypotheses[0].score == pytest.approx(score, rel=0.02, abs=0.1)


@pytest.mark.parametrize(("name", "score"), [("neural", 18.62), ("fast", 18.7)])
def test_a_model_of_format_2_keeps_its_front_end(released, name, score):
    lexicon = load_lexicon(["Lindau", "Hanau", "Landau", "Halle"])
    model = load_model(released(name, RELEASES[2]))
    (reading,) = read(STORED / "landau.png", model, lexicon)
    assert (reading.text, model.recogniser.front_end) == ("Landau", 1)
    assert reading.hypotheses[0].score == pytest.approx(score, abs=0.15)


def test_a_model_of_format_3(released):
    lexicon = load_lexicon(["Lindau", "Hanau", "Landau", "Halle"])
    model = load_model(released("fast", RELEASES[3]))
    (reading,) = read(STORED / "landau.png", model, lexicon)
    assert (reading.text, model.recogniser.front_end) == ("Landau", 2)
    assert reading.hypotheses[0].score == pytest.approx(18.46, abs=0.15)


def test_a_folder_of_results_keeps_its_key(released, tmp_path):
    """Under another key its pages would be read again. These are the keys of the first release."""
    model, words = load_model(released("fast", RELEASES[2])), load_lexicon(["a", "b"])
    modelled = RunningText(words, load_language_model(["a b", "b a a"]))
    grammars = [None, words, Pattern(r"\d+"), RunningText(words), modelled]
    keys = [open_folder(tmp_path, model, one, 3, None)._settings[:12] for one in grammars]
    assert keys == ["0c2cf8319cd1", "e1431489f956", "29ebcde2a5a0", "2694f8f1cd9b", "2432b3c43a0b"]


def test_a_checkpoint_that_began_with_the_first_front_end_keeps_it_and_its_encoder(
    released, tmp_path
):
    """`--from neural` meant the stored model then, and the checkpoint holds that one's weights."""
    for name in "abc":
        shutil.copy(STORED / "landau.png", tmp_path / f"{name}.png")
    (tmp_path / "m.csv").write_text("file_name,text\na.png,Landau\nb.png,Landau\nc.png,Landau")
    stored = load_model(released("neural", RELEASES[2])).recogniser
    examples = ExampleStore(
        [Example("", stored.find_ink(read_image(STORED / "landau.png")), "Landau")] * 3
    )
    identity = fingerprint(examples, "neural", "neural", 16, 0, False)

    def killed_after_one_step(steps, _):
        yield steps[0]
        raise KeyboardInterrupt

    checkpoint = tmp_path / "own.checkpoint"
    run = TrainingRun(0, 16, checkpoint, identity, killed_after_one_step, save_seconds=0)
    with pytest.raises(KeyboardInterrupt):
        fit_lines.fit([examples], run, stored)
    arrays, header = read_tensors(checkpoint, "checkpoint", 1)
    write_tensors(
        checkpoint, "checkpoint", 1, arrays, {k: header[k] for k in ("fingerprint", "done")}
    )
    words = load_lexicon(["Lindau", "Hanau", "Landau", "Halle"])
    out = tmp_path / "own"
    model, *_ = train(tmp_path / "m.csv", out, start="neural", epochs=16, lexicon=words)
    assert model.recogniser.front_end == 1 and "kinds" not in model.recogniser.params
    encoders = (one.params["encoder"] for one in (model.recogniser, stored))
    jax.tree.map(np.testing.assert_array_equal, *encoders)
    assert read(STORED / "landau.png", model, words)[0].text == "Landau"


def test_a_checkpoint_of_format_1():
    run = TrainingRun(checkpoint=STORED / "checkpoint-1.safetensors", fingerprint="stored")
    state = run.loop("count", {"x": np.zeros(2)}, lambda state, _: pytest.fail("ran again"), 3)
    np.testing.assert_array_equal(state["x"], [3, 3])


@pytest.mark.slow
def test_a_model_of_format_1_is_fine_tuned_and_its_checkpoint_resumes_from_neural(
    released, cli, tmp_path
):
    """Format 1's `--from neural` was the stored model, so both calls must end with the same one."""
    for name in "abc":
        shutil.copy(STORED / "landau.png", tmp_path / f"{name}.png")
    (tmp_path / "m.csv").write_text("file_name,text\na.png,Landau\nb.png,Landau\nc.png,Landau")
    (tmp_path / "w.txt").write_text("Lindau\nHanau\nLandau\nHalle")
    ink = find_ink(read_image(STORED / "landau.png"))
    settings = repr(("neural", "neural", 2, 0, False)).encode()
    identity = hashlib.sha256(settings + (b"Landau" + ink.pixels.tobytes()) * 3).hexdigest()

    def killed_after_one_loop(steps, name):
        if name != "whole words":
            raise KeyboardInterrupt
        return steps

    run = TrainingRun(0, 2, tmp_path / "resumed.checkpoint", identity, killed_after_one_loop)
    stored = released("neural", RELEASES[1])
    with pytest.raises(KeyboardInterrupt):
        fit_word_model.fit([Example("", ink, "Landau")] * 2, [], run, load_model(stored).recogniser)
    for out, start in (("resumed", "neural"), ("tuned", stored)):
        options = ("--from", start, "--epochs", 2, "--lexicon", tmp_path / "w.txt")
        assert cli("train", tmp_path / "m.csv", "--out", tmp_path / out, *options).exit_code == 0
    resumed, tuned = (load_model(tmp_path / name).recogniser for name in ("resumed", "tuned"))
    assert isinstance(resumed, WordModel) and resumed.alphabet == tuned.alphabet
    np.testing.assert_allclose(
        *(one.params["head"]["kernel"] for one in (resumed, tuned)), atol=1e-6
    )
