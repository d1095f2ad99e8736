"""The files in which other recognisers save their CTC output, and how it is laid out in them."""

import io
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Float

from hwrjax.errors import HwrjaxError
from hwrjax.formats.ctc_alphabets import Classes, make_speller, names_the_blank, ways_to_number
from hwrjax.formats.tabular import read_table
from hwrjax.formats.text_files import read_bytes
from hwrjax.lexicon.spelling import Speller
from hwrjax.limits import MAX_FRAMES

_ARRAY_NAMES = ("log_probs", "logits", "probs", "probabilities", "posteriors")
_KALDI_KEY = re.compile(rb"\s*([^\0\n]{1,4096}?) (?=\0B)|\s*([^\0\n]{1,4096}?)\s+(?=\[[\s\d.-])")
"""Before a binary matrix, or before one in text. PyLaia writes a name's spaces as they are."""
_MOST_CLASSES = 2**18
"""No alphabet is as long, so a longer axis is that of the frames."""
_KALDI_TYPES = {b"FM ": "<f4", b"DM ": "<f8"}


class Saved(NamedTuple):
    """One array or a list of matrices, and whatever else the file says about them."""

    values: np.ndarray | list[np.ndarray]
    names: list[str] | None = None
    alphabet: list[str] | None = None
    lengths: np.ndarray | None = None
    axes: str | None = None


def read_posteriors(path: Path) -> Saved:
    """A .npz, .npy or CSV file, or a Kaldi archive."""
    if path.suffix.lower() in (".csv", ".tsv"):
        return Saved(_read_matrix(path))
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x93NUMPY")):
        return _read_numpy(data, path)
    if not _KALDI_KEY.match(data):
        return Saved(_read_matrix(path))
    names, matrices = zip(*_read_kaldi(data, path), strict=True)
    return Saved(list(matrices), list(names), axes="frames,classes")


def _read_numpy(data: bytes, path: Path) -> Saved:
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return Saved(loaded)
        named = [name for name in _ARRAY_NAMES if name in loaded] or list(loaded)
        if len(named) != 1 and named[:1] != ["log_probs"]:
            raise HwrjaxError(f"{path}: holds {named}. Save the scores under the name log_probs.")
        _check_frames(loaded, named[0], path)
        values, tokens = loaded[named[0]], None
        if "alphabet" in loaded:
            symbols = loaded["alphabet"].astype(str)
            tokens = list(symbols.item()) if symbols.size == 1 else symbols.ravel().tolist()
        words_first = values.ndim == 3 and named[0] == "log_probs" and tokens is not None
        words_first = words_first and values.shape[2] - len(tokens or ()) in (0, 1, 2)
        axes = "words,frames,classes" if words_first else None
        return Saved(values, None, tokens, loaded.get("lengths"), axes)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise HwrjaxError(
            f"{path}: is damaged or holds Python objects. Save plain arrays with numpy.savez."
        ) from error


def _check_frames(archive: Any, name: str, path: Path) -> None:
    """Refuse one endless matrix by its header, as it may unpack to gigabytes."""
    member = f"{name}.npy" if f"{name}.npy" in archive.zip.namelist() else name
    with archive.zip.open(member) as file:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        shape = np.lib.format.read_array_header_1_0(file)[0] if is_first else ()
    sizes = [size for size in shape if size > 1]
    if len(sizes) == 2 and (max(sizes) > _MOST_CLASSES or min(sizes) > MAX_FRAMES):
        raise HwrjaxError(
            f"{path}: has more than the limit of {MAX_FRAMES} frames. Give one word or line."
        )


def _read_matrix(path: Path) -> np.ndarray:
    rows = [(n, cells[0].split() if len(cells) == 1 else cells) for n, cells in read_table(path)]
    numbered_rows = False
    while rows and _is_heading(rows[0][1]):
        # pandas leaves the heading of its row numbers empty.
        unnamed = not rows.pop(0)[1][0]
        numbered_rows = unnamed and all(row[0] == str(n) for n, (_, row) in enumerate(rows))
    matrix: list[list[float]] = []
    for line, cells in rows:
        try:
            matrix.append([float(cell.replace(",", ".")) for cell in cells[numbered_rows:]])
        except ValueError as error:
            raise HwrjaxError(f"{path}, line {line}: is not all numbers. Correct it.") from error
        if len(matrix[-1]) != len(matrix[0]):
            raise HwrjaxError(f"{path}, line {line}: differs in length from the first. Correct it.")
    if not matrix:
        raise HwrjaxError(f"{path}: holds no matrix. Give a .npz, .npy, CSV or Kaldi file.")
    return np.array(matrix)


