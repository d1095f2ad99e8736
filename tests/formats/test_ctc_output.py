import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwrjax import HwrjaxError
from hwrjax.formats.ctc_output import read_posteriors


def kaldi_binary(name, matrix):
    sizes = b"".join(struct.pack("<bi", 4, size) for size in matrix.shape)
    return name.encode() + b" \0BFM " + sizes + matrix.astype("<f4").tobytes()


def kaldi_text(name, matrix):
    rows = "\n".join(" ".join(map(repr, row)) for row in matrix.tolist())
    return f"{name}  [\n{rows} ]\n".encode()


@given(
    st.lists(st.integers(1, 6), min_size=1, max_size=4), st.sampled_from([kaldi_binary, kaldi_text])
)
def test_kaldi_archives_come_back(tmp_path_factory, lengths, write):
    random, path = np.random.default_rng(lengths), tmp_path_factory.mktemp("ark") / "a.ark"
    matrices = {
        f"PK wört/{n} [a]": np.float32(random.normal(size=(k, 3))) for n, k in enumerate(lengths)
    }
    path.write_bytes(b"".join(write(*item) for item in matrices.items()))
    saved = read_posteriors(path)
    assert saved.names == list(matrices)
    for ours, theirs in zip(saved.values, matrices.values(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@given(st.integers(0, 38))
def test_an_archive_that_is_cut_short_is_an_error(tmp_path_factory, size):
    path = tmp_path_factory.mktemp("ark") / "a.ark"
    path.write_bytes(kaldi_binary("a", np.ones((2, 3)))[:size])
    with pytest.raises(HwrjaxError, match=r"a\.ark"):
        read_posteriors(path)


@pytest.mark.parametrize(
    "content", ["1.5,2\n3,-4\n", "1,5;2;\r\n3;-4;\r\n", "a\tb\n1.5\t2\n3\t-4", "1.5 2\n3 -4e0\n"]
)
def test_csv_matrices(tmp_path, content):
    (tmp_path / "m.csv").write_text(content)
    assert read_posteriors(tmp_path / "m.csv").values.tolist() == [[1.5, 2], [3, -4]]


@pytest.mark.parametrize(
    "content", ["0,1,2\n.5,.5,0\n", ",0,1,2\n0,.5,.5,0\n", ",x,1,2\n0,.5,.5,0", ",a,7\n.5,.5,0"]
)
def test_headings_and_row_numbers_are_no_scores(tmp_path, content):
    (tmp_path / "m.csv").write_text(content)
    assert read_posteriors(tmp_path / "m.csv").values.tolist() == [[0.5, 0.5, 0]]


def test_a_first_frame_with_a_bad_cell_is_no_heading(tmp_path):
    (tmp_path / "m.csv").write_text("n/a,0.5,0.5\n0.2,0.3,0.5\n")
    with pytest.raises(HwrjaxError, match="line 1"):
        read_posteriors(tmp_path / "m.csv")


def test_pickled_arrays_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(HwrjaxError, match="Python objects"):
        read_posteriors(tmp_path / "a.npy")


def test_an_endless_matrix_is_refused_before_it_is_unpacked(tmp_path):
    np.savez_compressed(tmp_path / "long.npz", log_probs=np.zeros((1, 300_000, 3), "f2"))
    with pytest.raises(HwrjaxError, match=r"long\.npz.*limit of 4096 frames"):
        read_posteriors(tmp_path / "long.npz")
