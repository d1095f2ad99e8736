import json

import numpy as np
import pytest
from PIL import Image

import hwrjax
from hwrjax.collection.searching import find
from hwrjax.reading import views
from tests.factories import DEMO, TEXT, WORD


def test_the_command_ranks_a_folder_and_a_second_search_runs_no_network(cli, tmp_path, monkeypatch):
    for name in ("1.png", "2.png"):
        (tmp_path / name).write_bytes((DEMO / name).read_bytes())
    (tmp_path / "3.png").write_text("no image")
    command = ["find", tmp_path, "--word", TEXT.upper(), "--word", "Toulon", "--top", 1]
    first = cli(*command, "--format", "json")
    assert first.exit_code == 1 and "3.png" in first.stderr
    (hit,) = map(json.loads, first.stdout.splitlines())
    assert list(hit) == ["query", "input", "text", "probability", "box", "line"]
    assert (hit["query"], hit["input"]) == (TEXT.upper(), str(tmp_path / "1.png"))
    assert hit["probability"] > 0.1 and "Toulon" in first.stderr
    ink = np.argwhere(np.asarray(Image.open(WORD).convert("L")) < 100)[:, ::-1]
    np.testing.assert_allclose(hit["box"], np.r_[ink.min(0), ink.max(0)], atol=10)

    monkeypatch.setattr(views, "encode_lines", None)
    assert cli(*command, "--format", "json").stdout == first.stdout
    assert cli(*command, "--format", "csv").stdout.count("\n") == 2
    with pytest.warns(hwrjax.HwrjaxWarning, match="3.png"):
        assert find(tmp_path, TEXT)[0].probability == hit["probability"]


def test_find_needs_one_kind_of_query_and_a_model_with_frames(cli):
    assert "one kind" in cli("find", WORD).stderr
    assert "one kind" in cli("find", WORD, "--word", "a", "--pattern", "a").stderr
    assert "neural model" in cli("find", WORD, "--word", "a", "--model", "hybrid").stderr
