"""A process that is forked once JAX runs."""

import multiprocessing
import os

import jax
import numpy as np
import pytest

import hwrjax
from tests.factories import WORD

CALLS = {
    "load_model": lambda model, out: hwrjax.load_model(),
    "read": lambda model, out: hwrjax.read(WORD, model),
    "read_pages": lambda model, out: list(hwrjax.read_pages(WORD, model)),
    "find": lambda model, out: hwrjax.find(WORD, "a", model),
    "decode": lambda model, out: hwrjax.decode(np.zeros((4, 3)), "ab"),
    "train": lambda model, out: hwrjax.train(WORD, out=out),
    "adapt": lambda model, out: hwrjax.adapt(WORD, None, out, model=model),
}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("name", CALLS)
def test_it_is_told_to_spawn(name, neural, tmp_path):
    def call():
        with pytest.raises(hwrjax.HwrjaxError, match="spawn"):
            CALLS[name](neural, tmp_path / "model.safetensors")

    jax.devices()
    child = multiprocessing.get_context("fork").Process(target=call)
    child.start()
    child.join(200)
    child.kill()
    assert child.exitcode == 0
