"""A model from kraken's own trainer. CI runs this in an environment that has PyTorch."""

import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

import hwrjax
from hwrjax.formats.ground_truth import read_ground_truth

pytest.importorskip("kraken", reason="needs the extra kraken")
NETWORK = "[1,32,0,1 Cr3,3,8 Gn4 Mp2,2 Cr3,3,24 Gn8 Mp2,1 S1(1x0)1,3 Lbx48]"


@pytest.fixture(scope="module")
def files(shared_data, tmp_path_factory):
    """It learns little in half a minute, which makes its frames the harder to follow."""
    from kraken.models import load_models, write_coreml

    folder, names = tmp_path_factory.mktemp("kraken"), []
    for row, one in enumerate(read_ground_truth(shared_data / "dhsd/train.csv")[:700]):
        Image.fromarray(one.source.load().pixels).save(folder / f"{row}.png")
        (folder / f"{row}.gt.txt").write_text(one.text, "utf-8")
        names.append(f"{row}.png")
    ketos = [Path(sys.executable).with_name("ketos"), "-d", "cpu", "--workers", "0", "--seed", "0"]
    options = "-f path -B 4 -N 3 -q fixed -r 0.004 -p 0.99 -o out".split()  # noqa: SIM905
    subprocess.run([*ketos, "train", *options, "-s", NETWORK, *names], cwd=folder, check=True)
    (trained,) = folder.glob("out/*.safetensors")
    write_coreml(load_models(trained), folder / "old.mlmodel")
    return trained, folder / "old.mlmodel"


def texts_of_kraken(path, lines):
    from kraken.configs import RecognitionInferenceConfig
    from kraken.containers import BBoxLine, Segmentation
    from kraken.tasks import RecognitionTaskModel

    model = RecognitionTaskModel.load_model(path)
    config = RecognitionInferenceConfig(accelerator="cpu", num_line_workers=0)
    for image in map(Image.fromarray, lines):
        boxes = [BBoxLine(id="line", bbox=(0, 0, *image.size))]
        page = Segmentation("bbox", "line", "horizontal-lr", False, boxes)
        yield next(model.predict(image, page, config)).prediction.strip()


def test_both_kinds_of_file_give_krakens_own_texts(files, shared_data):
    samples = read_ground_truth(shared_data / "dhsd/valid.csv")[:200]
    lines = [one.source.load().pixels for one in samples]
    theirs = list(texts_of_kraken(files[0], lines))
    assert len(set(theirs)) > 50
    for path in files:
        assert [
            (x.text or "").strip() for x in hwrjax.read(lines, hwrjax.load_model(path))
        ] == theirs


def test_a_model_for_segmentation_is_refused():
    import kraken

    with pytest.raises(hwrjax.HwrjaxError, match="no model for recognition"):
        hwrjax.load_model(Path(kraken.__file__).with_name("blla.mlmodel"))
