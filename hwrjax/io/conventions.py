"""Work out how another recogniser lays out its CTC output. Ask for what is not safe to infer."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from hwrjax.errors import HwrjaxError
from hwrjax.io.posteriors import BLANK_TOKENS
from hwrjax.text import canonical

Blank = Literal["first", "last"]
Values = Literal["logits", "probabilities", "log-probabilities"]
Matrix = Float[np.ndarray, "frames classes"]
_PRIVATE_USE = 0xF0000


def split_alphabet(tokens: Sequence[str]) -> tuple[str, int | None]:
    """One character a class, and the blank's class if the tokens name it.

    A token that is no single new character, such as <unk>, gets one that no entry holds.
    """
    blank = next(
        (index for index, token in enumerate(tokens) if token in (*BLANK_TOKENS, "")), None
    )
    alphabet = ""
    for index, token in enumerate(tokens):
        char = " " if token in ("<space>", " ") else token if len(token) == 1 else canonical(token)
        if index != blank:
            alphabet += (
                char if len(char) == 1 and char not in alphabet else chr(_PRIVATE_USE + index)
            )
    return alphabet, blank


def to_matrices(posteriors: Any, classes: int, axes: str | None, lengths: Any) -> list[Matrix]:
    """One `[frames, classes]` matrix a word, each cut to its length."""
    listed = isinstance(posteriors, list | tuple) and all(np.ndim(x) == 2 for x in posteriors)
    arrays = [np.asarray(x) for x in (posteriors if listed else [posteriors])]
    if any(array.ndim not in (2, 3) or array.dtype.kind not in "fiuV" for array in arrays):
        raise HwrjaxError(
            "is not an array of numbers with two or three axes. Give one a word or a batch."
        )
    if not arrays:
        return []
    order = _parse_axes(axes, arrays[0].ndim) if axes else _infer_axes(arrays, classes, lengths)
    wanted = [order.index(axis) for axis in ("words", "frames", "classes") if axis in order]
    turned = [array.transpose(wanted) for array in arrays]
    matrices = list(turned[0]) if "words" in order else turned
    if wrong := [
        matrix.shape[1] for matrix in matrices if matrix.shape[1] != classes and matrix.size
    ]:
        raise _wrong_classes(f"has {wrong[0]} classes", classes)
    if lengths is None:
        return matrices
    lengths = np.atleast_1d(lengths)
    fitting = lengths.shape == (len(matrices),) and lengths.dtype.kind in "iu"
    if not fitting or any(not 0 <= n <= len(m) for m, n in zip(matrices, lengths, strict=True)):
        raise HwrjaxError("its lengths do not fit its frames. Give one whole number a word.")
    return [matrix[:length] for matrix, length in zip(matrices, lengths, strict=True)]


def infer_values(matrices: Sequence[Matrix]) -> Values:
    """Logits and log probabilities are treated alike, so only probabilities need telling apart."""
    sums = np.concatenate([matrix.sum(1, dtype=float) for matrix in matrices])
    sums = sums[np.isfinite(sums) & (sums != 0)]
    if any((matrix < 0).any() for matrix in matrices) or not len(sums):
        return "logits"
    if np.allclose(sums, 1, atol=0.05):
        return "probabilities"
    raise HwrjaxError(
        "has no negative value, yet its frames do not sum to 1. Set --values to logits or "
        "probabilities."
    )


def to_log_probabilities(matrix: Matrix, values: Values) -> Matrix:
    """Normalise each frame. Frames of zeros at the end are padding."""
    matrix = matrix.astype(np.float64)
    if np.isnan(matrix).any() or np.isposinf(matrix).any():
        frame = np.argmax((np.isnan(matrix) | np.isposinf(matrix)).any(1))
        raise HwrjaxError(f"frame {frame} holds NaN or infinity. Check the network that made it.")
    matrix = matrix[: 1 + np.flatnonzero(matrix.any(1)).max(initial=-1)]
    if values == "probabilities":
        if (matrix < 0).any():
            raise HwrjaxError("holds negative probabilities. Set --values to logits.")
        with np.errstate(divide="ignore"):
            matrix = np.log(matrix)
    peaks = matrix.max(1, keepdims=True, initial=-np.inf)
    if np.isneginf(peaks).any():
        raise HwrjaxError(f"frame {peaks.argmin()} gives no class any chance. Check the lengths.")
    return matrix - peaks - np.log(np.exp(matrix - peaks).sum(1, keepdims=True))


def infer_blank(matrices: Sequence[Matrix]) -> Blank:
    """In trained CTC output the blank is much the likeliest class."""
    mass = np.sum([np.exp(matrix).sum(0) for matrix in matrices if matrix.size], axis=0)
    if np.ndim(mass) == 0 or (mass.argmax() == 0 and mass[0] > 3 * mass[-1]):
        return "first"
    if mass.argmax() == len(mass) - 1 and mass[-1] > 3 * mass[0]:
        return "last"
    raise HwrjaxError("neither its first nor its last class is clearly the blank. Set --blank.")


def _parse_axes(axes: str, dimensions: int) -> list[str]:
    order = [axis.strip() for axis in axes.split(",")]
    if sorted(order) != ["classes", "frames", "words"][:dimensions]:
        example = "words,frames,classes" if dimensions == 3 else "frames,classes"
        raise HwrjaxError(
            f"has {dimensions} axes, which {axes!r} does not name. Try --axes {example}."
        )
    return order


def _infer_axes(arrays: list[np.ndarray], classes: int, lengths: Any) -> list[str]:
    shape = arrays[0].shape
    fitting = [axis for axis in range(len(shape)) if all(a.shape[axis] == classes for a in arrays)]
    if not fitting:
        raise _wrong_classes(f"has the shape {shape}", classes)
    if len(fitting) > 1:
        fitting = [axis for axis in fitting if _sums_to_one(arrays[0], axis)]
    others = [axis for axis in range(len(shape)) if axis not in fitting]
    words = [axis for axis in others if shape[axis] == (1 if lengths is None else np.size(lengths))]
    if len(fitting) != 1 or (len(shape) == 3 and len(words) != 1):
        example = (
            "words,frames,classes or frames,words,classes" if len(shape) == 3 else "frames,classes"
        )
        raise HwrjaxError(
            f"the shape {shape} can be read in two ways. Set --axes, such as {example}."
        )
    order = ["frames"] * len(shape)
    order[fitting[0]] = "classes"
    if len(shape) == 3:
        order[words[0]] = "words"
    return order


def _sums_to_one(array: np.ndarray, axis: int) -> bool:
    with np.errstate(over="ignore"):
        return any(
            np.allclose(x.sum(axis, dtype=float), 1, atol=0.02) for x in (array, np.exp(array))
        )


def _wrong_classes(found: str, classes: int) -> HwrjaxError:
    return HwrjaxError(
        f"{found}, and the alphabet needs {classes} classes: {classes - 1} symbols and the blank. "
        "Give the alphabet that the network was trained with."
    )
