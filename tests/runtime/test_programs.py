"""The cache of compiled programs."""

import os

import jax
import numpy as np
import pytest

from hwrjax.runtime import programs
from hwrjax.storage import cache


def double(x, *, times=2):
    return {"sum": (times * x).sum()}


@pytest.fixture
def in_new_process(tmp_path, monkeypatch):
    """Gives the result, and what had to be done for it."""
    monkeypatch.setenv("HWRJAX_CACHE", str(tmp_path / "cache"))
    steps, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *given: steps.append("compile") or compile_(*given)
    )

    def run(**options):
        def traced(x, **options):
            steps.append("trace")
            return double(x, **options)

        steps.clear()
        return int(programs.run_cached(traced, np.arange(4), **options)["sum"]), list(steps)

    return run


def test_a_program_is_compiled_once_for_each_setting(in_new_process, monkeypatch):
    assert in_new_process() == (12, ["trace", "compile"])
    assert in_new_process() == (12, [])
    assert in_new_process(times=3) == (18, ["trace", "compile"])
    monkeypatch.setattr(cache, "source_digest", lambda: b"an upgrade")
    assert in_new_process() == (12, ["trace"])
    assert in_new_process() == (12, [])
    monkeypatch.setattr(programs, "_processor", lambda: "another machine")
    assert in_new_process() == (12, ["trace", "compile"])


def test_a_damaged_program_is_replaced(in_new_process, tmp_path):
    in_new_process()
    for file in tmp_path.glob("cache/programs/*.arrays"):
        file.write_bytes(file.read_bytes()[:-99])
    assert in_new_process() == (12, ["trace", "compile"])
    assert in_new_process() == (12, [])


def test_a_cache_that_cannot_be_written_is_done_without(in_new_process, tmp_path):
    (tmp_path / "cache").write_text("a file in the way")
    assert in_new_process() == in_new_process() == (12, ["trace", "compile"])


def test_the_least_recently_used_go_and_so_does_what_a_killed_writer_left(tmp_path, monkeypatch):
    monkeypatch.setenv("HWRJAX_CACHE", str(tmp_path))
    monkeypatch.setitem(cache._FILES_KEPT, "programs", 2)
    (folder := tmp_path / "programs").mkdir()
    for age, name in enumerate([".a.lock", ".b.partial", "old", "new"]):
        (folder / name).touch()
        os.utime(folder / name, (age, age))
    cache.store_cached(folder / "newest", {}, {})
    assert sorted(file.name for file in folder.iterdir()) == [".a.lock", "new", "newest"]
