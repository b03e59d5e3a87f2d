"""A budget that binds costs passes over A, and changes no convex answer."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.models import assert_stationary
from helpers.stores import flip_bit
from helpers.truth import regression
from sklearn.linear_model import lasso_path

import bpiree_dist as bp
from bpiree_dist.data.matrices import in_place

GRID = {"penalty": bp.L1(), "n_lams": 12, "lam_min_ratio": 1e-3}


@pytest.fixture(scope="module")
def tall():
    A, b, _ = regression(n=20_000, q=60, k=30, rho=0.7, noise=3.0)
    return A + 5, b


def mapped(path, values):
    np.save(path, values)
    return np.load(path, mmap_mode="r")


@pytest.mark.parametrize("kind", ["store", "zstd", "rows", "mapped rows", "mapped columns"])
def test_tall_data_beyond_the_budget_are_read_a_few_times(tall, tmp_path, kind, monkeypatch):
    monkeypatch.setattr(in_place, "_BLOCK_BYTES", 1 << 20)
    A, b = tall
    given = {
        "store": lambda: bp.convert(A, tmp_path / "A", block_columns=7),
        "zstd": lambda: bp.convert(A, tmp_path / "A", block_columns=2, compression="zstd"),
        "rows": lambda: A,
        "mapped rows": lambda: mapped(tmp_path / "A.npy", A),
        "mapped columns": lambda: mapped(tmp_path / "A.npy", np.asfortranarray(A)),
    }[kind]()
    path = bp.solve_path(given, b, intercept=True, memory="8MB", threads=1, **GRID)
    expected = lasso_path(A - A.mean(axis=0), b - b.mean(), alphas=path.lams / len(b), tol=1e-14)[1]
    np.testing.assert_allclose([point.x for point in path], expected.T, atol=1e-7)
    assert path.converged
    assert path.passes == 3 or kind == "zstd"


@pytest.mark.filterwarnings("ignore:The held-out loss is least")
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_bands_of_rows_serve_folds_weights_and_covariates(tall, tmp_path, loss):
    (A, b), rng = tall, np.random.default_rng(0)
    options = {"loss": loss, "intercept": True, "covariates": rng.normal(size=(len(b), 2))}
    options |= {"sample_weight": rng.random(len(b)) * (np.arange(len(b)) > 5000), "folds": 2}
    b, options["lams"] = (b, [3e3, 100, 1]) if loss == "squared" else (b > 0, [0.03, 0.003])
    store = bp.convert(A, tmp_path / "A", block_columns=7)
    tight = bp.cross_validate(store, b, penalty=bp.L1(), memory="9MB", threads=1, **options)
    ample = bp.cross_validate(A, b, penalty=bp.L1(), **options)
    np.testing.assert_allclose(tight.path[-1].x, ample.path[-1].x, atol=1e-6)
    np.testing.assert_allclose(tight.losses, ample.losses, rtol=1e-7)


@pytest.mark.parametrize("cause", ["fails its checksum in column 9", "is truncated"])
def test_damage_after_the_first_scan_is_found_in_the_bands(tall, tmp_path, cause):
    store = bp.convert(tall[0], tmp_path / "A", block_columns=7)
    chunks = [path for path in (tmp_path / "A").rglob("*") if path.stat().st_size == 7 * 8 * 20_000]
    chunk = next(path for path in chunks if np.fromfile(path, count=1) == tall[0][0, 7])

    def damage(_):
        return flip_bit(chunk, 8 * 55_000) if "checksum" in cause else chunk.write_bytes(b"short") and None

    with pytest.raises(bp.StoreError, match=f"block 1 .*{cause}"):
        bp.solve_path(store, tall[1], memory="8MB", threads=1, callback=damage, **GRID)


@pytest.mark.parametrize("megabytes", [4.5, 6, 7, 8])
def test_every_budget_admits_the_columns_that_would_move(tmp_path, megabytes):
    """In this range the support all but fills the room for columns."""
    A, b, _ = regression(n=1500, q=700, k=80, rho=0.8, noise=3.0)
    store, grid = bp.convert(A, tmp_path / "A", block_columns=20), {"n_lams": 20, "lam_min_ratio": 0.02}
    path = bp.solve_path(store, b, penalty=bp.L1(), memory=f"{megabytes}MB", threads=1, **grid)
    assert path.converged
    assert_stationary(A, b, path[-1], bp.L1())


def test_row_major_genotypes_give_the_same_path():
    rng = np.random.default_rng(0)
    G = rng.binomial(2, 0.3, (2101, 2500)).astype(np.int8)
    b = G[:, :40] @ rng.normal(size=40) + rng.normal(size=len(G))
    options = {"penalty": bp.L1(), "n_lams": 8, "lam_min_ratio": 0.05, "intercept": True}
    rows, columns = (bp.solve_path(kind, b, **options) for kind in (G, np.asfortranarray(G)))
    np.testing.assert_allclose([p.x for p in rows], [p.x for p in columns], atol=1e-7)
    assert_stationary(G.astype(float), b, rows[-1], bp.L1(), intercept=True)


def with_peak(compute):
    """The result, and the most megabytes that Python and NumPy held for it."""
    tracemalloc.start()
    try:
        return compute(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("inner", [bp.L1(), bp.Lp(0.5)], ids=repr)
def test_a_group_whose_gram_matrix_exceeds_the_budget(loss, inner):
    """That of one group would take 32 MB."""
    A, b, _ = regression(n=60, q=6000)
    b = b > 0 if loss == "logistic" else b
    penalty = bp.Groups(inner, 2000)
    options = {"loss": loss, "penalty": penalty, "lam_ratio": 0.9, "memory": "10MB", "threads": 1}
    result, peak = with_peak(lambda: bp.solve(A, b, **options))
    assert peak < 10
    assert result.nonzeros >= 2000
    assert_stationary(A, b, result, penalty, loss)


@pytest.mark.filterwarnings("ignore:The held-out loss is least")
@pytest.mark.parametrize("folds", [3, 10])
def test_the_folds_of_wide_data_share_the_budget(folds):
    """Each fold has its own means and deviations, which for ten folds would take 24 MB."""
    rng = np.random.default_rng(0)
    A = sp.random_array((200, 100_000), density=0.02, format="csc", rng=rng)
    b = 5 * A[:, :30].sum(axis=1) + 0.1 * rng.standard_normal(200)
    options = {"penalty": bp.L1(), "n_lams": 2, "lam_min_ratio": 0.9, "standardize": True, "intercept": True}
    ample = bp.cross_validate(A, b, folds=folds, **options)
    tight, peak = with_peak(lambda: bp.cross_validate(A, b, folds=folds, memory="15MB", threads=1, **options))
    assert peak < 15
    np.testing.assert_allclose(tight.losses, ample.losses, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:memory=")
def test_a_search_with_an_empty_model_under_a_tight_budget_does_not_crash():
    A = regression(100, 150, 1, seed=0, rho=0.97)[0]
    B = A[:, ::30] @ np.random.default_rng(0).standard_normal((5, 15))
    penalty = bp.Rows(bp.Groups(bp.Lp(0.3, eps=0.1), 3))
    result = bp.solve(A, B, penalty=penalty, lam_ratio=0.9, memory=384_000, threads=1)
    assert result.nonzeros
    assert_stationary(A, B, result, penalty)
