"""Where the pretrained weights come from. The only hub is one on the loopback address."""

import hashlib
import socket
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import import_module
from itertools import pairwise
from pathlib import Path

import jax
import numpy as np
import onnx
import pytest
import yaml
from onnx import numpy_helper

from experiments.peers.rapidocr_files import DETECTOR_FILE, MODELS, RECOGNISER_FILE
from hwrjax import HwrjaxError, HwrjaxWarning, load_model
from hwrjax.line_finder import maps
from hwrjax.line_finder.detector import layers_of
from hwrjax.models import pretrained
from hwrjax.models.line_model import Fast
from hwrjax.models.pretrained import DETECTOR, RECOGNISER, read_onnx


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.server.asked.append(self.path)
        time.sleep(self.server.delays.pop() if self.server.delays else 0)
        content = self.server.files.get(self.path)
        self.send_response(403 if content is None else 200)
        self.send_header("Content-Length", str(len(content or b"")))
        if content is not None:
            self.send_header("X-Repo-Commit", self.path.split("/")[-2])
            self.send_header("ETag", f'"{hashlib.sha256(content).hexdigest()}"')
        self.end_headers()
        return content

    def do_GET(self):
        self.wfile.write(self.do_HEAD() or b"")

    def log_message(self, *_):
        pass


def address(network, name):
    return f"/{network.repository}/resolve/{network.revision}/{name}"


def rapidocrs_detector():
    return layers_of(read_onnx(DETECTOR, DETECTOR_FILE).tensors)


