import json

import pytest

import hwrjax
from tests.factories import TEXT, WORD


def test_python_gives_the_commands_figures(tmp_path, cli, towns, towns_file):
    manifest, report = tmp_path / "truth.csv", tmp_path / "report.html"
    (tmp_path / "empty.png").touch()
    manifest.write_text(f"file_name,text\n{WORD},{TEXT}\n{WORD},Heide\nempty.png,Wells\n", "utf-8")
    with pytest.warns(hwrjax.HwrjaxWarning, match="empty.png"):
        summary = hwrjax.evaluate(manifest, lexicon=towns, report=report)
    assert (summary["count"], summary["unreadable"], summary["top1"]) == (3, 1, 1 / 3)
    assert TEXT in report.read_text("utf-8")
    printed = json.loads(
        cli("evaluate", manifest, "--lexicon", towns_file, "--format", "json").stdout
    )
    assert len(printed.pop("rejection_curve")) == len(summary.pop("rejection_curve"))
    assert printed == pytest.approx(summary, abs=1e-3)
    with pytest.raises(hwrjax.HwrjaxError, match="would be lost"):
        hwrjax.evaluate(manifest, report=manifest)
