"""PaddleOCR's recogniser as the parameters of our network."""

from itertools import count
from typing import Any

import numpy as np

from hwrjax.io.storage.paddle_files import RECOGNISER
from hwrjax.io.storage.weight_sources import weights_of
from hwrjax.models.lines.encoder import BLOCKS

_BATCH_NORM_EPSILON = 1e-5


def recogniser_params(alphabet: str) -> dict[str, Any]:
    """The pretrained parts of a `LineNetwork`. A character that they lack starts as unlikely."""
    weights, characters = weights_of(RECOGNISER)
    classes = {char: at for at, char in enumerate(characters, 1)}
    kernel, bias = weights["linear_8.w_0"], weights["linear_8.b_0"]
    classes[" "] = len(bias) - 1
    columns = np.array([0, *(classes.get(char, -1) for char in alphabet)])
    classifier = {
        "kernel": np.where(columns >= 0, kernel[:, columns], kernel.mean(1, keepdims=True)),
        "bias": np.where(columns >= 0, bias[columns], bias.mean()),
    }
    return {"encoder": _backbone(weights) | {"neck": _neck(weights)}, "classifier": classifier}


def _backbone(weights: dict[str, np.ndarray]) -> dict[str, Any]:
    # The export numbers the biases in the order of their use.
    biases = (weights[f"p2o.pd_op.reshape.{index}.0"].ravel() for index in count())

    def convolution(number: int) -> dict[str, np.ndarray]:
        kernel = weights[f"conv2d_{number}.w_0"].transpose(3, 2, 1, 0)
        return {"kernel": kernel[0, 0] if len(kernel) == 1 else kernel, "bias": next(biases)}

    names = ("first", "narrow", "widen", "join", "project")
    stem = {name: convolution(number) for number, name in enumerate(names, 68)}
    # Grey is the same in all three colours.
    stem["first"]["kernel"] = stem["first"]["kernel"].sum(2, keepdims=True)
    params: dict[str, Any] = {"stem": stem}
    excites = iter((7, 24, 34, 44, 57))
    numbers = (74, 78, 82, 85, 89, 93, 97, 101, 105, 109, 112, 116, 120)
    for index, (number, (_, excited)) in enumerate(zip(numbers, BLOCKS, strict=True)):
        kernel, bias = convolution(number).values()
        block: dict[str, Any] = {"depthwise": kernel[:, :, 0], "depthwise_bias": bias}
        if excited:
            first = next(excites)
            block |= {"squeeze": convolution(first), "excite": convolution(first + 1)}
        block |= {"expand": convolution(number + 1), "project": convolution(number + 2)}
        params[f"block{index}"] = block
    return params


def _neck(weights: dict[str, np.ndarray]) -> dict[str, Any]:
    def folded(number: int) -> dict[str, np.ndarray]:
        gain, shift, mean, variance = (
            weights[f"batch_norm2d_{number - 10}.{part}"] for part in ("w_0", "b_0", "w_1", "w_2")
        )
        gain = gain / np.sqrt(variance + _BATCH_NORM_EPSILON)
        kernel = weights[f"conv2d_{number}.w_0"].reshape(len(gain), -1).T
        return {"kernel": kernel * gain, "bias": shift - mean * gain}

    def linear(number: int) -> dict[str, np.ndarray]:
        return {"kernel": weights[f"linear_{number}.w_0"], "bias": weights[f"linear_{number}.b_0"]}

    def norm(number: int) -> dict[str, np.ndarray]:
        scale, bias = (weights[f"helper.reshape.{2 * number + part}"] for part in (0, 1))
        return {"scale": scale, "bias": bias}

    neck: dict[str, Any] = {"reduce": folded(65), "skip": folded(67), "norm": norm(4)}
    neck["depthwise"], neck["depthwise_bias"] = folded(66).values()
    for index in range(2):
        names = ("qkv", "mix", "expand", "project")
        neck[f"attention{index}"] = {
            **{name: linear(number) for number, name in enumerate(names, 4 * index)},
            **{f"norm{part}": norm(2 * index + part) for part in range(2)},
        }
    return neck
