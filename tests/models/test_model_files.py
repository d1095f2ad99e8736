import errno
import os
import pickle
from functools import partial

import jax
import numpy as np
import pytest

from hwrjax import HwrjaxError, load_model
from hwrjax.models.model_files import BUNDLED_FOLDER, MODEL_VERSION, save_model
from hwrjax.storage.tensors import read_tensors, write_tensors

WHOLE = (BUNDLED_FOLDER / "hybrid.safetensors").read_bytes()


@pytest.mark.parametrize("name", ["neural", "hybrid"])
def test_a_model_comes_back_as_it_was_saved(tmp_path, name):
    model = load_model(name)
    save_model(model, tmp_path / "m")
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-5), load_model(tmp_path / "m"), model)
    assert (tmp_path / "m").stat().st_size < 15e6


@pytest.mark.parametrize(
    "content",
    [b"", WHOLE[:-10], WHOLE[:-10] + bytes([WHOLE[-10] ^ 1]) + WHOLE[-9:], pickle.dumps(print)],
    ids=["empty", "cut short", "one bit", "pickle"],
)
def test_a_damaged_file_is_refused(tmp_path, content):
    (tmp_path / "m").write_bytes(content)
    with pytest.raises(HwrjaxError, match="m: damaged or not a hwrjax model"):
        load_model(tmp_path / "m")


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    write_tensors(tmp_path / "m", "model", 99, {}, {})
    with pytest.raises(HwrjaxError, match=r"format 99.*Upgrade"):
        load_model(tmp_path / "m")


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space"), HwrjaxError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_full_disk_or_ctrl_c_leaves_the_earlier_file(
    tmp_path, monkeypatch, hybrid, failure, raised
):
    def fail(_):
        raise failure

    save_model(hybrid, tmp_path / "m")
    earlier = (tmp_path / "m").read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        save_model(hybrid, tmp_path / "m")
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("m", earlier)]


def test_other_pretrained_weights_are_refused_with_the_remedy(tmp_path):
    arrays, header = read_tensors(BUNDLED_FOLDER / "neural.safetensors", "model", MODEL_VERSION)
    header["builds_on"]["sha256"] = "0" * 64
    write_tensors(tmp_path / "m", "model", MODEL_VERSION, arrays, header)
    with pytest.raises(HwrjaxError, match=r"m: builds on .* 000000000000, but .*Upgrade"):
        load_model(tmp_path / "m")


def test_the_bundled_file_holds_no_pretrained_weight():
    arrays, _ = read_tensors(BUNDLED_FOLDER / "neural.safetensors", "model", MODEL_VERSION)
    frozen = [array for name, array in arrays.items() if "/stem/" in name]
    assert len(frozen) == 10 and not any(array.any() for array in frozen)
