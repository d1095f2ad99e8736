"""A script and its ONNX network: each symbol is a bar in a row of its own."""

import json

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from hwrjax import load_model

WIDTH = 4
_ORDERS = {"nct": [0, 1, 2], "ntc": [0, 2, 1], "tnc": [2, 0, 1]}


def bars(symbols, alphabet):
    """From the left, with as much paper after each."""
    line = np.full((max(len(alphabet), 8), 2 * WIDTH * len(symbols)), 255, np.uint8)
    for place, symbol in enumerate(symbols):
        line[alphabet.index(symbol), 2 * WIDTH * place :][:WIDTH] = 0
    return line


def bars_network(folder, alphabet, *, layout="ntc", blank="first", sharpness=12.0):
    height = max(len(alphabet), 8)
    kernel = np.zeros((len(alphabet) + 1, 1, height, WIDTH), np.float32)
    kernel[1:, 0] = -sharpness / WIDTH * np.eye(len(alphabet), height)[..., None]
    bias = np.float32([sharpness / 2, *[sharpness] * len(alphabet)])
    turn = 0 if blank == "first" else -1
    weights = {
        "kernel": np.roll(kernel, turn, 0),
        "bias": np.roll(bias, turn),
        "rows": np.array([2]),
    }
    nodes = [
        helper.make_node("Conv", ["x", "kernel", "bias"], ["frames"], strides=[1, WIDTH]),
        helper.make_node("Squeeze", ["frames", "rows"], ["scores"]),
        helper.make_node("Transpose", ["scores"], ["y"], perm=_ORDERS[layout]),
    ]
    graph = helper.make_graph(
        nodes,
        "bars",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, [1, 1, height, "width"])],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, None)],
        [numpy_helper.from_array(array, name) for name, array in weights.items()],
    )
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)])
    onnx.save(model, folder / "bars.onnx")
    (folder / "bars.toml").write_text("black = 0\nwhite = 1")
    (folder / "bars.json").write_text(json.dumps(list(alphabet)))
    return load_model(folder / "bars.onnx", alphabet=folder / "bars.json")
