import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hmmlearn import _hmmc
from jax.sharding import Mesh
from PIL import Image

from experiments.__main__ import STUDIES, main
from experiments.benchmarks.spread_states import spread_viterbi
from experiments.harness.corpus import Corpus
from experiments.harness.study import Rate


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
