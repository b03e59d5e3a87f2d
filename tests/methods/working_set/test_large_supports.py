"""Beyond 500 nonzeros, steps use a rounded Gram matrix and kept products. The answer stays exact."""

import numpy as np
import pytest
from helpers.genotypes import filled, write_bed
from helpers.models import assert_stationary
from helpers.objective import assert_minimum

import bpiree_dist as bp
from bpiree_dist.methods.working_set import kept_gram, subproblem

GRID = {"n_lams": 8, "lam_min_ratio": 0.02, "intercept": True}


@pytest.fixture(scope="module")
def linked():
    """Genotypes in runs of ten, and a trait that needs most of the runs."""
    rng, n, q = np.random.default_rng(0), 1500, 2400
    alleles = rng.random((2, n, q)) < 0.3
    for j in np.flatnonzero(np.arange(q) % 10):
        alleles[:, :, j] = np.where(rng.random((2, n)) < 0.85, alleles[:, :, j - 1], alleles[:, :, j])
    G = np.asfortranarray(alleles.sum(axis=0), np.int8)
    return G, G[:, ::4] @ rng.normal(0.5, 1, q // 4) + 8 * rng.normal(size=n)


@pytest.mark.parametrize(
    ("penalty", "options"),
    [
        (bp.L1(), {}),
        (bp.L1(), {"positive": True}),
        (bp.ElasticNet(0.05), {"standardize": True}),
        (bp.Groups(bp.L1(), 3), {}),
    ],
    ids=str,
)
def test_a_large_support_is_stationary(linked, penalty, options):
    path = bp.solve_path(*linked, penalty=penalty, **GRID, **options)
    assert path[-1].nonzeros > 520
    assert_stationary(linked[0].astype(float), linked[1], path[-1], penalty, intercept=True, **options)


def test_threads_that_share_the_products_change_no_bit(linked):
    options = {"penalty": bp.ElasticNet(0.05), "lam_ratio": 0.02, "intercept": True, "memory": "4GB"}
    alone, shared = (bp.solve(*linked, threads=threads, **options) for threads in (1, 4))
    assert alone.nonzeros > 1500
    np.testing.assert_array_equal(shared.x, alone.x)


@pytest.mark.parametrize("gap", [0.0, 1e-5])
def test_float32_cannot_tell_these_columns_apart(linked, gap):
    G, b = linked
    A = G + 1000.0
    A[:, 1::2] = A[:, ::2] + gap * np.random.default_rng(1).normal(size=A[:, ::2].shape)
    penalty = bp.ElasticNet(1 - 1e-7)
    path = bp.solve_path(A, b, penalty=penalty, **GRID)
    assert path[-1].nonzeros > 520
    assert_stationary(A, b, path[-1], penalty, intercept=True)


@pytest.mark.parametrize("kind", ["bytes", "floats", "bed"])
def test_kept_products_change_no_answer(linked, tmp_path, monkeypatch, kind):
    (G, b), rng = linked, np.random.default_rng(2)
    A, options = G, {"penalty": bp.L1(), "method": bp.WorkingSet(pool_size=100), **GRID}
    if kind == "floats":
        A = G = G + rng.normal(0, 0.1, G.shape)
    elif kind == "bed":
        holed = np.where(rng.random(G.shape) < 0.02, np.nan, G)
        A, G = bp.read(write_bed(tmp_path / "g", holed), impute="mean"), filled(holed)
        options["covariates"] = rng.normal(size=(len(b), 2))
    reused = []

    def noted(*given):
        triangle, places = kept_gram.recall_gram(*given)
        reused.append(0 if places is None else np.mean(places >= 0))
        return triangle, places

    monkeypatch.setattr(subproblem, "recall_gram", noted)
    monkeypatch.setattr(kept_gram, "_WORTH_KEEPING", 0)
    path = bp.solve_path(A, b, **options)
    assert any(0 < share < 1 for share in reused)
    covariates = options.get("covariates", np.empty((len(b), 0)))
    assert_minimum(G.astype(float), b, path[-1], bp.L1(), intercept=True, covariates=covariates)
    monkeypatch.setattr(kept_gram, "_WORTH_KEEPING", np.inf)
    anew = bp.solve_path(A, b, **options)
    assert path.passes == anew.passes
    np.testing.assert_array_equal([p.x != 0 for p in path], [p.x != 0 for p in anew])
    np.testing.assert_allclose([p.x for p in path], [p.x for p in anew], atol=1e-6)
    np.testing.assert_allclose([p.objective for p in path], [p.objective for p in anew], rtol=1e-12)
