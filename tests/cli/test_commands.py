import csv
import io
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from lxml import etree
from PIL import Image

from experiments.robustness import compose
from tests.factories import DEMO, TEXT, WORD, page_xml, spoken


def lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_the_demo_says_that_it_is_synthetic_and_reads_every_word(cli):
    result = cli("demo")
    assert result.exit_code == 0 and "synthetic" in result.stdout
    for line in (DEMO / "words.csv").read_text("utf-8").splitlines()[1:]:
        text = line.split(",")[1]
        assert f"{text:<22}{text:<22}" in result.stdout


def test_json_keeps_the_order_and_a_bad_image_costs_only_itself(cli, towns_file):
    result = cli("recognize", "gone.png", WORD, "--lexicon", towns_file, "--format", "json")
    bad, good = lines(result)
    assert result.exit_code == 1 and result.stderr.count("\n") == 1
    assert list(bad) == ["input", "error"] and list(good) == [
        "input",
        "hypotheses",
        "rejected",
        "proved",
    ]
    best = good["hypotheses"][0]
    assert list(best) == ["text", "score", "confidence", "characters"] and best["text"] == TEXT
    assert list(best["characters"][0]) == ["char", "box", "confidence"]


def test_csv_has_a_row_a_hypothesis(cli, towns_file):
    result = cli("recognize", WORD, "--lexicon", towns_file, "--format", "csv", "--top", 2)
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    assert [row["rank"] for row in rows] == ["1", "2"] and rows[0]["text"] == TEXT


@pytest.mark.parametrize(
    "words",
    [
        ("recognize", WORD, "--lexicon", "gone.txt"),
        ("recognize", WORD, "--model", "gone.safetensors"),
        ("recognize", WORD, "--report", "gone/report.html"),
        ("evaluate", "gone.csv"),
        ("train", "gone.csv", "--out", "model.safetensors"),
        ("decode", "gone.npz", "--lexicon", DEMO / "words.csv"),
        ("records", WORD, "--table", "gone.csv"),
    ],
)
def test_a_call_that_cannot_run_gets_one_line_and_status_2(cli, words):
    result = cli(*words)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert result.stderr.startswith("error: gone")


def test_evaluate_counts_an_unreadable_image_as_a_miss(cli, tmp_path, towns_file):
    shutil.copy(WORD, tmp_path / "a.png")
    (tmp_path / "m.csv").write_text(f"file_name,text\na.png,{TEXT}\ngone.png,Toulon\n")
    result = cli("evaluate", tmp_path / "m.csv", "--lexicon", towns_file, "--format", "json")
    (summary,) = lines(result)
    assert result.exit_code == 1
    keys = ("count", "top1", "top5", "top10", "top1_first_pass")
    assert [summary[key] for key in keys] == [2, 0.5, 0.5, 0.5, 0.5]


def test_results_go_back_into_page_xml_with_boxes_on_the_page(cli, tmp_path, towns_file):
    page = Image.new("RGB", (400, 200), "white")
    page.paste(Image.open(WORD), (50, 90))
    page.save(tmp_path / "scan.png")
    line = '<TextLine id="l"><Coords points="40,80 390,80 390,190 40,190"/></TextLine>'
    (tmp_path / "scan.xml").write_text(page_xml(line))
    options = ("--lexicon", towns_file, "--format", "json", "--xml-out", tmp_path / "out")
    (reading,) = lines(cli("recognize", tmp_path / "scan.xml", *options))
    left, top, *_ = reading["hypotheses"][0]["characters"][0]["box"]
    assert 50 < left < 80 and 90 < top < 120
    assert etree.parse(tmp_path / "out/scan.xml").findtext(".//{*}Unicode") == TEXT
    assert cli("recognize", tmp_path / "scan.xml", "--xml-out", tmp_path).exit_code == 2


@pytest.mark.parametrize("name", ["p.npz", "p.npy", "p.csv", "p.ark"])
def test_decode_reads_each_kind_of_file(cli, tmp_path, name):
    matrix = spoken("a ll", "al ")
    np.savez(tmp_path / "p.npz", log_probs=matrix[None], alphabet=list("al "), texts=["a ll"])
    np.save(tmp_path / "p.npy", matrix)
    np.savetxt(tmp_path / "p.csv", matrix, delimiter=",")
    (tmp_path / "p.ark").write_text(f"w [\n{(tmp_path / 'p.csv').read_text().replace(',', ' ')}]")
    (tmp_path / "syms.txt").write_text("<ctc> 0\na 1\nl 2\n<space> 3\n")
    (tmp_path / "w.txt").write_text("all\na ll\na l\n")
    (reading,) = lines(
        cli("decode", tmp_path / name, "--lexicon", tmp_path / "w.txt", "--format", "json")
    )
    best = reading["hypotheses"][0]
    assert best["characters"][0].pop("confidence") > 0.9
    assert (best["text"], best["characters"][0]) == ("a ll", {"char": "a", "frames": [0, 1]})


def test_one_field_of_a_composed_block_settles_another(cli, tmp_path):
    block = compose([np.asarray(Image.open(DEMO / name)) for name in ("1.png", "5.png")])
    Image.fromarray(block).save(tmp_path / "block.png")
    (found,) = lines(cli("split", tmp_path / "block.png", "--format", "json"))
    assert [len(line["words"]) for line in found["lines"]] == [1, 2]

    (tmp_path / "t.csv").write_text("a,b\nHeidelberg,Toulon\nHeidelburg,San Diego\nUlm,San Diego\n")
    (read,) = lines(
        cli("records", tmp_path / "block.png", "--table", tmp_path / "t.csv", "--format", "json")
    )
    assert read["records"][0]["record"] == {"a": "Heidelburg", "b": "San Diego"}
    assert sum(match["share"] for match in read["records"]) == pytest.approx(1)

    def best(rows):
        (tmp_path / "t.csv").write_text(f"a,b\n{rows}")
        command = "records", tmp_path / "block.png", "--table", tmp_path / "t.csv"
        return lines(cli(*command, "--format", "json"))[0]["records"][0]

    listed, unlisted = (best(f"{town},San Diego\nUlm,Rome") for town in ("Heidelberg", "Hamburg"))
    assert unlisted["share"] > 0.99 and unlisted["confidence"] < 0.3 < 0.8 < listed["confidence"]


def test_starting_a_command_imports_no_library_that_only_some_need():
    program = "import sys, hwrjax.cli.commands; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    heavy = ("optax", "onnx", "pypdf", "openpyxl", "huggingface_hub", "distributed", "loky")
    assert {*heavy, "scipy.sparse", "scipy.linalg", "scipy.ndimage"}.isdisjoint(loaded)
