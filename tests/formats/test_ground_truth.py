import csv
import json
import sys

import pyarrow
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from pyarrow import parquet

from hwrjax import HwrjaxError, HwrjaxWarning
from hwrjax.formats.ground_truth import read_ground_truth

TEXTS = st.lists(st.text("aÖß,;\"'#<7 ", min_size=1, max_size=8), min_size=1, max_size=5).map(
    lambda texts: [" ".join(f"x{text}".split()) for text in texts]
)


def image(path, width=7):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new("L", (width, 5)).save(path)


def found(path):
    """Each sample's text, and its image's width, by which the tests tell images apart."""
    return [(one.text, one.source.load().pixels.shape[1]) for one in read_ground_truth(path)]


@pytest.mark.parametrize(
    "content",
    [
        "file_name,text\nimg/ä.png,007\n".encode("utf-8-sig"),
        "text;writer;file_name\r\n007;3;img\\ä.png\r\n\r\n".encode("utf-16"),
        "Our words\n\nFile Name\tText\n img/a\u0308.png \t 007\nimg/ä.png\t007".encode(),
        "img/ä.png,007".encode(),
    ],
    ids=range(4),
)
def test_manifest_variants(tmp_path, content):
    image(tmp_path / "img" / "ä.png")
    (tmp_path / "m.csv").write_bytes(content)
    assert found(tmp_path / "m.csv") == [("007", 7)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\n1,2\n", "no columns named file_name and text"),
        ("file_name,text\na.png,Halle, Saale\n", "line 2: has 3 cells"),
        ("file_name,text\n,Ulm\n", "line 2: names no file"),
        ("file_name,text\n", "no transcribed image"),
        ("", "no transcribed image"),
    ],
)
def test_a_bad_manifest_names_the_cause(tmp_path, content, cause):
    (tmp_path / "m.csv").write_text(content)
    with pytest.raises(HwrjaxError, match=f"m.csv.*{cause}"):
        read_ground_truth(tmp_path / "m.csv")


def test_pairs_with_gt_txt(tmp_path):
    image(tmp_path / "a.TIF", 3)
    image(tmp_path / "deep" / "b.bin.png", 4)
    (tmp_path / "a.gt.txt").write_text("Köln\n", "utf-8-sig")
    (tmp_path / "deep" / "b.gt.txt").write_text("NA")
    assert found(tmp_path) == [("Köln", 3), ("NA", 4)]


def test_iam_words(tmp_path):
    image(tmp_path / "words/a01/a01-000u/a01-000u-00-00.png", 3)
    image(tmp_path / "words/a01/a01-000u/a01-000u-00-02.png", 4)
    (tmp_path / "ascii").mkdir()
    (tmp_path / "ascii/words.txt").write_text(
        "# format: a01-000u-00-00 ok 154 1 408 768 27 51 AT A\n"
        "a01-000u-00-00 ok 154 408 768 27 51 AT The\n"
        "a01-000u-00-01 err 154 -1 -1 -1 -1 NN cat\n"
        "a01-000u-00-02 ok 154 1 507 766 213 48 NP M P\n"
    )
    with pytest.warns(HwrjaxWarning, match="1 rows"):
        assert found(tmp_path / "ascii/words.txt") == [("The", 3), ("M P", 4)]


@pytest.mark.parametrize("row", ["U l m <space> 7", "Ulm 7"])
def test_pylaia_tables(tmp_path, row):
    image(tmp_path / "images/train/a.jpg")
    (tmp_path / "train.txt").write_text(f"train/a {row}\n")
    assert found(tmp_path / "train.txt") == [("Ulm 7", 7)]


