import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hmmlearn import _hmmc
from jax.sharding import Mesh
from lxml import etree
from PIL import Image

from experiments.__main__ import STUDIES, main
from experiments.benchmarks.spread_states import spread_viterbi
from experiments.harness.corpus import Corpus
from experiments.harness.study import Rate
from experiments.synthetic.tables import names as synthetic_names
from experiments.synthetic.tables import texts_of
from tests.factories import spoken


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_quick_run_writes_a_table_and_a_plot(tmp_path, name):
    main([name, "--quick", "--out", str(tmp_path)])
    tables = (tmp_path / f"{name}.md").read_text("utf-8")
    assert "Synthetic" in tables and "| --- |" in tables and "nan" not in tables
    assert np.asarray(Image.open(tmp_path / f"{name}.png")).std() > 0


def test_the_command_says_when_its_data_is_missing(tmp_path):
    arguments = [sys.executable, "-m", "experiments", "topology", "--data", tmp_path / "none"]
    done = subprocess.run(arguments, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.startswith(f"error: {tmp_path / 'none'}")


def test_the_public_layout_of_dhsd_is_split_by_writer(tmp_path):
    rows = [f"images/{writer}.png,Ulm {writer},{writer}" for writer in (1, 6, 9, 13)]
    (tmp_path / "data.csv").write_text("\n".join(["file_name,text,writer_id", *rows]))
    texts = [[s.text for s in Corpus(tmp_path).samples(k)] for k in ("train", "valid", "test")]
    assert texts == [["Ulm 1"], ["Ulm 9"], ["Ulm 6", "Ulm 13"]]


def test_a_rate_has_its_wilson_interval():
    assert str(Rate([1] * 8 + [0] * 2)) == "80.0 (49.0–94.3)"


@pytest.mark.parametrize("devices", [1, 4])
def test_viterbi_spread_over_devices_finds_the_path_of_hmmlearn(devices):
    transitions, emissions = np.random.default_rng(0).normal(size=(2, 12, 12))
    mesh = Mesh(np.array(jax.devices()[:devices]), "states")
    _, expected = _hmmc.viterbi(np.ones(12), np.exp(transitions), emissions)
    np.testing.assert_array_equal(spread_viterbi(mesh, transitions, emissions), expected)


def test_the_cpu_is_split_only_for_the_tables_of_devices(monkeypatch):
    monkeypatch.delenv("JAX_NUM_CPU_DEVICES", raising=False)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    script = (
        "from experiments.harness.timing import jax, on_several_devices;"
        "print(on_several_devices(jax.device_count), jax.device_count())"
    )
    arguments = [sys.executable, "-c", script]
    done = subprocess.run(arguments, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout.split() == ["2", "1"], done.stderr


def test_any_manifest_is_split_by_its_writers_or_else_by_its_rows(tmp_path):
    rows = [f"{number}.png,Ulm {number},w{number % 10}" for number in range(20)]
    for header in ("file_name,text,writer_id", "file_name,text,note"):
        (manifest := tmp_path / "mine.csv").write_text("\n".join([header, *rows]))
        corpus = Corpus(manifest)
        splits = [{int(s.text[4:]) for s in corpus.samples(k)} for k in ("train", "valid", "test")]
        assert list(map(len, splits)) == [14, 2, 4] and len(set().union(*splits)) == 20
        assert ("writer" in header) == all((n + 10) % 20 in own for own in splits for n in own)


BARE = """
import sys
sys.modules |= dict.fromkeys(
    "cv2 PIL safetensors matplotlib platformdirs rapidfuzz filelock typer bidi flashlight".split()
)
from experiments.__main__ import main
main(["accelerator", "--quick", "--out", sys.argv[1]])
"""


@pytest.mark.slow
def test_the_accelerator_study_needs_only_the_decoders_packages(tmp_path):
    subprocess.run(
        [sys.executable, "-c", BARE, tmp_path], cwd=Path(__file__).parents[2], check=True
    )
    tables = (tmp_path / "accelerator.md").read_text("utf-8")
    assert "| CTC, certified | 32 | 32 |" in tables and "| recognize, certified |" in tables
    assert "Synthetic" in tables and "Processor" in tables and "nan" not in tables
    plot = etree.parse(tmp_path / "accelerator.svg")
    assert len(plot.findall(".//{*}circle")) == 3


def test_the_synthetic_names_are_distinct_and_nested():
    names = texts_of(synthetic_names(20_000))
    assert len(set(names)) == 20_000 and names[:100] == texts_of(synthetic_names(100))


def test_the_guides_decoder_is_compared_on_stored_posteriors(tmp_path, monkeypatch):
    guide = (Path(__file__).parents[2] / "docs/studies.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(re.findall(r"```python\n(.*?)```", guide, re.DOTALL)[0])
    Path("first.py").write_text("def always(words, alphabet):\n    return lambda _: words[0]\n")
    words = ["ab", "ba", "abb", "bab", "aa", "bb", "aba"]
    Path("words.txt").write_text("\n".join(words))
    blank_last = [np.roll(spoken(word, "ab", 12), -1, 1) for word in words]
    np.savez("saved.npz", log_probs=blank_last, alphabet=["a", "b"], texts=words)
    own = ["--decoder", "mine.py:shortlist", "--decoder", "first.py:always"]
    main(["compare", "saved.npz", "--lexicon", "words.txt", "--blank", "last", "--quick", *own])
    lines = Path("results/compare.md").read_text("utf-8").splitlines()
    rows = {cells[1]: cells[3:-1] for cells in (re.split(r" ?\| ?", x) for x in lines if "|" in x)}
    assert (
        rows["mine.py:shortlist"]
        == rows["exact, certified"]
        == ["0", "100.0 (64.6–100.0)", "0", "0", "1"]
    )
    assert rows["first.py:always"] == ["6", "14.3 (2.6–51.3)", "0", "6", "0.0312"]
    assert np.asarray(Image.open("results/compare.png")).std() > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "decoder"), [("fast", "flashlight"), ("hybrid", "level building")]
)
def test_decoders_are_compared_on_images(tmp_path, model, decoder):
    main(["compare", "--quick", "--model", model, "--out", str(tmp_path)])
    assert decoder in (tmp_path / "compare.md").read_text("utf-8")
