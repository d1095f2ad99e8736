"""Other makers' networks as the first level."""

import pickle
import sys
from itertools import product

import numpy as np
import onnx
import pytest
import yaml
from onnx import TensorProto, helper
from PIL import Image

import hwrjax
from experiments.peers.rapidocr_files import RECOGNISER_FILE
from hwrjax import HwrjaxError, HwrjaxWarning, Pattern, RunningText, load_lexicon, load_model, read
from hwrjax.formats.ground_truth import read_ground_truth
from tests.factories import TEXT, WORD
from tests.models.bars import bars, bars_network

TOKENS = ["a", "b", "h", "ll", "ch", "o", " ", "e"]


@pytest.fixture(scope="module")
def paddle():
    return load_model(RECOGNISER_FILE)


@pytest.mark.parametrize("blank", ["first", "last"])
@pytest.mark.parametrize("layout", ["ntc", "nct", "tnc"])
def test_a_network_needs_only_its_alphabet(tmp_path, layout, blank):
    model = bars_network(tmp_path, "abc", layout=layout, blank=blank)
    (reading,) = read(bars("abba", "abc"), model, load_lexicon(["abba", "cab"]))
    assert reading.text == "abba" and reading.hypotheses[0].score > -0.5
    assert [one.box[0] for one in reading.hypotheses[0].characters] == [0, 8, 16, 24]


@pytest.mark.parametrize(
    "grammar",
    [
        None,
        load_lexicon(["hello echo", "hole"]),
        Pattern("he[l]{2}o [a-o]{4}"),
        RunningText(load_lexicon(["hello", "echo"])),
    ],
    ids=["none", "list", "pattern", "text"],
)
@pytest.mark.filterwarnings("ignore:.*the model lacks")
def test_tokens_of_several_characters_under_every_grammar(tmp_path, grammar):
    line = bars(["h", "e", "ll", "o", " ", "e", "ch", "o"], TOKENS)
    assert read(line, bars_network(tmp_path, TOKENS), grammar)[0].text == "hello echo"


def test_decode_follows_tokens_under_a_pattern_with_their_own_scores():
    shares = np.full((4, 5), 1e-6)
    shares[0, 1] = shares[1, 0] = shares[3, 4] = 1
    shares[2, 2:4] = 0.7, 0.3
    (reading,) = hwrjax.decode(
        np.log(shares), ["a", "ch", "ll", "o"], Pattern("a(ch|ll)o"), blank="first"
    )
    assert [one.text for one in reading.hypotheses] == ["acho", "allo"] and not reading.proved
    assert [one.frames for one in reading.hypotheses[0].characters] == [
        (0, 1),
        (2, 3),
        (2, 3),
        (3, 4),
    ]
    assert reading.hypotheses[0].score > reading.hypotheses[1].score


def test_with_no_grammar_the_best_path_leads_though_other_strings_have_more_paths(tmp_path):
    model = bars_network(tmp_path, "ab", sharpness=1.0)
    faint = np.full((8, 48), 255, np.uint8)
    faint[0, :4], faint[1, 4:] = 0, 150
    table = model.recogniser.observe(model.recogniser.find_ink(faint)).inputs.posteriors
    assert table.argmax(1).tolist()[:3] == [1, 0, 0]
    assert hwrjax.decode(np.log(table), "ab", blank="first")[0].text != "a"
    assert read(faint, model)[0].text == "a"


def test_what_is_no_recogniser_gets_its_remedy(tmp_path, cli):
    bars_network(tmp_path, "abc")
    network, short, torn = (tmp_path / name for name in ("bars.onnx", "short.txt", "torn.onnx"))
    short.write_text("a\nb\nc\nd\ne\nf")
    torn.write_bytes(network.read_bytes()[:50])
    image, scores = (
        helper.make_tensor_value_info(x, TensorProto.FLOAT, s)
        for x, s in (("x", [1, 1, 8, "w"]), ("y", None))
    )
    graph = helper.make_graph(
        [helper.make_node("GlobalMaxPool", ["x"], ["y"])], "", [image], [scores]
    )
    onnx.save(
        helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)]),
        pool := tmp_path / "pool.onnx",
    )
    for options, remedy in (
        ([network], "Give --alphabet"),
        ([network, "--alphabet", short], "has 4 classes"),
        ([torn], "is no recogniser"),
        ([pool, "--alphabet", short], "is no CTC recogniser"),
        (["fast", "--alphabet", short], "needs no alphabet"),
    ):
        result = cli("recognize", WORD, "--model", *options)
        assert result.exit_code == 2 and remedy in result.stderr, result.stderr


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "kraken.models", None)
    (path := tmp_path / "a.mlmodel").write_bytes(b"model")
    with pytest.raises(HwrjaxError, match=r"hwrjax\[kraken\]"):
        load_model(path)


def test_paddles_export_needs_no_option(tmp_path, paddle, towns):
    network = onnx.load(RECOGNISER_FILE)
    (listed,) = (one.value for one in network.metadata_props if one.key == "character")
    del network.metadata_props[:]
    onnx.save(network, tmp_path / "inference.onnx")
    settings = {"PostProcess": {"name": "CTCLabelDecode", "character_dict": listed.split("\n")}}
    (tmp_path / "inference.yml").write_text(yaml.safe_dump(settings, allow_unicode=True), "utf-8")
    model = pickle.loads(pickle.dumps(load_model(tmp_path / "inference.onnx")))
    assert model.alphabet == paddle.alphabet
    assert read(WORD, model, towns)[0].text == TEXT
    assert hwrjax.find(WORD, TEXT, model)[0].probability > 0.3


def test_it_accepts_nothing_until_it_is_calibrated_and_is_not_trained_here(tmp_path, cli):
    model, rows = bars_network(tmp_path, "abc"), ["file_name,text"]
    words = ["".join(x) for x in product("abc", repeat=4)]
    for word in words:
        Image.fromarray(bars(word, "abc")).save(tmp_path / f"{word}.png")
        rows.append(f"{word}.png,{word}")
    (truth := tmp_path / "truth.csv").write_text("\n".join(rows))
    listed, image = load_lexicon(words), bars("abca", "abc")
    with pytest.warns(HwrjaxWarning, match="accepts nothing"):
        assert read(image, model, listed, max_error=0.1)[0].rejected
    hwrjax.calibrate(truth, out := tmp_path / "own", model=model, lexicon=listed)
    (tmp_path / "bars.onnx").unlink()
    assert not read(image, load_model(out), listed, max_error=0.1)[0].rejected
    for command in (
        ("train", truth, "--from", out),
        ("adapt", tmp_path / "abca.png", "--model", out),
    ):
        result = cli(*command, "--out", tmp_path / "more")
        assert result.exit_code == 2 and "its own tool" in result.stderr


@pytest.mark.slow
def test_pp_ocr_gives_the_texts_of_rapidocr(shared_data, paddle):
    from rapidocr import RapidOCR
    from rapidocr.ch_ppocr_rec import TextRecInput

    lines = [
        x.source.load().pixels
        for x in read_ground_truth(shared_data / "hands/gnhk_lines/test.csv")[:200]
    ]
    engine = RapidOCR(params={"Global.log_level": "error"})._load_rec_model()
    coloured = (
        np.repeat(np.atleast_3d(line), 3 // np.atleast_3d(line).shape[2], 2) for line in lines
    )
    theirs = [engine(TextRecInput(line[..., ::-1])).txts[0] for line in coloured]
    assert [(one.text or "").strip() for one in read(lines, paddle)] == [x.strip() for x in theirs]