@given(TEXTS)
def test_any_texts_come_back_from_every_layout(tmp_path_factory, texts):
    folder = tmp_path_factory.mktemp("layouts")
    rows = [{"file_name": f"{number}.png", "text": text} for number, text in enumerate(texts)]
    for name in ("csv", "json"):
        (folder / name / "train").mkdir(parents=True)
    with (folder / "csv/train/metadata.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["file_name", "text"])
        writer.writeheader()
        writer.writerows(rows)
    (folder / "json/train/metadata.jsonl").write_text("\n".join(map(json.dumps, rows)))
    tokens = [" ".join("<space>" if char == " " else char for char in text) for text in texts]
    (folder / "t.txt").write_text("".join(f"{n} {t}\n" for n, t in enumerate(tokens)), "utf-8")
    for name in ("csv", "json", "t.txt"):
        assert [sample.text for sample in read_ground_truth(folder / name)] == texts


@pytest.mark.parametrize(
    "content",
    ["image,label\na.png,Bad Ems\n", "a.png;Bad Ems\n", "a.png\tBad Ems\n", "# ours\na Bad Ems\n",
     "```csv\nfile_name,text\na.png,Bad Ems\n```\n", "a B a d {space} E m s\n"],
)  # fmt: skip
def test_tables_of_any_kind_may_be_named_txt(tmp_path, content):
    image(tmp_path / "a.png")
    (tmp_path / "truth.txt").write_text(content)
    assert found(tmp_path / "truth.txt") == [("Bad Ems", 7)]


@pytest.mark.parametrize(
    ("kind", "name", "row"),
    [("lines", "a01-000-00", "err"), ("sentences", "a01-000-s00-00", "0 ok")],
)
def test_iam_as_it_is_shipped(tmp_path, kind, name, row):
    image(tmp_path / kind / "a01/a01-000" / f"{name}.png")
    for folder in ("ascii", "xml"):
        (tmp_path / folder).mkdir()
    (tmp_path / "xml/a01-000.xml").write_text("<form/>")
    (tmp_path / "ascii/words.txt").write_text("a01-000-00-00 ok 154 408 768 27 51 AT The\n")
    (tmp_path / f"ascii/{kind}.txt").write_text(f"#--#\n{name} {row} 154 19 1 1 9 9 Bad|Ems\n")
    with pytest.warns(HwrjaxWarning, match=r"passed over.*words\.txt.*a01-000\.xml"):
        assert found(tmp_path) == [("Bad Ems", 7)]


def write_parquet(path, rows):
    path.parent.mkdir(exist_ok=True)
    parquet.write_table(pyarrow.Table.from_pylist(rows), path)


@pytest.mark.parametrize("layout", ["folders", "one table", "column", "parquet", "pylaia"])
def test_splits_are_kept_apart(tmp_path, layout):
    splits = ("train", "test")
    for split in splits:
        file = tmp_path / ("" if layout == "column" else split) / f"{len(split)}.png"
        image(file, len(split))
        if layout == "folders":
            row = {"image_file_name": file.name, "text": split}
            (file.parent / "metadata.jsonl").write_text(json.dumps(row))
        elif layout == "parquet":
            row = {"image": {"bytes": file.read_bytes(), "path": None}, "text": split}
            write_parquet(tmp_path / f"data/{split}-00000-of-00001.parquet", [row])
        elif layout == "pylaia":
            (tmp_path / f"{split}.txt").write_text(f"{file.stem} {split}")
    if layout == "one table":
        rows = [{"file_name": f"{split}/{len(split)}.png", "text": split} for split in splits]
        write_parquet(tmp_path / "metadata.parquet", rows)
    elif layout == "column":
        rows = "file_name,text,split\n5.png,train,train\n4.png,test,test"
        (tmp_path / "metadata.csv").write_text(rows)

    for wanted, taken in (("train", "train"), ("test", "test"), ("valid", "test")):
        with pytest.warns(HwrjaxWarning) as caught:
            (sample,) = read_ground_truth(tmp_path, split=wanted)
        assert f"only {taken}" in str(caught[-1].message)
        assert (sample.text, sample.source.load().pixels.shape[1]) == (taken, len(taken))
    with pytest.warns(HwrjaxWarning) as caught:
        assert len(read_ground_truth(tmp_path)) == 2
    assert "merged" in str(caught[-1].message)


def test_parquet_without_its_extra_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(HwrjaxError, match="pip install pyarrow"):
        read_ground_truth(tmp_path / "test.parquet")


def test_other_metadata_and_untranscribed_images_are_named(tmp_path):
    for name in "ab":
        image(tmp_path / f"{name}.png")
    (tmp_path / "a.gt.txt").write_bytes("Омск".encode("cp1251"))
    (tmp_path / "scan_metadata.csv").write_text("shelfmark,year\n")
    with pytest.warns(HwrjaxWarning, match=r"b\.png, scan_metadata\.csv"):
        assert [one.text for one in read_ground_truth(tmp_path, encoding="cp1251")] == ["Омск"]