def _is_heading(cells: list[str]) -> bool:
    """Class numbers, or text with no fraction in it. An alphabet may hold digits."""
    if len(cells) > 2 and cells[not cells[0] :] == [str(n) for n in range(sum(map(bool, cells)))]:
        return True
    scores = [cell for cell in cells if re.fullmatch(r"[-+]?(\.?\d[\d.,e+-]*|inf|nan)", cell, re.I)]
    return len(scores) < len(cells) and all(map(str.isdecimal, scores))


def _read_kaldi(data: bytes, path: Path) -> Iterator[tuple[str, np.ndarray]]:
    at = 0
    while key := _KALDI_KEY.match(data, at):
        name, at = (key[1] or key[2]).decode(errors="replace"), key.end()
        try:
            if data.startswith(b"\0B", at):
                kind, rows, columns = struct.unpack_from("<2x3sxixi", data, at)
                matrix = np.frombuffer(data, _KALDI_TYPES[kind], max(0, rows * columns), at + 15)
                matrix, at = matrix.reshape(rows, columns), at + 15 + matrix.nbytes
            else:
                start, at = data.index(b"[", at) + 1, data.index(b"]", at) + 1
                lines = [line.split() for line in data[start : at - 1].strip().splitlines()]
                matrix = np.array([list(map(float, line)) for line in lines], ndmin=2)
        except (KeyError, ValueError, struct.error) as error:
            raise HwrjaxError(
                f"{path}: the matrix {name[:40]!r} is cut short, compressed or not of floats. "
                "Write the archive again, uncompressed."
            ) from error
        yield name, matrix
    if data[at:].strip():
        raise HwrjaxError(f"{path}: is cut short after {name[:40]!r}. Write the archive again.")


# Work out how another recogniser lays out its CTC output. Ask for what is not safe to infer.


Blank = Literal["first", "last"]
Values = Literal["logits", "probabilities", "log-probabilities"]
Order = Literal["visual", "logical"]
Matrix = Float[np.ndarray, "frames classes"]


class Convention(NamedTuple):
    """Which class is the blank, and how the others spell."""

    blank: int
    speller: Speller


class Posteriors(NamedTuple):
    """Each word's log probabilities, or why it has none.

    Attributes:
        conventions: Those that the numbers allow, the likeliest first.
        assumed: What was assumed of the alphabet, if anything.
    """

    words: list[Matrix | HwrjaxError]
    conventions: list[Convention]
    assumed: str


def interpret(saved: Saved, blank: Blank | None, values: Values | None) -> Posteriors:
    """Infer what was not given."""
    if blank not in (None, *get_args(Blank)) or values not in (None, *get_args(Values)):
        raise HwrjaxError(f"blank is {blank!r} and values is {values!r}. See help(hwrjax.decode).")
    if all(map(names_the_blank, saved.alphabet or ())):
        raise HwrjaxError("comes with no alphabet. Give one with --alphabet.")
    arrays = _to_arrays(saved.values)
    classes = _fitting(ways_to_number(saved.alphabet or (), blank is not None), arrays, saved.axes)
    matrices = _to_matrices(arrays, classes.size, saved.axes, saved.lengths)
    values = values or (infer_values(matrices) if matrices else "logits")
    words: list[Matrix | HwrjaxError] = []
    for matrix in matrices:
        try:
            words.append(to_log_probabilities(matrix.reshape(-1, classes.size), values))
        except HwrjaxError as error:
            words.append(error)
    usable = [word for word in words if isinstance(word, np.ndarray) and word.size]
    return Posteriors(words, _conventions(classes, blank, usable), classes.assumed)


def _to_arrays(posteriors: Any) -> list[np.ndarray]:
    listed = isinstance(posteriors, list | tuple) and all(np.ndim(x) == 2 for x in posteriors)
    arrays = [np.asarray(x) for x in (posteriors if listed else [posteriors])]
    if any(array.ndim not in (2, 3) or array.dtype.kind not in "fiuV" for array in arrays):
        raise HwrjaxError(
            "is not an array of numbers with two or three axes. Give one a word or a batch."
        )
    return arrays


def _fitting(ways: list[Classes], arrays: list[np.ndarray], axes: str | None) -> Classes:
    """The way to number the alphabet that gives as many classes as the arrays have."""
    array = next((array for array in arrays if array.size), None)
    if array is None:
        return ways[0]
    last = array.ndim - 1
    possible = [_parse_axes(axes, array.ndim).index("classes")] if axes else range(last, -1, -1)
    fits = [(way, axis) for way in ways for axis in possible if array.shape[axis] == way.size]
    if len({way.size for way, _ in fits}) > 1:
        # The number of frames may equal one of the counts by chance.
        fits.sort(key=lambda fit: (not _sums_to_one(array, fit[1]), bool(fit[0].assumed), -fit[1]))
    return fits[0][0] if fits else ways[0]


