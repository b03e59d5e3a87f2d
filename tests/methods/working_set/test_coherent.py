"""The minima that lowering λ alone misses, with A whole and with zeros enough to need a working set."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import bpiree_dist as bp

pytestmark = pytest.mark.parametrize("entries", [0, 2_000_000], ids=["whole", "padded"])


def solve(A, B, entries, **options):
    """The result, and its x on the columns of A."""
    result = bp.solve(np.pad(A, [(0, 0), (0, max(entries // len(A) - A.shape[1], 0))]), B, **options)
    return result, result.x[: A.shape[1]]


@pytest.fixture(scope="module")
def lead_field(shared_data):
    A = np.load(shared_data / "sets" / "meg_lead_field.npz")["A"].astype(float)
    return np.asfortranarray(A / np.linalg.norm(A, axis=0))


def test_brain_sources_are_found(lead_field, entries):
    found = 0
    for seed in range(3):
        rng = np.random.default_rng(seed)
        sources = rng.choice(lead_field.shape[1], 4, replace=False)
        B = lead_field[:, sources] @ rng.standard_normal((4, 20))
        B += 0.1 * B.std() * rng.standard_normal(B.shape)
        _, X = solve(lead_field, B, entries, penalty=bp.Rows(bp.Lp(0.5)), lam_ratio=0.02)
        found += np.count_nonzero(X[sources, 0])
    assert found >= 11


@pytest.mark.parametrize("seed", range(4))
def test_a_reweighted_lasso_does_no_better(seed, entries):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((50, 8)) @ rng.standard_normal((8, 300)) + 2 * rng.standard_normal((50, 300))
    A /= np.linalg.norm(A, axis=0)
    b = A[:, :20] @ rng.standard_normal(20)
    result, x = solve(A, b, entries, penalty=bp.Log(0.1), lam_ratio=0.01)[0], np.zeros(300)
    for _ in range(20):
        scales = 0.1 + np.abs(x)
        x = (
            scales
            * Lasso(result.lam / 50, fit_intercept=False, tol=1e-8, max_iter=10**5).fit(A * scales, b).coef_
        )
    assert result.objective < 1.005 * (
        np.sum((A @ x - b) ** 2) / 2 + result.lam * np.log1p(np.abs(x) / 0.1).sum()
    )


@pytest.mark.parametrize(("n", "nonzeros"), [(100, 36), (140, 66)])
def test_recovery_beyond_the_reach_of_basis_pursuit(n, nonzeros, entries):
    exact = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        A, x = rng.standard_normal((n, 400)), np.pad(rng.standard_normal(nonzeros), (0, 400 - nonzeros))
        exact += np.allclose(solve(A, A @ x, entries, penalty=bp.Lp(0.5), lam_ratio=1e-6)[1], x, atol=5e-3)
    assert exact >= 3
