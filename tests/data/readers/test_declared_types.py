"""Dask arrays that are not what they declare, and masks that NumPy would drop."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client
from helpers.readers import dense, paired

import bpiree_dist as bp

A = np.random.default_rng(0).integers(0, 9, (12, 6)).astype("i1")
LAZY = da.from_array(A, (6, 3))
OPTIONS = dict(penalty=bp.L1(), lam=0.1)


def declaring(function, dtype):
    return LAZY.map_blocks(function, meta=np.empty((0, 0), dtype))


UNTRUE = {
    "fractions": (declaring(lambda x: x / 1.5, "i1"), "float64 values that the declared type, int8"),
    "last chunk": (
        declaring(lambda x, block_id=None: x + 0.5 if block_id == (1, 1) else x, "i1"),
        r"chunk \(1, 1\) .*declared type",
    ),
    "overflow": (declaring(lambda x: 100 * x.astype(int), "i1"), "declared type"),
    "rounding": (declaring(lambda x: x + 1e9, "f4"), "declared type"),
    "complex": (declaring(lambda x: x * 1j, "f8"), "complex"),
    "masked": (declaring(lambda x: np.ma.masked_less(x, 3), "i1"), "masked values"),
    "wider": (declaring(lambda x: np.c_[x, x], "i1"), r"shape \(6, 6\), but the array declares \(6, 3\)"),
    "one row": (declaring(lambda x: x[:1], "i1"), "declares"),
}


@pytest.mark.parametrize(("array", "message"), UNTRUE.values(), ids=UNTRUE)
def test_chunks_that_the_declaration_would_change_are_refused(array, message, tmp_path):
    fit = bp.solve(A, A.sum(axis=1), **OPTIONS)
    for use in (
        lambda: bp.solve(array, A[:, 0], **OPTIONS),
        lambda: bp.solve(A, array, **OPTIONS),
        lambda: bp.convert(array, tmp_path / "store"),
        lambda: fit.predict(array),
    ):
        with pytest.raises(bp.InputError, match=message):
            use()


@pytest.mark.parametrize(
    ("array", "truth"),
    [
        (UNTRUE["fractions"][0].astype(float), A / 1.5),
        (UNTRUE["last chunk"][0].astype(float), A + np.kron([[0, 0], [0, 0.5]], np.ones((6, 3)))),
        (declaring(lambda x: 2.0 * x, "i1"), 2 * A),
        (declaring(sp.coo_matrix, "i1"), A),
        (LAZY.map_blocks(lambda x: x, meta=sp.csr_matrix((0, 0))), A),
    ],
)
def test_chunks_that_it_would_not_change_are_read(array, truth, tmp_path):
    np.testing.assert_array_equal(dense(paired(array, A).matrix), truth)
    np.testing.assert_array_equal(dense(paired(A, array).responses), truth)
    np.testing.assert_array_equal(dense(bp.convert(array, tmp_path / "store")), truth)


def test_persisted_chunks_are_checked_on_their_worker():
    with Client(processes=False, n_workers=1, dashboard_address=None, host="127.0.0.1", protocol="tcp"):
        array, message = UNTRUE["fractions"]
        with pytest.raises(bp.InputError, match=message):
            bp.solve(array.persist(), A[:, 0], **OPTIONS)


MASKED = np.ma.masked_equal(A, 8)


@pytest.mark.parametrize("given", [MASKED, list(MASKED), da.ma.masked_equal(LAZY, 8)], ids=type)
def test_masked_values_are_gaps(given, tmp_path):
    filled = np.where(MASKED.mask, MASKED.mean(axis=0).data, A)
    for use in (lambda: bp.solve(given, A[:, 0], **OPTIONS), lambda: bp.convert(given, tmp_path / "store")):
        with pytest.raises(bp.InputError, match=r"row \d+, column \d+"):
            use()
    fit = bp.solve(bp.read(given, impute="mean"), A.sum(axis=1), **OPTIONS)
    np.testing.assert_allclose(fit.x, bp.solve(filled, A.sum(axis=1), **OPTIONS).x)
    for rows in (MASKED, bp.read(given)):
        np.testing.assert_allclose(fit.predict(rows), filled @ fit.x)
    np.testing.assert_array_equal(paired(A, given, drop_missing=True).kept_rows, ~MASKED.mask.any(axis=1))
