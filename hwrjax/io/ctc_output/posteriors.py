"""The files in which other recognisers save their CTC output."""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hwrjax.core.limits import MAX_FRAMES
from hwrjax.errors import HwrjaxError
from hwrjax.io.tabular.tables import read_table
from hwrjax.io.text_files import read_bytes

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
