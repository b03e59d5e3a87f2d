"""Sparse input is read as SciPy reads it, and refused where SciPy would crash or misread it."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers.readers import dense, paired

import bpiree_dist as bp

A = np.arange(1.0, 25).reshape(6, 4)
OPTIONS = dict(penalty=bp.L1(), lam=0.1)


def in_dask(matrix):
    meta = sp.csr_matrix((0, 0), dtype=matrix.dtype)
    chunk = dask.delayed(lambda: matrix, pure=False)()
    return da.from_delayed(chunk, matrix.shape, matrix.dtype, meta=meta)


def changed(layout, part, index, value):
    matrix = sp.csr_matrix(A).tobsr((2, 2)) if layout == "bsr" else sp.csr_matrix(A).asformat(layout)
    values = getattr(matrix, part).astype(np.result_type(getattr(matrix, part).dtype, value))
    if index is None:
        values = values[:-1]
    else:
        values[index] = value
    setattr(matrix, part, values)
    return matrix


def counted_from_one():
    matrix = sp.csc_array(A)
    return sp.csc_array((matrix.data, matrix.indices + 1, matrix.indptr), A.shape)


def listed_beyond():
    matrix = sp.lil_matrix(A)
    matrix.rows[0][-1] = 10**6
    return matrix


DAMAGED = {
    "from one": counted_from_one,
    "lil": listed_beyond,
    "coo row": lambda: changed("coo", "row", 3, 6),
    "coo column": lambda: changed("coo", "col", 3, -1),
    "coo short": lambda: changed("coo", "data", None, 0),
    "dia short": lambda: changed("dia", "offsets", None, 0),
} | {
    f"{layout} {fault}": lambda layout=layout, change=change: changed(layout, *change)
    for layout in ("csr", "csc", "bsr")
    for fault, change in {
        "far": ("indices", 1, 10**9),
        "negative": ("indices", 1, -1),
        "fraction": ("indices", 1, 0.5),
        "falling": ("indptr", 1, 10**6),
        "late start": ("indptr", 0, 1),
        "few pointers": ("indptr", None, 0),
        "few values": ("data", None, 0),
    }.items()
}


@pytest.fixture(scope="module")
def fit():
    return bp.solve(A, A[:, 0], **OPTIONS)


@pytest.mark.parametrize("make", DAMAGED.values(), ids=DAMAGED)
def test_a_damaged_matrix_is_refused_wherever_it_is_given(make, fit, tmp_path):
    for given in (make(), in_dask(make())):
        for use in (
            lambda matrix: bp.solve(matrix, A[:, 0], **OPTIONS),
            lambda matrix: bp.solve(bp.read(matrix, ignore=0), A[:, 0], **OPTIONS),
            lambda matrix: bp.solve(A, matrix, **OPTIONS),
            lambda matrix: bp.convert(matrix, tmp_path / "store"),
            fit.predict,
        ):
            with pytest.raises(bp.InputError, match="is damaged"):
                use(given)


def write_npz(path, matrix):
    parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
    np.savez(path := path / "a.npz", format=matrix.format, shape=matrix.shape, **parts)
    return path


def write_hdf5(path, matrix, is_10x=False):
    with pytest.importorskip("h5py").File(path := path / "a.h5", "w") as file:
        group = file.create_group("X")
        group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
        if is_10x:
            group.update(shape=matrix.shape, barcodes=[b"cell%d" % j for j in range(matrix.shape[1])])
        else:
            group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape})
    return path


def write_mat(path, matrix):
    sound = sp.csc_matrix(A)
    scipy.io.savemat(path := path / "a.mat", {"A": sound})
    content = path.read_bytes()
    for part in ("indices", "indptr"):
        content = content.replace(*(getattr(each, part).astype("<i4").tobytes() for each in (sound, matrix)))
    path.write_bytes(content)
    return path


WRITERS = {"npz": write_npz, "h5": write_hdf5, "10x": lambda *args: write_hdf5(*args, True), "mat": write_mat}


@pytest.mark.parametrize(
    ("kind", "fault"),
    [(kind, fault) for kind in WRITERS for fault in ("from one", "csc far", "csc negative", "csc falling")]
    + [("npz", "bsr far"), ("npz", "bsr falling"), ("npz", "csr fraction"), ("h5", "csr few values")],
)
def test_a_damaged_file_is_refused(kind, fault, fit, tmp_path):
    path = WRITERS[kind](tmp_path, DAMAGED[fault]())
    for use in (lambda: paired(path, A), lambda: paired(A, path), lambda: fit.predict(path)):
        with pytest.raises(bp.InputError, match=rf"{path.name} is damaged: .*index"):
            use()


def test_indices_that_count_from_one_are_called_so():
    with pytest.raises(bp.InputError, match="may count from 1"):
        paired(counted_from_one(), A)


@pytest.mark.parametrize("kind", [sp.csr_matrix, sp.csc_array])
def test_repeated_boolean_entries_are_true_once(kind, tmp_path):
    matrix = kind((np.array([True, True, False, True, True]), [1, 1, 0, 0, 1], [0, 3, 5]), shape=(2, 2))
    truth = matrix.toarray()
    fit = bp.solve(np.eye(2), [3.0, 5.0], **OPTIONS)
    forms = [matrix, matrix.tocoo(), in_dask(matrix), write_npz(tmp_path, matrix)]
    for number, given in enumerate(forms):
        np.testing.assert_array_equal(dense(paired(given, np.ones(2)).matrix), truth)
        np.testing.assert_array_equal(dense(paired(np.eye(2), given).responses), truth)
        np.testing.assert_array_equal(dense(bp.convert(given, tmp_path / str(number))), truth)
        np.testing.assert_allclose(fit.predict(given), truth @ fit.x)
    assert matrix.nnz == 5
