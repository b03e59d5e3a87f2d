"""A sparse matrix in memory is not copied whole where the copy would not fit the budget."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import bpiree_dist as bp
from bpiree_dist.data.inputs import load_matrix
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.data.matrices.in_memory import SparseMatrix

RANDOM = np.random.default_rng(0)
DENSE = RANDOM.normal(size=(200, 300)) * (RANDOM.random((200, 300)) < 0.5)
Y = 3 * DENSE[:, :3].sum(axis=1) + RANDOM.normal(size=200)
SMALL = 400_000
LASSO = {"penalty": bp.L1(), "intercept": True}


def scattered(n, q, entries, dtype=float):
    places = RANDOM.integers(n, size=entries, dtype="i4"), RANDOM.integers(q, size=entries, dtype="i4")
    return sp.coo_array((RANDOM.normal(size=entries).astype(dtype), places), shape=(n, q))


def unsorted(values):
    values = sp.csc_array(values[::-1])
    return sp.csc_array((values.data, values.shape[0] - 1 - values.indices, values.indptr), values.shape)


LAYOUTS = {
    "csr": lambda: sp.csr_array(DENSE),
    "csr matrix": lambda: sp.csr_matrix(DENSE),
    "wide indices": lambda: sp.csr_array((DENSE[DENSE != 0], np.nonzero(DENSE))),
    "unsorted": lambda: unsorted(DENSE),
    "repeats": lambda: scattered(200, 300, 40_000),
    "repeated booleans": lambda: scattered(200, 300, 90_000, bool),
    "bsr": lambda: sp.bsr_array(DENSE + 1, blocksize=(2, 3)),
    "lil": lambda: sp.lil_array(DENSE),
    "dok": lambda: sp.dok_array(DENSE),
    "dia": lambda: sp.dia_array((RANDOM.normal(size=(90, 290)), np.arange(-40, 50)), shape=(200, 300)),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_keeps_its_values_and_its_checkpoints(layout):
    A = layout()
    matrix = load_matrix(A, SMALL)
    assert not isinstance(matrix, SparseMatrix)
    np.testing.assert_allclose(matrix.columns(np.arange(300)).dense(), A.toarray())
    if A.format != "coo" or A.dtype == bool:  # repeats may add up in another order
        assert matrix.fingerprint() == as_matrix(A).fingerprint()
    fit = bp.solve(DENSE, Y, lam_ratio=0.1, **LASSO)
    np.testing.assert_allclose(fit.predict(A, memory=SMALL), A.toarray() @ fit.x + fit.intercept)


@pytest.mark.filterwarnings("ignore:The held-out loss")
def test_paths_and_folds_give_the_same_answer(caplog):
    options = {"lams": [100, 30], "folds": 2, **LASSO}
    found = bp.cross_validate(sp.csr_array(DENSE), Y, memory=SMALL, **options)
    assert "temporary store" in caplog.text
    np.testing.assert_allclose(found.losses, bp.cross_validate(DENSE, Y, **options).losses, rtol=1e-5)


def test_an_anndata_keeps_its_names():
    data = pytest.importorskip("anndata").AnnData(sp.csr_matrix(DENSE))
    data.var_names = [f"g{j}" for j in range(300)]
    matrix = load_matrix(data, SMALL)
    assert not isinstance(matrix, SparseMatrix) and list(matrix.column_names) == list(data.var_names)


def test_workers_are_sent_the_matrix_itself():
    assert isinstance(load_matrix(sp.csr_array(DENSE), SMALL, has_workers=True), SparseMatrix)


def test_sparse_responses():
    B = sp.coo_array(DENSE[:, :2] * 2)
    found, wanted = (bp.SparseRegressor(bp.L1(), 0.1).fit(DENSE, y).coef_ for y in (B, B.toarray()))
    np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.parametrize("layout", ["csr", "coo"])
def test_converting_and_predicting_stay_within_the_budget(layout, caplog):
    A = scattered(1000, 1000, 500_000).asformat(layout)
    y = A @ np.r_[np.full(3, 5.0), np.zeros(997)]
    model = bp.SparseRegressor(bp.L1(), 0.5, memory="2MB").fit(A, y)
    assert "temporary store" in caplog.text
    tracemalloc.start()
    try:
        load_matrix(A, 2_000_000)
        found = model.predict(A)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2e6 < 12 * A.nnz / 2
    np.testing.assert_allclose(found, bp.SparseRegressor(bp.L1(), 0.5).fit(A, y).predict(A), atol=1e-5)
