import os

import jax
import numpy as np
import pytest

from hwrjax import HwrjaxError, HwrjaxWarning, load_lexicon
from hwrjax.formats import large_lists
from hwrjax.lexicon.shards import shard_lexicon
from hwrjax.reading import spelled_grammars
from hwrjax.storage import cache
from tests.factories import ALPHABET, TEXT, WORD, random_words, run_command

WORDS = random_words(np.random.default_rng(0), 6000, 9, "abAB")


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("HWRJAX_CACHE", str(tmp_path / "cache"))


def check(words):
    lexicon = load_lexicon(words)
    expected = shard_lexicon(lexicon, ALPHABET, 2)
    jax.tree.map(
        np.testing.assert_array_equal,
        spelled_grammars.cached_shards(lexicon, ALPHABET, 2),
        expected,
    )


def damage(folder):
    files = [file for file in folder.rglob("*") if file.is_file() and file.stat().st_size > 100]
    for file in files:
        file.write_bytes(file.read_bytes()[:-50] + bytes(range(50)))
    return len(files)


def test_trees_are_kept_and_rebuilt_when_stale_or_damaged(tmp_path, monkeypatch):
    check(WORDS)
    check([*WORDS[1:], "b-b"])
    assert damage(tmp_path) == 2
    check(WORDS)
    monkeypatch.setattr(spelled_grammars, "shard_lexicon", None)
    check(WORDS)


def test_a_large_list_is_parsed_once_and_again_when_it_is_edited(tmp_path, monkeypatch):
    monkeypatch.setattr(large_lists, "_FEWEST_BYTES", 0)
    file = tmp_path / "towns.txt"
    for towns in (["Ulm", "Łódź"], ["Ulm", "Köln"], ["Ulm", "Köln"]):
        file.write_text("\n".join(["Towns:", *towns]), "utf-8")
        with pytest.warns(HwrjaxWarning, match="Towns:"):
            assert list(load_lexicon(file).entries) == towns
    assert len(list((tmp_path / "cache/lists").glob("*.arrays"))) == 2


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "cache").write_text("a file in the way")
    check(WORDS)


@pytest.mark.slow
def test_damaged_programs_are_compiled_again(tmp_path, towns_file):
    command = "recognize", WORD, "--lexicon", towns_file, "--model", "fast"
    first = run_command(*command)
    assert TEXT in first.stdout and damage(tmp_path / "cache") > 0
    for _ in range(2):
        again = run_command(*command)
        assert (again.stdout, again.stderr) == (first.stdout, "")


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX modes")
@pytest.mark.parametrize("exposed", ["cache", "cache/programs", "."])
def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch, exposed):
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda _: None)
    cache.store_cached(cache.cache_path("programs", b"key"), {}, {"by": "anyone"})
    (tmp_path / exposed).chmod(0o777)
    with pytest.warns(HwrjaxWarning, match="others can write there"):
        assert cache.load_cached(cache.cache_path("programs", b"key")) is None
    assert cache.is_private(cache.cache_folder())


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX modes")
def test_nor_is_one_file_that_others_can_write():
    cache.store_cached(path := cache.cache_path("programs", b"key"), {}, {"by": "anyone"})
    path.chmod(0o666)
    assert cache.load_cached(path)
    path.parent.chmod(0o755)
    assert cache.load_cached(path) is None


@pytest.mark.filterwarnings("ignore:.*for a heading")
@pytest.mark.parametrize("heading", ["", "Towns:\n"])
@pytest.mark.parametrize("end", ["", "\n\n"])
def test_one_entry_too_many_is_refused_before_the_list_is_parsed(
    tmp_path, monkeypatch, heading, end
):
    monkeypatch.setattr(large_lists, "_FEWEST_BYTES", 0)
    monkeypatch.setattr(large_lists, "MAX_ENTRIES", 300)
    entries, file = [f"n{number}" for number in range(301)], tmp_path / "list.txt"
    file.write_text(heading + "\n".join(entries[1:] * 2) + end)
    assert len(load_lexicon(file)) == 300
    file.write_text(heading + "\n".join(entries) + end)
    with pytest.raises(HwrjaxError, match="limit of 300 entries"):
        load_lexicon(file)