def exported_as_the_makers_do(file, *, biases_inside):
    """With no denormal numbers and no dictionary, and with its tensors in another order."""
    model = onnx.load(file)
    del model.metadata_props[:]
    tensors = {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
    nodes = [node for node in model.graph.node if node.op_type != "Identity"]
    for convolution, addition in pairwise(nodes if biases_inside else []):
        if (convolution.op_type, addition.op_type) == ("Conv", "Add"):
            bias = addition.input[1]
            if bias in tensors:
                tensors[f"inside {bias}"] = tensors.pop(bias).ravel()
                convolution.input.append(f"inside {bias}")
                addition.op_type = "Identity"
                del addition.input[1]
    del model.graph.initializer[:]
    for name, values in reversed(tensors.items()):
        flushed = np.where(abs(values) < 1.17549435e-38, 0, values).astype(values.dtype)
        model.graph.initializer.append(numpy_helper.from_array(flushed, name))
    return model.SerializeToString()


@pytest.fixture(scope="module")
def makers_files():
    characters = onnx.load(RECOGNISER_FILE).metadata_props[0].value.split("\n")
    settings = {"PostProcess": {"character_dict": characters}}
    return {
        address(RECOGNISER, "inference.onnx"): exported_as_the_makers_do(
            RECOGNISER_FILE, biases_inside=False
        ),
        address(RECOGNISER, "inference.yml"): yaml.dump(
            settings, Dumper=getattr(yaml, "CDumper", yaml.Dumper), allow_unicode=True
        ).encode(),
        address(DETECTOR, "inference.onnx"): exported_as_the_makers_do(
            DETECTOR_FILE, biases_inside=True
        ),
    }


@pytest.fixture(scope="module")
def loopback_hub(tmp_path_factory):
    """The client reads its settings as it is imported, so it is imported anew."""

    def forget_client():
        for name in [name for name in sys.modules if name.startswith("huggingface_hub")]:
            del sys.modules[name]

    def only_loopback(host, *rest, look_up=socket.getaddrinfo, **options):
        assert host == "127.0.0.1"
        return look_up(host, *rest, **options)

    with (
        ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        patch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        patch.setenv("HF_HOME", str(tmp_path_factory.mktemp("hub")))
        for name in ("HF_HUB_DISABLE_XET", "HF_HUB_DISABLE_IMPLICIT_TOKEN"):
            patch.setenv(name, "1")
        patch.setenv("no_proxy", "127.0.0.1")
        for name in ("HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"):
            patch.delenv(name, raising=False)
        patch.setattr(socket, "getaddrinfo", only_loopback)
        forget_client()
        yield server
        server.shutdown()
        forget_client()


@pytest.fixture
def server(loopback_hub, makers_files, neural, tmp_path, monkeypatch):
    """A machine with no weights, and a hub that has none yet."""
    loopback_hub.files, loopback_hub.asked, loopback_hub.delays = {}, [], []
    constants = import_module("huggingface_hub.constants")
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setenv("HWRJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("HWRJAX_WEIGHTS", raising=False)
    monkeypatch.setattr(pretrained, "_has_warned", False)
    maps._best.cache_clear()
    yield loopback_hub
    maps._best.cache_clear()


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.mark.filterwarnings("error::hwrjax.HwrjaxWarning")
def test_they_are_downloaded_once_and_again_when_damaged(server, makers_files, neural, tmp_path):
    server.files = makers_files
    assert_same(load_model(), neural)
    assert_same(maps.line_finder().detector, rapidocrs_detector())
    server.files, server.asked = {}, []
    assert_same(load_model(), neural)
    assert server.asked == []
    (file,) = tmp_path.glob("hub/*rec*/snapshots/*/inference.onnx")
    file.write_bytes(file.read_bytes()[:-5000])
    with pytest.raises(HwrjaxError, match=r"are damaged on this machine.*HWRJAX_WEIGHTS"):
        load_model("neural")
    server.files = makers_files
    assert_same(load_model(), neural)


def test_a_hub_with_other_weights_is_refused(server, makers_files):
    server.files = dict.fromkeys(makers_files, makers_files[address(DETECTOR, "inference.onnx")])
    for _ in range(2):
        with pytest.warns(HwrjaxWarning, match="`fast`.*the hub gave other files"):
            assert isinstance(load_model().recogniser, Fast)


def test_only_the_default_falls_back_and_it_warns_once(server, released):
    with pytest.warns(HwrjaxWarning, match="`fast`.*HTTP 403.*HWRJAX_WEIGHTS") as heard:
        assert isinstance(load_model().recogniser, Fast) and maps.line_finder().is_small
    assert len(heard) == 1
    for name in ("neural", released("neural", "6c2e9ab")):
        with pytest.raises(HwrjaxError, match=f"{Path(name).name}: cannot be used.*HWRJAX_WEIGHTS"):
            load_model(name)


def test_fast_asks_nothing_of_the_hub_but_its_pages_do(server):
    load_model("fast")
    assert server.asked == []
    with pytest.warns(HwrjaxWarning, match="finding lines with the small"):
        assert maps.line_finder().is_small


@pytest.mark.filterwarnings("error::hwrjax.HwrjaxWarning")
def test_a_slow_hub_does_not_change_the_model(server, makers_files, neural):
    server.files, server.delays = makers_files, [5]
    assert_same(load_model(), neural)


def test_the_makers_exact_files_are_accepted(server, shared_data, neural, tmp_path, monkeypatch):
    rebuild = shared_data.parent / "cases/safety/makers-weights/rebuild.py"
    if not rebuild.exists():
        pytest.skip("needs the script in ../shared that rebuilds the makers' files")
    said = subprocess.check_output([sys.executable, rebuild, MODELS, tmp_path / "made"], text=True)
    assert said.count("is the makers' file") == 3
    monkeypatch.setenv("HWRJAX_WEIGHTS", str(tmp_path / "made"))
    assert_same(load_model("neural"), neural)
    assert_same(maps.line_finder().detector, rapidocrs_detector())


def test_a_folder_serves_whatever_its_files_are_called(
    server, makers_files, neural, released, tmp_path, monkeypatch
):
    monkeypatch.setenv("HWRJAX_WEIGHTS", str(folder := tmp_path / "mine"))
    with pytest.raises(HwrjaxError, match="mine: HWRJAX_WEIGHTS names no folder"):
        load_model()
    (folder / "below").mkdir(parents=True)
    recogniser, settings, detector = makers_files.values()
    (folder / "d").write_bytes(detector)
    middle = len(recogniser) // 2
    (folder / "below/r.bin").write_bytes(recogniser[:middle] + b"1234" + recogniser[middle + 4 :])
    with pytest.raises(HwrjaxError, match=r"r\.bin: is damaged, or is not .* unset HWRJAX_WEIGHTS"):
        load_model()
    (folder / "below/r.bin").write_bytes(recogniser)
    with pytest.raises(HwrjaxError, match=r"r\.bin: lacks .* inference\.yml"):
        load_model()
    (folder / "s.txt").write_bytes(b"\xef\xbb\xbf" + settings.replace(b"\n", b"\r\n"))
    assert_same(load_model(), neural)
    assert load_model(released("neural", "6c2e9ab")).recogniser.front_end == 1
    assert not maps.line_finder().is_small and server.asked == []