def _conventions(classes: Classes, blank: Blank | None, matrices: list[Matrix]) -> list[Convention]:
    tokens, named, _ = classes
    ends = {"first": 0, "last": classes.size - 1}
    if not named:
        speller = make_speller(tokens)
        sides = [blank] if blank else _sides_of_blank(matrices, speller.alphabet)
        return [Convention(ends[side], speller) for side in sides]
    own = named[0]
    if blank and not names_the_blank(tokens[own]):
        own = ends[blank]
    elif len(named) > 1 and matrices:
        own = max(named, key=_masses(matrices).__getitem__)
    return [
        Convention(ends[blank] if blank else own, make_speller(tokens[:own] + tokens[own + 1 :]))
    ]


def _to_matrices(
    arrays: list[np.ndarray], classes: int, axes: str | None, lengths: Any
) -> list[Matrix]:
    """One `[frames, classes]` matrix a word, each cut to its length."""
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
    if any((matrix < 0).any() for matrix in matrices):
        return "logits"
    sums = np.concatenate([matrix.sum(1, dtype=float) for matrix in matrices])
    if not len(sums := sums[np.isfinite(sums) & (sums != 0)]):
        return "logits"
    if np.allclose(sums, 1, atol=0.05):
        return "probabilities"
    raise HwrjaxError(
        "has no negative value, yet its frames do not sum to 1. Set --values to logits or "
        "probabilities."
    )


def to_log_probabilities(matrix: Matrix, values: Values) -> Matrix:
    """Normalise each frame. Frames of zeros at the end are padding."""
    if len(matrix) > MAX_FRAMES:
        raise HwrjaxError(f"has more than the limit of {MAX_FRAMES} frames. Give one word or line.")
    exact = np.float64 if values == "probabilities" or matrix.dtype not in ("f2", "f4") else "f4"
    matrix = matrix.astype(exact, copy=False)
    if not matrix.max(initial=0) < np.inf:
        frame = np.argmin(matrix.max(1) < np.inf)
        raise HwrjaxError(f"frame {frame} holds NaN or infinity. Check the network that made it.")
    if not matrix[-1:].any():
        matrix = matrix[: 1 + np.flatnonzero(matrix.any(1)).max(initial=-1)]
    with np.errstate(divide="ignore", over="ignore"):
        if values == "probabilities":
            if (matrix < 0).any():
                raise HwrjaxError("holds negative probabilities. Set --values to logits.")
            matrix = np.log(matrix)
        peaks = matrix[np.arange(len(matrix)), matrix.argmax(1), None]
        if peaks.min(initial=0) == -np.inf:
            raise HwrjaxError(
                f"frame {peaks.argmin()} gives no class any chance. Check the lengths."
            )
        matrix = (matrix - peaks).astype(np.float32, copy=False)
    # The sum of a few masks such as -1e38 would overflow float32.
    if matrix.min(initial=0) < -1e30:
        matrix[matrix < -1e30] = -np.inf
    matrix -= np.log(np.einsum("fc->f", np.exp(matrix)))[:, None]
    return matrix


def _sides_of_blank(matrices: list[Matrix], alphabet: str) -> list[Blank]:
    """In trained CTC output the blank is much the likeliest class, unless the space outdoes it."""
    if not matrices:
        return ["first"]
    mass = _masses(matrices)
    likeliest = int(mass.argmax())
    sides: list[Blank] = ["first", "last"] if likeliest == 0 else ["last", "first"]
    own, other = (0, -1) if likeliest == 0 else (-1, 0)
    if likeliest not in (0, len(mass) - 1) or (
        alphabet[own] != " " and mass[own] <= 3 * mass[other]
    ):
        raise HwrjaxError("neither its first nor its last class is clearly the blank. Set --blank.")
    # A text seldom starts or ends with a space, and a matrix mostly does with a blank.
    edges = _masses([matrix[[0, -1]] for matrix in matrices])
    rivalled = mass[own] < 20 * mass[other] or edges[own] < edges[other]
    return sides if alphabet[own] == " " and mass[other] > 0.5 and rivalled else sides[:1]


def _masses(matrices: Sequence[Matrix]) -> Float[np.ndarray, " classes"]:
    return np.sum([np.exp(matrix).sum(0) for matrix in matrices[:256]], axis=0)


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
        "Give the alphabet that the network was trained with. If one of its symbols is the blank, "
        "name that <ctc> or set --blank."
    )
